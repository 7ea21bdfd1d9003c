"""v as a polynomial in t, held by its values at Gauss points.

Projecting the equation on N orthonormal polynomials by the N-point Gauss rule is the same as asking that it
hold at those points. Without derivatives in t, the Fourier-coefficient system then falls into N separate
equations that share only c.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline
from scipy.special import roots_jacobi

from femconvex.convexify.jet import Series

type Interval = tuple[float, float]


def polynomials(interval: Interval, t: NDArray, count: int, derivative: int = 0) -> NDArray:
    """Legendre's, orthonormal in the mean over the interval, or a derivative of them: (t, term)."""
    lower, width = interval[0], interval[1] - interval[0]
    coefficients = legendre.legder(np.diag(np.sqrt(2 * np.arange(count) + 1.0)), derivative, scl=2 / width)
    return legendre.legval(2 * (np.asarray(t, dtype=float) - lower) / width - 1, coefficients).T


def gauss_points(interval: Interval, count: int) -> NDArray:
    return interval[0] + np.ptp(interval) * (legendre.leggauss(count)[0] + 1) / 2


@dataclass(frozen=True, eq=False)
class Group:
    """Terms whose equations are coupled.

    Attributes:
        nodes: The t at which the terms are v's values.
        series: That of the equation, and then that of each initial state. Each has a row for every term.
        columns: The columns of the samples that it is compared with.
    """

    interval: Interval
    nodes: NDArray
    series: tuple[Series, ...]
    columns: NDArray

    def basis(self, t: NDArray) -> NDArray:
        """The matrix from its terms to v at those t."""
        return lagrange(self.interval, self.nodes, t)


@dataclass(frozen=True, eq=False)
class Terms:
    """The groups of one problem. A field is a list with an array (node, term, part) for each."""

    groups: tuple[Group, ...]

    @classmethod
    def separate(cls, interval: Interval, t: NDArray) -> "Terms":
        """One for each of the sampled t."""
        one = np.ones((1, 1))
        return cls(
            tuple(
                Group(interval, node, (Series(node, one[None], one),), np.flatnonzero(t == node))
                for node in np.unique(t)[:, None]
            )
        )

    @classmethod
    def coupled(cls, interval: Interval, t: NDArray, count: int, order: int) -> "Terms":
        """For an equation of that order in t. Radau's points damp what the polynomials cannot follow."""
        nodes, held = np.r_[interval[0], _radau(interval, count - 1)], _radau(interval, count - order)
        rows, start = np.eye(count), np.array(interval[:1], dtype=float)

        def series(at: NDArray, test: NDArray) -> Series:
            return Series(at, np.array([lagrange(interval, nodes, at, n) for n in range(order + 1)]), test)

        starts = (series(start, rows[:, [n]]) for n in range(order))
        return cls((Group(interval, nodes, (series(held, rows[:, order:]), *starts), np.arange(len(t))),))

    def __len__(self) -> int:
        return sum(len(group.nodes) for group in self.groups)

    def at(self, field: list[NDArray], t: NDArray) -> NDArray:
        """The field at those t: (node, t, part). Between separate terms it is a spline."""
        if len(self.groups) == 1:
            basis = self.groups[0].basis(t)
        else:
            nodes = np.concatenate([group.nodes for group in self.groups])
            basis = make_interp_spline(nodes, np.eye(len(nodes)), k=min(len(nodes) - 1, 3))(t)
        return basis @ np.concatenate(field, axis=1)

    def taking(self, other: "Terms", field: list[NDArray]) -> list[NDArray]:
        """A field of the other terms, as one of these."""
        values = other.at(field, np.concatenate([group.nodes for group in self.groups]))
        return [each.copy() for each in np.split(values, len(self.groups), axis=1)]


def _radau(interval: Interval, count: int) -> NDArray:
    inner = roots_jacobi(count - 1, 1, 0)[0] if count > 1 else []
    return interval[0] + np.ptp(interval) * (np.r_[inner, 1.0] + 1) / 2


def lagrange(interval: Interval, nodes: NDArray, t: NDArray, derivative: int = 0) -> NDArray:
    """The matrix from a polynomial's values at the nodes to its values, or a derivative, at those t."""
    at_nodes = polynomials(interval, nodes, len(nodes))
    return np.linalg.solve(at_nodes.T, polynomials(interval, t, len(nodes), derivative).T).T
