"""Where the residual of an unexplained scan lies: in one channel, in one part of the band, or everywhere."""

import numpy as np
from numpy.typing import NDArray

from femconvex.scan.instrument.notes import places_of
from femconvex.scan.traces import Traces, listeners, senders

# A part stands out if it holds this share of the residual's energy, and this many times the others' level.
_MOST, _ABOVE_THE_REST = 0.4, 6.0


def likeliest_cause(traces: Traces, k: NDArray, measured: NDArray, predicted: NDArray) -> str:
    """From the scattered fields (traces, k). Empty if the residual is alike everywhere."""
    residual, field = (np.nan_to_num(abs(each) ** 2) for each in (measured - predicted, measured))

    def standing_out(groups: NDArray, axis: int) -> int | None:
        own, level = (np.bincount(groups, each.sum(axis=1 - axis)) for each in (residual, field))
        counts = np.bincount(groups, np.isfinite(measured).sum(axis=1 - axis))
        # A channel's own fault would also swell its field, whereas the field does differ over the band.
        level, worst = (level if axis else counts) + 1e-300, int(own.argmax())
        rest = (own.sum() - own[worst]) / (level.sum() - level[worst] + 1e-300)
        clear = own[worst] > _MOST * own.sum() and own[worst] / level[worst] > _ABOVE_THE_REST * rest
        return worst if clear and len(own) > 2 else None

    for name, antennas in (("receiver", listeners(traces)), ("source", senders(traces))):
        distinct, channels = antennas.distinct()
        if (worst := standing_out(channels, 0)) is not None:
            where = places_of(distinct[worst : worst + 1])
            return f"Much of what is left is in the {name} {where}. Check its position and its cable."
    thirds = 3 * np.arange(len(k)) // len(k)
    if (worst := standing_out(thirds, 1)) is not None:
        low, high = k[thirds == worst][[0, -1]]
        return (
            f"Much of what is left is at the wavenumbers from {low:.4g} to {high:.4g}. Check the calibration "
            "there, or leave them out with --band."
        )
    return ""
