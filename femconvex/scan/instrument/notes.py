"""What was set aside and what was corrected, in the user's words."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from femconvex.scan.antennas import Antennas

_MOST_NAMED = 5


def places_of(antennas: Antennas) -> str:
    points = (", ".join(f"{round(a, 12) + 0.0:.4g}" for a in each) for each in antennas.places[:_MOST_NAMED])
    others = " and others" * (len(antennas) > _MOST_NAMED)
    return f"{'along' if antennas.plane_waves else 'at'} ({'), ('.join(points)}){others}"


def of_channels(side: str, antennas: Antennas, faulty: NDArray) -> list[str]:
    """``faulty`` holds the numbers of those among the distinct ``antennas``."""
    if not len(faulty):
        return []
    return [
        f"{len(faulty)} of {len(antennas)} {side}s seemed dead, loud or clipped, and "
        f"{'was' if len(faulty) == 1 else 'were'} set aside: {places_of(antennas[faulty])}."
    ]


def of_outliers(wild: NDArray, measured: NDArray) -> list[str]:
    count = f"{np.count_nonzero(wild):,} of {np.count_nonzero(measured):,} samples"
    return [f"{count} were set aside as outliers."] * bool(wild.any())


def of_corrections(errors: Mapping[str, NDArray], unit: str) -> list[str]:
    """``errors`` holds those of each trace, by their kind: two complex gains, and then two shifts."""
    words = []
    for name, own in errors.items():
        gain, *shifts = (np.linalg.norm(a) / len(own) ** 0.5 for a in (own[:, :4], *np.hsplit(own[:, 4:], 2)))
        words.append(f"the {name} by " + (f"{gain:.1%}" if gain else f"{max(shifts):.2g} {unit}".rstrip()))
    return [f"Self-calibration corrected {', '.join(words)} (root mean square)."] * bool(words)
