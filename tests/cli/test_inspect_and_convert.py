import re

import matplotlib.image
import numpy as np
import pytest
from lab_scans import FLAGS, arrays, clean_scan, echo_error, noisy, polar, table
from launch import run

from femconvex.cli.main import main
from femconvex.io.measurements import read_measurement

SCAN = clean_scan((21, 20, 31))


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def export(noise):
    """A network analyser's scan and reference: conjugate, behind a cable, with cross-talk and no flux."""
    gain, crosstalk = 30 * np.exp(1500j * SCAN.k), 5e-5 * np.exp(50j * SCAN.k)
    for seed, (name, u) in enumerate([("scan.csv", SCAN.u), ("empty.csv", SCAN.incident()[0])]):
        polar(table(SCAN, noisy(gain * (u + crosstalk), noise, seed).conj())).to_csv(name, index=False)
    return ["scan.csv", *FLAGS, "--reference", "empty.csv"]


def test_convert_writes_a_file_that_needs_no_options(tmp_path, capsys):
    arguments = ["convert", *export(0), "-o", "scan.h5"]
    assert main(arguments) == 0
    assert "were conjugated" in capsys.readouterr().err
    converted = read_measurement("scan.h5")
    assert echo_error(converted.u, SCAN) < 1e-3
    assert converted.length_unit == "mm"
    assert main(arguments) == 2
    assert "--force" in capsys.readouterr().err
    assert main([*arguments, "--force"]) == 0
    assert main(["convert", "scan.h5", "-o", "scan.h5", "--force"]) == 2


def test_inspect_says_what_was_understood_and_draws_it(capsys):
    assert main(["inspect", *export(0.05)]) == 0
    printed = capsys.readouterr()
    for fact in (
        "1.5 to 3 GHz",
        "-100 to 100 mm, 21 values",
        "(10, -20, -400) mm",
        "exp(+jωt)",
        "99.9 mm in z",
    ):
        assert fact in printed.out
    assert float(re.search(r"noise +([\d.]+)%", printed.out)[1]) == pytest.approx(5, rel=0.1)
    assert "too coarse" not in printed.err
    assert matplotlib.image.imread("scan-inspect.png").std() > 0.1


@pytest.mark.parametrize(
    ("shape", "warning"),
    [
        ((4, 20, 31), "sampling in x is too coarse"),
        ((21, 20, 2), "frequency sampling is too coarse"),
        ((21, 1, 1), "one y position"),
    ],
)
def test_inspect_warns_of_coarse_sampling(capsys, shape, warning):
    np.savez("scan.npz", **arrays(clean_scan(shape)))
    assert main(["inspect", "scan.npz", "-o", "look.svg"]) == 0
    assert warning in capsys.readouterr().err


def test_layout_flags_reach_the_reader():
    np.savez("scan.npz", a=SCAN.x, y=SCAN.y, k=SCAN.k, u=(SCAN.u - SCAN.incident()[0]).T)
    flags = "--name x=a --axes k,y,x --length-unit MM --field scattered --time-convention physics -o out.npz"
    assert main(["convert", "scan.npz", *FLAGS, *flags.split()]) == 0
    assert echo_error(read_measurement("out.npz").u, SCAN) < 1e-9


def test_a_bad_file_gives_one_message_under_mpi():
    np.savez("scan.npz", **arrays(SCAN, u=np.where(SCAN.k > SCAN.k[0], SCAN.u, np.nan)))
    done = run(2, "-m", "femconvex", "invert", "scan.npz", "-o", "out", check=False, timeout=120)
    assert done.returncode == 2
    assert done.stderr.count("scan.npz: 'u' is NaN") == 1
    assert "Traceback" not in done.stderr
