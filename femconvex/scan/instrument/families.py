"""The kinds of error that a scan's instrument may have.

Each trace has these real errors: the common gain and its own, each in two parts, and its antennas' shifts.
"""

import numpy as np
import scipy.sparse
from numpy.polynomial import legendre
from numpy.typing import NDArray

from femconvex.scan.instrument.outliers import FEWEST_OF_A_CHANNEL
from femconvex.scan.instrument.regression import Family, following
from femconvex.scan.instrument.turntable import REACH
from femconvex.scan.traces import Traces

SIDES, COMMON = ("source", "receiver"), "common gain"
_DRIFT_DEGREE = 3
# The largest standard deviations: of the logarithm of a gain, and of a shift in shortest wavelengths.
_GAIN_SPREAD, _SHIFT_SPREAD = 0.2, 0.06


def of_the_gain(traces: Traces, orders: list[NDArray], least: float) -> dict[str, Family]:
    """The traces were taken in one of the ``orders``. If ``least`` is infinite, no drift is sought."""
    count = 4 + 2 * traces.receivers.shape[1]
    drift = np.hstack([legendre.legvander(2 * a / len(a) - 1, _DRIFT_DEGREE)[:, 1:] for a in orders])
    families = {COMMON: Family(following(np.ones((len(drift), 1)), range(2), count), 1.0, 0.0)}
    if np.isfinite(least):
        families["drift of the gain"] = Family(following(drift, range(2, 4), count), _GAIN_SPREAD, least)
    return families


def of_the_antennas(traces: Traces, channels: list[NDArray], samples: int, least: float) -> dict[str, Family]:
    """``channels`` holds the number of each trace's source and of its receiver."""
    wavelength, d, families = 2 * np.pi / traces.k[-1], traces.receivers.shape[1], {}
    # An antenna that hears its own echo has no direct wave, but would get one from a shift.
    in_one_place = traces.sources is not None and bool(
        (np.linalg.norm(traces.sources - traces.receivers, axis=1) < 1e-3 * wavelength).any()
    )
    for side, (name, own) in enumerate(zip(SIDES, channels, strict=True)):
        if own.any() and samples >= FEWEST_OF_A_CHANNEL * (own.max() + 1):
            members = scipy.sparse.csr_array((np.ones(len(own)), (np.arange(len(own)), own)))
            gains = following(members, range(2, 4), 4 + 2 * d)
            families[f"{name} gains"] = Family(gains, _GAIN_SPREAD, least, of_antennas=True)
            if (side or traces.sources is not None) and not in_one_place:
                shifts = following(members, range(4 + side * d, 4 + side * d + d), 4 + 2 * d)
                families[f"{name} positions"] = Family(
                    shifts, _SHIFT_SPREAD * wavelength, least, of_antennas=True
                )
    return families


def of_the_turntable(shifts: NDArray, radius: float, least: float) -> dict[str, Family]:
    """From what ``turning`` gives."""
    columns = np.array([np.c_[np.zeros((len(each[0]), 4)), *each].ravel() for each in shifts]).T
    return {
        name: Family(scipy.sparse.csr_array(own), REACH / 2 * radius, least)
        for name, own in (("axis of rotation", columns[:, :2]), ("receivers' arc", columns[:, 2:]))
    }
