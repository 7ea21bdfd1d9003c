"""How well a scan's direct wave agrees with the stated source."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from femconvex.scan.calibration.dropouts import valid_samples
from femconvex.scan.incident import incident_wave
from femconvex.scan.measurement import Measurement

FITS = 0.5
"""A wave explains a scan if it leaves less than this share of its power."""
_BEAM_TAPER = 0.08
"""Scatter of a reference's magnitudes, averaged over the band. Noise and a misplaced source give less."""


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
    valid = valid_samples(scan)[i, j, n]
    u = np.where(valid, scan.u[i, j, n], 0)
    return Excerpt(scan, scan.x[i], scan.y[j], scan.k[n], u, valid)


def misfit(u: NDArray, wave: NDArray, *, constant_gain: bool) -> float:
    """The share of the power of ``u`` that no multiple of ``wave`` explains, from 0 to 1.

    Without ``constant_gain``, each frequency has a multiple of its own and counts the same.
    """
    axis = None if constant_gain else 0
    overlap = np.atleast_1d(abs((u * wave.conj()).sum(axis)) ** 2)
    power = np.atleast_1d((abs(u) ** 2).sum(axis) * (abs(wave) ** 2).sum(axis))
    return 1 - float(np.mean(overlap[power > 0] / power[power > 0])) if (power > 0).any() else 1.0


def with_pattern_of(u: NDArray, wave: NDArray) -> NDArray:
    """``wave`` with the magnitudes of ``u``: the same wavefront, from an antenna with any beam."""
    return abs(u) * wave / np.where(wave == 0, 1, abs(wave))


def shows_beam(part: Excerpt) -> bool:
    """Whether the magnitudes fall off toward the edges, the same way at each frequency, as in a beam."""
    ratio = abs(part.u) / np.where(part.valid, abs(part.incident), 1)
    ratio /= np.maximum(ratio.sum(axis=0), 1e-300) / np.maximum(part.valid.sum(axis=0), 1)
    there = part.valid.any(axis=1)
    pattern = ratio.sum(axis=1)[there] / part.valid.sum(axis=1)[there]
    return bool(pattern.std() > _BEAM_TAPER)


def incident_mismatch(scan: Measurement, *, constant_gain: bool) -> str:
    """A sentence on why the scan does not look lit by its source, or empty if it does."""
    part = excerpt(scan, 300, 40)
    # A reference shows its own beam, whose wavefront need not be centred on the antenna.
    beam = not constant_gain and shows_beam(part)
    wave = with_pattern_of(part.u, part.incident) if beam else part.incident
    left = misfit(part.u, wave, constant_gain=constant_gain)
    if scan.source is not None and not beam and left > 0.02 and part.valid.sum() > 100:
        source, better = _apparent_source(part, constant_gain)
        if better < min(left / 2, left - 0.02, FITS / 2):
            digits = int(np.ceil(np.log10(10 * scan.k[-1])))
            where = ", ".join(f"{value + 0:g}" for value in source.round(digits))
            cable = " A cable's delay looks the same; --reference removes it." if constant_gain else ""
            return (
                f"The direct wave fits a source near ({where}) better than the stated one. "
                f"Check --source and --plane.{cable}"
            )
    if left < FITS:
        return ""
    if constant_gain and misfit(part.u, part.incident, constant_gain=False) < FITS:
        return (
            "The direct wave does not vary with frequency as the stated source's would. Check the order and "
            "unit of the frequencies, --speed and --source; give --reference if the gain varies."
        )
    return (
        f"The stated source explains only {1 - left:.0%} of the signal. Check --source, --plane, the units "
        "and --speed; give --field scattered if the incident wave was subtracted."
    )


def _apparent_source(part: Excerpt, constant_gain: bool) -> tuple[NDArray, float]:
    """The point source that fits best: first by the wavefront's shape, which has no false minima nearby."""
    from scipy.optimize import minimize

    stated, plane = np.asarray(part.scan.source), part.scan.z
    distance = stated[2] - plane

    def position(shift: NDArray) -> NDArray:
        x, y = stated[:2] + abs(distance) * shift[:2]
        return np.array([x, y, plane + distance * np.exp(np.clip(shift[2], -3, 3))])

    def left(shift: NDArray, constant: bool) -> float:
        return misfit(part.u, part.wave(position(shift)), constant_gain=constant)

    shift = np.zeros(3)
    for constant in (False, True) if constant_gain else (False,):
        simplex = shift + 0.05 * np.eye(4, 3, -1)
        options = {"initial_simplex": simplex, "xatol": 3e-3, "fatol": 1e-3, "maxfev": 150}
        shift = minimize(left, shift, (constant,), method="Nelder-Mead", options=options).x
    return position(shift), left(shift, constant_gain)
