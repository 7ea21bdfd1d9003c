"""The forward model for compact bodies that lie apart, in a scalar field: their T-matrices."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from femconvex.scan.antennas import Antennas
from femconvex.waves.expansions import Expansion, expansion
from femconvex.waves.model import Detail, Problem
from femconvex.waves.multipoles import Cluster, Scatterer, arriving
from femconvex.waves.series import orders_for

_MOST_ORDERS = {2: 22, 3: 10}
# Of a body's longest radius over its shortest.
_MOST_ASPECT = 5.0
# The least distance of two bodies over the sum of their longest radii. The waves of nearer ones err.
_APART, _APART_IF_COARSE = 0.9, 0.65
# Among layers: the least radius at which the waves around a body are sampled, and how much dearer all is.
_SAMPLED_RADIUS, _LAYERED_WORK = 0.15, 3


class StarShaped(Protocol):
    """A uniform body whose surface is seen whole from its centre. ``models.body.Body`` explains the rest."""

    @property
    def centre(self) -> NDArray: ...

    @property
    def span(self) -> tuple[float, float]: ...

    @property
    def has_corners(self) -> bool: ...

    @property
    def conductor(self) -> bool: ...

    @property
    def contrast(self) -> complex: ...

    @property
    def density(self) -> float: ...

    def contrast_slopes(self) -> NDArray: ...

    def density_slopes(self) -> NDArray: ...

    def surface(self, directions: NDArray) -> tuple[NDArray, NDArray]: ...

    def surface_slopes(self, directions: NDArray) -> NDArray: ...


class Compact(Protocol):
    """What the T-matrices need of a parametrisation."""

    @property
    def star_shaped(self) -> Sequence[StarShaped] | None:
        """Its parts, or None unless all are such bodies."""


def _resolution(problem: Problem, body: StarShaped) -> tuple[int, int]:
    """The orders of its waves, and the degree of the quadrature on its surface."""
    orders, aspect = orders_for(problem.experiments.k[-1] * body.span[1]), body.span[1] / body.span[0]
    if len(body.centre) == 2:
        orders += 2 if problem.detail is Detail.COARSE else 5
        return orders, 8 * orders
    if aspect > 1.1:
        # Any shape but a ball couples the low orders to the resonances of high ones.
        inside = problem.experiments.k[-1] * body.span[1] * abs(1 + body.contrast) ** 0.5
        orders = max(orders, min(int(inside) + 2, orders + 2))
    if not problem.fine:
        orders -= 1
    elif body.has_corners and body.density != 1:
        # The flow around a corner is singular. With fewer orders, a larger body of another c would fit.
        orders += 2
    return orders, 2 * orders + (28 if body.has_corners or aspect > 2.2 else 12)


def has_t_matrices(problem: Problem, medium: Compact) -> bool:
    """Whether T-matrices serve for that medium."""
    experiments, bodies = problem.experiments, medium.star_shaped
    apart = _APART_IF_COARSE if problem.detail is Detail.COARSE else _APART
    return (
        experiments.components == 1
        and bodies is not None
        and all(
            a.span[1] < min(_MOST_ASPECT * a.span[0], experiments.region.clearance(a.centre) / apart)
            and _resolution(problem, a)[0] <= _MOST_ORDERS[experiments.dimension]
            for a in bodies
        )
        and all(
            np.linalg.norm(a.centre - b.centre) > max(apart * (a.span[1] + b.span[1]), a.span[1], b.span[1])
            for a, b in itertools.combinations(bodies, 2)
        )
    )


class TMatrices:
    """A ``ForwardModel`` for media near ``medium``."""

    solved = True

    def __init__(self, problem: Problem, medium: Compact) -> None:
        self._problem, self._layered = problem, bool(problem.experiments.background.interfaces)
        self._soundings = [problem.experiments.soundings[index] for index in problem.mine]
        self._hosts = [problem.experiments.host(each.k) for each in self._soundings]
        self._k = np.array([a.wavenumber(b.k) for a, b in zip(self._hosts, self._soundings, strict=True)])
        self._emitters = [a.beam.emitters if a.beam else a.sources for a in self._soundings]
        self._resolutions = [_resolution(problem, body) for body in medium.star_shaped or ()]

    def suits(self, medium: Compact) -> bool:
        return has_t_matrices(self._problem, medium) and all(
            _resolution(self._problem, body)[1] < degree + 3
            for body, (_, degree) in zip(medium.star_shaped or (), self._resolutions, strict=True)
        )

    def scattered(self, medium: Compact) -> list[NDArray]:
        if not self._soundings:
            return []
        self._bodies = medium.star_shaped or ()
        self._jacobians: list[NDArray] | None = None
        self._echoes: NDArray | None = None
        scatterers = [
            Scatterer(a.centre, a.surface, self._ratios(a), self._k, orders, degree, a.density)
            for a, (orders, degree) in zip(self._bodies, self._resolutions, strict=True)
        ]
        self._cluster = cluster = Cluster(scatterers, self._k, self._reflected(scatterers))
        self._sent = self._beamed(self._at_bodies(self._emitters))
        self._heard = self._at_bodies([each.receivers for each in self._soundings])
        self._moments = cluster.coupled(cluster.raised(self._sent))
        self._work = len(self._k) * sum(3000 + len(a.moments[0]) * a.directions.shape[1] for a in scatterers)
        self._problem.work.own += self._work * (_LAYERED_WORK if self._layered else 1)
        return self._recorded(self._moments)

    def _ratios(self, body: StarShaped) -> NDArray:
        """Of its c to the host's, at each wavenumber."""
        return np.array(
            [np.inf if body.conductor else 1 + a.contrast(body.contrast) for a in self._hosts], complex
        )

    def _expansions(self, centre: NDArray, reach: float, orders: int) -> list[Expansion]:
        room = float(self._problem.experiments.region.clearance(centre))
        return [
            expansion(k, min(max(1.15 * reach, _SAMPLED_RADIUS), room), self._emitters[0], orders)
            for k in self._k
        ]

    def _arriving(
        self, antennas: list[Antennas], centre: NDArray, reach: float, orders: int
    ) -> list[NDArray]:
        """As ``arriving``, in any background. They hold within the ``reach``."""
        if not self._layered:
            return arriving(antennas, self._k, centre, orders)
        return [
            (fit.samples(own, sounding.k, centre[None])[0] @ fit.to_regular).T
            for own, sounding, fit in zip(
                antennas, self._soundings, self._expansions(centre, reach, orders), strict=True
            )
        ]

    def _at_bodies(self, antennas: list[Antennas]) -> list[NDArray]:
        each = [self._arriving(antennas, a.centre, a.reach, a.orders) for a in self._cluster.scatterers]
        return [np.concatenate(waves) for waves in zip(*each, strict=True)]

    def _reflected(self, scatterers: list[Scatterer]) -> NDArray | float:
        """By reciprocity, a moment sends out what its regular wave takes in."""
        if not self._layered:
            return 0.0
        matrices, each = [], (self._expansions(a.centre, a.reach, a.orders) for a in scatterers)
        for sounding, *fits in zip(self._soundings, *each, strict=True):
            points = np.concatenate([a.centre + b.offsets for a, b in zip(scatterers, fits, strict=True)])
            waves = Antennas(points, background=sounding.background).waves(
                sounding.k, list(points.T), direct=False
            )
            to_regular = scipy.linalg.block_diag(*(fit.to_regular for fit in fits))
            matrices.append(to_regular.T @ waves[:, 0] @ to_regular)
        return np.array(matrices)

    def _beamed(self, waves: list[NDArray]) -> NDArray:
        """From the emitters' waves to the sources'."""
        pairs = zip(waves, self._soundings, strict=True)
        return np.array([own @ a.beam.strengths[:, None] if a.beam else own for own, a in pairs])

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

    def point_responses(self, points: NDArray) -> Iterator[NDArray]:
        """The data (n, points) of a faint scatterer of unit mass at each of the points, among the bodies."""
        if not self._soundings:
            return
        cluster, at = self._cluster, list(points.T)
        moments = cluster.coupled(
            cluster.raised(np.array(cluster.arriving([Antennas(points, None)] * len(self._k))))
        )
        self._problem.work.own += moments.size * 2
        for each, sent, heard, own in zip(self._soundings, self._sent, self._heard, moments, strict=True):
            lit = each.incident(at)[:, 0] + sent.T @ own
            seen = each.receivers.waves(each.k, at)[:, 0] + heard.T @ own
            yield each.k**2 * np.concatenate([mix @ seen * a for mix, a in zip(each.mixes, lit, strict=True)])

    def ball_responses(self, centres: NDArray, reach: float, orders: list[int]) -> list[NDArray]:
        """The data (centres, orders, n) of each unit reflection of a ball among the bodies.

        The bodies bend the wave to the ball and back, but what returns to the ball itself is left out.
        """
        if not self._soundings:
            return []
        cluster, receivers = self._cluster, [each.receivers for each in self._soundings]
        if self._echoes is None:
            widest = max(map(len, receivers))
            heard = np.array([np.pad(a, ((0, 0), (0, widest - a.shape[1]))) for a in self._heard])
            self._echoes = cluster.coupled(cluster.raised(heard))
        fields: list[list[NDArray]] = [[] for _ in receivers]
        for centre in centres:
            carried = cluster.carried(centre, max(orders))
            sent = (
                self._beamed(self._arriving(self._emitters, centre, reach, max(orders)))
                + carried @ self._moments
            )
            bent = carried @ self._echoes
            for n, direct in enumerate(self._arriving(receivers, centre, reach, max(orders))):
                fields[n].append(
                    cluster.of_reflections(sent[n], direct + bent[n, :, : direct.shape[1]], n, orders[n])
                )
            self._problem.work.own += 1000 * len(self._k) + bent.size * (1 + carried.shape[2] / 100)
        pairs = zip(self._soundings, fields, strict=True)
        return [each.recorded(np.stack(own, axis=2)).transpose(1, 2, 0) for each, own in pairs]

    def adjoint(self, weights: Sequence[NDArray]) -> list[NDArray]:
        return [own @ rows for rows, own in self.jacobians(weights)]

    def jacobians(self, columns: Sequence[NDArray]) -> list[tuple[NDArray, NDArray]]:
        if not self._soundings:
            return []
        if self._jacobians is None:
            cluster, by_contrast = self._cluster, [a.contrast_slopes() for a in self._bodies]
            waves, ends = self._sent + cluster.between @ self._moments, np.cumsum([*map(len, by_contrast)])
            changes = np.zeros((*waves.shape, ends[-1]), complex)
            for body, slopes, each, span, end in zip(
                self._bodies, by_contrast, cluster.scatterers, cluster.spans, ends, strict=True
            ):
                changes[:, span, :, end - len(slopes) : end] = each.changes(
                    waves[:, span],
                    body.surface_slopes(each.directions),
                    np.array([a.change(slopes) for a in self._hosts]),
                    body.density_slopes(),
                )
            changes = cluster.coupled(changes.reshape(*waves.shape[:2], -1)).reshape(changes.shape)
            self._jacobians = self._recorded(changes)
            self._problem.work.own += self._work
        return list(zip(self._jacobians, columns, strict=True))
