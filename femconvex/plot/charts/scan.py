"""A first look at a scan: where its echo is, how deep, and whether its direct wave is as stated."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from femconvex.plot import wording
from femconvex.plot.canvas.sheet import Sheet, drawing
from femconvex.plot.charts.comparison import echo_colours
from femconvex.plot.charts.gathers import Gather, draw_cells, gather_of
from femconvex.plot.content.setups import Setup
from femconvex.scan.calibration import survey
from femconvex.scan.calibration.dropouts import valid_samples
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces, senders

_FOOTNOTE = (
    "The echo is {}, after a constant gain is divided out. Missing samples are grey.\n"
    "With the right source and calibration, the {} of u/u₀ stays near a magnitude of 1 and a phase of 0."
)
_DELAYS = 120


def draw_scan(scan: Measurement | Traces, path: Path) -> None:
    """Maps of the echo, its profile in delay, and the direct wave against wavenumber."""
    if isinstance(scan, Traces):
        _draw_traces(scan, path)
    else:
        _draw_plane(scan, path)


def _draw_plane(scan: Measurement, path: Path) -> None:
    ratio = scan.u / (survey.constant_gain(scan) * scan.incident()[0])
    ratio = np.where(valid_samples(scan), ratio, np.nan).reshape(-1, len(scan.k))
    gather, unit = Gather.of_grid(scan.x, scan.y, scan.length_unit), scan.length_unit
    far = max(8 * survey.typical_depth(scan), 4 * survey.depth_resolution(scan))
    depths = np.linspace(0, min(far, 2 * survey.depth_reach(scan)) or np.pi / scan.k[0], _DELAYS)
    footnote = _FOOTNOTE.format("u/u₀ − 1", "mean")
    with drawing(path, 2, 3, (2.5, 2.5), bars=(0, 1, 2), footnote=footnote) as sheet:
        _draw_strength(sheet, 0, gather, ratio - 1)
        for column, index in ((1, len(scan.k) // 2), (2, -1)):
            _draw_snapshot(
                sheet, column, gather, ratio[:, index] - 1, wording.wavenumber(scan.k[index], unit)
            )
        _draw_delays(sheet, gather, ratio - 1, scan, depths)
        _draw_direct_wave(sheet, scan, _mean(ratio, 0), "Mean of u/u₀")


def _draw_traces(scan: Traces, path: Path) -> None:
    wave, unit = scan.incident(), scan.length_unit
    ratio = np.where(wave == 0, np.nan, scan.u / np.where(wave == 0, 1, wave))
    # A shadow would bias a mean.
    gain = _median(ratio.ravel())
    gain = gain if abs(gain) > 0 else 1.0
    echo = scan.u / gain - wave
    setup, gather = Setup.of_traces(scan), gather_of(senders(scan), scan.receivers, unit)
    # Delays count from the direct wave, and repeat after 2π over the step of k.
    direct = np.exp(-1j * np.outer(senders(scan).path(scan.receivers), scan.k))
    period = 2 * np.pi / np.median(np.diff(scan.k)) if len(scan.k) > 1 else 2 * np.pi / scan.k[0]
    longest = min(period, max(2 * np.ptp(setup.bounds(), axis=1).max(), 8 * np.pi / scan.k[0]))
    footnote = _FOOTNOTE.format("u − u₀", "median")
    if longest == period and len(scan.k) > 1:
        footnote += f"\nWith this step of frequency, delays repeat every {wording.length(period / 2, unit)}."
    with drawing(path, 2, 3, (2.5, 2.5), bars=(0, 1, 2), footnote=footnote, key=setup.key()) as sheet:
        setup.draw(sheet, 0, 0)
        if len(gather.y) > 1:
            middle = len(scan.k) // 2
            _draw_strength(sheet, 1, gather, echo)
            _draw_snapshot(sheet, 2, gather, echo[:, middle], wording.wavenumber(scan.k[middle], unit))
        else:
            labels = ("Echo", gather.labels[0], wording.wavenumber_label(unit))
            for column, values, name in ((1, abs(echo), "magnitude"), (2, echo.real, "real part")):
                colours = echo_colours(values, signed=column == 2)
                draw_cells(
                    sheet.panel(0, column, *labels), gather.x, scan.k, gather.cells(values)[:, 0], colours
                )
                sheet.colour_bar(0, column, colours, name)
        _draw_delays(sheet, gather, echo * direct, scan, np.linspace(0, longest / 2, _DELAYS))
        _draw_direct_wave(sheet, scan, np.array([_median(each) for each in ratio.T]) / gain, "Median of u/u₀")


def _mean(values: NDArray, axis: int) -> NDArray:
    """Of those that are not NaN, and NaN with no warning if there are none."""
    counts = np.isfinite(values).sum(axis=axis)
    return np.nansum(values, axis=axis) * np.where(counts, 1 / np.maximum(counts, 1), np.nan)


def _median(values: NDArray) -> complex:
    values = values[np.isfinite(values)]
    return complex(np.median(values.real), np.median(values.imag)) if values.size else complex(np.nan, np.nan)


def _draw_strength(sheet: Sheet, column: int, gather: Gather, echo: NDArray) -> None:
    strength = np.sqrt(_mean(abs(echo) ** 2, 1))
    colours = echo_colours(strength, signed=False)
    gather.draw(sheet.panel(0, column, "Echo, over the band", *gather.labels), strength, colours)
    sheet.colour_bar(0, column, colours, "rms")


def _draw_snapshot(sheet: Sheet, column: int, gather: Gather, echo: NDArray, where: str) -> None:
    colours = echo_colours(echo.real)
    gather.draw(sheet.panel(0, column, f"Echo at {where}", *gather.labels), echo.real, colours)
    sheet.colour_bar(0, column, colours, "real part")


def _draw_delays(
    sheet: Sheet, gather: Gather, echo: NDArray, scan: Measurement | Traces, depths: NDArray
) -> None:
    """The echo of the strongest row of traces, transformed from wavenumber to delay."""
    unit = scan.length_unit
    line, name = gather.strongest_row(np.nansum(abs(echo) ** 2, axis=1), unit)
    row = np.where(gather.table[:, line, None] < 0, np.nan, echo[gather.table[:, line]])
    taper = np.hanning(len(scan.k) + 2)[1:-1]
    profile = (
        abs(np.nan_to_num(row) @ (taper[:, None] * np.exp(-2j * np.outer(scan.k, depths)))) / taper.sum()
    )
    profile[np.isnan(row).all(axis=1)] = np.nan
    colours = echo_colours(profile, signed=False)
    title = f"Delay, {name[0].lower()}{name[1:]}"
    axes = sheet.panel(1, 0, title, gather.labels[0], wording.axis_label("half the extra path", unit))
    draw_cells(axes, gather.x, depths, profile, colours)
    sheet.colour_bar(1, 0, colours, "magnitude")


def _draw_direct_wave(sheet: Sheet, scan: Measurement | Traces, ratio: NDArray, title: str) -> None:
    for column, name, values, (low, high) in (
        (1, "magnitude", abs(ratio), (0, 1.5)),
        (2, "phase (deg)", np.angle(ratio, deg=True), (-45, 45)),
    ):
        axes = sheet.panel(1, column, title, wording.wavenumber_label(scan.length_unit), name)
        axes.axhline((column == 1) * 1, color="0.7", linewidth=0.8)
        axes.plot(scan.k, values, ".-", color="#1f5fa8", markersize=3, linewidth=0.8)
        axes.set_ylim(np.nanmin([low, *1.1 * values]), np.nanmax([high, *1.1 * values]))
        if np.isnan(values).all():
            axes.text(0.5, 0.3, "no direct wave", transform=axes.transAxes, ha="center", color="0.3")
