"""Cubic lattices, and the transfer of a sharp medium onto one without losing accuracy."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

STENCIL = 6


@dataclass(frozen=True)
class Lattice:
    """The nodes ``spacing`` × (i, j, l), from ``first`` on. Lattices of one spacing share nodes."""

    spacing: float
    first: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def around(cls, lower: NDArray, upper: NDArray, spacing: float) -> "Lattice":
        """The smallest lattice that spans a box and holds an interpolation stencil."""
        first = np.floor(np.asarray(lower) / spacing + 1e-9).astype(int)
        last = np.ceil(np.asarray(upper) / spacing - 1e-9).astype(int)
        return cls(spacing, tuple(first.tolist()), tuple(np.maximum(last - first + 1, STENCIL).tolist()))

    @property
    def size(self) -> int:
        return int(np.prod(self.shape, dtype=float))

    @property
    def lower(self) -> NDArray:
        return self.spacing * np.array(self.first)

    @property
    def upper(self) -> NDArray:
        return self.spacing * (np.array(self.first) + self.shape - 1)

    def axes(self) -> list[NDArray]:
        return [self.spacing * np.arange(a, a + n) for a, n in zip(self.first, self.shape, strict=True)]

    def fine_axes(self, split: int) -> list[NDArray]:
        """Midpoints of the cells between the nodes, each cut into ``split`` parts."""
        return [
            self.spacing * (a + _midpoints(n, split)) for a, n in zip(self.first, self.shape, strict=True)
        ]

    def window(self, part: "Lattice") -> tuple[slice, ...]:
        """Where a lattice inside this one lies."""
        return tuple(
            slice(a - b, a - b + n) for a, b, n in zip(part.first, self.first, part.shape, strict=True)
        )

    def restrictions(self, split: int, blur_variance: float) -> list[NDArray]:
        """For each axis, the matrix that takes a medium from ``fine_axes`` to the nodes.

        It is the transpose of interpolation, so sums over the nodes integrate the medium against a
        smooth wave to high order. Plain volume fractions give second order only. The medium's surfaces
        were blurred with ``blur_variance``, in units of the fine step squared; that is undone here.
        """
        return [_restriction(n, split, blur_variance) for n in self.shape]


def _midpoints(nodes: int, split: int) -> NDArray:
    return (np.arange((nodes - 1) * split) + 0.5) / split


@lru_cache(maxsize=256)
def _restriction(nodes: int, split: int, blur_variance: float) -> NDArray:
    points = _midpoints(nodes, split)
    sharpening = blur_variance / (2 * split**2) * interpolation(nodes, points, derivative=2)
    return (interpolation(nodes, points) - sharpening).T / split


def interpolation(nodes: int, points: NDArray, derivative: int = 0) -> NDArray:
    """Piecewise Lagrange interpolation from 0, 1, ..., nodes - 1, as a (points, nodes) matrix."""
    start = np.clip(np.floor(points).astype(int) - STENCIL // 2 + 1, 0, nodes - STENCIL)
    cardinal = np.polynomial.polynomial.polyder(
        np.linalg.inv(np.vander(range(STENCIL), increasing=True)), derivative
    )
    matrix = np.zeros((len(points), nodes))
    weights = np.polynomial.polynomial.polyval(points - start, cardinal).T
    np.put_along_axis(matrix, start[:, None] + np.arange(STENCIL), weights, axis=1)
    return matrix
