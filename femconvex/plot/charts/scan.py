"""A first look at a scan: where it scatters, how deep, and whether its direct wave is as stated."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from femconvex.plot import wording
from femconvex.plot.canvas.colours import BLUE
from femconvex.plot.canvas.sheet import Place, Sheet, drawing
from femconvex.plot.charts.gathers import Gather, field_colours, gather_of, phase_colours, view_of
from femconvex.plot.content.setups import Setup
from femconvex.scan.calibration import survey
from femconvex.scan.calibration.direct_wave import beside_shadow
from femconvex.scan.detector import pixels_of
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces, senders

_FOOTNOTE = (
    "The scattered field is {}, after a constant gain is divided out. Missing samples are grey.\n"
    "With the right source and calibration, the {} of u/u₀ stays near a magnitude of 1 and a phase of 0."
)
_DELAYS = 120


def draw_scan(scan: Measurement | Traces, path: Path) -> None:
    """Maps of the scattered field, its profile in delay, and the direct wave against wavenumber."""
    if isinstance(scan, Traces):
        _draw_traces(scan, path)
    else:
        _draw_plane(scan, path)


def _draw_plane(scan: Measurement, path: Path) -> None:
    ratio = scan.u / (survey.constant_gain(scan) * scan.incident()[0])
    ratio = np.where(scan._recorded(), ratio, np.nan).reshape(-1, len(scan.k))
    gather = Gather.of_grid(scan.x, scan.y, scan.length_unit)
    far = max(8 * survey.typical_depth(scan), 4 * survey.depth_resolution(scan))
    footnote = _FOOTNOTE.format("u/u₀ − 1", "mean")
    with drawing(path, 2, 3, (2.5, 2.5), bars=(0, 1, 2), footnote=footnote) as sheet:
        _draw_maps(sheet, gather, ratio - 1, scan, [len(scan.k) // 2, -1])
        _draw_delays(
            sheet, gather, ratio - 1, scan, min(far, 2 * survey.depth_reach(scan)) or np.pi / scan.k[0]
        )
        _draw_direct_wave(sheet, scan, _mean(ratio, 0), "Mean of u/u₀")


def _draw_traces(scan: Traces, path: Path) -> None:
    wave, unit = scan.incident(), scan.length_unit
    ratio = np.where(wave == 0, np.nan, scan.u / np.where(wave == 0, 1, wave))
    # A shadow would bias a mean, and a large one the median too.
    clear = beside_shadow(scan) if len(scan.k) == 1 else slice(None)
    gain = _median(ratio[clear].ravel())
    gain = gain if abs(gain) > 0 else 1.0
    field = scan.u / gain - wave
    setup, gather = Setup.of_traces(scan), gather_of(senders(scan), scan.receivers, unit)
    if len(scan.k) == 1 and len(gather.y) > 1 and wave.any():
        _draw_shadows(scan, setup, gather, ratio[:, 0] / gain, path)
        return
    # Delays count from the direct wave, and repeat after 2π over the step of k.
    direct = np.exp(-1j * np.outer(senders(scan).path(scan.receivers), scan.k))
    period = 2 * np.pi / np.median(np.diff(scan.k)) if len(scan.k) > 1 else 2 * np.pi / scan.k[0]
    longest = min(period, max(2 * np.ptp(setup.bounds(), axis=1).max(), 8 * np.pi / scan.k[0]))
    footnote = _FOOTNOTE.format("u − u₀", "median")
    if longest == period and len(scan.k) > 1:
        footnote += f"\nWith this step of frequency, delays repeat every {wording.length(period / 2, unit)}."
    with drawing(path, 2, 3, (2.5, 2.5), bars=(0, 1, 2), footnote=footnote, key=setup.key()) as sheet:
        setup.draw(sheet, (0, 0))
        if len(gather.y) > 1:
            _draw_maps(sheet, gather, field, scan, [len(scan.k) // 2])
        else:
            band, row = gather.against(scan.k, wording.wavenumber_label(unit)), gather.cells(field, 0)
            _draw_map(sheet, (0, 1), band, "Scattered field", abs(row), "magnitude")
            _draw_map(sheet, (0, 2), band, "Scattered field", row.real, "real part")
        _draw_delays(sheet, gather, field * direct, scan, longest / 2)
        _draw_direct_wave(sheet, scan, np.array([_median(each) for each in ratio.T]) / gain, "Median of u/u₀")


def _draw_shadows(scan: Traces, setup: Setup, gather: Gather, ratio: NDArray, path: Path) -> None:
    """One frequency has no delays to show. Its u/u₀ is drawn for all sources, and below that for one."""
    footnote = (
        "u/u₀ is the field over the incident wave, after a constant gain is divided out. Missing samples are "
        "grey.\nBeside the shadow it stays near a magnitude of 1 and a phase of 0. A delay is positive."
    )
    pixels = pixels_of(senders(scan), scan.receivers) if scan.receivers.shape[1] == 3 else None
    line, name = gather.strongest_row(abs(ratio - 1) ** 2, scan.length_unit)
    parts = {
        "magnitude of u/u₀": (abs(ratio), field_colours(abs(ratio), signed=False)),
        "phase of u/u₀ (rad)": (np.angle(ratio), phase_colours()),
    }
    with drawing(path, 2, 3, (2.5, 2.5), bars=(1, 2), footnote=footnote, key=setup.key()) as sheet:
        setup.draw(sheet, (0, 0), span=(2, 1))
        title = f"At {wording.wavenumber(scan.k[0], scan.length_unit)}"
        for column, (label, (values, colours)) in enumerate(parts.items(), 1):
            sheet.colour_bar(gather.panel(sheet, (0, column), title, values, colours), colours, label)
            if pixels is None:
                axes = sheet.panel((1, column), name, gather.labels[0], label)
                axes.plot(*gather.along(line, values), ".", color=BLUE, markersize=3)
            else:
                view = view_of(pixels, scan.receivers, scan.length_unit)
                sheet.colour_bar(
                    view.panel(sheet, (1, column), "First view", values, colours), colours, label
                )


def _mean(values: NDArray, axis: int) -> NDArray:
    """Of those that are not NaN, and NaN with no warning if there are none."""
    return np.ma.masked_invalid(values).mean(axis).filled(np.nan)


def _median(values: NDArray) -> complex:
    values = values[np.isfinite(values)]
    return complex(np.median(values.real), np.median(values.imag)) if values.size else complex(np.nan, np.nan)


def _draw_map(sheet: Sheet, place: Place, gather: Gather, title: str, values: NDArray, label: str) -> None:
    colours = field_colours(values, signed=label == "real part")
    sheet.colour_bar(gather.panel(sheet, place, title, values, colours), colours, label)


def _draw_maps(
    sheet: Sheet, gather: Gather, field: NDArray, scan: Measurement | Traces, indices: list[int]
) -> None:
    """At the end of the top row: the field's strength, then the field at each of those wavenumbers."""
    first, strength = 2 - len(indices), np.sqrt(_mean(abs(field) ** 2, 1))
    _draw_map(sheet, (0, first), gather, "Scattered field, over the band", strength, "rms")
    for column, index in enumerate(indices, first + 1):
        title = f"At {wording.wavenumber(scan.k[index], scan.length_unit)}"
        _draw_map(sheet, (0, column), gather, title, field[:, index].real, "real part")


def _draw_delays(
    sheet: Sheet, gather: Gather, field: NDArray, scan: Measurement | Traces, deepest: float
) -> None:
    """The strongest row of traces, transformed from wavenumber to delay."""
    line, name = gather.strongest_row(np.nansum(abs(field) ** 2, axis=1), scan.length_unit)
    depths, taper = np.linspace(0, deepest, _DELAYS), np.hanning(len(scan.k) + 2)[1:-1]
    transform = taper[:, None] * np.exp(-2j * np.outer(scan.k, depths)) / taper.sum()
    row = gather.cells(field, line)
    profile = np.where(np.isnan(row).all(axis=1, keepdims=True), np.nan, abs(np.nan_to_num(row) @ transform))
    delays = gather.against(depths, wording.axis_label("half the extra path", scan.length_unit))
    _draw_map(sheet, (1, 0), delays, f"Delay, {name[0].lower()}{name[1:]}", profile, "magnitude")


def _draw_direct_wave(sheet: Sheet, scan: Measurement | Traces, ratio: NDArray, title: str) -> None:
    for column, name, values, (low, high) in (
        (1, "magnitude", abs(ratio), (0, 1.5)),
        (2, "phase (deg)", np.angle(ratio, deg=True), (-45, 45)),
    ):
        axes = sheet.panel((1, column), title, wording.wavenumber_label(scan.length_unit), name)
        axes.axhline((column == 1) * 1, color="0.7", linewidth=0.8)
        axes.plot(scan.k, values, ".-", color=BLUE, markersize=3, linewidth=0.8)
        axes.set_ylim(np.nanmin([low, *1.1 * values]), np.nanmax([high, *1.1 * values]))
        if np.isnan(values).all():
            axes.text(0.5, 0.3, "no direct wave", transform=axes.transAxes, ha="center", color="0.3")
