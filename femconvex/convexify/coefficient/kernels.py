"""Correlations of Gaussian random fields, as functions of the distance over a length."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

type Kernel = Callable[[NDArray], NDArray]


def gaussian(r: NDArray) -> NDArray:
    """Of an analytic field."""
    return np.exp(-r * r / 2)


def matern_three_halves(r: NDArray) -> NDArray:
    """Of a field with one derivative."""
    s = 3**0.5 * r
    return (1 + s) * np.exp(-s)


def matern_seven_halves(r: NDArray) -> NDArray:
    """Of a field with three derivatives."""
    s = 7**0.5 * r
    return (1 + s + 0.4 * s * s + s**3 / 15) * np.exp(-s)
