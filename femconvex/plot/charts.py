"""Charts of how an inversion went: data against prediction, and convergence."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter
from numpy.typing import NDArray

from femconvex.imaging.result import Comparison
from femconvex.plot import wording
from femconvex.plot.sheet import drawing

_MOST_WAVENUMBERS = 3
_BLUE, _ORANGE = "#1f5fa8", "#d9730d"


def _draw_profile(axes: Axes, x: NDArray, measured: NDArray, predicted: NDArray) -> None:
    for part, name, colour in ((np.real, "real", _BLUE), (np.imag, "imaginary", _ORANGE)):
        axes.plot(x, np.where(np.isfinite(measured), part(measured), np.nan), ".", color=colour, markersize=4)
        axes.plot(x, part(predicted), color=colour, linewidth=1.3, label=name)


def draw_comparison(comparison: Comparison, path: Path, unit: str = "", warning: str = "") -> None:
    """Maps of the measured and predicted echo and of what is left, with a profile, at a few wavenumbers."""
    x, y, count = np.asarray(comparison.x), np.asarray(comparison.y), len(comparison.k)
    chosen = np.linspace(0, count - 1, min(count, _MOST_WAVENUMBERS)).round().astype(int)
    labels = [wording.axis_label(name, unit) for name in "xy"]
    echo = comparison.predicted if np.nan_to_num(comparison.predicted).any() else comparison.measured
    line = int(np.nansum(abs(echo) ** 2, axis=(0, 2)).argmax())
    palette = colormaps["RdBu_r"].with_extremes(bad="0.6")
    footnote = (
        "The echo is u/u₀ − 1. Maps show its real part, with missing samples in grey; the difference should "
        "look like noise. Profiles: dots are measured, lines predicted."
    )
    with drawing(path, len(chosen), 4, (2.3, 2.3), bars=(2,), warning=warning, footnote=footnote) as sheet:
        for row, index in enumerate(chosen):
            measured, predicted = comparison.measured[..., index], comparison.predicted[..., index]
            # A percentile, so that one bad detector does not wash out the rest.
            top = max(np.percentile(np.nan_to_num(abs(a.real)), 99.5) for a in (measured, predicted)) or 1.0
            colours = ScalarMappable(Normalize(-top, top), palette)
            wavenumber = f"k = {comparison.k[index]:.3g}{f' rad/{unit}' if unit else ''}"
            maps = {
                f"Measured, {wavenumber}": measured,
                "Predicted": predicted,
                "Difference": measured - predicted,
            }
            for column, (title, values) in enumerate(maps.items()):
                axes = sheet.panel(row, column, title, *labels)
                axes.pcolormesh(x, y, values.real.T, cmap=palette, vmin=-top, vmax=top, shading="nearest")
                axes.set_aspect("equal")
            sheet.colour_bar(row, 2, colours, "Re echo")
            profile = sheet.panel(row, 3, f"Along y = {wording.length(y[line], unit)}", labels[0], "echo")
            _draw_profile(profile, x, measured[:, line], predicted[:, line])
            if row == 0:
                profile.legend(fontsize=8, handlelength=1.2, framealpha=0.7)


def draw_convergence(history: Mapping[str, Sequence[float]], path: Path) -> None:
    """The objective of each minimisation. Each has its own panel, since they measure different things."""
    columns = min(len(history), 3)
    with drawing(path, math.ceil(len(history) / columns), columns, (3.3, 2.4)) as sheet:
        for number, (name, values) in enumerate(history.items()):
            axes = sheet.panel(
                *divmod(number, columns), name[:1].upper() + name[1:], "iteration", "objective"
            )
            axes.plot(values, "o-" if len(values) <= 40 else "-", color=_BLUE, markersize=3.5, linewidth=1.3)
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
            positive = [value for value in values if 0 < value < math.inf]
            if positive and max(positive) > 30 * min(positive):
                axes.set_yscale("log")
                axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
                axes.yaxis.set_minor_formatter(NullFormatter())
            axes.grid(color="0.9", linewidth=0.6)
