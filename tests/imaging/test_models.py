"""Stage two's model of a known medium, and its changes to one."""

from dataclasses import replace

import numpy as np
import pytest
from exact_scans import exact_scan, sphere_scene
from mpi4py import MPI

from femconvex import InversionSettings
from femconvex.imaging.image import Image
from femconvex.imaging.intake import take_in
from femconvex.imaging.refine.balls import SMALL, Balls
from femconvex.imaging.refine.body import Body
from femconvex.imaging.refine.fit import Fit
from femconvex.imaging.refine.level_set import LevelSet
from femconvex.imaging.refine.moves import joinings
from femconvex.imaging.refine.problem import Effort, Problem
from femconvex.imaging.refine.waveform import Waveform
from femconvex.imaging.targets import targets_of


@pytest.mark.parametrize(("polarisation", "c", "error"), [(None, 5, 0.02), (None, 12, 0.025), ("x", 3, 0.04)])
@pytest.mark.parametrize("depth", [0.3, 0.32, 0.5])
def test_the_rough_lattice_gives_the_series_however_shallow_the_ball(polarisation, c, error, depth):
    scan = exact_scan(sphere_scene(c, (0, 0, depth - 1), polarisation=polarisation), 0.02)
    problem = Problem(take_in(scan, InversionSettings()).experiments, MPI.COMM_SELF, Effort(MPI.COMM_SELF))
    ball = Body.ball(np.array([0, 0, depth]), 0.2, complex(c - 1))
    waveform, exact = Waveform(problem, [ball]), Balls(problem, SMALL).echo_of(ball)
    waveform.misfit([ball])
    assert np.linalg.norm(waveform.echo - exact) < error * np.linalg.norm(exact)


@pytest.mark.parametrize(("gap", "joined"), [(0.15, True), (0.6, False)])
def test_the_halves_of_a_bar_are_tried_as_one_if_they_are_near(gap, joined):
    x, y = axes = [np.arange(-1.2, 1.2, 0.02), np.arange(-0.5, 0.5, 0.02)]
    bar = (abs(x[:, None]) < 1) & (abs(y) < 0.2)
    halves = [LevelSet.around(Image(axes, bar & (side * x[:, None] > gap / 2)), 2 + 0j) for side in (-1, 1)]
    models = [model for _, model in joinings(tuple(halves))]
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
