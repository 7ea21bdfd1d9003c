"""Taylor tests and adjoint identities of stage two. The fields are in single precision."""

import numpy as np
import pytest
from exact_scans import exact_scan, exact_traces, ring_scene, sphere_scene
from mpi4py import MPI

from femconvex import InversionSettings, Sphere
from femconvex.imaging.image import Image
from femconvex.imaging.intake import take_in
from femconvex.imaging.refine.body import SOFTNESS, Body
from femconvex.imaging.refine.descent import Objective
from femconvex.imaging.refine.expansion import Expansion
from femconvex.imaging.refine.level_set import LevelSet, Plate
from femconvex.imaging.refine.problem import Effort, Problem
from femconvex.imaging.refine.state import restore_parts, store_parts
from femconvex.imaging.refine.volume import Volume
from femconvex.imaging.refine.waveform import Waveform
from femconvex.waves.lattice import Lattice


def problem_of(dimension, electric=False, **settings):
    band = np.linspace(4, 2 * np.pi, 4)
    if dimension == 3:
        scan = exact_scan(sphere_scene(wavenumbers=band, polarisation="x" if electric else None), 0.02)
    else:
        disc = Sphere(c=4, centre=(0.15, -0.1), radius=0.2)
        scan = exact_traces(ring_scene([disc], electric, wavenumbers=band), 0.02)
        settings["region"] = (-1, 1, -1, 1)
    return Problem(
        take_in(scan, InversionSettings(**settings)).experiments, MPI.COMM_SELF, Effort(MPI.COMM_SELF)
    )


def ball(dimension, contrast, centre=(0.15, -0.1, 0.4), radius=0.2):
    return Body.ball(np.array(centre[:dimension]), radius, complex(contrast))


def make_part(kind, dimension=3):
    body = ball(dimension, 3 + 0.3j)
    if kind is Body:
        body = body.freeing(body.stretch, body.corners, SOFTNESS)
        nudge = np.r_[np.zeros(6), np.linspace(-0.1, 0.15, 12), 0.05]
        return body.moved_to((body.parameters + nudge)[body.free])
    cover = body.sampled()
    return kind.around(Image(cover.axes, cover.values > 0.5), body.contrast)


def moved(parts, change):
    ends = np.cumsum([part.free.sum() for part in parts])[:-1]
    return [
        part.moved_to(part.parameters[part.free] + a)
        for part, a in zip(parts, np.split(change, ends), strict=True)
    ]


def some_change(parts):
    steps = np.concatenate([part.prior()[2] for part in parts])
    return steps * np.random.default_rng(0).uniform(0.3, 1, len(steps))


MODELS = {
    "lossy, apart": (3, False, [(2 + 0.5j, (0.1, 0, 0.45), 0.2), (4, (-0.6, 0.3, 0.5), 0.15)]),
    "metal and a void": (2, False, [(np.inf, (0.1, 0), 0.2), (-0.5, (-0.4, 0.3), 0.15)]),
    "electric": (3, True, [(2 + 0.5j, (0.1, 0, 0.45), 0.2)]),
    "electric, nested": (2, True, [(0.5, (0.1, 0), 0.4), (2, (0.15, 0.05), 0.15)]),
}


def solvers(electric):
    return [Volume] if electric else [Volume, Expansion]


def choose(solver, monkeypatch):
    monkeypatch.setattr("femconvex.imaging.refine.waveform.expands", lambda *_: solver is Expansion)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("error", [0.0, 0.1])
def test_the_adjoint_gradient_passes_a_taylor_test(name, error, monkeypatch):
    choose(Volume, monkeypatch)
    dimension, electric, balls = MODELS[name]
    parts = [ball(dimension, *each) for each in balls]
    waveform = Waveform(problem_of(dimension, electric, instrument_error=error), parts, tolerance=3e-6)
    value = waveform.misfit(parts)
    gradient = waveform.gradient()
    # Downhill, where neither the slope nor the curvature is small beside the rounding.
    direction = -np.sign(gradient) * some_change(parts)
    remainders = [
        waveform.misfit(moved(parts, h * direction)) - value - h * gradient @ direction
        for h in (0.2, 0.1, 0.05)
    ]
    assert -np.polyfit(range(3), np.log2(np.abs(remainders)), 1)[0] == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("name", ["lossy, apart", "metal and a void"])
@pytest.mark.parametrize("error", [0.0, 0.1])
def test_the_slope_of_partial_waves_is_right_to_their_truncation(name, error, monkeypatch):
    choose(Expansion, monkeypatch)
    dimension, _, balls = MODELS[name]
    parts = [a.freeing(a.stretch, a.corners) for a in (ball(dimension, *each) for each in balls)]
    parts = moved(parts, 0.5 * some_change(parts))
    waveform = Waveform(problem_of(dimension, instrument_error=error), parts)
    waveform.misfit(parts)
    slopes = waveform.gradient() * some_change(parts)
    differences = [
        (waveform.misfit(moved(parts, step)) - waveform.misfit(moved(parts, -step))) / 0.02
        for step in np.diag(0.01 * some_change(parts))
    ]
    assert np.linalg.norm(differences - slopes) < 0.02 * np.linalg.norm(slopes)


@pytest.mark.parametrize("dimension", [2, 3])
def test_hadamards_formula_gives_the_slope_for_a_conductor_in_an_electric_field(dimension):
    parts = [ball(dimension, np.inf, (0.1, 0, 0.45))]
    waveform, direction = Waveform(problem_of(dimension, electric=True), parts), 0.2 * some_change(parts)
    ahead, behind, _ = (waveform.misfit(moved(parts, h * direction)) for h in (1, -1, 0))
    assert waveform.gradient() @ direction == pytest.approx((ahead - behind) / 2, rel=0.1)


@pytest.mark.parametrize(
    ("kind", "dimension"), [(Body, 3), (Body, 2), (LevelSet, 3), (LevelSet, 2), (Plate, 3)]
)
def test_a_parts_slopes_are_the_derivatives_of_its_cover(kind, dimension):
    part = make_part(kind, dimension)
    lattice, direction = Lattice.centred(*(part.bounds() + [[-0.1], [0.1]]), 0.07), some_change([part])
    ahead, behind = (moved([part], h * direction)[0].cover_on(lattice, 0.02) for h in (1e-5, -1e-5))
    slopes = direction[2:] @ part.cover_slopes(lattice, 0.02)
    assert np.linalg.norm(slopes - (ahead - behind) / 2e-5) < 2e-3 * np.linalg.norm(slopes)


@pytest.mark.parametrize(
    ("dimension", "electric", "solver"),
    [(*each, solver) for each in [(3, False), (2, False), (2, True)] for solver in solvers(each[1])],
)
def test_the_gauss_newton_hessian_is_the_square_of_the_residuals_slope(
    dimension, electric, solver, monkeypatch
):
    choose(solver, monkeypatch)
    body = ball(dimension, 3)
    objective = Objective(problem_of(dimension, electric), [body.freeing(body.stretch)])
    objective.evaluate(objective.start)
    curvature, direction, residuals = objective.curvature(), 0.1 * some_change(objective.parts), []
    for sign in (1, -1):
        objective.evaluate(objective.start + sign * direction)
        residuals.append(objective.waveform.residual)
    assert direction @ curvature @ direction == pytest.approx(
        np.linalg.norm(np.subtract(*residuals) / 2) ** 2, rel=0.06
    )


def test_every_kind_of_part_survives_a_checkpoint():
    parts = (*map(make_part, (Body, LevelSet, Plate)), ball(3, np.inf))
    lattice = Lattice.centred(*parts[0].bounds(), 0.07)
    for old, new in zip(parts, restore_parts(store_parts(parts)), strict=True):
        assert (type(new), new.contrast, new.conductor) == (type(old), old.contrast, old.conductor)
        np.testing.assert_array_equal(new.cover_on(lattice), old.cover_on(lattice))
