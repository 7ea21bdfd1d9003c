"""The chart of the measured scattered field against the predicted one."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from femconvex.imaging.result import Comparison, Result
from femconvex.plot import wording
from femconvex.plot.canvas.colours import BLUE, ORANGE
from femconvex.plot.canvas.sheet import Sheet, drawing
from femconvex.plot.charts.gathers import Gather, field_colours, gather_of
from femconvex.plot.content.setups import senders_of

_MOST_WAVENUMBERS = 3
_PARTS = {"real": (np.real, BLUE), "imaginary": (np.imag, ORANGE)}


def draw_comparison(result: Result, comparison: Comparison, path: Path) -> None:
    """Maps of the measured and predicted field and of what is left, with a profile, at a few wavenumbers."""
    unit, count = result.length_unit, len(comparison.k)
    if result.receivers is None:
        gather, formula = Gather.of_grid(np.asarray(comparison.x), np.asarray(comparison.y), unit), "u/u₀ − 1"
    else:
        gather, formula = gather_of(senders_of(result), result.receivers, unit), "u − u₀"
    pair = np.reshape([comparison.measured, comparison.predicted], (2, -1, count))
    pair = np.where(np.isfinite(pair), pair, complex(np.nan, np.nan))
    energy = np.nansum(abs(pair[1] if np.nan_to_num(pair[1]).any() else pair[0]) ** 2, axis=1)
    line, line_name = gather.strongest_row(energy, unit)
    # A single row of traces leaves an axis of the maps free for the whole band.
    band = gather.against(comparison.k, wording.wavenumber_label(unit)) if len(gather.y) == 1 else None
    chosen = np.linspace(0, count - 1, min(count, 2 if band else _MOST_WAVENUMBERS)).round().astype(int)
    footnote = (
        f"The scattered field is {formula}. Missing samples are grey, and the difference should look like "
        "noise. Profiles: dots are measured, lines predicted. In the last row a peak points to an antenna "
        "or a part of the band."
    )
    with drawing(
        path, len(chosen) + 1, 4, (2.3, 2.3), bars=(2,), warning=wording.caveat(result), footnote=footnote
    ) as sheet:
        for row, index in enumerate(chosen):
            k = wording.wavenumber(comparison.k[index], unit)
            if band:
                _draw_maps(
                    sheet,
                    row,
                    band,
                    np.array([gather.cells(each, 0) for each in pair]),
                    "Measured",
                    list(_PARTS)[row],
                )
            else:
                _draw_maps(sheet, row, gather, pair[..., index], f"Measured, {k}", "real")
            axes = sheet.panel(
                (row, 3), f"At {k}" if band else line_name, gather.labels[0], "scattered field"
            )
            for name, (part, colour) in _PARTS.items():
                dots, curve = (gather.along(line, values) for values in part(pair[..., index]))
                axes.plot(*dots, ".", color=colour, markersize=4 if len(dots[0]) < 100 else 2)
                axes.plot(*curve, color=colour, linewidth=1.1, label=name)
            if row == 0:
                axes.legend(fontsize=8, handlelength=1.2, framealpha=0.7)
        _draw_pattern(sheet, len(chosen), gather, pair, comparison.k, wording.wavenumber_label(unit))


def _draw_pattern(sheet: Sheet, row: int, gather: Gather, pair: NDArray, k: NDArray, label: str) -> None:
    """The root-mean-square difference along each axis of the maps, and over the band."""
    squares = np.ma.masked_invalid(gather.cells(abs(pair[0] - pair[1]) ** 2))
    whole = np.ma.masked_invalid(abs(pair[0]) ** 2).mean() or 1.0
    rulers = enumerate(zip((gather.x, gather.y, k), (*gather.labels, label), strict=True))
    for column, (axis, (places, name)) in enumerate(each for each in rulers if len(each[1][0]) > 1):
        means = squares.mean(axis=tuple({0, 1, 2} - {axis}))
        axes = sheet.panel((row, column), "Where the difference lies", name, "% of all that was measured")
        axes.plot(places, 100 * np.ma.sqrt(means / whole), ".-", color=BLUE, linewidth=0.8, markersize=4)
        axes.set_ylim(bottom=0)


def _draw_maps(sheet: Sheet, row: int, gather: Gather, pair: NDArray, title: str, name: str) -> None:
    """The part of that name of the measured field, of the predicted one, and of their difference."""
    (measured, predicted), part = pair, _PARTS[name][0]
    whole, left = (np.nansum(abs(a) ** 2) for a in (measured, measured - predicted))
    share = f": {100 * np.sqrt(left / whole):.0f} % of measured" if whole else ""
    maps = {title: measured, "Predicted": predicted, f"Difference{share}": measured - predicted}
    colours = field_colours(*part(pair))
    for column, (heading, values) in enumerate(maps.items()):
        axes = gather.panel(sheet, (row, column), heading, part(values), colours)
    sheet.colour_bar(axes, colours, f"{name} part")
