"""The penalty on the edges of an image: the root of its slope, summed.

Total variation would favour a wide, weak target over a thin, strong one that scatters the same field. The
root of a jump times its area is about the same for both, so the data decide. It also flattens the inside.
"""

import numpy as np
from numpy.typing import NDArray

POWER = 0.5
# Slopes below this share of a typical jump count as none.
SMOOTHING = 0.04


class Edges:
    """``weight`` is the penalty of one face of a voxel across which the image changes by ``jump``."""

    def __init__(self, shape: tuple[int, ...], weight: float, jump: float, filling: float) -> None:
        self._shape, self._floor = shape, (SMOOTHING * jump) ** 2
        self._weight, self._filling = weight / jump**POWER, filling

    def _slopes(self, image: NDArray) -> list[NDArray]:
        # There is background all around the box.
        padded = np.pad(image.reshape(self._shape), 1)
        return [np.diff(padded, axis=axis, append=0) for axis in range(padded.ndim)]

    def __call__(self, image: NDArray) -> tuple[float, NDArray]:
        """The penalty, and half its gradient."""
        slopes = self._slopes(image)
        squared = sum(abs(a) ** 2 for a in slopes) + self._floor
        penalties = np.asarray(squared ** (POWER / 2))
        self._rates = self._weight * POWER / 2 * penalties / squared
        squared = abs(image) ** 2 + self._floor
        filled = self._filling * squared ** (POWER / 2)
        self._own_rates = self._weight * POWER / 2 * filled / squared
        penalty = np.sum(penalties - self._floor ** (POWER / 2)) + np.sum(
            filled - self._filling * self._floor ** (POWER / 2)
        )
        return self._weight * float(penalty), self._divergence(slopes) + self._own_rates * image

    def curvature(self, change: NDArray) -> NDArray:
        """Half the Hessian of the quadratic that touches the penalty from above, where it was last taken."""
        return self._divergence(self._slopes(change)) + self._own_rates * change

    def _divergence(self, slopes: list[NDArray]) -> NDArray:
        total = np.sum(
            [np.diff(self._rates * a, axis=axis, prepend=0) for axis, a in enumerate(slopes)], axis=0
        )
        return -total[(slice(1, -1),) * total.ndim].ravel()
