"""Samples of traces that carry no information: zeros and spikes."""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.scan.calibration.dropouts import SPIKE_LEVEL, share, typical_size
from femconvex.scan.calibration.trace_fit import numbered
from femconvex.scan.traces import Traces, senders

logger = logging.getLogger(__name__)

_NEIGHBOURS = 6
_STANDS_OUT = 5
"""Times the scatter of the neighbours. Normal noise does not reach it in a million samples."""


def without_wild_samples(scan: Traces, name: str) -> Traces:
    """Leave out what no total field can be: zero, or far above both its direct wave and the other traces."""
    size, direct, there = abs(scan.u), abs(scan.incident()), np.isfinite(scan.u)
    if not size.max(where=there, initial=0):
        raise InputError("every sample is zero: check the export")
    # A crossed polarisation, or a receiver on its source, has no direct wave and may well record nothing.
    lit = there & (direct > 1e-6 * direct.max())
    gain = np.quantile(size[lit] / direct[lit], 0.9) if lit.any() else 0
    wild = lit & ((size == 0) | (size > SPIKE_LEVEL * np.maximum(gain * direct, typical_size(size, there))))
    if not wild.any():
        return scan
    logger.warning("%s: %s are zero or spikes, and are left out.", name, share(wild))
    return replace(scan, u=np.where(wild, np.nan, scan.u))


def spikes(scan: Traces, echo: NDArray) -> NDArray:
    """Where an echo leaps away from those at the nearest receivers of the same source."""
    from scipy.spatial import KDTree

    sources = numbered(senders(scan))
    places = scan.receivers / (np.ptp(scan.receivers) or 1)
    if scan.receiver_polarisations is not None:
        places = np.c_[places, scan.receiver_polarisations]
    places = np.c_[places, 10 * sources]
    found = np.zeros(echo.shape, bool)
    judged = np.flatnonzero(np.bincount(sources)[sources] > 2 * _NEIGHBOURS)
    near = KDTree(places).query(places[judged], range(2, _NEIGHBOURS + 2))[1]
    for column, values in zip(found.T, echo.T, strict=True):
        around = np.nan_to_num(values[near])
        middle = np.median(around.real, axis=1) + 1j * np.median(around.imag, axis=1)
        # The second largest, as a neighbour may be a spike too.
        scatter = np.sort(abs(around - middle[:, None]), axis=1)[:, -2]
        if scatter.any():
            floor = max(np.quantile(scatter, 0.75), 0.03 * np.quantile(abs(middle), 0.9))
            column[judged] = abs(values[judged] - middle) > _STANDS_OUT * np.maximum(scatter, floor)
    return found
