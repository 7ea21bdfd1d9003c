"""Results in the units of sound, microwaves and light."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from made_up_results import made_up_map
from matplotlib.text import Text

from femconvex import Target, Traces, load_result, read_measurement, save_result, show, write_measurement
from femconvex.cli.table import format_result
from femconvex.imaging.units import in_units_of
from femconvex.io.checkpoints import fingerprint
from femconvex.plot.report import write_report

LIGHT = 299_792_458.0
RESULT, TRUTH = made_up_map(voxels=32)


def scan_at(speed, k, unit):
    return Traces(sources=[[0, 0]], receivers=[[9, 0]], k=[k], u=[[1j]], speed=speed, length_unit=unit)


def body_in(scan, c, loss=0.0):
    where = {"centre": (0, 0), "extent": (1, 1), "volume": 1}
    body = Target(c=c, c_max=c, loss=loss, c_interval=(0.99 * c, 1.01 * c), model="ellipse", **where)
    return in_units_of(scan, replace(RESULT, model="bodies", c_uncertainty=None, targets=(body,)))


def test_a_fast_lossy_body_in_water_has_a_speed_and_an_attenuation_and_is_no_void(tmp_path):
    # At 1 MHz a wave of 2000 m/s that loses 3 dB/cm has this wavenumber, in rad/mm.
    k, inside = 2 * np.pi / 1.5, np.pi + 0.3j * np.log(10) / 20
    c = (inside / k) ** 2
    result = body_in(scan_at(1500, k, "mm"), c.real, c.imag)
    save_result(result, tmp_path)
    (target,) = load_result(tmp_path).targets
    assert (target.speed, target.attenuation, target.permittivity) == pytest.approx((2000, 3, None))
    background = json.loads((tmp_path / "summary.json").read_text())["background"]
    assert background == {"kind": "uniform", "wave": "sound", "speed": 1500, "frequency": pytest.approx(1e6)}
    for text in (format_result(result), write_report(result, tmp_path, "water").read_text()):
        assert (
            "1990 to 2010" in text
            and "attenuation is that at 1 MHz" in text
            and not re.search(r"\bvoid", text)
        )


def test_microwaves_give_a_permittivity_and_a_conductivity():
    result = body_in(scan_at(LIGHT / 3, 2e9 * np.pi * 3 / LIGHT, "m"), 2.0, 1 / 9)
    # At 1 GHz, an imaginary permittivity of 1 is 0.0556 S/m.
    assert (result.targets[0].permittivity, result.targets[0].conductivity) == pytest.approx(
        (18, 0.0556), 1e-3
    )
    assert result.background["permittivity"] == pytest.approx(9)
    in_air = format_result(body_in(scan_at(LIGHT, 20, "m"), 2.0))
    assert "relative permittivity" not in in_air and "2.00" in in_air


@pytest.mark.parametrize(("unit", "attenuation"), [("um", 0), ("", None)])
def test_light_gives_a_refractive_index(unit, attenuation):
    result = body_in(scan_at(LIGHT / 1.333, 15, unit), (1.387 / 1.333) ** 2)
    assert (result.targets[0].refractive_index, result.targets[0].attenuation) == pytest.approx(
        (1.387, attenuation)
    )
    assert "1.3870" in format_result(result)


def test_in_an_unknown_medium_only_a_far_lower_c_is_a_void():
    unknown = scan_at(None, 1, "mm")
    assert body_in(unknown, 0.93).background == {"kind": "uniform"}
    assert ["void" in format_result(body_in(unknown, c)) for c in (0.93, 0.4)] == [False, True]


def test_the_colour_bar_marks_each_speed_at_its_c(tmp_path, figures):
    show(in_units_of(scan_at(1500, 2, "mm"), RESULT), tmp_path / "map.png", truth=TRUTH)
    (figure,) = figures
    bars = {axes.get_ylabel(): axes for axes in figure.axes}
    bar = bars["speed of sound (m/s)"]
    speeds = [float(label.get_text()) for label in bar.get_yticklabels()]
    assert len(speeds) > 2 and 1500 / np.sqrt(bar.get_yticks()) == pytest.approx(speeds)
    assert {"attenuation (dB/cm)", "95 % half-width (m/s)"} <= bars.keys()
    label = f"3: {1500 / RESULT.targets[2].c ** 0.5:.0f} m/s"
    assert any(text.get_text().startswith(label) for text in figure.findobj(Text))


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".mat"])
def test_the_speed_stays_with_a_scan_and_out_of_its_digest(tmp_path, suffix):
    scan = Traces(
        sources=[[0, 0]] * 3, receivers=[[9, 0], [9, 1], [9, 3]], k=[1, 2], u=np.ones((3, 2)), speed=343
    )
    write_measurement(tmp_path / f"scan{suffix}", replace(scan, u=scan.incident()))
    assert read_measurement(tmp_path / f"scan{suffix}").speed == 343
    assert fingerprint(scan) == fingerprint(replace(scan, speed=None))
