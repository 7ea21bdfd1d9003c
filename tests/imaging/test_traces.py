"""Whole inversions of traces in any geometry, with the defaults."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from exact_scans import exact_traces, noisy, ring_scene
from found_targets import assert_found
from launch import run
from mpi4py import MPI

from femconvex import InputError, InversionSettings, Scene, Sphere, Strokes, invert, simulate
from femconvex.imaging.intake import take_in
from femconvex.imaging.spheres import SMALL, Balls
from femconvex.models.body import Body
from femconvex.waves.examples import example, ring_of
from femconvex.waves.model import Problem, Work

DISC = Sphere(c=3.0, centre=(0.3, -0.2), radius=0.25)
BAND = np.linspace(np.pi, 2 * np.pi, 15)
LINE = np.column_stack([np.linspace(-1.5, 1.5, 16), np.full(16, -1.0)])
TURN = np.array([[0.8, -0.6], [0.6, 0.8]])


def dome():
    places = np.random.default_rng(0).normal(size=(62, 3))
    places *= np.sign(-places[:, 2:]) / np.linalg.norm(places, axis=1, keepdims=True)
    return {"sources": 3 * places[:2], "receivers": 1.4 * places[2:]}


GEOMETRIES = {
    "ring": {"sources": ring_of(6, 3.0), "receivers": ring_of(32, 2.5)},
    "plane waves, far receivers": {
        "directions": ring_of(4, 1.0),
        "receivers": ring_of(48, 40.0) + [0.6, 0.3],
    },
    "slanted line": {"sources": (LINE[1::5] - [0, 0.3]) @ TURN, "receivers": LINE @ TURN},
    "towed pair": {"sources": LINE - [0.3, 0], "receivers": LINE, "paired": True},
    "one antenna": {"sources": LINE, "receivers": LINE, "paired": True},
    "boreholes": {"sources": LINE[::5] * [1, -1], "receivers": LINE},
    "dome": dome(),
}


@pytest.mark.parametrize("name", GEOMETRIES)
def test_a_ball_is_found_in_any_geometry(name):
    ball = replace(DISC, centre=(0.2, -0.15, 0.1)) if name == "dome" else DISC
    traces = exact_traces(Scene(targets=[ball], wavenumbers=BAND, **GEOMETRIES[name]), 0.01)
    result = invert(traces)
    assert_found(result, ball)
    assert result.c.shape == tuple(len(axis) for axis in (result.x, result.y, result.z) if axis is not None)
    measured, predicted = result.comparison.measured, result.comparison.predicted
    columns = np.searchsorted(traces.k, result.comparison.k)
    assert np.linalg.norm(measured - predicted) < 0.015 * np.linalg.norm(traces.u[:, columns])


@pytest.mark.parametrize("c", [3.0, 13.0])
def test_compression_keeps_the_scattered_field_in_transmission(c):
    ball = Sphere(c=c, centre=(0.2, 0.37), radius=0.21)
    scene = Scene(targets=[ball], wavenumbers=np.linspace(np.pi, 2 * np.pi, 21), **GEOMETRIES["boreholes"])
    intake = take_in(exact_traces(scene, 0.005), InversionSettings())
    frame, experiments = intake.frame, intake.experiments
    body = Body.ball((ball.centre - frame.origin) / frame.steps, ball.radius, complex(c - 1))
    exact = Balls(Problem(experiments, MPI.COMM_SELF, Work(MPI.COMM_SELF)), SMALL).field_of(body)
    assert np.linalg.norm(experiments.data - exact) < 0.015 * np.linalg.norm(exact)


def test_a_search_that_cannot_succeed_says_that_it_ended_early():
    traces = exact_traces(ring_scene([DISC]), 0.01)
    # No passive target turns the sign of its echo.
    result = invert(replace(traces, u=2 * traces.incident() - traces.u))
    assert result.verdict == "unexplained" and any("ended early" in note for note in result.notes)


def test_units_a_gain_gaps_and_the_order_of_the_traces_do_not_matter():
    disc = Sphere(c=3.0, centre=(530, -20), radius=25)
    scene = Scene(
        targets=[disc],
        sources=ring_of(6, 300) + [500, 0],
        receivers=ring_of(32, 250) + [500, 0],
        wavenumbers=BAND / 100,
    )
    traces, random = exact_traces(scene, 0.02), np.random.default_rng(0)
    order, u = (
        random.permutation(len(traces.u)),
        np.where(random.random(traces.u.shape) < 0.1, np.nan, traces.u),
    )
    u[:32, 3:9], u[:, 11] = np.nan, np.nan
    result = invert(
        replace(
            traces, sources=traces.sources[order], receivers=traces.receivers[order], u=(2 - 3j) * u[order]
        )
    )
    assert_found(result, disc, length=100)
    assert result.targets[0].volume == pytest.approx(np.pi * 25**2, rel=0.05)
    assert result.noise_level == pytest.approx(0.02, rel=0.15)


@pytest.mark.parametrize("electric", [False, True])
def test_a_rod_is_found_inside_foam(electric):
    foam, rod = Sphere(c=1.45, centre=(0, 0), radius=0.8), Sphere(c=3.0, centre=(-0.15, 0.05), radius=0.3)
    scene = ring_scene([foam, rod], electric, wavenumbers=np.linspace(1.5, 6, 7))
    assert_found(invert(simulate(scene, noise=0.03)), foam, rod)


@pytest.mark.parametrize("electric", [False, True])
def test_metal_is_found_beside_a_dielectric(electric):
    metal = Sphere(c=np.inf, centre=(-0.45, 0.2), radius=0.2)
    result = invert(simulate(ring_scene([DISC, metal], electric), noise=0.03))
    assert_found(result, DISC, metal)
    assert np.isinf(result.c[abs(result.x + 0.45).argmin(), abs(result.y - 0.2).argmin()])


def test_the_ring_arrays_demo_has_its_rod_found_inside_foam_beside_metal():
    scene = example("ring-array")
    assert_found(invert(simulate(scene, noise=0.03)), *scene.targets, length=37.5)


def test_a_metal_letter_keeps_its_opening():
    letter = Strokes(
        c=np.inf,
        centre=(0, 0),
        segments=[(0.5, 0.45, -0.5, 0.45), (-0.5, 0.45, -0.5, -0.45), (-0.5, -0.45, 0.5, -0.45)],
        width=0.16,
    )
    result = invert(
        simulate(
            ring_scene([letter], sources=ring_of(8, 3.0), wavenumbers=np.linspace(1.5, 6, 6)), noise=0.03
        )
    )
    assert [target.kind for target in result.targets] == ["conductor"]
    along_the_middle = np.isinf(result.c[:, abs(result.y).argmin()])
    assert along_the_middle[abs(result.x + 0.5).argmin()] and not along_the_middle[result.x > -0.2].any()


def test_an_instruments_own_error_is_measured_and_allowed():
    scene = ring_scene([DISC], sources=ring_of(12, 3.0), receivers=ring_of(48, 2.5))
    traces = exact_traces(scene, 0.003)
    assert take_in(traces, InversionSettings()).experiments.instrument_error == 0
    gains = np.repeat(noisy(np.ones((12, len(traces.k))), 0.06, seed=1), 48, axis=0)
    faulty = replace(traces, u=traces.incident() + gains * (traces.u - traces.incident()))
    result = invert(faulty)
    assert_found(result, DISC)
    assert 0.06 < result.allowed_error < 0.25
    assert invert(faulty, InversionSettings(instrument_error=0)).verdict == "unexplained"


@pytest.mark.parametrize("name", ["ring", "slanted line", "towed pair"])
def test_noise_alone_gives_no_target(name):
    scene = Scene(targets=[replace(DISC, c=1.0)], wavenumbers=BAND, **GEOMETRIES[name])
    result = invert(exact_traces(scene, 0.05))
    assert (result.verdict, result.targets) == ("no target", ())


def test_receivers_inside_the_region_do_no_harm():
    assert_found(
        invert(exact_traces(ring_scene([DISC]), 0.02), InversionSettings(region=(-1, 2.8, -1, 1))), DISC
    )


def test_a_region_that_misses_the_target_is_not_called_empty():
    result = invert(exact_traces(ring_scene([DISC]), 0.02), InversionSettings(region=(-1.6, -0.8, 0.5, 1.3)))
    assert result.verdict == "unexplained" and any("--region" in note for note in result.notes)


@pytest.mark.parametrize("axis", [0, 1], ids=["traces", "frequencies"])
def test_shuffled_samples_are_not_explained(axis):
    traces = exact_traces(ring_scene([DISC]), 0.02)
    echo = np.random.default_rng(0).permutation(traces.u - traces.incident(), axis)
    for u in (traces.incident() + echo, np.random.default_rng(0).permutation(traces.u, axis)):
        result = invert(replace(traces, u=u))
        assert result.verdict == "unexplained" and any("order" in note for note in result.notes)


def test_shuffled_traces_at_few_frequencies_do_not_pass_for_noise():
    for seed in range(12):
        traces = exact_traces(ring_scene([DISC]), 0.02 * 2.0 ** (seed % 4), seed)
        assert not take_in(traces, InversionSettings()).experiments.disordered
        traces = exact_traces(ring_scene([DISC]), 0.02, seed)
        echo = np.random.default_rng(seed).permutation(traces.u - traces.incident())
        assert take_in(
            replace(traces, u=traces.incident() + echo), InversionSettings()
        ).experiments.disordered


@pytest.mark.parametrize(
    ("setup", "settings", "message"),
    [
        ({"sources": [(3, 0)], "receivers": ring_of(3, 2.5)}, {}, "too few to invert"),
        (
            {"sources": ring_of(4, 3), "receivers": ring_of(4, 2.5), "wavenumbers": BAND[:3]},
            {},
            "--noise-level",
        ),
        ({}, {"depth": (0, 1)}, "--region"),
        ({}, {"region": (0, 1) * 3}, "2D"),
        ({"electric": True}, {"method": "logarithmic"}, "plane grid"),
    ],
)
def test_what_cannot_be_inverted_is_refused_by_name(setup, settings, message):
    with pytest.raises(InputError, match=message):
        invert(exact_traces(ring_scene([DISC], **setup), 0.02), InversionSettings(**settings))


def test_a_line_of_antennas_in_3d_is_refused():
    line = np.pad(LINE, [(0, 0), (0, 1)])
    scene = Scene(
        targets=[replace(DISC, centre=(0, 0, 0))],
        sources=line[::5] + [0.1, 0, 0],
        receivers=line,
        wavenumbers=BAND,
    )
    with pytest.raises(InputError, match="on one line"):
        invert(exact_traces(scene, 0.02))


def test_two_ranks_give_the_image_of_one():
    differences = np.array(run(2, __file__).stdout.split(), float).reshape(-1, 2)
    # The last two are maps, which keep a trace of where they started.
    assert (differences < [[0.02, 0.002]] * 4 + [[0.02, 0.01]] * 2).all()


if __name__ == "__main__":
    # The ranks share the band, then the sources, and then the wavenumbers within one basis.
    # At one wavenumber a rank has none in stage two.
    alone_in_k = ring_scene([DISC], receivers=ring_of(96, 2.5), wavenumbers=BAND[-1:])
    for each, model in (
        (ring_scene([DISC], wavenumbers=BAND[::4]), None),
        (ring_scene([DISC], wavenumbers=BAND[::7]), None),
        (ring_scene([DISC], sources=[(3, 0.2)], wavenumbers=BAND), None),
        (alone_in_k, None),
        (alone_in_k, "map"),
        (ring_scene([DISC], wavenumbers=BAND[::7]), "map"),
    ):
        scan, settings = exact_traces(each, 0.02), InversionSettings(model=model)
        together = invert(scan, settings)
        if MPI.COMM_WORLD.rank == 0:
            alone = invert(scan, settings, comm=MPI.COMM_SELF)
            for image in ("c_convexified", "c"):
                one, more = (getattr(result, image) - 1 for result in (alone, together))
                print(np.linalg.norm(more - one) / np.linalg.norm(one) if one.shape == more.shape else 1.0)
    sys.stdout.flush()
