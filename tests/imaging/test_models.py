"""Stage two's model of a known medium, and its changes to one."""

from dataclasses import replace

import numpy as np
import pytest
from exact_scans import exact_scan, exact_traces, ring_scene, sphere_scene
from mpi4py import MPI

from femconvex import InversionSettings, Sphere
from femconvex.imaging.image import Image
from femconvex.imaging.intake import take_in
from femconvex.imaging.refine.balls import SMALL, Balls
from femconvex.imaging.refine.body import Body
from femconvex.imaging.refine.expansion import Expansion, expands
from femconvex.imaging.refine.fit import Fit
from femconvex.imaging.refine.level_set import LevelSet
from femconvex.imaging.refine.limits import Limits
from femconvex.imaging.refine.outlines import joinings
from femconvex.imaging.refine.problem import Detail, Effort, Problem
from femconvex.imaging.refine.volume import Volume
from femconvex.imaging.targets import targets_of


@pytest.mark.parametrize(("polarisation", "c", "error"), [(None, 5, 0.02), (None, 12, 0.025), ("x", 3, 0.04)])
@pytest.mark.parametrize("depth", [0.3, 0.32, 0.5])
def test_the_rough_lattice_gives_the_series_however_shallow_the_ball(polarisation, c, error, depth):
    scan = exact_scan(sphere_scene(c, (0, 0, depth - 1), polarisation=polarisation), 0.02)
    problem = Problem(take_in(scan, InversionSettings()).experiments, MPI.COMM_SELF, Effort(MPI.COMM_SELF))
    ball = Body.ball(np.array([0, 0, depth]), 0.2, complex(c - 1))
    echo, exact = (
        np.concatenate(Volume(problem, [ball], 3e-4).echoes([ball])),
        Balls(problem, SMALL).echo_of(ball),
    )
    assert np.linalg.norm(echo - exact) < error * np.linalg.norm(exact)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("contrast", [2 + 0.3j, -0.5 + 0j, complex(np.inf)])
def test_partial_waves_and_the_lattice_agree_on_a_block_beside_an_ellipsoid(dimension, contrast):
    disc = Sphere(c=4, centre=(0.15, -0.1), radius=0.2)
    scan = exact_scan(sphere_scene(), 0.02) if dimension == 3 else exact_traces(ring_scene([disc]), 0.02)
    experiments = take_in(
        scan, InversionSettings(region=(-1, 1, -1, 1) if dimension == 2 else None)
    ).experiments
    problem = Problem(experiments.thinned(3, 3), MPI.COMM_SELF, Effort(MPI.COMM_SELF), Detail.FINE)
    oval, block = (
        Body.ball(np.array(centre[:dimension]), 0.18, value)
        for centre, value in (((-0.3, 0.1, 0.5), contrast), ((0.3, -0.1, 0.6), 3 + 0j))
    )
    oval.parameters[oval.stretch] = 0.12
    block.parameters[block.corners[-2 if dimension == 2 else 3]] = 0.9
    parts = [oval.freeing(oval.stretch), block.freeing(block.stretch, block.corners)]
    assert expands(problem, parts)
    waves, lattice = (
        np.concatenate(a.echoes(parts)) for a in (Expansion(problem, parts), Volume(problem, parts, 1e-4))
    )
    # A lattice takes metal for a medium with a thin skin.
    assert np.linalg.norm(waves - lattice) < (0.035 if oval.conductor else 0.015) * np.linalg.norm(lattice)


@pytest.mark.parametrize("seed", range(5))
def test_a_step_stops_at_the_materials_that_exist(seed):
    void = Body.ball(np.zeros(2), 0.2, -0.9 + 0.02j)
    lossy = Body.ball(np.ones(2), 0.2, 3 + 0.05j)
    point, random = (
        np.r_[void.parameters[void.free], lossy.parameters[lossy.free]],
        np.random.default_rng(seed),
    )
    hessian, gradient = np.diag(random.uniform(1, 3, len(point))), random.normal(size=len(point))
    # Toward c < 0 in the void, and toward gain in both.
    gradient[[0, 1, 4, 6]] = -1, -1, 1, 1
    stiffened = Limits([void, lossy], sketch=False).stiffened(hessian, point, gradient)
    for matrix, exist in ((hessian, False), (stiffened, True)):
        first, second = np.split(point - np.linalg.solve(matrix, gradient), 2)
        a, b = void.moved_to(first).contrast, lossy.moved_to(second).contrast
        assert [a.real > -1.01, a.imag > -1e-3, b.imag > -1e-3] == [exist] * 3


@pytest.mark.parametrize(("gap", "joined"), [(0.15, True), (0.6, False)])
def test_the_halves_of_a_bar_are_tried_as_one_if_they_are_near(gap, joined):
    x, y = axes = [np.arange(-1.2, 1.2, 0.02), np.arange(-0.5, 0.5, 0.02)]
    bar = (abs(x[:, None]) < 1) & (abs(y) < 0.2)
    halves = [LevelSet.around(Image(axes, bar & (side * x[:, None] > gap / 2)), 2 + 0j) for side in (-1, 1)]
    models = list(joinings(tuple(halves)))
    assert [[part.islands for part in model] for model in models] == [[1]] * joined


@pytest.mark.parametrize(
    ("offset", "radius", "contrast", "count"),
    [(0.35, 0.2, 1.1, 1), (0.35, 0.2, 2, 2), (0.5, 0.2, 1, 2), (0, 0.1, 0.2, 2)],
)
def test_parts_are_one_target_if_they_meet_side_by_side_in_one_material(offset, radius, contrast, count):
    intake = take_in(exact_scan(sphere_scene(), 0.02), InversionSettings())
    parts = (
        Body.ball(np.array([0, 0, 0.5]), 0.2, 1 + 0j),
        Body.ball(np.array([offset, 0, 0.5]), radius, contrast + 0j),
    )
    targets = targets_of(
        intake.frame, replace(Fit.empty(intake.experiments), parts=parts, echoes=np.ones((2, 1)))
    )
    assert len(targets) == count
    if count == 1:
        assert (targets[0].c, targets[0].centre[0], targets[0].extent[0]) == pytest.approx(
            (2.05, 0.175, 0.75), abs=0.02
        )
