"""Checks of the numbers that users give."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError


def checked(name: str, value: Any, shape: tuple[int, ...] = (), positive: bool = False) -> NDArray:
    """``value`` as finite floats of that shape, where -1 stands for any length but 0."""
    wanted = "a number" if not shape else " × ".join("n" if n < 0 else str(n) for n in shape) + " numbers"

    def problem() -> InputError:
        sign = " and positive" if positive else ""
        return InputError(f"{name} must be {wanted}, finite{sign}, not {value!r:.60}")

    try:
        array = np.asarray(value)
    except ValueError:
        raise problem() from None
    if array.dtype.kind not in "iuf" or array.ndim != len(shape) or array.size == 0:
        raise problem()
    if any(n not in (-1, m) for n, m in zip(shape, array.shape, strict=True)):
        raise problem()
    if not np.isfinite(array).all() or (positive and (array <= 0).any()):
        raise problem()
    return array.astype(float)


def unit_vectors(name: str, value: Any, shape: tuple[int, ...]) -> NDArray:
    """``value`` as vectors of length 1 along its last axis."""
    vectors = checked(name, value, shape)
    largest = abs(vectors).max(axis=-1, keepdims=True)
    if not largest.all():
        raise InputError(f"{name} holds a vector of length 0, which points nowhere")
    length = np.linalg.norm(vectors / largest, axis=-1, keepdims=True)
    # Vectors that were stored with length 1 keep their bits.
    return np.where(abs(length * largest - 1) < 1e-14, vectors, vectors / largest / length)
