"""A Matplotlib figure laid out as a table of panels, in the style of all our pictures."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from femconvex.io.atomic import atomic_write

_DPI = 120
_STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.titlesize": 10.5,
    "axes.titley": 1.0,
    "axes.linewidth": 0.6,
    "axes.formatter.limits": (-3, 5),
    "hatch.linewidth": 0.5,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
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
_MARGIN, _KEY = 0.11, 0.35
# Characters to the inch, in the warning and in the footnote.
_BOLD, _SMALL = 11, 14


def round_ticks(most: int) -> MaxNLocator:
    return MaxNLocator(most, steps=[1, 2, 2.5, 5, 10])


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
        bars: tuple[int, ...] = (),
        warning: str = "",
        footnote: str = "",
        key: Sequence[Any] = (),
    ) -> None:
        self._size, self._bars = size, bars
        self._width = self._left_of(columns) - _LEFT + 0.2
        warning, self._top = self._wrapped(warning, _BOLD)
        footnote, foot = self._wrapped(footnote, _SMALL)
        self._height = self._top + rows * (_ABOVE + size[1] + _BELOW) + _KEY * bool(key) + foot
        self.figure = Figure(figsize=(self._width, self._height), dpi=_DPI)
        self.figure.text(
            0.5, 1 - 0.1 / self._height, warning, ha="center", va="top", color="#a4260c", weight="bold"
        )
        self.figure.text(0.5, 0.1 / self._height, footnote, ha="center", va="bottom", color="0.3", size=9)
        if key:
            place: dict[str, Any] = {
                "loc": "lower center",
                "bbox_to_anchor": (0.5, foot / self._height),
                "borderaxespad": 0.2,
            }
            self.figure.legend(handles=key, ncols=len(key), frameon=False, fontsize=9, **place)

    def _wrapped(self, text: str, density: int) -> tuple[str, float]:
        """The text in lines that fit, and the height that they take."""
        lines = [
            line for part in text.splitlines() for line in textwrap.wrap(part, int(density * self._width))
        ]
        return "\n".join(lines), _MARGIN * bool(lines) + _LINE * len(lines)

    def _left_of(self, column: int) -> float:
        return _LEFT + column * (_LEFT + self._size[0]) + _BAR * sum(bar < column for bar in self._bars)

    def _axes(self, row: int, left: float, width: float, rows: int, inset: float = 0.0) -> Axes:
        pitch = _ABOVE + self._size[1] + _BELOW
        height = self._size[1] + (rows - 1) * pitch
        bottom = self._height - self._top - (row + rows) * pitch + _BELOW + inset * height
        height *= 1 - 2 * inset
        return self.figure.add_axes(
            (left / self._width, bottom / self._height, width / self._width, height / self._height)
        )

    def panel(
        self,
        row: int,
        column: int,
        title: str,
        xlabel: str = "",
        ylabel: str = "",
        *,
        span: tuple[int, int] = (1, 1),
    ) -> Axes:
        """``span`` is how many rows and columns it takes."""
        left = self._left_of(column)
        axes = self._axes(row, left, self._left_of(column + span[1] - 1) + self._size[0] - left, span[0])
        axes.set(title=title, xlabel=xlabel, ylabel=ylabel)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(round_ticks(5))
        return axes

    def colour_bar(
        self, row: int, column: int, colours: ScalarMappable, label: str, rows: int = 1, **options: Any
    ) -> None:
        """Beside that panel. The options are Matplotlib's."""
        axes = self._axes(row, self._left_of(column) + self._size[0] + 0.25, 0.15, rows, inset=0.04)
        options.setdefault("ticks", round_ticks(6))
        self.figure.colorbar(colours, cax=axes, label=label, **options)


@contextmanager
def drawing(path: Path, *layout: Any, **options: Any) -> Iterator[Sheet]:
    """A ``Sheet`` with that layout, which is saved to ``path`` at the end."""
    with matplotlib.style.context(["default", _STYLE]):
        sheet = Sheet(*layout, **options)
        yield sheet
        with atomic_write(path) as draft:
            sheet.figure.savefig(draft, **_SAVING.get(path.suffix.lower(), {}))
