"""The echo of compact bodies that lie apart, and its derivatives, from their partial waves."""

import itertools
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
from numpy.typing import NDArray

from femconvex.imaging.refine.body import SOFTNESS, Body
from femconvex.imaging.refine.part import Part
from femconvex.imaging.refine.problem import Detail, Problem
from femconvex.scan.antennas import Antennas
from femconvex.waves.multipoles import Cluster, Scatterer
from femconvex.waves.series import orders_for

_MOST_ORDERS = {2: 22, 3: 10}
# Of a body's longest radius over its shortest.
_MOST_ASPECT = 5.0
# The least distance of two bodies over the sum of their longest radii. The waves of nearer ones err.
_APART, _APART_IN_A_SKETCH = 0.9, 0.65


def _resolution(problem: Problem, body: Body) -> tuple[int, int]:
    """The orders of its waves, and the degree of the quadrature on its surface."""
    orders, aspect = orders_for(problem.experiments.k[-1] * body.span[1]), body.span[1] / body.span[0]
    if body.dimension == 2:
        orders += 2 if problem.detail is Detail.SKETCH else 5
        return orders, 8 * orders
    # Edges and ends couple the low orders to the resonances of high ones.
    orders += (abs(body.contrast) > 4 and aspect > 1.5) - (problem.detail is not Detail.FINE)
    return orders, 2 * orders + (28 if body.has(body.corners) or aspect > 2.2 else 12)


def expands(problem: Problem, parts: Sequence[Part]) -> bool:
    """Whether partial waves serve for these parts."""
    experiments, apart = (
        problem.experiments,
        _APART_IN_A_SKETCH if problem.detail is Detail.SKETCH else _APART,
    )
    bodies = [a for a in parts if isinstance(a, Body) and not a.has(SOFTNESS)]
    return (
        experiments.components == 1
        and len(bodies) == len(parts)
        and all(
            a.span[1] < min(_MOST_ASPECT * a.span[0], experiments.region.clearance(a.centre) / apart)
            and _resolution(problem, a)[0] <= _MOST_ORDERS[a.dimension]
            for a in bodies
        )
        and all(
            np.linalg.norm(a.centre - b.centre) > max(apart * (a.span[1] + b.span[1]), a.span[1], b.span[1])
            for a, b in itertools.combinations(bodies, 2)
        )
    )


class Expansion:
    """A ``Solver`` for parts near ``parts``."""

    solved = True

    def __init__(self, problem: Problem, parts: Sequence[Part]) -> None:
        self._problem, self._k = problem, problem.experiments.k[problem.mine]
        self._soundings = [problem.experiments.soundings[index] for index in problem.mine]
        self._resolutions = [_resolution(problem, cast(Body, part)) for part in parts]

    def suits(self, parts: Sequence[Part]) -> bool:
        pairs = zip(cast(Sequence[Body], parts), self._resolutions, strict=True)
        return expands(self._problem, parts) and all(
            _resolution(self._problem, a)[1] < b[1] + 3 for a, b in pairs
        )

    def echoes(self, parts: Sequence[Part]) -> list[NDArray]:
        if not self._soundings:
            return []
        self._bodies = cast(Sequence[Body], parts)
        self._rows: list[NDArray] | None = None
        scatterers = [
            Scatterer(a.centre, a.surface, complex(np.inf) if a.conductor else 1 + a.contrast, self._k, *b)
            for a, b in zip(self._bodies, self._resolutions, strict=True)
        ]
        self._cluster = cluster = Cluster(scatterers, self._k)
        sent = cluster.arriving([a.beam.emitters if a.beam else a.sources for a in self._soundings])
        pairs = zip(sent, self._soundings, strict=True)
        self._sent = np.array([waves @ a.beam.strengths[:, None] if a.beam else waves for waves, a in pairs])
        self._heard = cluster.arriving([each.receivers for each in self._soundings])
        self._moments = cluster.echoed(cluster.raised(self._sent))
        self._echoes = self._recorded(self._moments)
        self._work = len(self._k) * sum(3000 + len(a.moments[0]) * a.directions.shape[1] for a in scatterers)
        self._problem.effort.own += self._work
        return self._echoes

    def _recorded(self, moments: NDArray) -> list[NDArray]:
        """The data (n, ...) at each wavenumber, of moments (k, waves, sources, ...)."""
        return [
            each.recorded(np.tensordot(heard, own, (0, 0)).swapaxes(0, 1))
            for each, heard, own in zip(self._soundings, self._heard, moments, strict=True)
        ]

    def shares(self) -> list[NDArray]:
        if not self._soundings:
            return []
        owners = np.repeat(np.eye(len(self._bodies)), [a.stop - a.start for a in self._cluster.spans], axis=0)
        return [each.T for each in self._recorded(self._moments[..., None] * owners[:, None])]

    def probed(self, points: NDArray) -> Iterator[NDArray]:
        """The data (n, points) of a faint scatterer of unit mass at each of the points, among the bodies."""
        if not self._soundings:
            return
        cluster, at = self._cluster, list(points.T)
        moments = cluster.echoed(
            cluster.raised(np.array(cluster.arriving([Antennas(points, None)] * len(self._k))))
        )
        self._problem.effort.own += moments.size * 2
        for each, sent, heard, own in zip(self._soundings, self._sent, self._heard, moments, strict=True):
            lit, seen = (
                each.incident(at)[:, 0] + sent.T @ own,
                each.receivers.waves(each.k, at)[:, 0] + heard.T @ own,
            )
            yield each.k**2 * np.concatenate([mix @ seen * a for mix, a in zip(each.mixes, lit, strict=True)])

    def pulled_back(self, weights: Sequence[NDArray]) -> list[NDArray]:
        return [own @ rows for own, (rows, _, _) in zip(weights, self.jacobians(), strict=True)]

    def jacobians(self) -> list[tuple[NDArray, NDArray, NDArray]]:
        if not self._soundings:
            return []
        if self._rows is None:
            cluster, ends = self._cluster, np.cumsum([a.free.sum() for a in self._bodies])
            waves = self._sent + cluster.between @ self._moments
            changes = np.zeros((*waves.shape, ends[-1]), complex)
            for body, each, span, end in zip(
                self._bodies, cluster.scatterers, cluster.spans, ends, strict=True
            ):
                changes[:, span, :, end - body.free.sum() : end] = each.changes(
                    waves[:, span], body.surface_slopes(each.directions), body.contrast_slopes()
                )
            changes = cluster.echoed(changes.reshape(*waves.shape[:2], -1)).reshape(changes.shape)
            self._rows = self._recorded(changes)
            self._problem.effort.own += self._work
        return list(zip(self._rows, self._echoes, (a.unit_gain for a in self._soundings), strict=True))
