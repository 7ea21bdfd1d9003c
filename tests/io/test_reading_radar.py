from functools import cache

import numpy as np
import pytest
import radar_files as write
from buried_scans import LIGHT, SOIL, buried_disc, radargram, towed

from femconvex import InputError, InversionSettings, Layer, invert, read_measurement, write_measurement
from femconvex.cli.main import main
from femconvex.scan.migration import midpoints

INTERVAL, STEP, OFFSET = 1e-10, 0.025, 0.15
PIPE, ANTENNAS = ((0.1, -0.35), 0.03, None), towed(41, 0.5, 0.02, OFFSET)
WRITERS = {
    "line.DZT": lambda path, a: write.dzt(path, a, INTERVAL, STEP),
    "eight.dzt": lambda path, a: write.dzt(path, a, INTERVAL, STEP, bits=8),
    "two channels.DZT": lambda path, a: write.dzt(path, a, INTERVAL, STEP, bits=32, channels=2),
    "line.DT1": lambda path, a: write.dt1(path, a, INTERVAL, STEP, OFFSET),
    "feet.dt1": lambda path, a: write.dt1(path, a, INTERVAL, STEP, OFFSET, "ft", floats=True),
    "line.rd3": lambda path, a: write.rd(path, a, INTERVAL, STEP, OFFSET),
    "line.rd7": lambda path, a: write.rd(path, a, INTERVAL, STEP, OFFSET),
    "line.sgy": lambda path, a: write.segy(path, a, INTERVAL, STEP, OFFSET),
    "ieee.sgy": lambda path, a: write.segy(path, a, INTERVAL, STEP, OFFSET, code=5),
    "little.segy": lambda path, a: write.segy(path, a, INTERVAL, STEP, OFFSET, "little", 3),
}


@cache
def samples():
    traces = radargram(*PIPE, ANTENNAS)
    return 0.9 * traces / abs(traces).max()


def written(name, folder, traces=None):
    return WRITERS[name](folder / name, samples() if traces is None else traces)


def ratios(scan):
    return scan.u / scan.incident() - 1


def brightest(scan):
    result = invert(scan, InversionSettings(method="linear"))
    return [
        axis[n]
        for axis, n in zip(
            (result.x, result.y), np.unravel_index(result.c.argmax(), result.c.shape), strict=True
        )
    ]


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_line_and_a_section_with_its_pipe(name, tmp_path):
    scan = read_measurement(written(name, tmp_path), layers=[(0, 6, 0.01)])
    assert midpoints(scan) == pytest.approx(STEP * np.arange(41), abs=1e-4)
    # A DZT file has no offset, so that is a fifth of the pulse's wavelength.
    assert scan.receivers[0, 0] - scan.sources[0, 0] == pytest.approx(
        OFFSET, rel=0.3 if "dzt" in name.lower() else 1e-3
    )
    assert scan.k[0] < 2 * np.pi * 2.5e8 / LIGHT and scan.k[-1] > 2 * np.pi * 6e8 / LIGHT
    assert (scan.length_unit, scan.unknown_pulse, scan.instrument_error) == ("m", True, 0.3)
    assert brightest(scan) == pytest.approx([0.6, -0.32], abs=0.035)


def test_the_header_gives_defaults_that_options_replace(tmp_path):
    path = written("line.DZT", tmp_path)
    assert (ground := read_measurement(path).layers[1]).permittivity == 6 and not ground.estimated
    scan = read_measurement(path, layers=[(0, 9, 0.02)], step=0.05, offset=0.3, band=(3e8, 5e8))
    assert scan.layers[1] == Layer(0, 9, 0.02) and scan.receivers[1] == pytest.approx([0.2, 0])
    assert 3e8 <= scan.k[0] * LIGHT / (2 * np.pi) < scan.k[-1] * LIGHT / (2 * np.pi) <= 5e8


def test_with_no_permittivity_the_hyperbola_gives_one(tmp_path):
    ground = read_measurement(written("line.rd3", tmp_path)).layers[1]
    assert ground.estimated == ("permittivity",) and ground.permittivity == pytest.approx(6, rel=0.25)


def test_time_zero_the_baseline_the_gain_and_a_dead_trace_leave_the_line_as_it_was(tmp_path, caplog):
    hertz, along = np.fft.rfftfreq(256, INTERVAL), np.linspace(-1, 1, 41)[:, None]
    moved = np.fft.irfft(np.fft.rfft(samples()) * np.exp(2j * np.pi * hertz * 3e-10 * along))
    spoiled = (0.8 + 0.1 * along**2) * moved + 0.1 * along * np.exp(-np.arange(256) / 150)
    spoiled[0] = 0
    clean, scan = (
        read_measurement(written("line.DZT", tmp_path, a), offset=OFFSET) for a in (samples(), spoiled)
    )
    assert "1 of the 41 traces hold no signal" in caplog.text and midpoints(scan)[0] == pytest.approx(STEP)
    np.testing.assert_allclose(scan.k, clean.k)
    assert np.linalg.norm(ratios(scan) - ratios(clean)[1:]) < 0.15 * np.linalg.norm(ratios(clean))


def test_a_merged_b_scan_in_2d_gives_the_exact_field_less_its_mean(tmp_path):
    path = write.merged(tmp_path / "pipe_merged.out", samples(), INTERVAL)
    scan = read_measurement(
        path, step=STEP, offset=OFFSET, layers=[(-0.02, SOIL.permittivity, SOIL.conductivity)]
    )
    exact = buried_disc(*PIPE, ANTENNAS, scan.k * LIGHT / (2 * np.pi)).u
    exact = exact / exact.mean(axis=0) - 1
    assert scan.instrument_error == 0 and np.linalg.norm(ratios(scan) - exact) < 0.02 * np.linalg.norm(exact)
    with pytest.raises(InputError, match="no positions: give --step"):
        read_measurement(path)


@pytest.mark.parametrize("name", ["line.DZT", "line.DT1", "line.rd3", "line.sgy"])
def test_a_truncated_file_is_refused_with_its_cause(name, tmp_path):
    path = written(name, tmp_path)
    whole = path.read_bytes()
    for length in (len(whole) - 101, 700, 40):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="cut short"):
            read_measurement(path)
    path.write_bytes(whole[:-101])
    assert len(read_measurement(path, skip_missing=True, layers=[(0, 6, 0)]).u) == 40


@pytest.mark.parametrize(("name", "header"), [("line.DT1", "line.HD"), ("line.rd3", "line.rad")])
def test_a_header_file_may_be_named_and_must_be_there(name, header, tmp_path):
    path = written(name, tmp_path)
    assert len(read_measurement(tmp_path / header, layers=[(0, 6, 0)]).u) == 41
    (tmp_path / header).write_text("cut")
    with pytest.raises(InputError, match="header file .* lacks"):
        read_measurement(path)
    (tmp_path / header).unlink()
    with pytest.raises(InputError, match=f"header file {header} is missing"):
        read_measurement(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layers": [(-0.2, 1, 0), (0, 6, 0.01)]}, "out of order"),
        ({"layers": [(0, "wet", 0)]}, "each a number or auto"),
        ({"reference": "empty.DZT"}, "needs no empty survey"),
        ({"step": -1}, "positive number of metres"),
        ({"band": (1, 2)}, "wider --band in hertz"),
    ],
)
def test_wrong_options_are_refused(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_measurement(written("line.DZT", tmp_path), **options)


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".mat"])
def test_a_converted_line_is_the_same_scan(suffix, tmp_path):
    scan = read_measurement(written("line.rd3", tmp_path), layers=[(0, "auto", 0.01), (-1, 3, 0)])
    write_measurement(tmp_path / f"scan{suffix}", scan)
    again = read_measurement(tmp_path / f"scan{suffix}")
    assert (again.layers, again.unknown_pulse, again.instrument_error) == (scan.layers, True, 0.3)
    np.testing.assert_allclose(np.c_[again.u.T, again.k], np.c_[scan.u.T, scan.k], rtol=1e-12)


def test_the_commands_draw_the_radargram_and_the_section(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = written("line.DZT", tmp_path)
    assert main(["inspect", str(path), "--layer", "0", "6", "0.01", "--layer", "-0.9", "1", "0"]) == 0
    assert main(["invert", str(path), "--method", "linear", "-o", "section"]) == 0
    assert "below -0.9 m, permittivity 1" in (printed := capsys.readouterr().out) and "30%" in printed
    assert (tmp_path / "line-inspect.png").exists() and (tmp_path / "section" / "map.png").exists()
