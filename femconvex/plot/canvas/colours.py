"""The colour scales. The background is pale, c above 1 warm, c below 1 blue, and metal grey."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, ListedColormap, Normalize, to_rgb
from matplotlib.ticker import FixedFormatter
from numpy.typing import NDArray

from femconvex.backgrounds.material import Material
from femconvex.plot import units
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
_DENSE = LinearSegmentedColormap.from_list("", ["#01665e", "#80cdc1", BACKGROUND, "#d8b365", "#8c510a"])
_OVERLAYS = {
    "loss": ("loss, the imaginary part of c", _LOSSY),
    "uncertainty": ("95 % half-width of c", _UNSURE),
    "density": ("relative density", _DENSE),
}
# An empty image still needs a scale, and rounding error must not fill it.
LEAST_CONTRAST = 0.01
# On white, a surface any paler than this share of the scale would be lost.
_PALEST_SURFACE = 0.2
# The speed of sound has no bound as c falls to 0.
_LEAST_MARKED = 0.1


def marks_in(medium: Material, low: float, high: float, most: int = 7) -> tuple[list[float], list[str]]:
    """Between those values of c: the c of each round value in the medium's units, and that value as text."""
    ends = sorted(medium.value(max(c, _LEAST_MARKED)) for c in (low, high))
    values = [a for a in round_ticks(most).tick_values(*ends) if ends[0] - 1e-6 <= a <= ends[1] + 1e-6]
    return [medium.c_at(value) for value in values], [f"{value:.6g}" for value in values]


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

    def _marks(self, medium: Material | None) -> dict[str, Any]:
        """The bar's label and ticks: in c, or at round values in the medium's units."""
        if medium is None or self.apart:
            return {"label": self.label, "ticks": self.ticks(), "format": "%g"}
        ticks, texts = marks_in(medium, self.low, self.high)
        return {"label": units.headings(medium)[0], "ticks": ticks, "format": FixedFormatter(texts)}

    def bar(self, images: Sequence[NDArray], medium: Material | None = None) -> dict[str, Any]:
        """Options of ``Sheet.colour_bar``. An end of the bar gets an arrow if these images pass it."""
        under = min(c.min() for c in images) < self.low - LEAST_CONTRAST
        over = Scale.around(*images).high > self.high + LEAST_CONTRAST
        ends = ("neither", "min", "max", "both")[under + 2 * over]
        return {"colours": self.colours, "extend": ends, **self._marks(medium)}


class Overlay(NamedTuple):
    """An image that is drawn in place of c, from ``bottom`` to ``top``: the loss, uncertainty or density."""

    name: str
    values: NDArray
    top: float
    label: str = ""
    bottom: float = 0.0

    def converted(self, c: NDArray, medium: Material | None) -> "Overlay":
        """In the medium's units, where it has that ``c``. Its top is converted as in the background."""
        if medium is None or self.name == "density" or (self.name == "loss" and medium.frequency is None):
            return self
        c, (value, damping) = np.where(np.isinf(c), 1, np.maximum(c, _LEAST_MARKED)), units.headings(medium)
        if self.name == "loss":
            return Overlay(self.name, medium.damping(c, self.values), medium.damping(1, self.top), damping)
        widths = self.values * abs(medium.value(c + 1e-4) - medium.value(c)) / 1e-4
        label = f"95 % half-width{' (m/s)' if medium.wave == 'sound' else f' of the {value}'}"
        return Overlay(self.name, widths, float(widths.max()) or 1.0, label)

    @property
    def colours(self) -> ScalarMappable:
        return ScalarMappable(Normalize(self.bottom, self.top), _OVERLAYS[self.name][1])

    def bar(self) -> dict[str, Any]:
        """Options of ``Sheet.colour_bar``."""
        ends = "max" if self.values.max() > self.top else "neither"
        return {
            "colours": self.colours,
            "label": self.label or _OVERLAYS[self.name][0],
            "extend": ends,
            "format": "%g",
        }
