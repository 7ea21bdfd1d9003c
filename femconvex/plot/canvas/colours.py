"""The colour scales. The background is pale, c above 1 warm, c below 1 blue, and metal grey."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, ListedColormap, Normalize, to_rgb
from numpy.typing import NDArray

from femconvex.plot.canvas.sheet import round_ticks

BACKGROUND, METAL, LOSS = "#fbfaf7", "#737b85", "#1b7a43"
BLUE, ORANGE = "#1f5fa8", "#d9730d"
_WARM, _COLD, _APART, _LOSSY, _UNSURE = (
    LinearSegmentedColormap.from_list("", [BACKGROUND, *colours])
    for colours in (
        ("#fddc7a", "#fdb04e", "#f5793a", "#de3f2b", "#a50f2d"),
        ("#c3dff0", "#7ab8de", "#3c8bc5", "#2166ac"),
        ("#d0c9e6", "#ab9fd0", "#8268b5", "#5b2d94"),
        ("#c9e9c0", "#7cc67c", "#35a05a", "#12703a"),
        ("#dfe0ea", "#b9bcd2", "#9297b8", "#6b729e"),
    )
)
_OVERLAYS = {
    "loss": ("loss, the imaginary part of c", _LOSSY),
    "uncertainty": ("95 % half-width of c", _UNSURE),
}
# An empty image still needs a scale, and rounding error must not fill it.
LEAST_CONTRAST = 0.01
# On white, a surface any paler than this share of the scale would be lost.
_PALEST_SURFACE = 0.2


@dataclass(frozen=True)
class Scale:
    """Linear in c, so that a blurred object has half its colour at its surface.

    ``apart`` gives other colours, for values that are not to be trusted.
    """

    low: float
    high: float
    apart: bool = False

    @classmethod
    def around(cls, *images: NDArray, apart: bool = False) -> "Scale":
        """The narrowest that holds 1 and all the finite values, down to 0."""
        low = min(np.min(c, initial=1, where=np.isfinite(c)) for c in images)
        high = max(np.max(c, initial=1, where=np.isfinite(c)) for c in images)
        least = 1 if low < 1 - LEAST_CONTRAST else 1 + LEAST_CONTRAST
        return cls(max(float(low), 0), max(float(high), least), apart)

    @property
    def label(self) -> str:
        return "stage one's c (own scale)" if self.apart else "c, relative to the background"

    def strength(self, c: NDArray) -> NDArray:
        """From 0 for the background to 1. A void can only reach 0, so it is measured against no more."""
        reach = max(self.high - 1, 1 - self.low)
        return np.minimum(abs(c - 1) / np.where(c < 1, min(reach, 1), reach), 1.0)

    def paint(self, c: NDArray, least: float = 0.0) -> NDArray:
        """RGBA, with at least that strength."""
        strength = np.maximum(self.strength(c), least)
        colours = np.where((c < 1)[..., None], _COLD(strength), (_APART if self.apart else _WARM)(strength))
        colours[np.isinf(c), :3] = to_rgb(METAL)
        return colours

    @cached_property
    def colours(self) -> ScalarMappable:
        table = self.paint(np.linspace(self.low, self.high, 1024))
        # Only the last red is darkened: a pale colour would turn grey, like metal.
        shade = 0.65 if self.high - 1 >= 1 - self.low else 1.0
        palette = ListedColormap(table).with_extremes(over=table[-1] * [shade, shade, shade, 1])
        return ScalarMappable(Normalize(self.low, self.high), palette)

    def of_surface(self, c: float) -> Any:
        return self.paint(np.array([c]), _PALEST_SURFACE)[0, :3]

    def ticks(self) -> list[float]:
        """Round values, and always the background's."""
        span = self.high - self.low
        evenly = (round(tick, 9) for tick in round_ticks(7).tick_values(self.low, self.high))
        return sorted([1.0, *(t for t in evenly if self.low <= t <= self.high and abs(t - 1) > 0.07 * span)])

    def bar(self, images: Sequence[NDArray]) -> dict[str, Any]:
        """Options of ``Sheet.colour_bar``. An end of the bar gets an arrow if these images pass it."""
        under = min(c.min() for c in images) < self.low - LEAST_CONTRAST
        over = Scale.around(*images).high > self.high + LEAST_CONTRAST
        ends = ("neither", "min", "max", "both")[under + 2 * over]
        return {
            "colours": self.colours,
            "label": self.label,
            "extend": ends,
            "ticks": self.ticks(),
            "format": "%g",
        }


class Overlay(NamedTuple):
    """An image that is drawn in place of c, from 0 to ``top``. Its ``name`` is "loss" or "uncertainty"."""

    name: str
    values: NDArray
    top: float

    @property
    def colours(self) -> ScalarMappable:
        return ScalarMappable(Normalize(0, self.top), _OVERLAYS[self.name][1])

    def bar(self) -> dict[str, Any]:
        """Options of ``Sheet.colour_bar``."""
        ends = "max" if self.values.max() > self.top else "neither"
        return {"colours": self.colours, "label": _OVERLAYS[self.name][0], "extend": ends, "format": "%g"}
