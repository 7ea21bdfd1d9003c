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

from femconvex.imaging.result import Comparison, Result
from femconvex.plot import wording
from femconvex.plot.canvas.sheet import Sheet, drawing
from femconvex.plot.charts.gathers import Gather, draw_cells, gather_of
from femconvex.scan.antennas import Antennas

_MOST_WAVENUMBERS = 3
_BLUE, _ORANGE = "#1f5fa8", "#d9730d"
# A rise of the objective by this factor starts a new pass. No step of a minimiser raises it.
_JUMP, _MOST_PASSES = 1.02, 40


def echo_colours(*arrays: NDArray, signed: bool = True) -> ScalarMappable:
    """Up to a percentile, so that one bad detector does not wash out the rest. Missing samples are grey."""
    top = max(np.percentile(np.append(abs(a[np.isfinite(a)]), 0), 99.5) for a in arrays) or 1.0
    palette = colormaps["RdBu_r" if signed else "viridis"].with_extremes(bad="0.72")
    return ScalarMappable(Normalize(-top if signed else 0, top), palette)


def draw_comparison(result: Result, comparison: Comparison, path: Path) -> None:
    """Maps of the measured and predicted echo and of what is left, with a profile, at a few wavenumbers."""
    unit, count = result.length_unit, len(comparison.k)
    if result.receivers is None:
        gather, echo = Gather.of_grid(np.asarray(comparison.x), np.asarray(comparison.y), unit), "u/u₀ − 1"
    else:
        senders = np.asarray(result.directions if result.sources is None else result.sources)
        gather = gather_of(Antennas(senders, plane_waves=result.sources is None), result.receivers, unit)
        echo = "u − u₀"
    measured, predicted = (a.reshape(-1, count) for a in (comparison.measured, comparison.predicted))
    energy = np.nansum(abs(predicted if np.nan_to_num(predicted).any() else measured) ** 2, axis=1)
    line, line_name = gather.strongest_row(energy, unit)
    # A single row of traces leaves an axis of the maps free for the whole band.
    over_band = len(gather.y) == 1
    chosen = np.linspace(0, count - 1, min(count, 2 if over_band else _MOST_WAVENUMBERS)).round().astype(int)
    footnote = (
        f"The echo is {echo}. Missing samples are grey, and the difference should look like noise. "
        "Profiles: dots are measured, lines predicted."
    )
    with drawing(
        path, len(chosen), 4, (2.3, 2.3), bars=(2,), warning=wording.caveat(result), footnote=footnote
    ) as sheet:
        for row, index in enumerate(chosen):
            k = wording.wavenumber(comparison.k[index], unit)
            if over_band:
                _draw_band(sheet, row, gather, comparison, unit)
            else:
                maps = _three_maps(measured[:, index], predicted[:, index], f", {k}")
                colours = echo_colours(measured[:, index].real, predicted[:, index].real)
                for column, (title, values) in enumerate(maps.items()):
                    gather.draw(sheet.panel(row, column, title, *gather.labels), values.real, colours)
                sheet.colour_bar(row, 2, colours, "Re echo")
            profile = sheet.panel(row, 3, f"At {k}" if over_band else line_name, gather.labels[0], "echo")
            _draw_profile(profile, gather, line, measured[:, index], predicted[:, index])
            if row == 0:
                profile.legend(fontsize=8, handlelength=1.2, framealpha=0.7)


def _three_maps(measured: NDArray, predicted: NDArray, where: str = "") -> dict[str, NDArray]:
    difference = measured - predicted
    whole, left = (np.nansum(abs(a) ** 2) for a in (measured, difference))
    share = f": {100 * np.sqrt(left / whole):.0f} % of measured" if whole else ""
    return {f"Measured{where}": measured, "Predicted": predicted, f"Difference{share}": difference}


def _draw_band(sheet: Sheet, row: int, gather: Gather, comparison: Comparison, unit: str) -> None:
    part, name = ((np.real, "Re echo"), (np.imag, "Im echo"))[row]
    pair = [a.reshape(-1, len(comparison.k)) for a in (comparison.measured, comparison.predicted)]
    colours = echo_colours(part(pair[0]), part(pair[1]))
    for column, (title, values) in enumerate(_three_maps(pair[0], pair[1]).items()):
        axes = sheet.panel(row, column, title, gather.labels[0], wording.wavenumber_label(unit))
        cells = gather.cells(np.where(np.isfinite(values), part(values), np.nan))[:, 0]
        draw_cells(axes, gather.x, comparison.k, cells, colours)
    sheet.colour_bar(row, 2, colours, name)


def _draw_profile(axes: Axes, gather: Gather, line: int, measured: NDArray, predicted: NDArray) -> None:
    for part, name, colour in ((np.real, "real", _BLUE), (np.imag, "imaginary", _ORANGE)):
        dots, curve = (
            gather.along(line, np.where(np.isfinite(a), part(a), np.nan)) for a in (measured, predicted)
        )
        axes.plot(*dots, ".", color=colour, markersize=4 if len(dots[0]) < 100 else 2)
        axes.plot(*curve, color=colour, linewidth=1.1, label=name)


def draw_convergence(history: Mapping[str, Sequence[float]], path: Path) -> None:
    """The objective of each minimisation. Each has its own panel, since they measure different things."""
    columns = min(len(history), 3)
    starts = {name: _later_passes(np.array(values, float)) for name, values in history.items()}
    footnote = "At a dotted line a new pass starts." if any(map(len, starts.values())) else ""
    with drawing(path, math.ceil(len(history) / columns), columns, (4.0, 2.4), footnote=footnote) as sheet:
        for number, (name, values) in enumerate(history.items()):
            axes = sheet.panel(
                *divmod(number, columns), name[:1].upper() + name[1:], "iteration", "objective"
            )
            for steps in np.split(np.arange(len(values)), starts[name]):
                style = "o-" if len(values) <= 40 or len(steps) == 1 else "-"
                axes.plot(steps, np.take(values, steps), style, color=_BLUE, markersize=3.5, linewidth=1.3)
            for start in starts[name]:
                axes.axvline(start - 0.5, color="0.45", linestyle=":", linewidth=0.9)
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
            positive = [value for value in values if 0 < value < math.inf]
            if positive and max(positive) > 15 * min(positive):
                axes.set_yscale("log")
                axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
                axes.yaxis.set_minor_formatter(NullFormatter())
            axes.grid(color="0.9", linewidth=0.6)


def _later_passes(values: NDArray) -> NDArray:
    starts = np.flatnonzero(values[1:] > _JUMP * values[:-1]) + 1
    return starts if len(starts) <= _MOST_PASSES else starts[:0]
