"""What a fit to samples would smooth away: narrow peaks on the boundary that the noise could hide.

A Gaussian prior that suits v on the whole thinks such a peak impossible, so its posterior misses them.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from femconvex.convexify.functional import Functional, Misfit, misfit_at
from femconvex.convexify.lift import Fit
from femconvex.convexify.problem import Samples
from femconvex.fem import boundary
from femconvex.fem.fields import at_cell_points, value_range
from femconvex.fem.spaces import PENALTY

# In half-widths of the domain. The peaks are wider if there would otherwise be more of them than the most.
_WIDTH, _MOST_PEAKS = 0.1, 100
# A peak is at most this share of v's amplitude, and leaves at most this χ² in the samples.
_TALLEST, _UNNOTICED = 0.3, 4.0
_TOLERANCE = 1e-2


def hidden_peaks(fit: Fit) -> NDArray:
    """For each place, the dofs of what the fit would lose of the tallest peak that it could miss. Collective.

    A peak is a solution of the linearised equation, with the values 1 / (1 + (distance / width)²).
    """
    functional, subspace = fit.functional, fit.functional.subspace
    discretisation, zero = subspace.discretisation, np.zeros_like(functional.lift)
    mesh, comm = discretisation.problem.mesh, discretisation.comm
    if discretisation.problem.values_on == "boundary" and not isinstance(
        discretisation.problem.values, Samples
    ):
        return np.zeros((0, len(zero)))
    points, areas = boundary.quadrature(mesh, boundary.exterior_facets(mesh))
    stiffness = PENALTY * discretisation.squared_size * areas / points.facet_sizes**3
    held = misfit_at(discretisation, "values", points, stiffness)
    extension = replace(functional, misfits=[*functional.misfits[: -len(fit.samples)], held])
    extension.linearise(fit.x)
    functional.linearise(fit.x)
    values = at_cell_points(discretisation.space, functional.dofs(fit.x), discretisation.linearised.points)
    amplitudes = [np.ptp(value_range(comm, each)) / 2 for each in np.moveaxis(values, 2, 0)]
    everywhere = boundary.spread_points(mesh, boundary.exterior_facets(mesh))[0]
    centres, width = _spread(everywhere, _WIDTH * discretisation.length)

    def profile(centre: NDArray, places: NDArray) -> NDArray:
        return np.outer(_TALLEST / (1 + np.sum((places - centre) ** 2, axis=1) / width**2), amplitudes)

    def response(of: Functional, misfits: list[Misfit], factor: float) -> NDArray:
        return -subspace.dofs(
            of.inverse.solve(subspace.misfit_gradient(misfits, zero) * factor, tolerance=_TOLERANCE)
        )

    rows = []
    for centre in centres:
        shape = replace(held, data=profile(centre, points.positions))
        peak = response(extension, [shape], 1.0)
        seen = [
            a.misfit(profile(centre, a.points) if a.kind == "values" else a.predict(peak))
            for a in fit.samples
        ]
        found = response(functional, seen, fit.variance)
        # A coarse mesh loses some of the peak before the fit does.
        unheld = value_range(comm, abs(shape.data - held.predict(peak)).max(axis=1, initial=0.0))[1]
        lost = peak * (1 + unheld / (_TALLEST * max(amplitudes) or 1.0)) - found
        trace = comm.allreduce(sum(each.value(found) for each in seen))
        rows.append(lost / np.sqrt(max(trace / _UNNOTICED, 1.0)))
    return np.array(rows)


def _spread(points: NDArray, width: float) -> tuple[NDArray, float]:
    """Some of the points, each the farthest from those before it, and the width that reaches the rest."""
    chosen, gaps = [0], np.linalg.norm(points - points[0], axis=1)
    while gaps.max() > width and len(chosen) < _MOST_PEAKS:
        # Rounded, so that ties fall alike on any number of ranks.
        chosen.append(int((gaps / width).round(6).argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return points[chosen], max(width, float(gaps.max()))
