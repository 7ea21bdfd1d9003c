"""A first look at a radar line: its traces side by side, against time."""

from pathlib import Path

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from numpy.typing import NDArray

from femconvex.backgrounds.layers import angular_frequencies
from femconvex.plot import wording
from femconvex.plot.canvas.sheet import Sheet, drawing
from femconvex.scan.calibration.radar import Radargram
from femconvex.scan.migration import is_line, midpoints, scattered_part
from femconvex.scan.traces import Traces

_TIMES = 400
_FOOTNOTE = (
    "A buried object shows as a hyperbola. The scattered field is what remains once the direct wave is "
    "subtracted and the pulse is divided out. The strongest samples are clipped."
)


def is_radargram(scan: Traces) -> bool:
    """Whether one pair of antennas moved over the ground, with enough frequencies to show a time."""
    if not is_line(scan) or len(scan.k) < 5 or len(np.unique(midpoints(scan))) < max(len(scan.u), 2):
        return False
    return bool(np.ptp(scan.receivers - np.asarray(scan.sources), axis=0).max() * scan.k[-1] < 0.1)


def draw_radargram(scan: Traces, recorded: Radargram | None, path: Path) -> None:
    """The samples as ``recorded``, if they are known, and the scattered field that the inversion gets."""
    angular = angular_frequencies(scan.layers[0], scan.k, scan.length_unit)
    times = 2 * np.pi / np.median(np.diff(angular)) * np.linspace(-0.05, 0.9, _TIMES)
    waves = np.hanning(len(angular) + 2)[1:-1, None] * np.exp(-1j * np.outer(angular, times))
    scattered, unit = Radargram(midpoints(scan), times, (scattered_part(scan) @ waves).real), scan.length_unit
    with drawing(path, 1 + bool(recorded), 1, (9.0, 3.2), bars=(0,), footnote=_FOOTNOTE) as sheet:
        if recorded:
            samples, shown = recorded.samples - np.nanmedian(recorded.samples), recorded.times <= times[-1]
            _panel(
                sheet, 0, "As recorded", unit, recorded.positions, recorded.times[shown], samples[:, shown]
            )
        _panel(
            sheet, int(bool(recorded)), "Scattered field", unit, scattered.positions, times, scattered.samples
        )


def _panel(
    sheet: Sheet, row: int, title: str, unit: str, x: NDArray, times: NDArray, samples: NDArray
) -> None:
    axes = sheet.panel((row, 0), title, wording.axis_label("x", unit), "time (ns)")
    order, limit = np.argsort(x, kind="stable"), float(np.nanquantile(abs(samples), 0.99)) or 1.0
    greys = ScalarMappable(Normalize(-limit, limit), "gray")
    axes.pcolormesh(
        x[order], 1e9 * times, samples[order].T, cmap="gray", vmin=-limit, vmax=limit, rasterized=True
    )
    axes.invert_yaxis()
    sheet.colour_bar(axes, greys, "amplitude")
