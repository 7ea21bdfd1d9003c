"""How well the direct wave of a scan agrees with the stated sources."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from femconvex.scan.acquisition import Acquisition
from femconvex.scan.antennas import Antennas
from femconvex.scan.incident import incident_wave
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces, senders

FITS = 0.5
"""A wave explains a scan if it leaves less than this share of its power."""
_FLAT = 0.1
"""Antennas whose spread along one axis is less than this share of that along another surround nothing."""
_BEAM_TAPER = 0.08
"""Scatter of a reference's magnitudes, averaged over the band. Noise and a misplaced source give less."""


@dataclass(frozen=True, eq=False)
class DirectWave:
    """Traces (rows) beside their incident wave. Both are 0 where either is missing.

    Attributes:
        sources: The number of each trace's source.
        any_beam: Whether only the shape of the wavefront counts, when the gain is free at each frequency.
        shadowed: Whether receivers may lie in a target's shadow, which is as strong as the incident wave.
    """

    u: NDArray
    wave: NDArray
    sources: NDArray
    any_beam: bool
    shadowed: bool

    @classmethod
    def of(
        cls, scan: Acquisition, is_reference: bool, detectors: int = 2000, frequencies: int = 64
    ) -> "DirectWave":
        """Of a plane, at most that many detectors and frequencies are taken."""
        if isinstance(scan, Measurement):
            part = excerpt(scan, detectors, frequencies)
            # A reference shows its own beam, whose wavefront need not be centred on the antenna.
            beam = is_reference and _shows_beam(part)
            return cls(part.u, part.incident, np.zeros(len(part.u), int), beam, shadowed=False)
        traces = scan._as_traces()
        wave = traces.incident()
        there = traces._recorded() & (wave != 0)
        return cls(
            np.where(there, traces.u, 0),
            np.where(there, wave, 0),
            numbered(senders(traces)),
            True,
            shadowed=True,
        )

    def expected(self, constant_gain: bool) -> NDArray:
        """The incident wave. Where any beam will do, it has the magnitudes of the samples."""
        if constant_gain or not self.any_beam:
            return self.wave
        return abs(self.u) * self.wave / np.where(self.wave == 0, 1, abs(self.wave))

    def misfit(self, u: NDArray, *, constant_gain: bool) -> float:
        """The share of the power of ``u`` that the sources leave unexplained.

        Without ``constant_gain``, each source has a gain of its own at each frequency.
        """
        return misfit(u, self.expected(constant_gain), None if constant_gain else self.sources)

    def least_misfit(self, *, constant_gain: bool) -> float:
        """Of its own samples, in either time convention."""
        return min(self.misfit(u, constant_gain=constant_gain) for u in (self.u, self.u.conj()))


def misfit(u: NDArray, wave: NDArray, groups: NDArray | None = None) -> float:
    """The share of the power of ``u`` that no multiple of ``wave`` explains, from 0 to 1.

    With ``groups`` of rows, each group has a multiple of its own at each frequency, and all count the same.
    """
    overlap, *powers = (
        a.sum(keepdims=True) if groups is None else sums_by(groups, a)
        for a in (u * wave.conj(), abs(u) ** 2, abs(wave) ** 2)
    )
    power = powers[0] * powers[1]
    return 1 - float(np.mean(abs(overlap[power > 0]) ** 2 / power[power > 0])) if (power > 0).any() else 1.0


def beside_shadow(traces: Traces) -> NDArray:
    """Which traces pass the object by: for each source, the tenth whose rays lie farthest from the middle.

    A large soft object shifts the phase of the others. If the antennas surround nothing, all are kept.
    """
    ends = traces.receivers
    places = ends if traces.sources is None else np.r_[ends, traces.sources]
    offsets = places - places.mean(axis=0)
    spread = np.linalg.eigvalsh(offsets.T @ offsets)
    if spread[0] <= _FLAT**2 * spread[-1]:
        return np.ones(len(ends), bool)
    rays = np.asarray(traces.directions) if traces.sources is None else ends - traces.sources
    offsets = offsets[: len(ends)]
    miss = (offsets**2).sum(axis=1) - (offsets * rays).sum(axis=1) ** 2 / ((rays**2).sum(axis=1) + 1e-300)
    sources = numbered(senders(traces))
    order, counts = np.lexsort((-miss, sources)), np.bincount(sources)
    ranks = np.empty(len(ends), int)
    ranks[order] = np.arange(len(ends)) - np.repeat(np.cumsum(counts) - counts, counts)
    return ranks < counts[sources] / 10


def numbered(antennas: Antennas) -> NDArray:
    """For each trace, the number of its antenna among the distinct ones."""
    return antennas.distinct()[1]


def sums_by(groups: NDArray, values: NDArray) -> NDArray:
    """The sum of the rows of each group. Groups are numbered from 0, with none left out."""
    order = np.argsort(groups, kind="stable")
    return np.add.reduceat(values[order], np.flatnonzero(np.diff(groups[order], prepend=-1)))


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Some detectors (rows) and frequencies (columns) of a scan. ``u`` is zero where ``valid`` is False."""

    scan: Measurement
    x: NDArray
    y: NDArray
    k: NDArray
    u: NDArray
    valid: NDArray

    @cached_property
    def incident(self) -> NDArray:
        """The incident wave at the valid samples."""
        return self.wave(self.scan.source)

    def wave(self, source: NDArray | None) -> NDArray:
        """The same for another point source."""
        scan = self.scan
        wave = incident_wave(source, scan.direction, self.x, self.y, scan.z, self.k, scan.polarisation)[0]
        return self.valid * wave


def excerpt(scan: Measurement, detectors: int, frequencies: int) -> Excerpt:
    """At most that many, drawn at random so that no regular pattern can alias, but the same each time."""
    nx, ny, nk = scan.u.shape
    random = np.random.default_rng(0)
    i, j = np.unravel_index(random.permutation(nx * ny)[:detectors, None], (nx, ny))
    n = np.sort(random.permutation(nk)[:frequencies])
    valid = scan._recorded()[i, j, n]
    u = np.where(valid, scan.u[i, j, n], 0)
    return Excerpt(scan, scan.x[i], scan.y[j], scan.k[n], u, valid)


def _shows_beam(part: Excerpt) -> bool:
    """Whether the magnitudes fall off toward the edges, the same way at each frequency, as in a beam."""
    ratio = abs(part.u) / np.where(part.valid, abs(part.incident), 1)
    ratio /= np.maximum(ratio.sum(axis=0), 1e-300) / np.maximum(part.valid.sum(axis=0), 1)
    there = part.valid.any(axis=1)
    pattern = ratio.sum(axis=1)[there] / part.valid.sum(axis=1)[there]
    return bool(pattern.std() > _BEAM_TAPER)
