"""Contrast-source inversion: its waves, its functional against the UFL form, and its images."""

from functools import cache

import numpy as np
import pytest
from exact_scans import exact_scan, exact_traces, ring_scene, sphere_scene
from fourier_cases import dice
from mpi4py import MPI

from femconvex import InversionSettings, Scene, Sphere, invert, simulate
from femconvex.convexify.basis import FrequencyBasis
from femconvex.fem.hermite_grid import Line
from femconvex.fem.pml import OutgoingWaves, gauss_points
from femconvex.imaging.intake import take_in
from femconvex.imaging.starts.contrast_source.data_term import DataTerm
from femconvex.imaging.starts.contrast_source.edges import Edges
from femconvex.imaging.starts.contrast_source.forms import FormAssembly
from femconvex.imaging.starts.contrast_source.functional import Functional, Material, TunedAssembly
from femconvex.imaging.starts.contrast_source.system import System, carleman_weight
from femconvex.scan.antennas import Antennas
from femconvex.scan.region import grid_points
from femconvex.waves.examples import ring_of
from femconvex.waves.scene import PAPER_TARGETS

DISC = Sphere(c=2.5, centre=(0.2, -0.1), radius=0.3)


@pytest.mark.parametrize(("dimension", "components"), [(2, 1), (2, 2), (3, 1), (3, 3)])
def test_the_box_radiates_as_free_space_does(dimension, components):
    k, lines = 5.0, [Line(-0.5, 0.9, 14), Line(-0.5, 0.5, 10), Line(-0.5, 0.5, 10)][:dimension]
    points = grid_points([gauss_points(line) for line in lines])
    source = np.zeros((1, components, len(points)), np.complex64)
    source[0, 0] = blob = np.exp(-(points**2).sum(axis=1) / 0.025)
    waves, near, far = (
        OutgoingWaves(lines, k, components),
        blob > 1e-4,
        np.flatnonzero(points[:, 0] > 0.7)[::7],
    )
    emitters = Antennas(points[near], None if components == 1 else np.eye(dimension)[[0] * near.sum()])
    exact = k * k * 0.05**dimension * np.tensordot(blob[near], emitters.waves(k, list(points[far].T)), 1)
    field = waves(source)
    assert np.linalg.norm(field[0][:, far] - exact) < 0.02 * np.linalg.norm(exact)
    other = np.random.default_rng(0).normal(size=(*source.shape[:2], 2 * len(points))).astype("f4").view("c8")
    assert np.vdot(other, field) == pytest.approx(np.vdot(waves.adjoint(other), source), rel=1e-3)


@pytest.mark.parametrize("components", [1, 2])
def test_even_and_odd_modes_apart_give_the_same_wave(components, monkeypatch):
    source = np.random.default_rng(0).normal(size=(2, components, 2 * 14 * 10)).astype("f4").view("c8")
    waves, found = OutgoingWaves([Line(0, 1, 7), Line(0, 0.6, 5)], 5.0, components), []
    for cells in (0, 100):
        monkeypatch.setattr("femconvex.fem.pml._WORTH_HALVING", cells)
        found.append([waves(source), waves.adjoint(source)])
    np.testing.assert_allclose(*found, atol=1e-5 * np.abs(found).max())


@cache
def system_of(dimension, electric):
    """Unequal along the axes, with fewer basis functions than wavenumbers."""
    band = np.linspace(4, 2 * np.pi, 4)
    if dimension == 3:
        scan = exact_scan(sphere_scene(wavenumbers=band, source=(0.7, -0.4, -3)), 0.02)
    else:
        scan = exact_traces(ring_scene([DISC], electric, wavenumbers=band), 0.02)
    lines = (Line(-0.2, 0.5, 4), Line(-0.4, 0.2, 3), Line(0.2, 0.5, 2))[:dimension]
    system = System(take_in(scan, InversionSettings()).experiments, lines, 3, 0.2, MPI.COMM_SELF)
    return system, DataTerm(system, 0.1)


def functional_of(dimension, electric, assembly, general):
    system, data = system_of(dimension, electric)
    material = Material(0.7, general)
    edges = Edges(tuple(map(len, system.axes)), 1e-3, 1.0, 0.5)
    functional = Functional(system, data, assembly(system, material), material, edges)
    x, direction, gradient = (functional.vector(None, np.zeros(len(system.weight))) for _ in range(3))
    x.array[:], direction.array[:] = np.random.default_rng(0).normal(size=(2, x.size))
    return functional, x, direction, gradient


@pytest.mark.parametrize(("dimension", "electric"), [(2, False), (2, True), (3, False)])
def test_the_tuned_evaluation_equals_the_form(dimension, electric):
    answers = []
    for assembly in (TunedAssembly, FormAssembly):
        functional, x, _, gradient = functional_of(dimension, electric, assembly, general=True)
        answers.append((functional.value_and_gradient(x, gradient), gradient.array.copy()))
    (value, gradient), (form_value, form_gradient) = answers
    assert form_value == pytest.approx(value, rel=1e-4)
    assert np.linalg.norm(form_gradient - gradient) < 1e-3 * np.linalg.norm(gradient)


@pytest.mark.parametrize(
    ("dimension", "electric", "general"), [(2, False, False), (2, True, True), (3, False, True)]
)
def test_the_gradient_passes_a_taylor_test(dimension, electric, general):
    functional, x, direction, gradient = functional_of(dimension, electric, TunedAssembly, general)
    value = functional.value_and_gradient(x, gradient)
    direction.axpy(direction.norm() / gradient.norm(), gradient)
    slope = gradient.dot(direction)
    remainders = [
        functional.value_and_gradient(x + h * direction, gradient) - value - h * slope
        for h in (0.04, 0.02, 0.01)
    ]
    assert -np.polyfit(range(3), np.log2(np.abs(remainders)), 1)[0] == pytest.approx(2, abs=0.1)


def test_the_fields_lie_in_the_papers_basis_of_the_band():
    system, data = system_of(3, False)
    x = np.random.default_rng(0).normal(size=(*system.shape, 2)).astype("f4").view("c8")[..., 0]
    y, k = data.fields(x.copy())[0].reshape(4, -1), system.experiments.k
    basis = FrequencyBasis(3, k[0], k[-1])(k)
    assert np.linalg.norm(y - basis @ np.linalg.lstsq(basis, y)[0]) < 1e-5 * np.linalg.norm(y)


def test_sources_that_are_left_out_take_turns_over_the_band():
    scene = ring_scene([DISC], sources=ring_of(12, 3.0), wavenumbers=np.linspace(3, 6, 3))
    thinned = take_in(exact_traces(scene, 0.02), InversionSettings()).experiments.thinned(3, 4, fewest_data=1)
    places = np.array([each.sources.places @ [1, 1j] for each in thinned.soundings])
    assert len(np.unique(places.round(6))) == places.size == 12
    assert abs(places.mean(axis=1) - places.mean()).max() < 0.3 * abs(places - places.mean()).max()


def test_the_weight_is_the_papers_behind_a_plane_and_falls_toward_the_centre_of_a_ring():
    depths = np.array([0.3, 1.0, 1.7])
    weight = carleman_weight(system_of(3, False)[0].experiments.region, np.outer(depths, [0, 0, 1]), 0.2)
    np.testing.assert_allclose(weight, np.exp(0.4 * ((2.5 - depths) ** 2 - 2.5**2)), rtol=0.02)
    weight = carleman_weight(system_of(2, False)[0].experiments.region, np.outer([0.8, 0.4, 0], [1, 0]), 0.2)
    assert 1 > weight[0] > weight[1] > weight[2]


@pytest.mark.parametrize(("name", "error"), [("ellipsoid", 0.148), ("ring", 0.073), ("letter-y", 0.094)])
def test_stage_one_alone_is_within_the_papers_errors(name, error):
    scene = Scene(targets=[PAPER_TARGETS[name]])
    result = invert(simulate(scene, noise=0.1), InversionSettings(refine=False))
    assert result.c.max() == pytest.approx(scene.targets[0].c, rel=error)
    assert dice(result.c - 1, scene.dielectric(result.x, result.y, result.z) - 1) >= 0.7
    assert (result.verdict, len(result.targets)) == ("not checked", 1)
    assert (result.settings["method"], result.settings["basis_size"]) == ("radiating", 7)


def test_stage_one_alone_finds_a_ball_that_rings_inside():
    scene = sphere_scene(c=10.0, centre=(0.1, 0, -0.65))
    target = invert(exact_scan(scene, 0.05), InversionSettings(refine=False)).targets[0]
    assert target.centre == pytest.approx(scene.targets[0].centre, abs=0.05)
    assert target.c == pytest.approx(10, rel=0.25)


@pytest.mark.parametrize(
    "settings",
    [{"minimiser": "gradient"}, {"minimiser": "gauss-newton"}, {"assembly": "ufl"}, {"carleman": 2.0}],
)
def test_every_option_finds_the_disc(settings):
    scene = ring_scene(
        [DISC], sources=[(3, 0.2), (-1.5, 2.6), (-1.4, -2.7)], wavenumbers=np.linspace(3, 6, 3)
    )
    settings = InversionSettings(refine=False, region=(-0.4, 0.8, -0.7, 0.5), **settings)
    (target,) = invert(exact_traces(scene, 0.02), settings).targets
    assert target.centre == pytest.approx(DISC.centre, abs=0.03)
    assert target.c == pytest.approx(DISC.c, rel=0.1)


@pytest.mark.parametrize(("c", "loss"), [(0.4, 0), (2.5, 1.0), (np.inf, 0)])
def test_stage_one_shows_voids_loss_and_metal(c, loss):
    scene = ring_scene([Sphere(c=c, loss=loss, centre=DISC.centre, radius=0.3)])
    target = invert(exact_traces(scene, 0.02), InversionSettings(refine=False)).targets[0]
    assert target.centre == pytest.approx(DISC.centre, abs=0.05)
    assert (target.c, target.loss) == pytest.approx((c, loss), rel=0.25, abs=0.15)
