"""Taylor tests and adjoint identities of stage two. The fields are in single precision."""

import numpy as np
import pytest
from exact_scans import exact_scan, sphere_scene
from mpi4py import MPI

from femconvex.imaging.refine.body import CORNERS, SOFTNESS, STRETCH, Body
from femconvex.imaging.refine.descent import Objective
from femconvex.imaging.refine.fit import Fit
from femconvex.imaging.refine.level_set import LevelSet, Plate
from femconvex.imaging.refine.problem import Problem
from femconvex.imaging.refine.state import restore_fit, store_fit
from femconvex.imaging.refine.voxels import Medium, total_variation
from femconvex.scan.echo import compress
from femconvex.scan.frame import Scan, SearchBox

SPHERE = Body.sphere(np.array([0.15, -0.1, 0.4]), 0.2, 3.0)


@pytest.fixture(scope="module")
def problem():
    scan = Scan.of(exact_scan(sphere_scene(), 0.02))
    box = SearchBox.of(scan, None)
    return Problem.of(compress(scan, box), box, MPI.COMM_SELF)


def make_part(kind):
    if kind is Body:
        body = SPHERE.freeing(STRETCH, CORNERS, SOFTNESS)
        return body.moved_to(body.parameters + np.r_[np.zeros(5), np.linspace(-0.1, 0.15, 12), 0.05])
    axes, image = SPHERE.sampled(0.3)
    return kind.around(axes, image > 1.5, image.sum())


def order(remainders):
    """Of remainders at steps that halve."""
    return -np.polyfit(np.arange(len(remainders)), np.log2(np.abs(remainders)), 1)[0]


@pytest.mark.parametrize("patches", [1, 2])
def test_the_adjoint_gradient_passes_a_taylor_test(problem, patches):
    parts = [
        Body.sphere(np.array([0.1, 0.0, 0.45]), 0.2, 2.0),
        Body.sphere(np.array([-0.4, 0.2, 0.5]), 0.15, 4.0),
    ]
    lattices = problem.patches(parts[:patches], 0.08)
    waveform = problem.waveform(lattices, tolerance=2e-6)
    contrasts = [part.contrast(lattice) for part, lattice in zip(parts, lattices, strict=False)]
    directions = [np.random.default_rng(0).random(lattice.shape) for lattice in lattices]
    value = waveform.misfit(contrasts)
    slope = sum(np.vdot(a, b) for a, b in zip(waveform.gradient(), directions, strict=True))
    remainders = [
        waveform.misfit([a + h * b for a, b in zip(contrasts, directions, strict=True)]) - value - h * slope
        for h in (0.04, 0.02, 0.01, 0.005)
    ]
    assert order(remainders) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("kind", [Body, LevelSet, Plate])
def test_a_parts_pullback_is_the_transposed_derivative_of_its_contrast(problem, kind):
    part, random = make_part(kind), np.random.default_rng(1)
    (patch,) = problem.patches([part], 0.07)
    direction, weights = (
        random.normal(size=part.free.sum()) * part.step_sizes(),
        random.normal(size=patch.size),
    )
    ahead, behind = (
        part.moved_to(part.parameters[part.free] + h * direction).contrast(patch) for h in (1e-5, -1e-5)
    )
    difference = weights @ (ahead - behind).ravel() / 2e-5
    assert part.pullback(patch)(weights[None])[0] @ direction == pytest.approx(difference, rel=1e-3)


def test_the_gauss_newton_hessian_is_the_curvature_at_the_solution(problem):
    objective = Objective(problem, [SPHERE.freeing(STRETCH)], 0.06)
    objective.evaluate(objective.start)
    curvature, centre = objective.curvature(), objective.chi2
    direction = 0.1 * np.random.default_rng(2).normal(size=10) * objective.parts[0].step_sizes()
    sides = []
    for sign in (1, -1):
        objective.evaluate(objective.start + sign * direction)
        sides.append(objective.chi2)
    assert direction @ curvature @ direction == pytest.approx(np.mean(sides) - centre, rel=0.05)


def test_total_variation_passes_a_taylor_test():
    values, direction = np.random.default_rng(3).random((2, 5, 6, 7))
    value, gradient = total_variation(values, 0.1)
    remainders = [
        total_variation(values + h * direction, 0.1)[0] - value - h * np.vdot(gradient, direction)
        for h in (4e-3, 2e-3, 1e-3)
    ]
    assert order(remainders) == pytest.approx(2, abs=0.02)


def test_every_kind_of_part_survives_a_checkpoint(problem):
    (patch,) = problem.patches([SPHERE], 0.07)
    parts = (*map(make_part, (Body, LevelSet, Plate)), Medium.of(patch, SPHERE.contrast(patch)))
    empty = Fit.empty(problem.echo)
    fit = Fit(parts, 12.5, empty.residual, empty.echoes, 1 + 0.1j, 7.0, False, (30.0, 12.5))
    restored = restore_fit(store_fit(fit))
    for name in ("chi2", "gain", "complexity", "solved", "history"):
        assert getattr(restored, name) == getattr(fit, name)
    for old, new in zip(parts, restored.parts, strict=True):
        assert type(new) is type(old)
        np.testing.assert_array_equal(new.contrast(patch), old.contrast(patch))
