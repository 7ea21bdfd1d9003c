"""Taylor tests and adjoint identities of stage two. The fields are in single precision."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from exact_scans import exact_scan, exact_traces, ring_scene, sphere_scene
from mpi4py import MPI

from femconvex import InversionSettings, Sphere, simulate
from femconvex.imaging.intake import take_in
from femconvex.imaging.misfit import Misfit
from femconvex.imaging.state import restored, stored
from femconvex.models.bodies import Bodies
from femconvex.models.body import SOFTNESS, Body
from femconvex.models.image import Image
from femconvex.models.level_set import LevelSet, Plate
from femconvex.models.map import Map
from femconvex.models.material import RIGID, Fluid
from femconvex.models.tube import Tube
from femconvex.waves.lattice import Lattice
from femconvex.waves.model import Problem, Work
from femconvex.waves.t_matrices import TMatrices
from femconvex.waves.volume import Volume


@cache
def scan_in_a_slab(electric):
    """From the height -0.7 to 0.7. It absorbs, and its shortest wavelength is 1."""
    disc, layers = Sphere(c=16, centre=(0.15, -0.1), radius=0.2), [(0.7, 4, 0.01), (-0.7, 2, 0)]
    band = np.linspace(2, np.pi, 4)
    return simulate(
        ring_scene([disc], electric, wavenumbers=band, length_unit="m", layers=layers), noise=0.02
    )


def problem_of(dimension, electric=False, buried=False, **settings):
    band = np.linspace(4, 2 * np.pi, 4)
    if buried:
        scan, settings["region"] = scan_in_a_slab(electric), (-1, 1, -0.7, 0.7)
    elif dimension == 3:
        scan = exact_scan(sphere_scene(wavenumbers=band, polarisation="x" if electric else None), 0.02)
    else:
        disc = Sphere(c=4, centre=(0.15, -0.1), radius=0.2)
        scan = exact_traces(ring_scene([disc], electric, wavenumbers=band), 0.02)
        settings["region"] = (-1, 1, -1, 1)
    return Problem(
        take_in(scan, InversionSettings(**settings)).experiments, MPI.COMM_SELF, Work(MPI.COMM_SELF)
    )


def ball(dimension, contrast, centre=(0.15, -0.1, 0.4), radius=0.2):
    return Body.ball(
        np.array(centre[:dimension]), radius, contrast if isinstance(contrast, Fluid) else complex(contrast)
    )


def make_part(kind, dimension=3):
    body = ball(dimension, 3 + 0.3j)
    if kind is Body:
        body = body.freeing(body.stretch, body.corners, SOFTNESS)
        nudge = np.r_[np.zeros(7), np.linspace(-0.1, 0.15, 12), 0.05]
        return body.moved_to((body.parameters + nudge)[body.free])
    cover = body.sampled()
    if kind is Tube:
        points = cover.points(abs(cover.values - 0.5) < 0.5)
        return Tube.like(points[:, points[0] + points[-1] < 0.7], body.contrast)
    return kind.around(Image(cover.axes, cover.values > 0.5), body.contrast)


def moved(medium, change):
    return medium.moved_to(medium.parameters + change)


def some_change(medium):
    random = np.random.default_rng(0)
    if isinstance(medium, Map):
        return 0.1 * random.uniform(0.3, 1, len(medium.parameters))
    steps = np.concatenate([part.prior()[2] for part in medium])
    return steps * random.uniform(0.3, 1, len(steps))


def bump(problem, contrast):
    middle = np.array([0.15, -0.1, 0.5])[: problem.experiments.dimension]
    box = problem.experiments.region.around(middle - 0.3, middle + 0.3)
    axes = box.voxel_centres(0.03, 40)
    squared = sum((a - b) ** 2 for a, b in zip(np.ix_(*axes), middle, strict=True))
    return Map.of(Image(axes, contrast * np.exp(-squared / 0.2**2)), box)


MEDIA = {
    "lossy, apart": (3, False, [(2 + 0.5j, (0.1, 0, 0.45), 0.2), (4, (-0.6, 0.3, 0.5), 0.15)]),
    "metal and a void": (2, False, [(np.inf, (0.1, 0), 0.2), (-0.5, (-0.4, 0.3), 0.15)]),
    "electric": (3, True, [(2 + 0.5j, (0.1, 0, 0.45), 0.2)]),
    "electric, nested": (2, True, [(0.5, (0.1, 0), 0.4), (2, (0.15, 0.05), 0.15)]),
    "map": (2, False, 1.5),
    "lossy map in 3D": (3, False, 1.5 + 0.3j),
    "lossy map, electric": (2, True, 1.5 + 0.3j),
    "map in 3D, electric": (3, True, 1.5),
    "buried": (2, False, [(np.inf, (0.1, 0), 0.2), (1 + 0.3j, (-0.5, 0.3), 0.15)]),
    "buried, electric, nested": (2, True, [(0.5 + 0.1j, (0.1, 0), 0.4), (2, (0.15, 0.05), 0.15)]),
    "buried lossy map": (2, False, 1.0 + 0.3j),
    "fluids, nested": (
        2,
        False,
        [(Fluid(0.5 + 0.1j, 1.2), (0.1, 0), 0.4), (Fluid(2 + 0j, 0.7), (0.15, 0.05), 0.15)],
    ),
    "fluid in 3D": (3, False, [(Fluid(2.5 + 0j, 1.4), (0.15, -0.1, 0.42), 0.2)]),
    "fluid and bubble": (2, False, [(np.inf, (-0.4, 0.3), 0.1), (Fluid(2.5 + 0j, 0.8), (0.15, -0.1), 0.2)]),
    "fluid and rigid": (2, False, [(RIGID, (0.1, 0), 0.25), (Fluid(-0.3 + 0j, 2.5), (-0.5, 0.3), 0.2)]),
    "map with a density": (2, False, 0.5),
}


def case(name, **settings):
    dimension, electric, what = MEDIA[name]
    problem = problem_of(dimension, electric, "buried" in name, **settings)
    if isinstance(what, list):
        return problem, Bodies(tuple(ball(dimension, *each) for each in what))
    medium = bump(problem, what)
    return problem, replace(
        medium, log_density=0.6 * medium.coefficients.real
    ) if "density" in name else medium


@pytest.mark.parametrize("name", [name for name in MEDIA if "rigid" not in name])
@pytest.mark.parametrize("error", [0.0, 0.1])
def test_the_adjoint_gradient_passes_a_taylor_test(name, error):
    problem, medium = case(name, instrument_error=error)
    misfit = Misfit(problem, medium, Volume(problem, medium, tolerance=3e-6))
    value = misfit.evaluate(medium)
    gradient = misfit.gradient()
    # Downhill, where neither the slope nor the curvature is small beside the rounding.
    direction = -np.sign(gradient) * some_change(medium)
    remainders = [
        misfit.evaluate(moved(medium, h * direction)) - value - h * gradient @ direction
        for h in (0.2, 0.1, 0.05)
    ]
    assert -np.polyfit(range(3), np.log2(np.abs(remainders)), 1)[0] == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("name", [name for name in MEDIA if "map" in name])
def test_the_jacobian_of_a_map_is_the_transpose_of_its_adjoint(name):
    problem, medium = case(name)
    misfit = Misfit(problem, medium)
    misfit.evaluate(medium)
    data, gradient = misfit.linearised(1.0), misfit.gradient()
    assert np.linalg.norm(data.residual @ data.jacobian + gradient) < 0.03 * np.linalg.norm(gradient)


@pytest.mark.parametrize(
    "name", ["lossy, apart", "metal and a void", "buried", "fluid in 3D", "fluid and rigid"]
)
@pytest.mark.parametrize("error", [0.0, 0.1])
def test_the_slope_of_t_matrices_is_right_to_their_truncation(name, error):
    problem, balls = case(name, instrument_error=error)
    medium = Bodies(tuple(a.freeing(a.stretch, a.corners) for a in balls))
    medium = moved(medium, 0.5 * some_change(medium))
    misfit = Misfit(problem, medium, TMatrices(problem, medium))
    misfit.evaluate(medium)
    slopes = misfit.gradient() * some_change(medium)
    differences = [
        (misfit.evaluate(moved(medium, step)) - misfit.evaluate(moved(medium, -step))) / 0.02
        for step in np.diag(0.01 * some_change(medium))
    ]
    # The layers' tables are interpolated linearly, so their slopes are less exact than their values.
    assert np.linalg.norm(differences - slopes) < (0.03 if name == "buried" else 0.02) * np.linalg.norm(
        slopes
    )


@pytest.mark.parametrize("name", ["buried", "fluid in 3D", "fluid and bubble", "fluid and rigid"])
def test_t_matrices_and_lattices_agree(name):
    problem, medium = case(name)
    if name != "buried":
        medium = Bodies(tuple(a.freeing(a.stretch) for a in medium))
        medium = moved(medium, 0.5 * some_change(medium))
    fields = [np.concatenate(model(problem, medium).scattered(medium)) for model in (TMatrices, Volume)]
    assert np.linalg.norm(np.subtract(*fields)) < 0.015 * np.linalg.norm(fields[0])


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("rigid", [False, True])
def test_hadamards_formula_gives_the_slope_for_electric_conductors_and_rigid_bodies(dimension, rigid):
    medium = Bodies((ball(dimension, RIGID if rigid else np.inf, (0.1, 0, 0.45)),))
    problem, direction = problem_of(dimension, electric=not rigid), 0.2 * some_change(medium)
    misfit = Misfit(problem, medium, Volume(problem, medium))
    ahead, behind, _ = (misfit.evaluate(moved(medium, h * direction)) for h in (1, -1, 0))
    assert misfit.gradient() @ direction == pytest.approx((ahead - behind) / 2, rel=0.1)


@pytest.mark.parametrize(
    ("kind", "dimension"),
    [(Body, 3), (Body, 2), (LevelSet, 3), (LevelSet, 2), (Plate, 3), (Tube, 3), (Tube, 2)],
)
def test_a_parts_slopes_are_the_derivatives_of_its_cover(kind, dimension):
    medium = Bodies((part := make_part(kind, dimension),))
    lattice, direction = Lattice.centred(*(part.bounds() + [[-0.1], [0.1]]), 0.07), some_change(medium)
    ahead, behind = (moved(medium, h * direction).parts[0].cover_on(lattice, 0.02) for h in (1e-5, -1e-5))
    slopes = direction[2:] @ part.cover_slopes(lattice, 0.02)
    assert np.linalg.norm(slopes - (ahead - behind) / 2e-5) < 2e-3 * np.linalg.norm(slopes)


@pytest.mark.parametrize(
    ("dimension", "electric", "model"),
    [(3, False, Volume), (3, False, TMatrices), (2, False, Volume), (2, False, TMatrices), (2, True, Volume)],
)
def test_the_gauss_newton_hessian_is_the_square_of_the_residuals_slope(dimension, electric, model):
    problem, body = problem_of(dimension, electric), ball(dimension, 3)
    medium = Bodies((body.freeing(body.stretch),))
    misfit, direction, residuals = (
        Misfit(problem, medium, model(problem, medium)),
        0.1 * some_change(medium),
        [],
    )
    misfit.evaluate(medium)
    change = misfit.linearised(2.0).jacobian @ direction
    for sign in (1, -1):
        misfit.evaluate(moved(medium, sign * direction))
        residuals.append(misfit.residual)
    assert change @ change == pytest.approx(np.linalg.norm(np.subtract(*residuals) / 2) ** 2, rel=0.06)


def test_every_kind_of_medium_survives_a_checkpoint_that_held_the_other_kind():
    problem = problem_of(3)
    bodies = Bodies(
        (
            *map(make_part, (Body, LevelSet, Plate, Tube)),
            ball(3, np.inf),
            ball(3, RIGID),
            ball(3, Fluid(0.2 + 0j, 1.5)),
        )
    )
    axes, state = problem.experiments.region.voxel_centres(0.07, 30), {}
    for medium in (bodies, bump(problem, 1 + 0.2j).with_edges(True).with_density(True), bodies):
        state |= stored(medium)
        again = restored(state, problem.experiments.region)
        assert (type(again), again.signature) == (type(medium), medium.signature)
        image = Bodies.on_grid if medium is bodies else lambda each, axes: each.contrast(axes).values
        np.testing.assert_array_equal(image(again, axes), image(medium, axes))
