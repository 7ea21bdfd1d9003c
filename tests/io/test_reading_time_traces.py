"""Pulses are made in time, as delayed copies of a wavelet, so that the sign of the transform is tested."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lab_files import save_gprmax
from lab_scans import LIGHT, read_arrays
from scipy.io import savemat

from femconvex import InputError, Traces, read_measurement

SOURCE, TARGET = np.array([0.3, 0.35, 0.1]), np.array([0.32, 0.27, 0.5])
POINTS = np.c_[np.mgrid[0.2:0.4:5j, 0.2:0.4:5j].reshape(2, -1).T, np.full(25, 0.4)]
TIMES = 4e-11 * np.arange(200)
OPTIONS = {"source": SOURCE, "length_unit": "m", "polarisation": "none"}


def pulses(times=TIMES, echo=0.05, source=SOURCE, points=POINTS):
    def arrival(distance):
        squared = (np.pi * 2e9 * (times - 1e-9 - distance[:, None] / LIGHT)) ** 2
        return (1 - 2 * squared) * np.exp(-squared) / (4 * np.pi * distance[:, None])

    there_and_back = np.linalg.norm(TARGET - source) + np.linalg.norm(points - TARGET, axis=1)
    return arrival(np.linalg.norm(points - source, axis=1)) + echo * arrival(there_and_back)


def assert_right(scan, tolerance=1e-4):
    source, points = (scan.sources, scan.receivers) if isinstance(scan, Traces) else (SOURCE, POINTS)
    path = (np.linalg.norm(TARGET - source, axis=-1) + np.linalg.norm(points - TARGET, axis=1))[:, None]
    incident = scan.incident() if isinstance(scan, Traces) else scan.incident()[0]
    echo = 0.05 * np.exp(1j * scan.k * path) / (4 * np.pi * path)
    assert np.linalg.norm((scan.u - incident).reshape(echo.shape) - echo) < tolerance * np.linalg.norm(echo)


def gigahertz(scan):
    return scan.k * LIGHT / (2e9 * np.pi)


def read_pair(folder, clock, **options):
    named = [{"positions": POINTS, "p": pulses(echo=echo)} | clock for echo in (0.05, 0)]
    return read_arrays(folder, *named, **OPTIONS | options)


@pytest.mark.parametrize(
    "clock",
    [{"t": TIMES}, {"time_ns": 1e9 * TIMES + 3}, {"dt": 4e-11}, {"fs": 2.5e10}, {"sample rate (GHz)": 25}],
)
def test_traces_are_transformed_in_the_band_of_their_pulse(tmp_path, clock, caplog):
    scan = read_pair(tmp_path, clock)
    assert_right(scan)
    # This wavelet's spectrum, f² exp(-f²/f₀²), is a tenth of its peak at 0.195 f₀ and 2.21 f₀.
    assert gigahertz(scan)[[0, -1]] == pytest.approx([0.39, 4.42], abs=0.125)
    assert not caplog.messages


def test_the_user_may_choose_the_band_and_must_name_a_doubtful_unit(tmp_path):
    for options in ({"band": (1.5e9, 3e9)}, {"band": (1.5, 3), "frequency_unit": "GHz"}):
        assert gigahertz(read_pair(tmp_path, {"t": TIMES}, **options)) == pytest.approx(np.arange(12, 25) / 8)
    with pytest.raises(InputError, match="--time-unit"):
        read_pair(tmp_path, {"t": 1e9 * TIMES})
    assert_right(read_pair(tmp_path, {"t": 1e9 * TIMES}, time_unit="ns"))


def test_a_reference_may_be_sampled_differently(tmp_path):
    other = 3e-11 * np.arange(333)
    scan, empty = {"t": TIMES, "p": pulses()}, {"t": other, "p": pulses(other, 0)}
    assert_right(read_arrays(tmp_path, scan | {"pos": POINTS}, empty | {"pos": POINTS}, **OPTIONS))


def test_a_pulse_must_be_divided_out_and_must_have_ended(tmp_path, caplog):
    with pytest.raises(InputError, match="pulse.*--reference"):
        read_arrays(tmp_path, {"pos": POINTS, "t": TIMES, "p": pulses()}, **OPTIONS)
    named = [{"pos": POINTS, "t": TIMES[:55], "p": pulses(TIMES[:55], echo)} for echo in (0.05, 0)]
    read_arrays(tmp_path, *named, **OPTIONS)
    assert "before their signal has died away" in caplog.text


def test_a_table_of_times(tmp_path):
    for name, echo in (("scan.csv", 0.05), ("empty.csv", 0)):
        columns = dict(zip("xyz", np.repeat(POINTS, 200, 0).T, strict=True))
        columns |= {"Time (ns)": np.tile(1e9 * TIMES, 25), "Amplitude (V)": pulses(echo=echo).ravel()}
        pd.DataFrame(columns).to_csv(tmp_path / name, index=False)
    assert_right(read_measurement(tmp_path / "scan.csv", reference=tmp_path / "empty.csv", **OPTIONS))


def test_a_k_wave_workspace(tmp_path):
    for name, echo in (("scan.mat", 0.05), ("empty.mat", 0)):
        workspace = {
            "sensor_data": {"p": pulses(echo=echo), "p_max": np.ones(25)},
            "sensor": {"mask": POINTS.T},
        }
        others = {"source": {"p": np.ones((3, 200)), "frequency": 1e4}, "medium": {"sound_speed": 1500}}
        savemat(tmp_path / name, workspace | others | {"t_array": TIMES * LIGHT / 1500})
    assert_right(read_measurement(tmp_path / "scan.mat", reference=tmp_path / "empty.mat", **OPTIONS))
    with pytest.raises(InputError, match="grid2cart"):
        read_arrays(tmp_path, {"sensor/mask": np.ones((8, 8, 8)), "t": TIMES, "p": pulses()}, **OPTIONS)


def test_gprmax_gives_its_strongest_component_and_a_warning(tmp_path, caplog):
    for name, echo in (("scan.out", 0.05), ("empty.out", 0)):
        traces = pulses(echo=echo)
        save_gprmax(
            tmp_path / name, SOURCE, POINTS, 4e-11, {"Ex": traces[::-1] / 9, "Ey": traces, "Hx": 9 * traces}
        )
    assert_right(read_measurement(tmp_path / "scan.out", reference=tmp_path / "empty.out"))
    assert ["--polarisation" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize("cells", [(30, 30, 30), (30, 1, 30)])
def test_a_folder_of_gprmax_runs_with_one_empty_shot(tmp_path, cells):
    (tmp_path / "runs").mkdir()
    runs = [(f"runs/scan{n + 1}.out", n, 0.05) for n in range(12)] + [("empty.out", 0, 0)]
    for name, step, echo in runs:
        source = SOURCE + [0.02 * step, 0, 0]
        receiver = source[None] + [0.1, 0, 0]
        save_gprmax(
            tmp_path / name, source, receiver, 4e-11, {"Ey": pulses(TIMES, echo, source, receiver)}, cells
        )
    scan = read_measurement(tmp_path / "runs", reference=tmp_path / "empty.out", polarisation="none")
    assert scan.receivers.shape == (12, 2 if 1 in cells else 3)
    if 1 in cells:  # The ratio of echo to direct wave is kept, whatever the source.
        points = replace(
            scan, **{name: np.insert(getattr(scan, name), 1, 0.35, 1) for name in ("sources", "receivers")}
        )
        scan = replace(points, u=scan.u / scan.incident() * points.incident())
    assert_right(scan)
