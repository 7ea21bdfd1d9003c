"""Polynomials orthonormal over the samples of one axis, and their Gauss rules."""

import numpy as np
from numpy.typing import NDArray

# The share of the scattered field's energy that compression may drop along one axis.
_DROPPED_ENERGY = 2e-5


class SampledPolynomials:
    """The first ``count`` of them; ``values`` has shape (count, samples)."""

    def __init__(self, samples: NDArray, count: int) -> None:
        self._samples = samples
        centred = (samples - samples.mean()) / (np.ptp(samples) or 1.0)
        self.values = np.empty((min(count, len(samples)), len(samples)))
        self.values[0] = 1 / np.sqrt(len(samples))
        for degree in range(1, len(self.values)):
            row, lower = centred * self.values[degree - 1], self.values[:degree]
            for _ in range(2):  # The second pass keeps high degrees orthogonal.
                row = row - (lower @ row) @ lower
            self.values[degree] = row / np.linalg.norm(row)

    def gauss_rule(self, count: int) -> tuple[NDArray, NDArray, NDArray]:
        """Nodes, their weights, and the matrix from samples to √weight × the fitted value at the nodes.

        The matrix has orthonormal rows, so white noise stays white and sums of squares are kept.
        """
        values = self.values[:count]
        nodes, vectors = np.linalg.eigh((values * self._samples) @ values.T)
        vectors = vectors * np.where(vectors[0] < 0, -1, 1)
        return nodes, len(self._samples) * vectors[0] ** 2, vectors.T @ values


def degrees_needed(energies: NDArray, chance: NDArray) -> int:
    """How many degrees stand out from the noise.

    ``energies`` are those of the degrees, less the noise's. ``chance`` is the most that noise may leave
    in their sum from each degree on.
    """
    tails = np.cumsum(energies[::-1])[::-1]
    return int(np.flatnonzero(tails > np.maximum(chance, _DROPPED_ENERGY * tails[0])).max(initial=0)) + 1


def evenly(count: int, most: int) -> NDArray:
    """At most so many of the numbers below ``count``, evenly spread."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
