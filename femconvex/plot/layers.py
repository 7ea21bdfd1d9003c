"""The images that the pictures of a result compare, and their colour scales."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.imaging.result import Result
from femconvex.plot.grids import image_axes
from femconvex.waves.scene import Scene, sample_contrast

type Truth = Scene | NDArray | None
"""A scene, or c on the result's grid."""

# An empty image still needs a scale, and rounding error must not fill it.
_LEAST_CONTRAST = 0.01


@dataclass(frozen=True, eq=False)
class Layer:
    """One map of c on the result's grid.

    Attributes:
        faintest: The least c - 1 at the peak of an object that is worth drawing.
        apart: It has a scale and colours of its own, since its values are not to be trusted.
    """

    title: str
    c: NDArray
    faintest: float
    apart: bool = False

    def colours(self, top: float) -> ScalarMappable:
        """The scale from the background's 1 up to ``top``."""
        palette = colormaps["plasma" if self.apart else "viridis"].with_extremes(over="white")
        return ScalarMappable(Normalize(1, max(top, 1 + _LEAST_CONTRAST)), palette)

    @property
    def bar_label(self) -> str:
        return "stage one's c (own scale)" if self.apart else "dielectric constant c"


def layers_of(result: Result, truth: Truth = None) -> list[Layer]:
    """The truth if it is known, the final image, and stage one's if that is another."""
    layers = []
    if isinstance(truth, Scene):
        # Averaged over each voxel, as the result is, so that its surface shows no steps.
        truth = 1 + sample_contrast(truth.targets, image_axes(result), result.x[1] - result.x[0]).real
    if truth is not None:
        if np.shape(truth) != result.c.shape:
            raise InputError(
                f"the truth has shape {np.shape(truth)}: give c on the result's grid, {result.c.shape}"
            )
        layers.append(Layer("Truth", np.asarray(truth, dtype=float), _LEAST_CONTRAST))
    weakest = min((target.c_max for target in result.targets), default=result.c.max())
    # A small target may fall short of its fitted value once it is averaged over voxels.
    faintest = 0.5 * (weakest - 1)
    if result.verdict == "not checked":
        return [*layers, Layer("Stage one", result.c, 0.99 * (weakest - 1))]
    first = result.c_convexified
    return [
        *layers,
        Layer("Result", result.c, max(faintest, _LEAST_CONTRAST)),
        Layer("Stage one", first, 0.5 * (first.max() - 1), apart=True),
    ]


def shared_top(layers: list[Layer], layer: Layer, window: tuple[slice, ...] = ()) -> float:
    """The largest c in ``window`` over all the layers that share a scale with ``layer``."""
    return max(float(other.c[window].max()) for other in layers if other.apart == layer.apart)
