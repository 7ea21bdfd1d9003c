"""Samples that carry no information: dead detectors, zeros and spikes."""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces

logger = logging.getLogger(__name__)

_DEAD_LEVEL = 0.05
_SPIKE_LEVEL = 30


def without_dropouts(scan: Measurement | Traces, name: str, total: bool) -> Measurement | Traces:
    """Leave out a plane's dead detectors, and a ``total`` field's zeros and spikes. Warns about ``name``."""
    valid, size = scan._recorded(), abs(scan.u)
    if isinstance(scan, Measurement) and scan.valid is not None:
        logger.warning("%s: %s are missing, and are left out.", name, share(~valid))
    if not size.max(where=valid, initial=0):
        if total:
            raise InputError("every sample is zero: check the export")
        return scan
    if isinstance(scan, Measurement):
        dead = _dead_detectors(scan.u, size, valid) | _incoherent_detectors(scan.u, valid)
        if dead.any():
            i, j = np.argwhere(dead)[0]
            logger.warning(
                "%s: dead detectors are left out: %d of %d, the first at x = %g, y = %g.",
                *(name, dead.sum(), dead.size, scan.x[i], scan.y[j]),
            )
            valid = valid & ~dead[..., None]
    if total and (wild := _wild_samples(scan, size, valid)).any():
        logger.warning("%s: %s are zero or spikes, and are left out.", name, share(wild))
        valid = valid & ~wild
    if valid.all():
        return scan
    return (
        replace(scan, valid=valid)
        if isinstance(scan, Measurement)
        else replace(scan, u=np.where(valid, scan.u, np.nan))
    )


def without_empty_slices(scan: Measurement) -> Measurement:
    """Drop each frequency, row and column of detectors that has no valid sample."""
    kept = [] if scan.valid is None else [scan.valid.any(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
    if all(map(np.all, kept)):
        return scan
    arrays = {name: getattr(scan, name) for name in ("u", "du_dn", "valid", "reference")}
    arrays = {name: values[np.ix_(*kept)] for name, values in arrays.items() if values is not None}
    return replace(scan, x=scan.x[kept[0]], y=scan.y[kept[1]], k=scan.k[kept[2]], **arrays)


def _wild_samples(scan: Measurement | Traces, size: NDArray, valid: NDArray) -> NDArray:
    """What no total field can be: zero, or far above the other traces and its own direct wave."""
    level = _typical_size(size, valid)
    if isinstance(scan, Traces):
        direct = abs(scan.incident())
        # A crossed polarisation, or a receiver on its source, has no direct wave and may well record nothing.
        valid = valid & (direct > 1e-6 * direct.max())
        level = np.maximum(
            level, direct * np.quantile(size[valid] / direct[valid], 0.9) if valid.any() else 0
        )
    return valid & ((size == 0) | (size > _SPIKE_LEVEL * level))


def share(mask: NDArray) -> str:
    """How many samples are marked, in words."""
    return f"{np.count_nonzero(mask):,} of {mask.size:,} samples"


def _dead_detectors(u: NDArray, size: NDArray, valid: NDArray) -> NDArray:
    """Silent beside their neighbours, or stuck at one value while the others vary."""
    counts = valid.sum(axis=2)
    level = np.where(counts > 0, size.sum(axis=2, where=valid) / np.maximum(counts, 1), 0)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(level, 3, mode="reflect"), (7, 7))
    # A scattered field can cancel the incident wave at one frequency, but not across a band.
    silent = (level == 0) | ((level < _DEAD_LEVEL * np.quantile(around, 0.75, axis=(2, 3))) & (counts >= 3))
    first = np.take_along_axis(u, valid.argmax(axis=2)[..., None], axis=2)
    stuck = (u == first).all(axis=2, where=valid) & (counts >= 3)
    # On the axis of a clean simulation, a plane wave at z = 0 is the same at every frequency.
    return (silent | (stuck & (stuck.mean() < 0.5))) & (counts > 0)


def _incoherent_detectors(u: NDArray, valid: NDArray) -> NDArray:
    """Those that record only noise, however loud: their spectrum resembles no neighbour's."""
    stride = max(u.shape[2] // 32, 1)
    valid = valid[..., ::stride]
    u = np.where(valid, u[..., ::stride], 0)
    # Each frequency counts the same, whatever the gain.
    u = u / np.where(u == 0, 1, abs(u))
    likeness = np.full(u.shape[:2], np.nan)
    for axis in (0, 1):
        spectra, there, best = (np.moveaxis(array, axis, 0) for array in (u, valid, likeness))
        shared = (there[1:] & there[:-1]).sum(axis=2)
        pairs = abs((spectra[1:] * spectra[:-1].conj()).sum(axis=2)) / np.where(shared >= 24, shared, np.nan)
        best[1:] = np.fmax(best[1:], pairs)
        best[:-1] = np.fmax(best[:-1], pairs)
    return (likeness < 0.55) & (np.mean(likeness > 0.9) > 0.8)


def _typical_size(size: NDArray, valid: NDArray) -> NDArray:
    """At each frequency, a level that a few spikes do not raise but a narrow beam does."""
    rows = np.where(valid, size, 0).reshape(-1, size.shape[-1])
    level = np.quantile(rows[:: 1 + len(rows) // 500], 0.9, axis=0)
    return np.where(level > 0, level, np.inf)
