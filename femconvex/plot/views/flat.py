"""A flat picture of a layer: the image itself in 2D, and in 3D a cut or the view along z."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from numpy.typing import NDArray
from scipy import ndimage

from femconvex.imaging.result import Result
from femconvex.plot import wording
from femconvex.plot.canvas.colours import METAL, Overlay, Scale
from femconvex.plot.canvas.labels import as_shown, label_regions
from femconvex.plot.canvas.sheet import Place, Sheet
from femconvex.plot.content.bodies import Body, metal_depth
from femconvex.plot.content.ground import INTERFACE, interfaces
from femconvex.plot.content.layers import Layer, Layers
from femconvex.plot.content.voxels import image_axes, image_box


@dataclass(frozen=True)
class Flat:
    """A way to flatten a result's images: cut at ``index`` across the axis ``normal``, or look along it."""

    result: Result
    normal: int = 2
    index: int | None = None

    @property
    def _kept(self) -> list[int]:
        return [axis for axis in range(3) if axis != self.normal]

    def _largest(self, image: NDArray) -> NDArray:
        if image.ndim == 2:
            return image
        return image.max(axis=self.normal) if self.index is None else image.take(self.index, self.normal)

    def c_of(self, layer: Layer) -> NDArray:
        """The largest c on a line of sight, but the least over a void that stands out more."""
        high, low = self._largest(layer.c), -self._largest(-layer.c)
        voids = [self._depth(body) > 0 for body in layer.bodies if body.value.real < 1]
        if not voids:
            return high
        # A void's 0.5 counts as much as 2.
        over_void = ndimage.binary_dilation(np.any(voids, axis=0), iterations=3) & (
            high < 1 / np.maximum(low, 0.1)
        )
        return np.where(over_void, low, high)

    def c_panel(
        self, sheet: Sheet, place: Place, title: str, layer: Layer, scale: Scale, **options: Any
    ) -> Axes:
        """The options are those of ``Sheet.panel``."""
        c = self.c_of(layer)
        metal = np.isinf(c)
        # Under metal the colours around it go on, so that its edge shows no steps.
        nearest = ndimage.distance_transform_edt(metal, return_distances=False, return_indices=True)
        axes = sheet.panel(place, title, *self.axis_labels, **options)
        self.draw(axes, np.where(metal, 1, c)[tuple(nearest)], scale.colours)
        if metal.any():
            depth = metal_depth(metal).T
            fill = axes.contourf(*self._coordinates, depth, [0, 2], colors=METAL, hatches=["////"])
            fill.set(edgecolor="0.85", linewidth=0)
        return axes

    def overlay_panel(self, sheet: Sheet, place: Place, title: str, layer: Layer, overlay: Overlay) -> Axes:
        """With the layer's objects outlined, to find one's way by."""
        axes = sheet.panel(place, title, *self.axis_labels)
        self.draw(axes, self._largest(overlay.values), overlay.colours)
        self.outline(axes, layer.bodies)
        return axes

    @property
    def axis_labels(self) -> list[str]:
        return [wording.axis_label("xyz"[axis], self.result.length_unit) for axis in self._kept]

    @property
    def _coordinates(self) -> list[NDArray]:
        return [image_axes(self.result)[axis] for axis in self._kept]

    def draw(self, axes: Axes, values: NDArray, colours: ScalarMappable) -> None:
        left, right, bottom, top = image_box(self.result)[self._kept].ravel()
        look: dict[str, Any] = {"interpolation": "bilinear", "interpolation_stage": "data", "origin": "lower"}
        axes.imshow(values.T, colours.cmap, extent=(left, right, bottom, top), **look).set_norm(colours.norm)
        axes.set_autoscale_on(False)
        for height in interfaces(self.result) if self._kept[1] == self.result.c.ndim - 1 else ():
            axes.axhline(height, **INTERFACE)

    def _depth(self, body: Body) -> NDArray:
        return self._largest(body.on_grid(self.result.c.shape))

    def outline(self, axes: Axes, bodies: Sequence[Body], **options: Any) -> None:
        """Without it, an object too weak for the scale would be lost."""
        look: dict[str, Any] = {"colors": "0.2", "linewidths": 0.6, **options}
        for body in bodies:
            if (depth := self._depth(body)).max() > 0:
                # Matplotlib keeps copies of the grid, which on a long line would be whole ones for each body.
                (box,) = ndimage.find_objects((depth > 0).astype(np.uint8))
                near = tuple(slice(max(each.start - 2, 0), each.stop + 2) for each in box)
                x, y = (a[b] for a, b in zip(self._coordinates, near, strict=True))
                axes.contour(x, y, depth[near].T.copy(), [0], **look)

    def label(
        self,
        axes: Axes,
        layer: Layer,
        size: float = 8.5,
        intervals: bool = False,
        only: int | None = None,
        within: tuple[float, ...] = (-np.inf, np.inf),
    ) -> None:
        """With ``only``, just the target of that number. Targets whose x is not ``within`` get none."""
        regions = []
        for body in layer.bodies:
            if body.number and not within[0] <= self.result.targets[body.number - 1].centre[0] <= within[1]:
                continue
            text = layer.label(body) if only in (None, body.number) else ""
            if (
                intervals
                and body.number
                and (ends := wording.interval(self.result.targets[body.number - 1], layer.medium))
            ):
                text += f"\n({ends})"
            regions.append((text, as_shown(self._depth(body) > 0, image_box(self.result)[self._kept], axes)))
        label_regions(axes, regions, size)
        if only is None and not layer.bodies:
            words = "no distinct region" if layer.continuous else "nothing found"
            axes.text(0.5, 0.5, words, transform=axes.transAxes, ha="center", color="0.3")


def key_to_colours(layers: Layers) -> str:
    """What the colour bar does not say."""
    metal = any(np.isinf(layer.c).any() for layer in layers.final)
    least = min((body.value.real for layer in layers.final for body in layer.bodies), default=1)
    first = ", which stage one's image does not mark" if layers.first else ""
    medium, sound = layers.answer.medium, layers.answer.density is not None
    solid = "a body that the wave cannot enter" if sound else "a conductor"
    blue = "c below the background's" if medium is None else "where the wave is faster than in the background"
    void = ": a void" * bool(wording.is_void(least, layers.answer.continuous, medium) and not sound)
    return f" Grey is {solid}{first}." * metal + f" Blue is {blue}{void}." * bool(least < 1)
