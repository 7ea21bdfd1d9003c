"""A global search for the sphere that best explains an echo.

For a given centre the Mie series is linear in a few reflection coefficients, so all radii and values
cost almost nothing more than one. That is what gets past the false minima of a resonant target.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from femconvex.imaging.refine.body import Body
from femconvex.imaging.refine.problem import Problem
from femconvex.waves.green import radiation
from femconvex.waves.mie import partial_waves, reflection

# Orders of the Mie series, and radii.
_SMALL, _LARGE = (5, np.geomspace(0.07, 0.45, 36)), (10, np.geomspace(0.4, 1.0, 28))
_CONTRASTS = np.r_[np.geomspace(0.03, 2, 22)[:-1], np.geomspace(2, 22, 41)]
# Candidates in different ranges of value lie in different basins of the misfit.
_BASINS = np.searchsorted(_CONTRASTS, [0, 0.5, 1.5, 3, 5.5, 9, 14])
_LEAST_GAP = 0.04


@dataclass(frozen=True, eq=False)
class Candidate:
    """A sphere, and how much it lowers χ²."""

    gain: float
    body: Body

    @property
    def is_peak(self) -> bool:
        """Whether it is a maximum of its own, and not the edge of its range of values."""
        return bool(abs(np.log(self.body.peak / _CONTRASTS[_BASINS[1:]])).min() > 0.15)


class SphereSearch:
    """The methods are collective, and give the same answer on every rank."""

    def __init__(self, problem: Problem, large: bool = False) -> None:
        self._orders, self._radii = _LARGE if large else _SMALL
        self._problem, echo = problem, problem.echo
        self._points = np.stack(np.broadcast_arrays(*np.ix_(echo.x, echo.y), 0.0), -1).reshape(-1, 3)
        sizes = self._radii[:, None, None] * echo.k
        table = reflection(self._orders, sizes, 1 + _CONTRASTS[:, None]).reshape(
            self._orders, -1, len(echo.k)
        )
        table = table.transpose(1, 2, 0)
        products = table.conj()[..., :, None] * table[..., None, :]
        features = np.concatenate([table.reshape(len(table), -1), products.reshape(len(table), -1)], axis=1)
        self._features = np.ascontiguousarray(features).view(float)
        self._reflections = table.reshape(len(table), -1)
        self._gain = echo.unit_gain / np.linalg.norm(echo.unit_gain)

    def places(self, data: NDArray, count: int) -> list[NDArray]:
        """Where across the aperture point sources best explain the data, whatever their spectrum."""
        echo, box, comm = self._problem.echo, self._problem.box, self._problem.comm
        x, y, _ = box.voxel_centres(0.1, 60)
        depths = np.geomspace(max(box.lower[2], 0.2), max(box.upper[2], 0.3), 6)
        lateral = ((echo.x[:, None, None, None] - x[:, None]) ** 2 + (echo.y[:, None, None] - y) ** 2).astype(
            np.float32
        )
        energy = np.zeros((len(depths), len(x), len(y)))
        for index in range(comm.rank, len(echo.k), comm.size):
            scale = echo.from_field[index].ravel()
            for layer, depth in zip(energy, depths, strict=True):
                waves = radiation(lateral, np.array(depth), echo.k[index], echo.has_flux).reshape(
                    len(scale), -1
                )
                match = abs((scale * data[index].ravel().conj()).astype(np.complex64) @ waves) ** 2
                layer += (match / ((abs(scale) ** 2).astype(np.float32) @ abs(waves) ** 2)).reshape(
                    layer.shape
                )
        return peaks(comm.allreduce(energy).max(axis=0), [x, y], count)

    def best(
        self,
        data: NDArray,
        places: list[NDArray],
        depths: tuple[float, float] | None = None,
        largest: float = np.inf,
    ) -> list[Candidate]:
        """The best sphere of each basin behind those places (x, y), best first."""
        box = self._problem.box
        near, far = depths or (box.lower[2], box.upper[2])
        levels = np.arange(max(near, box.lower[2], 0.14), min(far, box.upper[2]) + 0.07, 0.07)
        found = self._best_by_basin(
            data, [np.r_[place[:2], depth] for place in places for depth in levels], largest
        )
        for stride in (0.04, 0.02, 0.01) if found else ():
            leaders = [each.body.centre for each in found if each.gain >= 0.7 * found[0].gain][:4]
            moves = [
                np.zeros(3),
                *(sign * stride * axis for axis, sign in itertools.product(np.eye(3), (1, -1))),
            ]
            centres = {tuple((centre + move).round(6)) for centre in leaders for move in moves}
            found = self._best_by_basin(data, [np.array(centre) for centre in sorted(centres)], largest)
        return found

    def _best_by_basin(self, data: NDArray, centres: list[NDArray], largest: float) -> list[Candidate]:
        comm = self._problem.comm
        mine = centres[comm.rank :: comm.size]
        data = self._without_gain(data)
        weights = np.empty((len(mine), self._features.shape[1]))
        as_gain = np.empty((len(mine), self._reflections.shape[1]), complex)
        for number, centre in enumerate(mine):
            weights[number], as_gain[number] = self._weights(data, centre)
        gains = weights @ self._features.T + abs(as_gain @ self._reflections.T) ** 2
        gains = gains.reshape(len(mine), len(self._radii), len(_CONTRASTS))
        gains[np.array([centre[2] for centre in mine])[:, None] - self._radii < _LEAST_GAP] = -np.inf
        gains[:, largest < self._radii] = -np.inf
        leaders = []
        for first, part in zip(_BASINS, np.split(gains, _BASINS[1:], axis=2), strict=True):
            if part.size:
                place, radius, value = np.unravel_index(part.argmax(), part.shape)
                leaders.append(
                    (
                        first,
                        float(part.max()),
                        tuple(mine[place]),
                        self._radii[radius],
                        _CONTRASTS[first + value],
                    )
                )
        best = {first: rest for first, *rest in sorted(comm.allreduce(leaders)) if rest[0] > 0}
        return [
            Candidate(gain, Body.sphere(np.array(centre), *rest))
            for gain, centre, *rest in sorted(best.values(), reverse=True)
        ]

    def echo_of(self, sphere: Body) -> NDArray:
        """In the units of the data, if it stood alone. Not collective."""
        echo = self._problem.echo
        coefficients = reflection(self._orders, sphere.radius * echo.k, np.array(1 + sphere.peak))
        data = np.einsum("nk,knd->kd", coefficients, self._waves(sphere.centre))
        return self._without_gain(data.reshape(echo.data.shape))

    def _without_gain(self, data: NDArray) -> NDArray:
        """The gain is fitted too. With no flux and a narrow band, it can pass for much of a shallow echo."""
        return data - np.vdot(self._gain, data) * self._gain

    def _waves(self, centre: NDArray) -> NDArray:
        """The data of a unit reflection coefficient: (wavenumbers, orders, data)."""
        echo = self._problem.echo
        light = echo.illumination
        field, dz = partial_waves(self._orders, centre, self._points, echo.k, light.source, light.direction)
        waves = np.concatenate([field, -dz], axis=2) if echo.has_flux else field
        return (waves * echo.from_field.reshape(len(echo.k), -1)).transpose(1, 0, 2)

    def _weights(self, data: NDArray, centre: NDArray) -> tuple[NDArray, NDArray]:
        """For a sphere here: the fall of χ² per feature, and the echo along the gain per reflection."""
        waves = self._waves(centre)
        match = waves.conj() @ data.reshape(len(data), -1, 1)
        gram = waves @ waves.conj().transpose(0, 2, 1)
        as_gain = waves @ self._gain.conj().reshape(len(data), -1, 1)
        return np.r_[2 * match.ravel(), -gram.ravel()].view(float), as_gain.ravel()


def peaks(image: NDArray, axes: list[NDArray], count: int) -> list[NDArray]:
    """The coordinates of an image's highest local maxima."""
    size = [max(3, round(0.25 / (axis[1] - axis[0]))) for axis in axes]
    found = np.argwhere((image == ndimage.maximum_filter(image, size)) & (image > 0))
    found = found[np.argsort(-image[tuple(found.T)], kind="stable")[:count]]
    return [np.array([axis[i] for axis, i in zip(axes, index, strict=True)]) for index in found]
