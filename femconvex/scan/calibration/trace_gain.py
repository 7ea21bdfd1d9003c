"""The gains of any antennas at each frequency, from traces with no target."""

import logging

import numpy as np
from numpy.typing import NDArray

from femconvex.scan.calibration.aim import IN_BEAM, aim_of, off_axis
from femconvex.scan.calibration.direct_wave import DirectWave, numbered, sums_by
from femconvex.scan.traces import Traces, listeners

logger = logging.getLogger(__name__)

_BEAM = 0.05
"""A reference that leaves this share of its power unexplained by an ideal source is taken to show a beam."""
_ON_AXIS = np.radians(1.2)
FACING = "a gain for each source and frequency, from the receivers that face it"


def trace_gains(reference: Traces, centre: NDArray | None) -> tuple[NDArray, str, bool]:
    """Each sample's gain in the simplest model that fits, the model in words, and whether all share it."""
    direct = DirectWave.of(reference, is_reference=True)
    u, wave, sources = direct.u, direct.wave, direct.sources
    if not wave.any():
        logger.warning("The reference holds no direct wave, so its gain is unknown and is taken to be 1.")
        return np.ones(u.shape), "no direct wave shows the gain", False
    receivers = numbered(listeners(reference))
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
    return _fitted(u * facing, wave * facing, sources), FACING, False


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
