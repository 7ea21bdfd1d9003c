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


def checked_wavenumbers(name: str, k: Any, attenuation: Any) -> tuple[NDArray, NDArray | None]:
    """Their real parts, and their imaginary ones unless those are 0. A complex ``k`` holds both."""
    if any(isinstance(each, complex | np.complexfloating) for each in np.array(k, object).flat):
        k, attenuation = np.real(k), abs(np.imag(k))
    k = checked(name, k, (-1,), positive=True)
    if attenuation is None or not (attenuation := checked("attenuation", attenuation, k.shape)).any():
        return k, None
    if not ((attenuation >= 0) & (attenuation < 0.95 * k)).all():
        raise InputError(
            f"the imaginary part of {name} must lie between 0 and its real part, or no wave travels"
        )
    return k, attenuation


def checked_speed(value: Any) -> float | None:
    """A wave speed, or None if it is unknown."""
    return None if value is None else float(checked("speed", value, positive=True))


def unit_vectors(name: str, value: Any, shape: tuple[int, ...]) -> NDArray:
    """``value`` as vectors of length 1 along its last axis."""
    vectors = checked(name, value, shape)
    largest = abs(vectors).max(axis=-1, keepdims=True)
    if not largest.all():
        raise InputError(f"{name} holds a vector of length 0, which points nowhere")
    length = np.linalg.norm(vectors / largest, axis=-1, keepdims=True)
    # Vectors that were stored with length 1 keep their bits.
    return np.where(abs(length * largest - 1) < 1e-14, vectors, vectors / largest / length)


def checked_illumination(
    plane: float, source: Any, direction: Any, polarisation: Any
) -> tuple[NDArray | None, NDArray | None]:
    """The point source or the unit direction that lights the detectors in the plane z = ``plane``."""
    if polarisation not in (None, "x", "y"):
        raise InputError(f"the polarisation is {polarisation!r:.40}: give 'x' or 'y'")
    if (source is None) == (direction is None):
        raise InputError("give either a point source or the direction of a plane wave, and not both")
    if source is not None:
        source = checked("source", source, (3,))
        if source[2] == plane:
            raise InputError(f"the source lies in the detector plane z = {plane:g}: it must be off it")
        return source, None
    direction = checked("direction", direction, (3,))
    if direction[2] == 0:
        raise InputError("the plane wave travels along the detector plane: give it a z component")
    direction /= abs(direction).max()
    return None, direction / np.linalg.norm(direction)
