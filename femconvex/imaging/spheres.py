"""The ball, of any material, that best explains a scattered field.

For a given centre the exact series is linear in a few reflection coefficients, so all radii and
materials cost almost nothing more than one. That gets past the false minima of a resonant target.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from femconvex.models.bodies import Bodies
from femconvex.models.body import Body
from femconvex.models.material import CONDUCTOR, RIGID, Fluid, Material
from femconvex.scan.experiments import Sounding
from femconvex.scan.region import grid_points
from femconvex.waves.expansions import expansion
from femconvex.waves.model import Problem
from femconvex.waves.series import orders_for, partial_waves, reflection
from femconvex.waves.t_matrices import TMatrices

SMALL, LARGE = np.geomspace(0.07, 0.45, 36), np.geomspace(0.42, 1.0, 28)
_LOSSLESS = np.r_[np.geomspace(0.03, 2, 22)[:-1], np.geomspace(2, 22, 41)]
_LOSSY = np.geomspace(0.3, 22, 20)
# Values of c - 1 in different groups lie in different basins of the misfit.
_BASINS = [
    *np.split(_LOSSLESS, np.searchsorted(_LOSSLESS, [0.5, 1.5, 3, 5.5, 9, 14])),
    -np.linspace(0.1, 0.95, 8),
    *np.split(np.outer(_LOSSY, np.exp([0.15j, 0.45j])).ravel(), [24]),
    np.array([np.inf]),
]
# The same for sound, where each basin of c has every density.
_FASTER = np.r_[np.linspace(0.02, 0.3, 7), np.linspace(0.38, 1.2, 8), 1.5, 2]
_LOG_C = [-_FASTER[10:], -_FASTER[5:10], -_FASTER[:5], _FASTER[:5], _FASTER[5:10], _FASTER[10:15]]
_DENSITIES = np.array([0.5, 0.7, 0.88, 1, 1.1, 1.3, 1.7, 2.4, 3.5])
_FLUID_BASINS: list[Sequence[Material]] = [
    *([Fluid(c - 1 + 0j, rho) for c in np.exp(each) for rho in _DENSITIES] for each in _LOG_C),
    [CONDUCTOR],
    [RIGID],
]
_LEAST_GAP = 0.04
_PAIRS_AT_ONCE = 100_000
_MOST_BALLS, _BESIDE = 30, 0.25
# A focus is sought so far around the other bodies, at this spacing.
_NEAR, _FOCUS_SPACING = 0.6, {2: 0.06, 3: 0.14}
_STRIDES = (0.05, 0.025, 0.012)
# Those strides are taken to raise the fall of χ² by less than this factor.
_MOST_REFINED = 2.0


@dataclass(frozen=True, eq=False)
class Ball:
    """A ball, and how much it lowers χ²."""

    fall: float
    body: Body


def _unlike(rows: NDArray, basin_of: NDArray) -> NDArray:
    """Those that lower χ², best first, less those that lie beside a better one of their basin."""
    rows, kept = rows[np.argsort(-rows[:, 0], kind="stable")], list[NDArray]()
    rows = rows[rows[:, 0] > 0]
    while len(rows) and len(kept) < _MOST_BALLS:
        kept.append(best := rows[0])
        basins = basin_of[rows[:, 2].astype(int)]
        rows = rows[(basins != basins[0]) | (np.linalg.norm(rows[:, 3:] - best[3:], axis=1) > _BESIDE)]
    return np.reshape(kept, (-1, rows.shape[1]))


class Balls:
    """Of these radii. The methods are collective, and give the same answer on every rank."""

    def __init__(self, problem: Problem, radii: NDArray) -> None:
        self._comm, self._experiments, self._radii = problem.comm, problem.experiments, radii
        self._work = problem.work
        basins = _FLUID_BASINS if problem.experiments.sound else [(a + 0j).tolist() for a in _BASINS]
        self._materials = [material for basin in basins for material in basin]
        self._basin_of = np.repeat(np.arange(len(basins)), [len(each) for each in basins])
        pairs = max(len(each.sources) * len(each.receivers) for each in self._experiments.soundings)
        self._at_once = _PAIRS_AT_ONCE // pairs + 1
        self._mine = problem.mine
        self._orders = {n: orders_for(radii[-1] * self._experiments.k[n]) - 1 for n in self._mine}

    def _reflection(self, index: int, radii: NDArray, materials: Sequence[Material]) -> NDArray:
        """(waves, radii, materials)."""
        contrasts, densities = np.array([a if isinstance(a, Fluid) else Fluid(a) for a in materials]).T[
            :, None
        ]
        experiments, metal = self._experiments, np.isinf(contrasts)
        host = experiments.host(experiments.k[index])
        c = np.where(metal, np.inf, 1 + host.contrast(np.where(metal, 0, contrasts)))
        return reflection(
            experiments.dimension,
            experiments.components > 1,
            self._orders[index],
            radii[:, None] * host.wavenumber(experiments.k[index]),
            c,
            densities.real,
        )

    @cached_property
    def _tables(self) -> dict[int, tuple[NDArray, NDArray]]:
        """For each wavenumber, every ball's reflections, and their products: (waves or pairs, balls)."""
        tables = {}
        for index in self._mine:
            table = self._reflection(index, self._radii, self._materials).astype(np.complex64)
            table = table.reshape(len(table), -1)
            i, j = np.triu_indices(len(table))
            products = table[i].conj() * table[j] * (2 - (i == j))[:, None].astype(np.float32)
            tables[index] = table, np.r_[table.real, table.imag, products.real, products.imag]
        return tables

    def _waves(self, index: int, centres: NDArray) -> NDArray:
        """The data of a unit reflection: (centres, waves, data)."""
        sounding: Sounding = self._experiments.soundings[index]
        k = np.full(len(centres), self._experiments.host(sounding.k).wavenumber(sounding.k))
        if sounding.background.interfaces:
            return self._waves_among_layers(sounding, k[0], centres, self._orders[index])
        waves = partial_waves(sounding.sources, sounding.receivers, centres, k, self._orders[index])
        data = sounding.recorded(waves.transpose(2, 3, 1, 0)).transpose(1, 2, 0)
        if sounding.beam is not None:
            ideal, real = (
                sounding.sources.waves(sounding.k, list(centres.T)),
                sounding.incident(list(centres.T)),
            )
            data = (
                data * (np.vecdot(ideal[0].T, real[0].T) / np.vecdot(ideal[0].T, ideal[0].T))[:, None, None]
            )
        return data

    def _waves_among_layers(self, sounding: Sounding, k: complex, centres: NDArray, orders: int) -> NDArray:
        """What the interfaces send back to the ball is left out."""
        radii, data = np.minimum(self._experiments.region.clearance(centres), self._radii[-1]), []
        for centre, radius in zip(centres, radii, strict=True):
            fit = expansion(k, radius, sounding.sources, orders)
            sent, heard = (
                fit.samples(a, sounding.k, centre[None])[0] for a in (sounding.sources, sounding.receivers)
            )
            data.append([sounding.heard(sent @ a, heard @ b) for a, b in fit.to_reflections])
            self._work.own += (sent.size + heard.size) / 4 + 2000
        return np.array(data)

    def _falls(self, data: NDArray, centres: NDArray, among: TMatrices | None) -> NDArray:
        """The fall of χ² for each centre, radius and material."""
        experiments = self._experiments
        self._work.own += len(centres) * sum(
            5 * (experiments.spans[n].stop - experiments.spans[n].start) + 1000 for n in self._mine
        )
        falls = np.zeros((len(centres), len(self._radii) * len(self._materials)), np.float32)
        as_gain, each_its_own = np.zeros(falls.shape, np.complex64), experiments.soundings[0].own_gain
        responses = (
            among.ball_responses(centres, self._radii[-1], list(self._orders.values()))
            if among
            else [self._waves(index, centres) for index in self._mine]
        )
        for waves, (index, (table, features)) in zip(responses, self._tables.items(), strict=True):
            span = experiments.spans[index]
            match, gram = 2 * waves @ data[span].conj(), waves.conj() @ waves.transpose(0, 2, 1)
            gram = gram[:, *np.triu_indices(len(table))]
            falls += np.c_[match.real, -match.imag, -gram.real, gram.imag].astype(np.float32) @ features
            unit_gain = experiments.unit_gain[span]
            along = (waves @ unit_gain.conj()).astype(np.complex64) @ table
            if each_its_own:
                falls += abs(along) ** 2 / np.float32(np.vdot(unit_gain, unit_gain).real + 1e-30)
            else:
                as_gain += along
        # The gain is fitted too. With no flux and a narrow band, it can pass for much of a shallow field.
        firmness = (
            np.vdot(experiments.unit_gain, experiments.unit_gain).real + experiments.gain_precision + 1e-30
        )
        as_gain = self._comm.allreduce(as_gain) / np.float32(firmness**0.5)
        falls = self._comm.allreduce(falls) + abs(as_gain) ** 2
        falls = falls.reshape(len(centres), len(self._radii), -1)
        falls[experiments.region.clearance(centres)[:, None] - self._radii < _LEAST_GAP] = -np.inf
        return falls

    def best(
        self,
        data: NDArray,
        places: Sequence[NDArray],
        among: TMatrices | None = None,
        pays: Callable[[float], bool] = bool,
    ) -> list[Ball]:
        """Balls near those places that differ in place or material, best first.

        Centres are tried along the line of sight, on which a rough place is least sure. Beside or
        behind strong targets the wave is too bent for a ball that stands alone, so it lies ``among`` them.
        Their centres are refined only while that may give a fall of χ² that ``pays``.
        """
        data, region = self._experiments.without_gain(data), self._experiments.region
        offsets = 0.75 * self._radii[-1] * np.arange(-1, 1.001, 0.2 * SMALL[-1] / self._radii[-1])[:, None]
        centres = np.concatenate([place + offsets * region.line_of_sight(place) for place in places])
        rows = np.zeros((0, 3 + len(region.lower)))
        for stride in (*_STRIDES, 0):
            centres = centres[
                [region.holds(each, 0.1) for each in centres] & (region.clearance(centres) > 0.1)
            ]
            for start in range(0, len(centres), self._at_once):
                rows = np.r_[rows, self._best_by_basin(data, centres[start : start + self._at_once], among)]
            rows = _unlike(rows, self._basin_of)
            if not (len(rows) and stride and pays(_MOST_REFINED * rows[0, 0])):
                break
            leaders = rows[rows[:, 0] >= 0.5 * rows[0, 0]][:5, 3:]
            moves = stride * np.r_[np.eye(leaders.shape[1]), -np.eye(leaders.shape[1])]
            centres = np.unique((leaders[:, None] + moves).reshape(-1, leaders.shape[1]).round(6), axis=0)
        return [
            Ball(fall, Body.ball(np.array(at), radius, self._materials[int(n)]))
            for fall, radius, n, *at in rows
        ]

    def _best_by_basin(self, data: NDArray, centres: NDArray, among: TMatrices | None) -> NDArray:
        """For each centre and basin a row: the fall, the radius, the number of the material, the centre."""
        falls, rows = self._falls(data, centres, among), []
        for numbers in np.split(np.arange(len(self._materials)), np.flatnonzero(np.diff(self._basin_of)) + 1):
            own = falls[:, :, numbers[0] : numbers[-1] + 1].reshape(len(centres), -1)
            radius, value = np.divmod(own.argmax(axis=1), len(numbers))
            rows.append(np.c_[own.max(axis=1), self._radii[radius], numbers[value], centres])
        return np.concatenate(rows)

    def field_of(self, ball: Body) -> NDArray:
        """In the units of the data, if it stood alone."""
        field = np.zeros(len(self._experiments.data), complex)
        for index in self._mine:
            weights = self._reflection(index, np.array([ball.radius]), [ball.material])[:, 0, 0]
            field[self._experiments.spans[index]] = weights @ self._waves(index, ball.centre[None])[0]
        return self._comm.allreduce(field)


def foci(problem: Problem, medium: Bodies, among: TMatrices, residual: NDArray) -> list[NDArray]:
    """The two places near the bodies where a point scatterer best explains the residual. Collective."""
    experiments, d = problem.experiments, problem.experiments.dimension
    corners = np.concatenate([part.bounds() for part in medium])
    box = experiments.region.around(corners.min(0) - _NEAR, corners.max(0) + _NEAR)
    points = grid_points(box.voxel_centres(_FOCUS_SPACING[d], 50 if d == 2 else 16))
    gaps = [np.linalg.norm(points - part.middle, axis=1) - part.size.max() / 2 for part in medium]
    points = points[(np.min(gaps, axis=0) > _BESIDE / 2) & (box.clearance(points) > _BESIDE)]
    if not len(points):
        return []
    sums = np.zeros((3, len(points)), complex)
    for index, columns in zip(problem.mine, among.point_responses(points), strict=True):
        match, norm = residual[experiments.spans[index]].conj() @ columns, (abs(columns) ** 2).sum(axis=0)
        sums += match, norm, abs(match) ** 2 / norm
    match, norm, of_any_spectrum = problem.comm.allreduce(sums)
    return [points[abs(match**2 / norm).argmax()], points[of_any_spectrum.real.argmax()]]
