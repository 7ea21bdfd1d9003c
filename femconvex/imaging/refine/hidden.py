"""A faint target beside or behind strong ones, which bend the wave too much for the search of balls."""

import numpy as np

from femconvex.imaging.refine.balls import Ball
from femconvex.imaging.refine.body import Body
from femconvex.imaging.refine.expansion import Expansion
from femconvex.imaging.refine.fit import Fit
from femconvex.imaging.refine.problem import Problem
from femconvex.scan.region import grid_points

_RADIUS, _REACH, _SPACING = 0.15, 0.6, {2: 0.06, 3: 0.14}
# A point stands poorly for a target, so it need not be worth as many parameters.
_PRICE = 1.5


def hidden_balls(problem: Problem, fit: Fit) -> list[Ball]:
    """The best one in the waves of a fit that expands, if it is worth a trial. Collective."""
    experiments, corners = problem.experiments, np.concatenate([part.bounds() for part in fit.parts])
    if fit.worth(fit.excess - fit.chance, 4 * _PRICE) <= 0:
        return []
    box, d = (
        experiments.region.around(corners.min(0) - _REACH, corners.max(0) + _REACH),
        experiments.dimension,
    )
    points = grid_points(box.voxel_centres(_SPACING[d], 50 if d == 2 else 16))
    gaps = [np.linalg.norm(points - part.middle, axis=1) - part.size.max() / 2 for part in fit.parts]
    points = points[(np.min(gaps, axis=0) > _RADIUS) & (box.clearance(points) > 2 * _RADIUS)]
    if not len(points):
        return []
    solver, sums = Expansion(problem.sketch, fit.parts), np.zeros((2, len(points)))
    solver.echoes(fit.parts)
    for index, columns in zip(problem.mine, solver.probed(points), strict=True):
        columns *= fit.gains[index]
        sums += (
            (fit.residual[experiments.spans[index]].conj() @ columns).real,
            (abs(columns) ** 2).sum(axis=0),
        )
    match, norm = problem.comm.allreduce(sums)
    best = (falls := match**2 / norm).argmax()
    contrast = match[best] / norm[best] / (np.pi * _RADIUS**d * (d + 1) / 3)
    ball = Ball(falls[best], Body.ball(points[best], _RADIUS, complex(np.clip(1.5 * contrast, -0.7, 3))))
    return [ball] if fit.worth(ball.fall, _PRICE) > 0 else []
