"""A Matplotlib figure laid out as a table of panels, in the style of all our pictures."""

import textwrap
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.axis import Axis, YAxis
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from femconvex.io.atomic import atomic_write

type Place = tuple[int, int]
"""A row and a column."""

_DPI, _STEPS = 120, (1, 2, 2.5, 5, 10)
_STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.titlesize": 10.5,
    "axes.titley": 1.0,
    "axes.linewidth": 0.6,
    "axes.formatter.limits": (-3, 5),
    "hatch.linewidth": 0.5,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "legend.fontsize": 9,
    "legend.borderaxespad": 0.2,
    "pdf.fonttype": 42,
    # Units and names come from the user's files, and may hold a dollar sign.
    "text.parse_math": False,
}
# Light compression halves the time to write a PNG. Vector formats hold their images at print resolution.
_SAVING: dict[str, dict[str, Any]] = {
    ".png": {"pil_kwargs": {"compress_level": 3}},
    ".pdf": {"dpi": 300},
    ".svg": {"dpi": 300},
}
# In inches. A fixed layout draws in half the time of Matplotlib's automatic ones.
_LEFT, _ABOVE, _BELOW, _BAR, _LINE = 0.85, 0.4, 0.55, 1.1, 0.19
_MARGIN, _KEY, _DIGIT = 0.11, 0.35, 0.08
# Characters to the inch, in the warning and in the footnote.
_BOLD, _SMALL = 11, 14


def round_ticks(most: int) -> MaxNLocator:
    return MaxNLocator(most, steps=_STEPS)


class _RoomyTicks(MaxNLocator):
    """Only as many as fit along the axis as it is drawn, which a map to scale can make very short."""

    def __call__(self) -> Sequence[float]:
        axis = cast(Axis, self.axis)
        low, high = sorted(axis.get_view_interval())
        upright, slack = isinstance(axis, YAxis), 1e-9 * (high - low)
        inches = axis.axes.bbox.size[int(upright)] / axis.axes.figure.dpi
        for most in range(5, 0, -1):
            self.set_params(nbins=most)
            ticks = [tick for tick in self.tick_values(low, high) if low - slack <= tick <= high + slack]
            digits = max((len(f"{round(tick, 12):g}") for tick in ticks), default=0)
            room = _LINE if upright else _DIGIT * (digits + 1)
            if len(ticks) < 2 or inches * (ticks[1] - ticks[0]) / (high - low) >= room:
                return ticks
        return ticks[:1]


class Sheet:
    """Rows and columns of panels of one size, with room for colour bars after the columns ``bars``.

    ``warning`` stands above them. Below are a legend of the handles in ``key``, and the ``footnote``.
    """

    def __init__(
        self,
        rows: int,
        columns: int,
        size: tuple[float, float],
        *,
        bars: Collection[int] = (),
        warning: str = "",
        footnote: str = "",
        key: Sequence[Any] = (),
    ) -> None:
        # Each panel is the middle one of three cells each way. The others are its margins.
        widths = [*(cell for n in range(columns) for cell in (_LEFT, size[0], _BAR * (n in bars))), 0.2]
        warning, top = _wrapped(warning, _BOLD * sum(widths))
        footnote, foot = _wrapped(footnote, _SMALL * sum(widths))
        heights = [top, *[_ABOVE, size[1], _BELOW] * rows, _KEY * bool(key) + foot]
        height = sum(heights)
        self.figure = Figure(figsize=(sum(widths), height), dpi=_DPI)
        self.figure.subplots_adjust(0, 0, 1, 1, 0, 0)
        self._cells = self.figure.add_gridspec(
            len(heights), len(widths), width_ratios=widths, height_ratios=heights
        )
        self.figure.text(
            0.5, 1 - 0.1 / height, warning, ha="center", va="top", color="#a4260c", weight="bold"
        )
        self.figure.text(0.5, 0.1 / height, footnote, ha="center", va="bottom", color="0.3", size=9)
        if key:
            self.figure.legend(
                handles=key,
                ncols=len(key),
                loc="lower center",
                bbox_to_anchor=(0.5, foot / height),
                frameon=False,
            )

    def panel(
        self, place: Place, title: str, xlabel: str = "", ylabel: str = "", *, span: Place = (1, 1)
    ) -> Axes:
        """``span`` is how many rows and columns it takes."""
        top, left = 3 * place[0] + 2, 3 * place[1] + 1
        cells = self._cells[top : top + 3 * span[0] - 2, left : left + 3 * span[1] - 2]
        axes = self.figure.add_subplot(cells, title=title, xlabel=xlabel, ylabel=ylabel)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(_RoomyTicks(steps=_STEPS, min_n_ticks=1))
        return axes

    def colour_bar(self, panel: Axes, colours: ScalarMappable, label: str, **options: Any) -> None:
        """To the right of that panel. The options are Matplotlib's."""
        box, inch = panel.get_position(original=True), 1 / self.figure.get_figwidth()
        axes = self.figure.add_axes(
            (box.x1 + 0.25 * inch, box.y0 + 0.04 * box.height, 0.15 * inch, 0.92 * box.height)
        )
        options.setdefault("ticks", round_ticks(6))
        self.figure.colorbar(colours, cax=axes, label=label, **options)


def _wrapped(text: str, width: float) -> tuple[str, float]:
    """The text in lines of at most that many characters, and the height that they take."""
    lines = [line for part in text.splitlines() for line in textwrap.wrap(part, int(width))]
    return "\n".join(lines), _MARGIN * bool(lines) + _LINE * len(lines)


@contextmanager
def drawing(path: Path, *layout: Any, **options: Any) -> Iterator[Sheet]:
    """A ``Sheet`` with that layout, which is saved to ``path`` at the end."""
    with matplotlib.style.context(["default", _STYLE]):
        sheet = Sheet(*layout, **options)
        yield sheet
        with atomic_write(path) as draft:
            sheet.figure.savefig(draft, **_SAVING.get(path.suffix.lower(), {}))
