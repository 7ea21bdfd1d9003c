"""The error in the angles of a ring of receivers, from the direct wave."""

import numpy as np
from numpy.typing import NDArray

_LARGEST_OFFSET, _STEP = np.radians(4), np.radians(0.05)
# Receivers this near to facing the source are in its beam. None stands on that edge, where
# rounding would keep one side's and drop the other's.
_IN_BEAM = np.radians(39.75)


def bearing_offset(
    angles: NDArray, radii: tuple[float, float], k: NDArray, groups: NDArray, direct: NDArray
) -> float:
    """What must be added to the receivers' angles from their sources, for the direct wave to be round.

    Each array has one entry a sample. Samples of one group share a gain. The time dependence is exp(-iωt).
    """
    lit = (abs(angles % (2 * np.pi) - np.pi) < _IN_BEAM) & np.isfinite(direct) & (direct != 0)
    angles, k, phases = angles[lit], k[lit], direct[lit] / abs(direct[lit])
    if not lit.any():
        return 0.0
    groups = np.unique(groups[lit], return_inverse=True)[1]
    offsets = np.arange(-_LARGEST_OFFSET, _LARGEST_OFFSET + _STEP / 2, _STEP)
    # Most samples repeat the angle and the wavenumber of another view.
    distinct, numbers = np.unique(np.round(angles % (2 * np.pi), 12) + 1j * k, return_inverse=True)

    def coherence(offset: float) -> float:
        paths = abs(radii[1] * np.exp(1j * (distinct.real + offset)) - radii[0])
        terms = phases * np.exp(-1j * distinct.imag * paths)[numbers]
        return float(np.hypot(np.bincount(groups, terms.real), np.bincount(groups, terms.imag)).sum())

    scores = np.array([coherence(offset) for offset in offsets])
    # Without a clear peak, the wave is no round one, and says nothing of the angles.
    clear = scores.max() > 0.5 * len(phases) and scores.max() > 1.05 * scores.min()
    return float(offsets[scores.argmax()].round(9)) if clear else 0.0
