"""A long line as overlapping windows, and their results as one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from femconvex.imaging.result import Comparison, Result, Target
from femconvex.imaging.verdict import caution
from femconvex.scan.migration import is_line, midpoints, scattered_part
from femconvex.scan.traces import Traces

# In the host's shortest wavelengths: the widest stretch that a window answers for, the traces that it takes
# beside that, and the longest line that is one window.
_CORE, _MARGIN, _LONGEST = 9.0, 3.0, 16.0
# Two windows may each list a target this near to where their stretches meet.
_SHARED = 0.5
_VOXEL_SIZE, _FEWEST_TRACES = 0.04, 8
_IMAGES = "c", "loss", "c_convexified", "c_uncertainty"


@dataclass(frozen=True, eq=False)
class Window:
    """The numbers of its traces, and the stretch of x that it answers for."""

    rows: NDArray
    low: float
    high: float


def windows_of(traces: Traces, wavelength: float, region: tuple[float, ...] | None) -> list[Window]:
    """Empty unless the scan is a long line with short offsets. A ``region`` picks a stretch."""
    if not is_line(traces):
        return []
    middles, offsets = midpoints(traces), abs(traces.receivers[:, 0] - np.asarray(traces.sources)[:, 0])
    margin = _MARGIN * wavelength + offsets.max() / 2
    if np.ptp(middles) <= max(_LONGEST * wavelength, 4 * margin):
        return []
    low, high = middles.min(), middles.max()
    if region is not None:
        low, high = np.clip(region[:2], low, high)
    ends = np.linspace(low, high, max(int(np.ceil((high - low) / wavelength / _CORE)), 1) + 1)
    rows = [
        np.flatnonzero((a - margin <= middles) & (middles <= b + margin))
        for a, b in zip(ends, ends[1:], strict=False)
    ]
    ends[[0, -1]] = -np.inf, np.inf
    return [
        Window(*each) for each in zip(rows, ends, ends[1:], strict=False) if len(each[0]) >= _FEWEST_TRACES
    ]


def loudest(traces: Traces, windows: Sequence[Window]) -> Window:
    """The one with the strongest scattered field, which shows the ground best."""
    energies = np.linalg.norm(scattered_part(traces), axis=1) ** 2
    return max(windows, key=lambda each: energies[each.rows].sum())


def cropped(result: Result, window: Window, wavelength: float) -> Result:
    """With the window's own targets, and its images on the grid that all windows share."""
    step, slack = _VOXEL_SIZE * wavelength, _SHARED * wavelength
    targets = tuple(a for a in result.targets if window.low - slack <= a.centre[0] < window.high + slack)
    reach = max((each.extent[0] for each in targets), default=0.0) + slack
    spans = np.clip(result.x[[0, -1]], window.low - reach, window.high + reach), result.y[[0, -1]]
    x, y = (step * np.arange(np.ceil(a / step), np.floor(b / step) + 1) for a, b in spans)
    index = np.ix_(
        *(np.rint(np.interp(a, b, range(len(b)))).astype(int) for a, b in ((x, result.x), (y, result.y)))
    )
    images = {
        name: getattr(result, name)[index].astype(np.float32)
        for name in _IMAGES
        if getattr(result, name) is not None
    }
    return replace(result, x=x, y=y, targets=targets, alternatives=(), **images)


def joined(traces: Traces, windows: Sequence[Window], results: Sequence[Result], wavelength: float) -> Result:
    """From those that were ``cropped``. The line is explained only if every window is."""
    step, unit = _VOXEL_SIZE * wavelength, traces.length_unit
    kept = _distinct(windows, results, 2 * _SHARED * wavelength)
    middles = midpoints(traces)[np.concatenate([each.rows for each in windows])]
    extents = np.concatenate([middles, *(a.x for a in results)]), np.concatenate([a.y for a in results])
    x, y = (step * np.arange(round(each.min() / step), round(each.max() / step) + 1) for each in extents)
    maps = [
        each.c_uncertainty for each in results if each.c_uncertainty is not None and each.c_uncertainty.size
    ]
    blanks = {"c": 1.0, "loss": 0.0, "c_convexified": 1.0} | (
        {"c_uncertainty": min(map(np.min, maps))} if maps else {}
    )
    images = {name: np.full((len(x), len(y)), blank, float) for name, blank in blanks.items()}
    stretches = [(result, window.low, window.high) for window, result in zip(windows, results, strict=True)]
    stretches += [(b, a.centre[0] - 0.6 * a.extent[0], a.centre[0] + 0.6 * a.extent[0]) for b, a in kept]
    for result, low, high in stretches:
        columns = np.flatnonzero((low <= result.x) & (result.x < high))
        index = np.ix_(
            *(np.rint((a - b[0]) / step).astype(int) for a, b in ((result.x[columns], x), (result.y, y)))
        )
        for name, image in images.items():
            if (own := getattr(result, name)) is not None:
                image[index] = own[columns]

    targets = tuple(sorted((target for _, target in kept), key=lambda each: each.centre[0]))
    verdicts = {each.verdict for each in results}
    failed = [
        f"{max(a.low, middles.min()):.3g} to {min(a.high, middles.max()):.3g} {unit}"
        for a, b in zip(windows, results, strict=True)
        if b.verdict == "unexplained"
    ]
    notes = [
        f"The line was inverted in {len(windows)} overlapping windows. Its targets are in the order of x."
    ]
    notes += [f"It is unexplained at x = {', '.join(failed)}. The targets elsewhere fit their data."] * (
        0 < len(failed) < len(windows)
    )
    worst = max(results, key=lambda each: (each.verdict == "unexplained", each.misfit or 0.0))
    return replace(
        worst,
        x=x,
        y=y,
        **{"c_uncertainty": None} | images,  # type: ignore[arg-type]
        verdict=worst.verdict
        if verdicts & {"unexplained", "not checked"}
        else "explained"
        if targets
        else "no target",
        model=worst.model and ("map" if maps else "bodies"),
        noise_level=float(np.median([each.noise_level for each in results])),
        targets=targets,
        caution=caution(targets),
        notes=(*notes, *worst.notes),
        comparison=_compared(traces, windows, results),
        sources=traces.sources,
        receivers=traces.receivers,
        stage_seconds={
            name: sum(each.stage_seconds[name] for each in results) for name in worst.stage_seconds
        },
    )


def _distinct(
    windows: Sequence[Window], results: Sequence[Result], reach: float
) -> list[tuple[Result, Target]]:
    """Each target with the result that it is taken from: of two, the one in which it lies further inside."""
    found = [
        (min(target.centre[0] - window.low, window.high - target.centre[0]), number, target)
        for number, (window, result) in enumerate(zip(windows, results, strict=True))
        for target in result.targets
    ]
    kept: list[tuple[int, Target]] = []
    for inside, number, target in sorted(found, key=lambda each: -each[0]):
        twins = (
            np.linalg.norm(np.subtract(a.centre, target.centre)) for n, a in kept if abs(n - number) == 1
        )
        if inside > reach or min(twins, default=np.inf) > max(reach, *target.extent) / 2:
            kept.append((number, target))
    return [(results[number], target) for number, target in kept]


def _compared(traces: Traces, windows: Sequence[Window], results: Sequence[Result]) -> Comparison | None:
    parts = [each.comparison for each in results if each.comparison is not None]
    if not parts or not len(k := np.array(sorted(set.intersection(*(set(each.k) for each in parts))))):
        return None
    fields, middles = np.full((2, len(traces.u), len(k)), np.nan, complex), midpoints(traces)
    for window, part in zip(windows, parts, strict=True):
        own = (window.low <= middles[window.rows]) & (middles[window.rows] < window.high)
        fields[:, window.rows[own]] = np.array([part.measured, part.predicted])[:, own][
            ..., np.isin(part.k, k)
        ]
    return Comparison(x=None, y=None, k=k, measured=fields[0], predicted=fields[1])
