"""Roughly where the scattered field comes from, by matching pursuit of point scatterers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femconvex.scan.experiments import Experiments, Sounding, by_gain
from femconvex.scan.gains import Gains
from femconvex.scan.region import FEWEST_A_SIDE, Region, grid_points
from femconvex.scan.sampling import evenly

_MOST_POINTS, _MOST_DATA, _MOST_WAVENUMBERS, _MOST_SCATTERERS = 8000, 1500, 10, 40
# k times the step of the grid. A coarser one would miss the peak of a back-scattered wave.
_PHASE_STEP = 1.7
# A scatterer must explain this many times the mean power of a datum. The best in pure noise gives about 10.
_SIGNIFICANT = 22.0
# And this share of the data's energy. Fainter ones mend the fit of the others, or an instrument's error.
_FAINTEST = 1.5e-3
_NEAREST, _FEW = 0.15, 4
_FOCUS_POINTS = 4000


def scatterers(soundings: Sequence[Sounding], domain: Region) -> NDArray:
    """Points (n, d) that explain the data, strongest first. There are none in pure noise.

    A wide domain is searched at the longest waves first, and then more finely around what they show.
    """
    found = np.zeros((0, len(domain.lower)))
    lowest, highest = soundings[0].k, soundings[-1].k
    while True:
        step = max(float(domain.size.prod() / _MOST_POINTS) ** (1 / len(domain.size)), 0.7 / highest)
        top = max(_PHASE_STEP / step, 1.2 * lowest)
        points = _places(domain, step, _MOST_POINTS)
        better = _pursuit([each for each in soundings if each.k <= top], points)[0] if len(points) else found
        if not len(better):
            return found
        found, margin = better, 2 * np.pi / min(top, highest)
        closer = domain.around(found.min(axis=0) - margin, found.max(axis=0) + margin)
        if top >= highest or closer.size.prod() > 0.7 * domain.size.prod():
            return found
        domain = closer


def widest_side(dimension: int) -> float:
    """Of a cube that is searched with the whole band, in wavelengths."""
    return 0.98 * _PHASE_STEP / (2 * np.pi) * _MOST_POINTS ** (1 / dimension)


def explained_share(soundings: Sequence[Sounding], domain: Region) -> float:
    """Of the data's energy, by a few point scatterers in the domain."""
    step = max(float(domain.size.prod() / _MOST_POINTS) ** (1 / len(domain.size)), 0.7 / soundings[-1].k)
    top, points = max(_PHASE_STEP / step, 1.2 * soundings[0].k), _places(domain, step, _MOST_POINTS)
    return _pursuit([each for each in soundings if each.k <= top], points, _FEW)[1] if len(points) else 0.0


class Focus:
    """Where in the region a residual seems to come from. Collective to call."""

    def __init__(self, experiments: Experiments, comm: MPI.Comm) -> None:
        region, self._comm = experiments.region, comm
        step = max(float(region.size.prod() / _FOCUS_POINTS) ** (1 / len(region.size)), 0.08)
        self._points = _places(region, step, _FOCUS_POINTS)
        self._parts = []
        for number in evenly(len(experiments.k), _MOST_WAVENUMBERS)[comm.rank :: comm.size]:
            kept = _some_data(experiments.soundings[number], _MOST_DATA // _MOST_WAVENUMBERS)
            atoms = np.empty((len(kept), len(self._points)), np.complex64)
            _point_responses(experiments.soundings[number], self._points, kept, atoms)
            atoms *= 1 / (np.linalg.norm(atoms, axis=0) + 1e-30)
            self._parts.append((experiments.spans[number].start + kept, atoms))

    def __call__(self, residual: NDArray) -> list[NDArray]:
        """The best place for a point scatterer of any spectrum, and the two best for one with no delay."""
        if not len(self._points):
            return []
        own = [residual[rows].conj().astype(np.complex64) @ atoms for rows, atoms in self._parts]
        matches = np.array([each for some in self._comm.allgather(own) for each in some], complex)
        coherent = abs(matches.sum(axis=0))
        first = self._points[coherent.argmax()]
        coherent[np.linalg.norm(self._points - first, axis=1) < 0.5] = 0
        return [
            self._points[(abs(matches) ** 2).sum(axis=0).argmax()],
            first,
            self._points[coherent.argmax()],
        ]


def _places(region: Region, step: float, count: int) -> NDArray:
    """A grid clear of the antennas. A thin region keeps some points across, so its length needs a limit."""
    points = grid_points(region.voxel_centres(step, 4 * count // FEWEST_A_SIDE ** (len(region.size) - 1)))
    return points[region.clearance(points) > _NEAREST]


def _pursuit(
    soundings: Sequence[Sounding], points: NDArray, most: int = _MOST_SCATTERERS
) -> tuple[NDArray, float]:
    """The points found, and the share of the energy that they explain."""
    chosen = evenly(len(soundings), _MOST_WAVENUMBERS)
    kept = [(each, _some_data(each, _MOST_DATA // len(chosen))) for each in (soundings[n] for n in chosen)]
    residual = np.concatenate([each.data[rows] for each, rows in kept]).astype(np.complex64)
    atoms, ends = np.empty((len(residual), len(points)), np.complex64), np.cumsum([len(a) for _, a in kept])
    for (each, rows), own in zip(kept, np.split(atoms, ends[:-1]), strict=True):
        _point_responses(each, points, rows, own)
        # Scaled to the data's own spectrum, which a target that is no point does not share with a point.
        typical = np.linalg.norm(own[:, :: len(points) // 100 + 1]) or 1
        own *= np.float32(np.linalg.norm(each.data[rows]) / typical)
    gain = by_gain([each.unit_gain[rows] for each, rows in kept], soundings[0].own_gain).astype(np.complex64)
    # The gain is not yet known, so whatever it could explain counts for nothing.
    gain /= np.linalg.norm(gain, axis=0) + 1e-30
    unknown = Gains(gain, np.zeros(gain.shape[1], np.float32))
    residual, along_gain = unknown.removed(residual), np.linalg.norm(unknown.best(atoms), axis=0)
    powers = np.einsum("ij,ij->j", *[atoms.view(np.float32)] * 2).reshape(-1, 2).sum(axis=1)
    powers = np.maximum(powers - along_gain**2, 0.05 * powers) + 1e-30
    energy, found = np.vdot(residual, residual).real, []
    for _ in range(most):
        matches = (residual.conj() @ atoms).conj()
        falls = abs(matches) ** 2 / powers
        best = int(falls.argmax())
        if falls[best] <= max(_SIGNIFICANT * np.mean(abs(residual) ** 2), _FAINTEST * energy):
            break
        residual -= unknown.removed(atoms[:, best]) * (matches[best] / powers[best])
        found.append(best)
    return points[found], float(1 - np.vdot(residual, residual).real / (energy + 1e-30))


def _some_data(sounding: Sounding, count: int) -> NDArray:
    return np.sort(np.random.default_rng(round(100 * sounding.k)).permutation(len(sounding.data))[:count])


def _point_responses(sounding: Sounding, points: NDArray, kept: NDArray, out: NDArray) -> None:
    """Those of the data, for a point scatterer at each point: (kept, points)."""
    places, bounds = list(points.T), np.searchsorted(kept, [[a.start, a.stop] for a in sounding.spans])
    senders = np.flatnonzero(np.diff(bounds))
    mixes = [sounding.mixes[n][kept[slice(*bounds[n])] - sounding.spans[n].start] for n in senders.tolist()]
    used = np.unique(np.concatenate([mix.nonzero()[1] for mix in mixes] or [senders]))
    heard = sounding.receivers[used].waves(sounding.k, places).reshape(len(used), -1)
    sent = replace(sounding, sources=sounding.sources[senders]).incident(places)
    for mix, wave, rows in zip(mixes, sent, bounds[senders], strict=True):
        seen = (mix[:, used].astype(np.complex64) @ heard).reshape(-1, *wave.shape)
        own = np.multiply(seen[:, 0], wave[0], out=out[slice(*rows)])
        for component in range(1, len(wave)):
            own += seen[:, component] * wave[component]
