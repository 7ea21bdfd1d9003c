"""Inversions under the ground and in a liquid, of data from series."""

import json
from dataclasses import replace

import numpy as np
import pytest
from buried_scans import HERTZ, SOIL, buried_disc, radargram, towed, wavenumber
from launch import run
from mpi4py import MPI

from femconvex import (
    InversionSettings,
    Scene,
    Sphere,
    Traces,
    invert,
    load_result,
    read_measurement,
    show,
    simulate,
    write_measurement,
)
from femconvex.imaging.intake import take_in
from femconvex.imaging.layered import _with_rough_layers
from femconvex.imaging.units import against_host
from femconvex.imaging.verdict import answered_for
from femconvex.imaging.windows import windows_of
from femconvex.models.bodies import Bodies
from femconvex.models.body import Body
from femconvex.scan.antennas import Antennas
from femconvex.waves.examples import ring_of
from femconvex.waves.series import ball_field

CENTRE, RADIUS = (0.1, -0.3), 0.045


def saved(path, scan, hertz=HERTZ):
    np.savez(
        path, sources=scan.sources, receivers=scan.receivers, u=scan.u, frequency_Hz=hertz, length_unit="m"
    )
    return path


def test_an_air_duct_is_found_with_the_soil_estimated(tmp_path):
    path = saved(tmp_path / "duct.npz", buried_disc(CENTRE, RADIUS, (1, 0), noise=0.01))
    result = invert(read_measurement(path, layers=[(0, "auto", "auto")]))
    (duct,), soil = result.targets, result.background["layers"][1]
    assert result.verdict == "explained" and duct.centre == pytest.approx(CENTRE, abs=0.01)
    assert (
        duct.depth == -duct.centre[1]
        and duct.c_interval[0] < 1 < duct.c_interval[1]
        and duct.permittivity < 2
    )
    for name in ("permittivity", "conductivity"):
        assert soil[f"{name}_interval"][0] < getattr(SOIL, name) < soil[f"{name}_interval"][1]
    assert np.ptp(soil["permittivity_interval"]) < 0.5
    # c is relative to the air, and the pictures are drawn against the soil.
    assert np.median(result.c) == pytest.approx(soil["permittivity"]) and np.median(
        against_host(result).c
    ) == pytest.approx(1)
    show(result, tmp_path / "section.png")


@pytest.mark.parametrize("guess", [0.9, 1.1])
def test_the_strongest_body_corrects_a_wrong_guess_of_the_soil(guess):
    scan = replace(buried_disc(CENTRE, RADIUS, (1, 0), noise=0.005), unknown_pulse=True)
    soil = replace(scan.layers[1], permittivity=guess * SOIL.permittivity, estimated=("permittivity",))
    found = _with_rough_layers(
        scan._with_layers([scan.layers[0], soil]), InversionSettings(), MPI.COMM_SELF, 1
    )
    assert found.layers[1].permittivity == pytest.approx(SOIL.permittivity, rel=0.04)


def test_a_wet_pipe_is_found_in_time_traces_of_an_unknown_pulse(tmp_path):
    antennas = towed(25, 0.45)
    traces = radargram(CENTRE, RADIUS, (20, 0.04), antennas, count=160, peak=3e8)
    traces += 0.003 * abs(traces).max() * np.random.default_rng(0).normal(size=traces.shape)
    path = tmp_path / "pulse.npz"
    np.savez(
        path,
        sources=antennas[0],
        receivers=antennas[1],
        u=traces,
        time_ns=0.1 * np.arange(160),
        length_unit="m",
    )
    result = invert(read_measurement(path, layers=[(0, 6, 0.01)]))
    (pipe,) = result.targets
    assert result.verdict == "explained" and pipe.centre == pytest.approx(CENTRE, abs=0.01)
    assert (pipe.permittivity, pipe.conductivity) == (
        pytest.approx(20, rel=0.05),
        pytest.approx(0.04, rel=0.3),
    )


def test_a_long_line_is_shared_among_the_ranks_and_lists_each_pipe_once(tmp_path):
    (sources, receivers), places = towed(81, 1.8, 0.05), (-1.2, 0.02, 1.1)
    pipes = [Sphere(c=np.inf, centre=(x, -0.25), radius=0.03) for x in places]
    set_up = {"sources": sources, "receivers": receivers, "paired": True, "frequencies": HERTZ[::2]}
    scan = simulate(Scene(targets=pipes, layers=[SOIL], length_unit="m", **set_up), noise=0.017)
    write_measurement(tmp_path / "line.npz", scan)
    run(2, "-m", "femconvex", "invert", tmp_path / "line.npz", "-o", tmp_path / "result")
    result = load_result(tmp_path / "result")
    assert "2 overlapping windows" in result.notes[0] and result.verdict == "explained"
    assert [each.kind for each in result.targets] == ["conductor"] * 3
    np.testing.assert_allclose(
        [each.centre for each in result.targets], [(x, -0.25) for x in places], atol=0.01
    )
    assert np.isinf(result.c[np.searchsorted(result.x, places), np.searchsorted(result.y, -0.25)]).all()
    assert json.loads((tmp_path / "result" / "summary.json").read_text())["background"]["kind"] == "layered"


@pytest.mark.parametrize("seed", range(10))
def test_the_windows_answer_for_each_trace_once(seed):
    random = np.random.default_rng(seed)
    line = np.c_[np.sort(random.uniform(0, random.uniform(20, 200), 1000)), np.ones(1000)]
    scan = Traces(
        sources=line, receivers=line + [0.5, 0], k=[1.0], u=np.ones((1000, 1)), length_unit="m", layers=[SOIL]
    )
    windows, middles = windows_of(scan, 1.0, None), line[:, 0] + 0.25
    owned = np.concatenate([a.rows[(a.low <= middles[a.rows]) & (middles[a.rows] < a.high)] for a in windows])
    assert sorted(owned) == list(range(1000)) and max(np.ptp(middles[a.rows]) for a in windows) < 16


def bath(k, ratio, noise=0.003):
    sources, receivers = np.repeat(ring_of(8, 0.1, 0.1), 24, axis=0), np.tile(ring_of(24, 0.09), (8, 1))
    empty = Traces(sources=sources, receivers=receivers, k=k, u=np.ones((192, len(k))), length_unit="m")
    disc = Sphere(c=1, centre=(0.01, -0.005), radius=0.02)
    u = empty.incident() + ball_field(disc, Antennas(sources), Antennas(receivers), k, ratio)
    return replace(empty, u=u * (1 + noise * np.random.default_rng(0).normal(size=u.shape))), replace(
        empty, u=empty.incident()
    )


def test_the_loss_of_a_liquid_is_no_gain(tmp_path):
    hertz = np.array([0.8e9, 1e9, 1.2e9])
    k = wavenumber(hertz, 20, 0.5)
    ratio = (wavenumber(hertz, 35, 0.6) / k) ** 2
    for name, each in zip(("scan", "empty"), bath(k, ratio), strict=True):
        write_measurement(tmp_path / f"{name}.npz", replace(each, u=(2 - 1j) * each.u, attenuation=None))
        saved(tmp_path / f"{name} in hertz.npz", each, hertz)
    scan = read_measurement(tmp_path / "scan.npz", reference=tmp_path / "empty.npz")
    assert scan.attenuation == pytest.approx(k.imag, rel=1e-3)
    result = invert(scan)
    (disc,) = result.targets
    assert result.verdict == "explained" and complex(disc.c, disc.loss) == pytest.approx(ratio[1], rel=0.02)

    (liquid,) = read_measurement(tmp_path / "empty in hertz.npz", medium=("auto", "auto")).layers
    assert (liquid.permittivity, liquid.conductivity) == pytest.approx((20, 0.5), rel=1e-3)
    assert "liquid" in take_in(read_measurement(tmp_path / "scan.npz"), InversionSettings()).cause


def test_a_complex_k_is_read_and_stored(tmp_path):
    k = np.array([120 + 20j, 90 + 19j])
    scan = bath(k[::-1], 1.5)[0]
    np.savez(tmp_path / "own.npz", sources=scan.sources, receivers=scan.receivers, k=k, u=scan.u[:, ::-1])
    write_measurement(tmp_path / "native.npz", scan)
    for name in ("own", "native"):
        again = read_measurement(tmp_path / f"{name}.npz")
        np.testing.assert_allclose(
            np.c_[again.u.T, again.k + 1j * again.attenuation], np.c_[scan.u.T, k[::-1]]
        )


def test_ground_that_nobody_stated_is_named():
    intake = take_in(replace(buried_disc(CENTRE, RADIUS, (1, 0), noise=0.01), layers=()), InversionSettings())
    assert "flat surface" in intake.cause and any("one side" in note for note in intake.experiments.notes)


def test_the_data_choose_the_layer_and_a_region_overrules_them():
    scan = replace(
        buried_disc(CENTRE, RADIUS, None, noise=0.01),
        layers=[SOIL, replace(SOIL, top=-0.15), replace(SOIL, top=-0.5)],
    )
    assert take_in(scan, InversionSettings()).frame.layer == 2
    assert take_in(scan, InversionSettings(region=(-0.3, 0.3, -0.9, -0.55))).frame.layer == 3


def test_bare_soil_has_no_target_and_its_depth_can_be_estimated(tmp_path):
    scan = buried_disc(CENTRE, RADIUS, (SOIL.permittivity, SOIL.conductivity), towed(height=0.12), noise=0.01)
    scan = read_measurement(saved(tmp_path / "bare.npz", scan), layers=[("auto", 6, 0.01)])
    assert abs(scan.layers[1].top) < 0.002 and invert(scan).verdict == "no target"


@pytest.mark.parametrize("is_window", [False, True])
def test_a_window_is_not_faulted_for_a_pipe_beyond_its_ends(is_window):
    scan = buried_disc((0, -0.25), 0.03, None, towed(21, 0.5, 0.05), HERTZ[::2], noise=0.01)
    experiments = replace(take_in(scan, InversionSettings()).experiments, is_window=is_window)
    region = experiments.region
    beyond = np.array([region.antennas[:, 0].max() + 3, region.middle[1]])
    medium = Bodies(tuple(Body.ball(each, 0.1, complex(np.inf)) for each in (region.middle, beyond)))
    assert answered_for(medium, experiments).lies_in(region) == is_window
