"""The images that the pictures of a result compare."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.imaging.result import Result
from femconvex.plot import wording
from femconvex.plot.canvas.colours import LEAST_CONTRAST, Scale
from femconvex.plot.content.bodies import Body, Hint, find_bodies, hints_in
from femconvex.plot.content.voxels import image_axes, in_voxels, nearest_voxel, voxel_size
from femconvex.waves.scene import Scene, is_conductor, sample_contrast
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
    """One map of c on the result's grid.

    Attributes:
        loss: None for stage one's image, whose loss is not kept.
        hints: Its objects if they are known, or else the least |c - 1| at the peak of one worth drawing.
        apart: It has a scale and colours of its own, since its values are not to be trusted.
    """

    title: str
    c: NDArray
    loss: NDArray | None
    hints: Sequence[Hint] | float
    apart: bool = False

    @cached_property
    def bodies(self) -> list[Body]:
        hints = self.hints if isinstance(self.hints, Sequence) else hints_in(self.c, self.hints)
        return find_bodies(self.c, np.zeros(self.c.shape) if self.loss is None else self.loss, hints)

    @property
    def labels(self) -> list[str]:
        """For each body. Stage one's peaks have only a value, since a pit may be a void or metal."""
        if self.title == STAGE_ONE and not isinstance(self.hints, Sequence):
            return [
                f"c = {body.value.real:.2f}" * (n < _LABELLED_PEAKS) for n, body in enumerate(self.bodies)
            ]
        return [
            (f"{body.number}: " if body.number else "") + wording.material(body.value) for body in self.bodies
        ]

    @property
    def heading(self) -> str:
        """With the largest c, unless that is only the background's."""
        if self.bodies and not any(1 < body.value.real < np.inf for body in self.bodies):
            return self.title
        return f"{self.title}: largest c = {np.max(self.c, initial=1, where=np.isfinite(self.c)):.2f}"

    @property
    def largest_loss(self) -> float:
        """0 if there is too little to draw."""
        largest = 0.0 if self.loss is None else np.max(self.loss, initial=0, where=np.isfinite(self.c))
        return float(largest) * bool(largest >= wording.VISIBLE_LOSS)


@dataclass(frozen=True, eq=False)
class Layers:
    """The truth if it is known, the answer, and stage one's image if that is another."""

    truth: Layer | None
    answer: Layer
    first: Layer | None

    @property
    def final(self) -> list[Layer]:
        return [layer for layer in (self.truth, self.answer) if layer]

    @property
    def every(self) -> list[Layer]:
        return [layer for layer in (self.truth, self.answer, self.first) if layer]

    @property
    def largest_loss(self) -> float:
        return max(layer.largest_loss for layer in self.final)

    def scale(self, layer: Layer) -> Scale:
        return Scale.around(layer.c, apart=True) if layer.apart else self._shared_scale

    @cached_property
    def _shared_scale(self) -> Scale:
        images = [layer.c for layer in self.final]
        scale = Scale.around(*images)
        if self.first is None or self.first.apart:
            return scale
        wide, span = Scale.around(*images, self.first.c), scale.high - scale.low
        if span < 2 * LEAST_CONTRAST:
            return Scale(wide.low, max(wide.high, 1 + _EMPTY_SCALE))
        room = span * _MOST_WIDENING
        return Scale(max(wide.low, scale.low - room), min(wide.high, scale.high + room))


def layers_of(result: Result, truth: Truth = None) -> Layers:
    hints = [
        Hint(in_voxels(result, t.centre), t.extent / voxel_size(result), complex(t.c, t.loss), number)
        for number, t in enumerate(result.targets, 1)
    ]
    known = None if truth is None else _true_layer(result, truth)
    if result.verdict == "not checked":
        return Layers(known, Layer(STAGE_ONE, result.c, result.loss, hints), None)
    first, apart = result.c_convexified, wording.is_logarithmic(result)
    strongest = float(abs(first - 1).max())
    weakest = min((abs(t.c - 1) for t in result.targets), default=np.inf)
    # Side lobes reach a tenth of the peak, and noise about 7 times its median.
    clutter = max(strongest / 10, 7 * float(np.median(abs(first - 1))))
    # Where stage one is quantitative, it should show the weakest target.
    faintest = strongest / 2 if apart else min(max(weakest / 2, clutter), strongest / 2)
    return Layers(
        known,
        Layer(RESULT, result.c, result.loss, hints),
        # With no target it holds noise alone, which outlines would turn into objects.
        Layer(STAGE_ONE, first, None, [] if result.verdict == "no target" else faintest, apart),
    )


def _true_layer(result: Result, truth: Scene | NDArray) -> Layer:
    if not isinstance(truth, Scene):
        if np.shape(truth) != result.c.shape:
            raise InputError(
                f"the truth has shape {np.shape(truth)}: give c on the result's grid, {result.c.shape}"
            )
        return Layer(TRUTH, np.real(truth).astype(float), np.imag(truth).astype(float), LEAST_CONTRAST)
    axes, steps, shapes = image_axes(result), voxel_size(result), truth.targets
    if any(len(shape.centre) != len(axes) for shape in shapes):
        raise InputError(f"the result is {len(axes)}D and the truth is not: give the scene of this scan")
    # Averaged over each voxel, as the result is, so that its surface shows no steps.
    contrast = sample_contrast(shapes, axes, steps[0])
    c = 1 + contrast.real
    if any(map(is_conductor, shapes)):
        c[np.isinf(truth.dielectric(*axes))] = np.inf
    if any(isinstance(shape, Voxels) for shape in shapes):
        return Layer(TRUTH, c, contrast.imag, LEAST_CONTRAST)
    hints = [
        Hint(in_voxels(result, s.centre), np.ptp(s.bounds(), axis=0) / steps, complex(s.c, s.loss))
        for s in shapes
        if complex(s.c, s.loss) != 1
    ]
    return Layer(TRUTH, c, contrast.imag, hints)


def focus(result: Result, layers: Layers) -> tuple[int, ...]:
    """The voxel to cut through first: in the strongest target, or else where anything stands out."""
    if result.targets:
        return nearest_voxel(result, result.targets[0].centre)
    contrast = next((a for layer in layers.every if (a := abs(layer.c - 1)).any()), result.c)
    peaks = np.argwhere(contrast == contrast.max())
    return tuple(peaks[np.linalg.norm(peaks - peaks.mean(axis=0), axis=1).argmin()])
