"""A first look at a scan: where its echo is, how deep, and whether its direct wave is as stated."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from numpy.typing import NDArray

from femconvex.plot import wording
from femconvex.plot.sheet import Sheet, drawing
from femconvex.scan.calibration import survey
from femconvex.scan.calibration.dropouts import valid_samples
from femconvex.scan.measurement import Measurement

_FOOTNOTE = (
    "The echo is u/u₀ − 1, after a constant gain is divided out. Missing samples are grey.\n"
    "With the right source and calibration, the mean of u/u₀ stays near a magnitude of 1 and a phase of 0."
)


def draw_scan(scan: Measurement, path: Path) -> None:
    """Maps of the echo, its profile in depth, and the direct wave against wavenumber."""
    valid, unit = valid_samples(scan), scan.length_unit
    echo = np.where(valid, scan.u / (survey.constant_gain(scan) * scan.incident()[0]) - 1, 0)
    counts = valid.sum(axis=2)
    strength = np.sqrt((abs(echo) ** 2).sum(axis=2) / np.where(counts, counts, np.nan))
    x_label, y_label = (wording.axis_label(name, unit) for name in "xy")
    per_length = f"rad/{unit}" if unit else ""
    middle = len(scan.k) // 2
    line = int(np.nansum(strength**2, axis=0).argmax())
    with drawing(path, 2, 3, (2.5, 2.5), bars=(0, 1, 2), footnote=_FOOTNOTE) as sheet:
        _map(sheet, (0, 0), ("Echo, over the band", x_label, y_label), scan.x, scan.y, strength, "rms")
        for column, index in ((1, middle), (2, len(scan.k) - 1)):
            title = f"Echo at k = {scan.k[index]:.3g} {per_length}"
            values = np.where(valid[..., index], echo[..., index].real, np.nan)
            _map(sheet, (0, column), (title, x_label, y_label), scan.x, scan.y, values, "real part")
        depths, profile = _depth_profile(scan, echo[:, line])
        title = f"Delay along y = {wording.length(scan.y[line], unit)}"
        labels = (title, x_label, wording.axis_label("half the extra path", unit))
        _map(sheet, (1, 0), labels, scan.x, depths, profile, "magnitude", to_scale=False)
        mean = 1 + echo.sum(axis=(0, 1)) / np.maximum(valid.sum(axis=(0, 1)), 1)
        for column, name, values, (low, high) in (
            (1, "magnitude", abs(mean), (0, 1.5)),
            (2, "phase (deg)", np.angle(mean, deg=True), (-45, 45)),
        ):
            axes = sheet.panel(1, column, "Mean of u/u₀", wording.axis_label("k", per_length), name)
            axes.axhline((column == 1) * 1, color="0.7", linewidth=0.8)
            axes.plot(scan.k, values, ".-", color="#1f5fa8", markersize=3, linewidth=0.8)
            axes.set_ylim(min(low, 1.1 * values.min()), max(high, 1.1 * values.max()))


def _depth_profile(scan: Measurement, echo: NDArray) -> tuple[NDArray, NDArray]:
    """The echo of one line of detectors, transformed from wavenumber to delay."""
    far = max(8 * survey.typical_depth(scan), 4 * survey.depth_resolution(scan))
    depths = np.linspace(0, min(far, 2 * survey.depth_reach(scan)) or np.pi / scan.k[0], 120)
    taper = np.hanning(len(scan.k) + 2)[1:-1]
    return depths, abs(echo @ (taper[:, None] * np.exp(-2j * np.outer(scan.k, depths)))) / taper.sum()


def _map(
    sheet: Sheet,
    place: tuple[int, int],
    labels: tuple[str, str, str],
    x: NDArray,
    y: NDArray,
    values: NDArray,
    quantity: str,
    to_scale: bool = True,
) -> None:
    top = float(np.percentile(np.nan_to_num(abs(values)), 99.5)) or 1.0
    signed = quantity == "real part"
    palette = colormaps["RdBu_r" if signed else "viridis"].with_extremes(bad="0.6")
    scale = Normalize(-top if signed else 0, top)
    axes = sheet.panel(*place, *labels)
    axes.pcolormesh(x, y, values.T, cmap=palette, norm=scale, shading="nearest", rasterized=True)
    if to_scale and min(values.shape) > 1:
        axes.set_aspect("equal")
    sheet.colour_bar(*place, ScalarMappable(scale, palette), quantity)
