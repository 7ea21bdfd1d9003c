"""Values on a grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from femconvex.fem.tensor import along_axes


@dataclass(frozen=True, eq=False)
class Image:
    """``values`` are complex, and 0 beyond the ``axes``."""

    axes: Sequence[NDArray]
    values: NDArray

    @property
    def steps(self) -> NDArray:
        return np.array([np.ptp(axis) / (len(axis) - 1) for axis in self.axes])

    def on(self, axes: Sequence[NDArray]) -> "Image":
        """Interpolated linearly."""
        matrices = []
        for old, new, step in zip(self.axes, axes, self.steps, strict=True):
            wider = np.r_[old[0] - step, old, old[-1] + step]
            matrices.append(np.array([np.interp(new, wider, row) for row in np.eye(len(wider))[1:-1]]).T)
        return Image(axes, along_axes(matrices, self.values))

    def evenly(self, spacing: float, margin: float = 0.0) -> "Image":
        ends = [(axis[0] - margin, axis[-1] + margin) for axis in self.axes]
        return self.on([np.linspace(a, b, max(round((b - a) / spacing), 2) + 1) for a, b in ends])

    def points(self, mask: NDArray) -> NDArray:
        """The coordinates (d, points) where a mask is true."""
        return np.array([axis[index] for axis, index in zip(self.axes, np.nonzero(mask), strict=True)])


def closed(mask: NDArray, steps: NDArray, width: float) -> NDArray:
    """A mask with its gaps filled, up to that width."""
    pad = int(width / 2 / steps.min()) + 2
    near = ndimage.distance_transform_edt(~np.pad(mask, pad), steps) <= width / 2
    filled = ndimage.distance_transform_edt(near, steps) > width / 2 - steps.max()
    return mask | filled[(slice(pad, -pad),) * mask.ndim]
