"""The chart of each minimisation's objective, by iteration."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from femconvex.plot.canvas.colours import BLUE
from femconvex.plot.canvas.sheet import drawing

# A rise of the objective by this factor starts a new pass. No step of a minimiser raises it.
_JUMP, _MOST_PASSES = 1.02, 40


def draw_convergence(history: Mapping[str, Sequence[float]], path: Path) -> None:
    """The objective of each minimisation. Each has its own panel, since they measure different things."""
    columns = min(len(history), 3)
    starts = {name: _later_passes(np.array(values, float)) for name, values in history.items()}
    footnote = "At a dotted line a new pass starts." if any(map(len, starts.values())) else ""
    with drawing(path, math.ceil(len(history) / columns), columns, (4.0, 2.4), footnote=footnote) as sheet:
        for number, (name, values) in enumerate(history.items()):
            axes = sheet.panel(divmod(number, columns), name[:1].upper() + name[1:], "iteration", "objective")
            for steps in np.split(np.arange(len(values)), starts[name]):
                style = "o-" if len(values) <= 40 or len(steps) == 1 else "-"
                axes.plot(steps, np.take(values, steps), style, color=BLUE, markersize=3.5, linewidth=1.3)
            for start in starts[name]:
                axes.axvline(start - 0.5, color="0.45", linestyle=":", linewidth=0.9)
            axes.locator_params("x", integer=True, steps=[1, 2, 5, 10])
            positive = [value for value in values if 0 < value < math.inf]
            if positive and max(positive) > 15 * min(positive):
                axes.set_yscale("log")
                axes.yaxis.set_major_formatter("{x:g}")
                axes.yaxis.set_minor_formatter("")
            axes.grid(color="0.9", linewidth=0.6)


def _later_passes(values: NDArray) -> NDArray:
    starts = np.flatnonzero(values[1:] > _JUMP * values[:-1]) + 1
    return starts if len(starts) <= _MOST_PASSES else starts[:0]
