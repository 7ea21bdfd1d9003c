"""Ways out of a body's false minimum."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from femconvex.imaging.refine.body import STRETCH, Body
from femconvex.imaging.refine.descent import fit_parts
from femconvex.imaging.refine.fit import DETECTION, Fit
from femconvex.imaging.refine.layout import sprawls
from femconvex.imaging.refine.part import Part
from femconvex.imaging.refine.problem import Problem
from femconvex.imaging.refine.spheres import SphereSearch


def from_low_band(problem: Problem, fit: Fit) -> tuple[Part, ...]:
    """The parts fitted to ever more of the band, from its low end, where resonances are few. Collective."""
    echo = problem.echo
    parts = tuple(part.freeing(STRETCH) if isinstance(part, Body) else part for part in fit.parts)
    for share in (0.45, 0.72):
        band = replace(problem, echo=echo.below(echo.k[0] + share * np.ptp(echo.k)))
        parts = fit_parts(band, parts, 8).parts
    return parts


def with_other_values(
    spheres: SphereSearch, fit: Fit, slack: float, peaks_only: bool = False
) -> Iterator[tuple[Part, ...]]:
    """The parts, with one body swapped for a sphere of another value. Collective.

    The sphere must explain all but the share ``slack`` of what the best one does.
    """
    for number, body in enumerate(fit.parts):
        if not isinstance(body, Body) or sprawls(body):
            continue
        depth = body.centre[2]
        found = spheres.best(fit.echoes[number] + fit.residual, [body.centre], (depth - 0.28, depth + 0.3))
        others = [each for each in found if abs(np.log(each.body.peak / body.peak)) > 0.3]
        for rival in [each for each in others if each.is_peak or not peaks_only][:2]:
            if rival.gain > (1 - slack) * found[0].gain - DETECTION:
                start = rival.body.freeing(STRETCH) if body.has(STRETCH) else rival.body
                yield (*fit.parts[:number], start, *fit.parts[number + 1 :])
