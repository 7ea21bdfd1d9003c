"""Removing gain and fixed clutter from traces, with the same traces of the empty scene."""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from femconvex.errors import InputError
from femconvex.limits import require_memory
from femconvex.scan.calibration.dropouts import share
from femconvex.scan.calibration.reference import matching, require_most, what_was_removed
from femconvex.scan.calibration.trace_dropouts import spikes
from femconvex.scan.calibration.trace_fit import IN_BEAM, aim_of, measured, numbered, off_axis, sums_by
from femconvex.scan.traces import Traces, listeners, senders

logger = logging.getLogger(__name__)

_GEOMETRY = ("sources", "directions", "receivers", "source_polarisations", "receiver_polarisations")
_SAME_PLACE = 0.2
"""Radians at the highest frequency. The direct wave is corrected for such a shift, and clutter is not."""
_BEAM = 0.05
"""A reference that leaves this share of its power unexplained by an ideal source is taken to show a beam."""
_ON_AXIS = np.radians(1.2)
_FACING = "a gain for each source and frequency, from the receivers that face it"
_HORN_ERROR = 0.15
"""A horn that is taken for an ideal source gets up to this share of an echo wrong, as the Institut Fresnel's
do.
"""


def on_common_traces(scan: Traces, reference: Traces) -> tuple[Traces, Traces]:
    """Both with the scan's traces and frequencies, and measured only where both are."""
    require_memory(16 * scan.u.nbytes, "the calibration by a reference")
    own, other = _phases(scan, scan.k[-1]), _phases(reference, scan.k[-1])
    if own.shape[1] != other.shape[1] or (scan.sources is None) != (reference.sources is None):
        raise InputError("the reference has other kinds of antenna than the scan: record it the same way")
    if own.shape == other.shape and abs(own - other).max() < 1e-9:
        rows, close = np.arange(len(own)), np.ones(len(own), bool)
    else:
        distances, rows = KDTree(other).query(own)
        close = distances < _SAME_PLACE
        if not close.all() and _is_towed(reference) and _is_towed(scan):
            # The empty scene is the same everywhere, so one shot serves a pair wherever it is moved.
            own, other = (_phases(_from_its_source(each), scan.k[-1]) for each in (scan, reference))
            distances, anywhere = KDTree(other).query(own)
            rows, close = np.where(close, rows, anywhere), close | (distances < _SAME_PLACE)
    require_most(close, "traces")
    columns, in_band = matching(scan.k, reference.k, "frequencies")
    empty = reference.u[np.ix_(rows, columns)]
    both = np.isfinite(scan.u) & np.isfinite(empty) & close[:, None] & in_band
    if lost := np.count_nonzero(np.isfinite(scan.u) & ~both):
        logger.warning("Samples that the reference lacks are left out of the scan: %d.", lost)
    geometry = {name: value[rows] for name in _GEOMETRY if (value := getattr(reference, name)) is not None}
    return (
        replace(scan, u=np.where(both, scan.u, np.nan)),
        replace(reference, u=np.where(both, empty, np.nan), k=scan.k, **geometry),
    )


def _is_towed(traces: Traces) -> bool:
    """Whether each source has a single receiver."""
    return traces.sources is not None and numbered(senders(traces)).max() + 1 == len(traces.u)


def _from_its_source(traces: Traces) -> Traces:
    return replace(traces, sources=0 * traces.receivers, receivers=traces.receivers - traces.sources)


def _phases(traces: Traces, k: float) -> NDArray:
    """A row for each trace, in which a difference of 1 changes the field by about its own size."""
    scales = {"sources": k, "receivers": k, "directions": 10.0}
    parts = {name: getattr(traces, name) for name in _GEOMETRY}
    return np.hstack([scales.get(name, 1.0) * part for name, part in parts.items() if part is not None])


def apply_reference(scan: Traces, reference: Traces, centre: NDArray | None) -> tuple[Traces, str]:
    """The traces as ideal antennas with a gain of 1 would record them, and what was removed.

    ``centre`` is the point at which the antennas are known to be aimed.
    """
    incident = reference.incident()
    if (leaps := spikes(scan, scan.u - reference.u)).any():
        logger.warning("%s are spikes, and are left out.", share(leaps))
        scan, reference = (replace(each, u=np.where(leaps, np.nan, each.u)) for each in (scan, reference))
    gain, how, shared = _gain(reference, incident, centre)
    if lost := np.count_nonzero(np.isfinite(scan.u) & np.isnan(gain)):
        logger.warning("Samples whose gain the reference does not show are left out: %d.", lost)
    u, clutter = scan.u / gain, reference.u / gain - incident
    if np.array_equal(scan.u, reference.u, equal_nan=True):
        logger.warning("The reference equals the scan, so no echo is left. Give the scan with no target.")
    if shared and _is_noise(clutter, u - scan.incident()):
        clutter = np.zeros_like(clutter)
    size = np.sqrt(np.nansum(abs(clutter) ** 2) / (np.sum(abs(incident) ** 2) or np.inf))
    error = max(scan.instrument_error, _HORN_ERROR if how == _FACING else 0.0)
    return replace(scan, u=u - clutter, instrument_error=error), f"{what_was_removed(gain, size)}; {how}"


def _gain(reference: Traces, incident: NDArray, centre: NDArray | None) -> tuple[NDArray, str, bool]:
    """Each sample's gain in the simplest model that fits, the model in words, and whether all share it."""
    u, wave = measured(reference.u, incident)
    if not wave.any():
        logger.warning("The reference holds no direct wave, so its gain is unknown and is taken to be 1.")
        return np.ones(u.shape), "no direct wave shows the gain", False
    sources, receivers = numbered(senders(reference)), numbered(listeners(reference))
    if centre is None:
        shared, by_source = _fitted(u, wave, np.zeros_like(sources)), _fitted(u, wave, sources)
        by_both = by_source
        for groups in (receivers, sources) * 10:
            by_both = by_both * _fitted(u, np.nan_to_num(by_both * wave), groups)
        counts = (1, sources.max() + 1, sources.max() + receivers.max() + 1)
        left = [_left(u, wave, *model) for model in zip((shared, by_source, by_both), counts, strict=True)]
        # A beam can be mimicked in part by unequal receivers, but only those explain nearly everything.
        if left[2] < 0.1 * left[1] < np.inf and left[1] > 1e-12:
            return by_both, "a gain for each source, receiver and frequency", False
        centre = aim_of(reference) if min(left[:2]) > _BEAM else None
        if centre is None:
            if left[1] < 0.5 * left[0] and left[0] > 1e-12:
                return by_source, "a gain for each source and frequency", False
            return shared, "a gain for each frequency", True
    angles = np.where(wave != 0, off_axis(reference, centre)[:, None], np.inf)
    least = np.full((sources.max() + 1, u.shape[1]), IN_BEAM)
    np.minimum.at(least, sources, angles)
    facing = angles <= least[sources] + _ON_AXIS
    return _fitted(u * facing, wave * facing, sources), _FACING, False


def _fitted(u: NDArray, wave: NDArray, groups: NDArray) -> NDArray:
    """The multiple of ``wave`` nearest to ``u`` in each group and at each frequency. NaN if none shows."""
    overlap, power = sums_by(groups, u * wave.conj()), sums_by(groups, abs(wave) ** 2)
    return np.divide(overlap, power, out=np.full_like(overlap, np.nan), where=overlap != 0)[groups]


def _left(u: NDArray, wave: NDArray, gain: NDArray, count: int) -> float:
    """The share of the power that a model of ``count`` gains a frequency leaves, as if it had none to fit."""
    spare = 1 - count / len(u)
    if spare < 0.3:
        return np.inf
    power = (abs(u) ** 2).sum(axis=0)
    residual = (abs(u - np.nan_to_num(gain) * wave) ** 2).sum(axis=0)
    return float(np.mean(residual[power > 0] / power[power > 0]) / spare) if power.any() else np.inf


def _is_noise(clutter: NDArray, echo: NDArray) -> bool:
    """Noise neither recurs in the scan nor runs on from one frequency to the next. Subtracting it adds it."""
    clutter, echo = np.nan_to_num(clutter), np.nan_to_num(echo)
    power = np.vdot(clutter, clutter).real
    running = abs(np.vdot(clutter[:, 1:], clutter[:, :-1]))
    return bool(clutter.shape[1] > 3 and max(abs(np.vdot(clutter, echo)), running) < 0.3 * power)
