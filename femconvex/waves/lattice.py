"""Cubic lattices, and the transfer of a sharp medium onto one without losing accuracy."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from numpy.typing import NDArray

STENCIL = 6
# Boxes nearer than this share of their size are put on one lattice.
_APART = 0.12
# By dimension, the share of a surface's blur that is undone. The rest cancels an error of the lattice.
_SHARPENED = {2: 0.8, 3: 0.0}


@dataclass(frozen=True)
class Lattice:
    """The nodes ``spacing`` × (i, j) or (i, j, l), from ``first`` on."""

    spacing: float
    first: tuple[float, ...]
    shape: tuple[int, ...]

    @classmethod
    def around(cls, lower: NDArray, upper: NDArray, spacing: float) -> "Lattice":
        """The smallest lattice that spans a box and holds an interpolation stencil."""
        first = np.floor(np.asarray(lower) / spacing + 1e-9).astype(int)
        last = np.ceil(np.asarray(upper) / spacing - 1e-9).astype(int)
        return cls(spacing, tuple(first.tolist()), tuple(np.maximum(last - first + 1, STENCIL).tolist()))

    @classmethod
    def centred(cls, lower: NDArray, upper: NDArray, spacing: float) -> "Lattice":
        """As ``around``, but with its nodes wherever they span the box evenly."""
        counts = np.maximum(np.ceil((upper - lower) / spacing - 1e-9).astype(int) + 1, STENCIL)
        return cls(spacing, tuple(((lower + upper) / spacing - counts + 1) / 2), tuple(counts.tolist()))

    @property
    def size(self) -> int:
        return int(np.prod(self.shape, dtype=float))

    @property
    def lower(self) -> NDArray:
        return self.spacing * np.array(self.first)

    @property
    def upper(self) -> NDArray:
        return self.spacing * (np.array(self.first) + self.shape - 1)

    def halved(self) -> "Lattice":
        """Over the same box, with half the spacing."""
        return Lattice(
            self.spacing / 2, tuple(2 * a for a in self.first), tuple(2 * n - 1 for n in self.shape)
        )

    def axes(self) -> list[NDArray]:
        return [self.spacing * (a + np.arange(n)) for a, n in zip(self.first, self.shape, strict=True)]

    def fine_axes(self, split: int) -> list[NDArray]:
        """Midpoints of the cells between the nodes, each cut into ``split`` parts."""
        return [
            self.spacing * (a + _midpoints(n, split)) for a, n in zip(self.first, self.shape, strict=True)
        ]

    @property
    def cell(self) -> float:
        """The volume that one node stands for."""
        return self.spacing ** len(self.shape)

    def chebyshev(self, k: float, added: NDArray) -> tuple[list[NDArray], list[NDArray]]:
        """For each axis, points that carry a wave from outside, and the matrix from them to the nodes."""
        points, matrices = [], []
        for axis, more in zip(self.axes(), added, strict=True):
            count = min(len(axis), int(0.55 * k * np.ptp(axis) + 4.5 + more))
            roots = chebyshev.chebpts1(count)
            points.append(axis[0] + np.ptp(axis) * (roots + 1) / 2)
            at_nodes = chebyshev.chebvander(np.linspace(-1, 1, len(axis)), count - 1)
            matrices.append(
                (at_nodes @ np.linalg.inv(chebyshev.chebvander(roots, count - 1))).astype(np.complex64)
            )
        return points, matrices

    def restrictions(self, split: int, blur_variance: float) -> list[NDArray]:
        """For each axis, the matrix that takes a medium from ``fine_axes`` to the nodes.

        It is the transpose of interpolation, so sums over the nodes integrate the medium against a
        smooth wave to high order. Plain volume fractions give second order only. The medium's surfaces
        were blurred with ``blur_variance``, in units of the fine step squared.
        """
        return [_restriction(n, split, _SHARPENED[len(self.shape)] * blur_variance) for n in self.shape]


def clusters(boxes: Sequence[NDArray], apart: float = _APART) -> list[tuple[list[int], NDArray]]:
    """Groups of boxes, each (lower, upper), that lie apart from each other; and the box around each group."""
    groups = [([number], np.asarray(box)) for number, box in enumerate(boxes)]
    while True:
        for (a, first), (b, second) in itertools.combinations(groups, 2):
            gap = np.linalg.norm(np.maximum(np.maximum(first[0] - second[1], second[0] - first[1]), 0))
            if gap < apart * np.ptp([first, second], axis=1).max():
                joined = np.array([np.minimum(first[0], second[0]), np.maximum(first[1], second[1])])
                groups = [*(each for each in groups if each[0] not in (a, b)), (sorted(a + b), joined)]
                break
        else:
            return sorted(groups, key=lambda group: group[0])


def _midpoints(nodes: int, split: int) -> NDArray:
    return (np.arange((nodes - 1) * split) + 0.5) / split


@lru_cache(maxsize=256)
def _restriction(nodes: int, split: int, blur_variance: float) -> NDArray:
    points = _midpoints(nodes, split)
    sharpening = blur_variance / (2 * split**2) * interpolation(nodes, points, derivative=2)
    return (interpolation(nodes, points) - sharpening).T / split


def interpolation(nodes: int, points: NDArray, derivative: int = 0) -> NDArray:
    """Piecewise Lagrange interpolation from 0, 1, ..., nodes - 1, as a (points, nodes) matrix.

    The stencil narrows toward the ends. A wide one that is lopsided has large weights of both signs, which
    give a strong target false resonances.
    """
    matrix, cells = np.zeros((len(points), nodes)), np.clip(np.floor(points).astype(int), 0, nodes - 2)
    widths = np.clip(2 * np.minimum(cells + 1, nodes - 1 - cells), 3, STENCIL)
    for width in np.unique(widths):
        rows = np.flatnonzero(widths == width)
        start = np.clip(cells[rows] + 1 - width // 2, 0, nodes - width)
        cardinal = polynomial.polyder(np.linalg.inv(np.vander(range(width), increasing=True)), derivative)
        weights = polynomial.polyval(points[rows] - start, cardinal).T
        matrix[rows[:, None], start[:, None] + np.arange(width)] = weights
    return matrix
