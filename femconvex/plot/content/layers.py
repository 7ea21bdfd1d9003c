"""The images that the pictures of a result compare."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.material import Material
from femconvex.errors import InputError
from femconvex.imaging.result import Result
from femconvex.plot import units, wording
from femconvex.plot.canvas.colours import LEAST_CONTRAST, Overlay, Scale
from femconvex.plot.content.bodies import Body, Hint, find_bodies, hints_in
from femconvex.plot.content.voxels import image_axes, in_voxels, nearest_voxel, voxel_size
from femconvex.waves.scene import Scene, is_conductor, sample_contrast, sample_density
from femconvex.waves.shapes import Voxels

type Truth = Scene | NDArray | None
"""A scene, or c on the result's grid."""

TRUTH, RESULT, STAGE_ONE = "Truth", "Result", "Stage one"
# How far stage one's overshoot may widen the scale that it shares, as a share of that scale.
_MOST_WIDENING = 0.2
# With nothing found, stage one's noise is drawn against at least this contrast.
_EMPTY_SCALE = 0.2
_LABELLED_PEAKS = 4


@dataclass(frozen=True, eq=False)
class Layer:
    """One image of c on the result's grid.

    Attributes:
        loss: None for stage one's image, whose loss is not kept.
        hints: Its objects if they are known, or else the least |c - 1| at the peak of one worth drawing.
        apart: It has a scale and colours of its own, since its values are not to be trusted.
        continuous: It shows a medium that varies from point to point, so its objects are only regions.
        medium: The background, if labels and scales are to be in its units.
        density: As in a ``Result``.
    """

    title: str
    c: NDArray
    loss: NDArray | None
    hints: Sequence[Hint] | float
    apart: bool = False
    continuous: bool = False
    medium: Material | None = None
    density: NDArray | None = None

    @cached_property
    def bodies(self) -> list[Body]:
        hints = (
            self.hints if isinstance(self.hints, Sequence) else hints_in(self.c, self.hints, self.continuous)
        )
        return find_bodies(self.c, np.zeros(self.c.shape) if self.loss is None else self.loss, hints)

    def label(self, body: Body) -> str:
        """Empty if the body is to have none."""
        density = None
        if self.density is not None and body.own.any():
            density = float(np.quantile(self.density[body.window][body.own], 0.5, method="lower"))
        if body.number:
            return f"{body.number}: {wording.material(body.value, self.continuous, self.medium, density)}"
        if self.continuous:
            return ""  # its regions need not be those of the table
        if self.title == STAGE_ONE:
            # Only a value, since a pit may be a void or metal.
            return self._value(body.value.real) if body in self.bodies[:_LABELLED_PEAKS] else ""
        return wording.material(body.value, medium=self.medium, density=density)

    def _value(self, c: float) -> str:
        return f"c = {c:.2f}" if self.medium is None or self.apart else units.label(self.medium, c, 0, False)

    @property
    def heading(self) -> str:
        """With the largest c, unless that is only the background's."""
        if self.medium or (self.bodies and not any(1 < body.value.real < np.inf for body in self.bodies)):
            return self.title
        return f"{self.title}: largest c = {np.max(self.c, initial=1, where=np.isfinite(self.c)):.2f}"


@dataclass(frozen=True, eq=False)
class Layers:
    """The truth if it is known, the answer, and stage one's image if that is another.

    ``uncertainty`` is the answer's 95 % half-width, if it is a map.
    """

    truth: Layer | None
    answer: Layer
    first: Layer | None = None
    uncertainty: NDArray | None = None

    @property
    def final(self) -> list[Layer]:
        return [layer for layer in (self.truth, self.answer) if layer]

    @property
    def every(self) -> list[Layer]:
        return [layer for layer in (self.truth, self.answer, self.first) if layer]

    def overlays(self, layer: Layer) -> dict[str, Overlay]:
        """What this layer has to show besides c, by name."""
        found = []
        if layer.loss is not None and self._top_of_loss:
            found.append(Overlay("loss", np.where(np.isinf(layer.c), 0, layer.loss), self._top_of_loss))
        if layer.density is not None:
            density = np.where(np.isinf(layer.c), 1, layer.density)
            if (reach := float(abs(density - 1).max())) > LEAST_CONTRAST:
                found.append(Overlay("density", density, 1 + reach, bottom=1 - reach))
        if layer is self.answer and self.uncertainty is not None:
            found.append(Overlay("uncertainty", self.uncertainty, float(self.uncertainty.max()) or 1.0))
        return {overlay.name: overlay for overlay in found}

    @cached_property
    def _top_of_loss(self) -> float:
        """0 if there is too little to draw."""
        lossy = [np.where(np.isinf(layer.c), 0, layer.loss) for layer in self.final if layer.loss is not None]
        largest = float(np.max(lossy, initial=0))
        if self.uncertainty is None:
            return largest if largest >= wording.VISIBLE_LOSS else 0.0
        # Tissue has a faint loss that is real. A map's ripples are as faint, and must not fill the scale.
        visible = min(float(np.median(self.uncertainty)), wording.VISIBLE_LOSS)
        return max(largest, _ripples(self.uncertainty)) if largest > visible else 0.0

    def core(self, layer: Layer, body: Body) -> float | None:
        """In a map, the level halfway from a region's mean to its peak, if it has a clear peak of its own."""
        if not layer.continuous or body.see_through or self.uncertainty is None or np.isinf(body.value):
            return None
        mean, own = body.value.real, layer.c[body.window][body.own]
        peak = own[abs(own - 1).argmax()]
        return (
            (mean + peak) / 2
            if abs(peak - mean) > max(abs(mean - 1) / 5, _ripples(self.uncertainty))
            else None
        )

    def scale(self, layer: Layer) -> Scale:
        return Scale.around(layer.c, apart=True) if layer.apart else self._shared_scale

    @cached_property
    def _shared_scale(self) -> Scale:
        images = [layer.c for layer in self.final]
        scale = Scale.around(*images)
        first = [self.first.c] if self.first and not self.first.apart else []
        wide, span = Scale.around(*images, *first), scale.high - scale.low
        only_ripples = self.answer.continuous and not any(layer.bodies for layer in self.final)
        if only_ripples or (first and span < 2 * LEAST_CONTRAST):
            return Scale(wide.low, max(wide.high, 1 + _EMPTY_SCALE))
        room = span * _MOST_WIDENING
        return Scale(max(wide.low, scale.low - room), min(wide.high, scale.high + room))


def layers_of(result: Result, truth: Truth = None) -> Layers:
    layers, medium = _layers_in_c(result, truth), units.drawn_in(result)
    known, first = (layer and replace(layer, medium=medium) for layer in (layers.truth, layers.first))
    if known and isinstance(truth, Scene) and result.density is not None:
        known = replace(known, density=sample_density(truth.targets, image_axes(result)))
    return Layers(
        known, replace(layers.answer, medium=medium, density=result.density), first, layers.uncertainty
    )


def _layers_in_c(result: Result, truth: Truth) -> Layers:
    hints = [
        Hint(in_voxels(result, t.centre), t.extent / voxel_size(result), complex(t.c, t.loss), number)
        for number, t in enumerate(result.targets, 1)
    ]
    known = None if truth is None else _true_layer(result, truth)
    if result.verdict == "not checked":
        return Layers(known, Layer(STAGE_ONE, result.c, result.loss, hints))
    first, apart, is_map = result.c_convexified, wording.is_logarithmic(result), result.model == "map"
    strongest = float(abs(first - 1).max())
    weakest = min((abs(t.c - 1) for t in result.targets), default=np.inf)
    # Side lobes reach a tenth of the peak, and noise about 7 times its median.
    clutter = max(strongest / 10, 7 * float(np.median(abs(first - 1))))
    # Where stage one is quantitative, it should show the weakest target.
    faintest = strongest / 2 if apart else min(max(weakest / 2, clutter), strongest / 2)
    return Layers(
        known,
        Layer(
            RESULT,
            result.c,
            result.loss,
            _above_ripples(result) if is_map and not hints else hints,
            continuous=is_map,
        ),
        # With no target it holds noise alone, which outlines would turn into objects.
        Layer(STAGE_ONE, first, None, [] if result.verdict == "no target" else faintest, apart, is_map),
        result.c_uncertainty,
    )


def _ripples(uncertainty: NDArray) -> float:
    """What a map's ripples stay below."""
    return 3 * float(np.median(uncertainty))


def _above_ripples(result: Result) -> float:
    """The least |c - 1| that is worth an outline in a map that lists no region."""
    if result.verdict == "no target" or result.c_uncertainty is None:
        return np.inf
    return max(abs(result.c - 1).max() / 2, _ripples(result.c_uncertainty))


def _true_layer(result: Result, truth: Scene | NDArray) -> Layer:
    if not isinstance(truth, Scene):
        if np.shape(truth) != result.c.shape:
            raise InputError(
                f"the truth has shape {np.shape(truth)}: give c on the result's grid, {result.c.shape}"
            )
        return _true_image(result, np.real(truth).astype(float), np.imag(truth).astype(float))
    axes, steps, shapes = image_axes(result), voxel_size(result), truth.targets
    if any(len(shape.centre) != len(axes) for shape in shapes):
        raise InputError(f"the result is {len(axes)}D and the truth is not: give the scene of this scan")
    # Averaged over each voxel, as the result is, so that its surface shows no steps.
    contrast = sample_contrast(shapes, axes, steps[0])
    c = 1 + contrast.real
    if any(map(is_conductor, shapes)):
        c[np.isinf(truth.dielectric(*axes))] = np.inf
    if any(isinstance(shape, Voxels) or shape.edge for shape in shapes):
        return _true_image(result, c, contrast.imag)
    hints = [
        Hint(in_voxels(result, s.centre), np.ptp(s.bounds(), axis=0) / steps, complex(s.c, s.loss))
        for s in shapes
        if complex(s.c, s.loss) != 1
    ]
    return Layer(TRUTH, c, contrast.imag, hints)


def _true_image(result: Result, c: NDArray, loss: NDArray) -> Layer:
    """A truth that lists no objects. Beside a map, its fine texture gets no outlines."""
    if result.model != "map":
        return Layer(TRUTH, c, loss, LEAST_CONTRAST)
    return Layer(TRUTH, c, loss, np.max(abs(c - 1), initial=0, where=np.isfinite(c)) / 10, continuous=True)


def focus(result: Result, layers: Layers) -> tuple[int, ...]:
    """The voxel to cut through first: in the strongest target, or else where anything stands out."""
    if result.targets:
        return nearest_voxel(result, result.targets[0].centre)
    contrast = next((a for layer in layers.every if (a := abs(layer.c - 1)).any()), result.c)
    peaks = np.argwhere(contrast == contrast.max())
    return tuple(peaks[np.linalg.norm(peaks - peaks.mean(axis=0), axis=1).argmin()])
