"""Flat layers as users state them, and the background that they make."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.free_space import FREE_SPACE
from femconvex.backgrounds.layered import Layered
from femconvex.backgrounds.lossy import Lossy
from femconvex.backgrounds.material import SPEED_OF_LIGHT, VACUUM_PERMITTIVITY, metres_in
from femconvex.backgrounds.protocol import Background
from femconvex.errors import InputError

NUMBERS = ("top", "permittivity", "conductivity")
_MOST_LAYERS, _MOST_PERMITTIVITY = 20, 1000


@dataclass(frozen=True)
class Layer:
    """A flat layer, from the height ``top`` down to the next one. The height is y in 2D, and z in 3D.

    The medium around the antennas is the layer whose top is infinite.

    Attributes:
        permittivity: Relative to the vacuum.
        conductivity: In S/m.
        estimated: The names of those of its numbers that are only first guesses, which ``invert`` improves.
    """

    top: float
    permittivity: float
    conductivity: float = 0.0
    estimated: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in NUMBERS:
            if not isinstance(value := getattr(self, name), Real) or math.isnan(value):
                raise InputError(f"the {name} of a layer is {value!r:.40}: give a number")
            object.__setattr__(self, name, float(value))
        if not 1 <= self.permittivity <= _MOST_PERMITTIVITY:
            raise InputError(
                f"a permittivity of {self.permittivity:g} is no material's: give it relative to the vacuum, "
                f"from 1 to {_MOST_PERMITTIVITY}"
            )
        if not 0 <= self.conductivity < math.inf:
            raise InputError(f"a conductivity of {self.conductivity:g} is no material's: give 0 or more S/m")
        if self.top == -math.inf:
            raise InputError("the top of a layer is -inf: give a height")
        if not set(self.estimated) <= set(NUMBERS):
            raise InputError(f"estimated is {self.estimated!r:.60}: give some of {', '.join(NUMBERS)}")


def medium_with(speed: float | None) -> Layer:
    """The lossless medium in which waves have that speed in m/s. Without one it is air."""
    permittivity = (SPEED_OF_LIGHT / (speed or SPEED_OF_LIGHT)) ** 2
    if permittivity > _MOST_PERMITTIVITY:
        raise InputError("layers and conductivities are for radar and microwaves, and not for sound")
    return Layer(math.inf, max(permittivity, 1.0))


def checked_layers(layers: Sequence[Any], length_unit: str, speed: float | None = None) -> tuple[Layer, ...]:
    """From the medium around the antennas down. If that is not given, it has the ``speed``, or is air."""
    try:
        found = [each if isinstance(each, Layer) else Layer(*each) for each in layers]
    except TypeError:
        raise InputError("each layer must be three numbers: its top, permittivity and conductivity") from None
    if not found:
        return ()
    if len(found) > _MOST_LAYERS:
        raise InputError(f"there are {len(found)} layers: give at most {_MOST_LAYERS}")
    if metres_in(length_unit) is None:
        raise InputError("a medium or layers need the unit of length: give --length-unit, or length_unit")
    if found[0].top < math.inf:
        found.insert(0, medium_with(speed))
    for number, (upper, lower) in enumerate(zip(found, found[1:], strict=False), 1):
        if lower.top >= upper.top:
            raise InputError(
                f"the layers are out of order: the top of layer {number}, {lower.top:g}, is not below that "
                f"of the one before, {upper.top:g}. Give heights from the top down: depths are negative"
            )
    return tuple(found)


def estimated_in(layers: Sequence[Layer]) -> list[tuple[int, str]]:
    """The number of the layer and the name, for each number that is estimated."""
    return [
        (number, name) for number, layer in enumerate(layers) for name in NUMBERS if name in layer.estimated
    ]


def with_numbers(layers: Sequence[Layer], values: NDArray) -> list[Layer]:
    """With those values for the estimated numbers, or with the nearest that are possible."""
    changed = list(layers)
    for (number, name), value in zip(estimated_in(layers), values, strict=True):
        limits = (1.0, _MOST_PERMITTIVITY) if name == "permittivity" else (0.0, math.inf)
        if name == "top":
            below = max((a.top for a in layers[number + 1 :] if "top" not in a.estimated), default=-math.inf)
            limits = below + 1e-6, changed[number - 1].top - 1e-9
        nearest: dict[str, Any] = {name: float(np.clip(value, *limits))}
        changed[number] = replace(changed[number], **nearest)
    return changed


def angular_frequencies(medium: Layer, k: NDArray, length_unit: str) -> NDArray:
    """At which the real part of that medium's wavenumber is ``k``."""
    vacuum = k / (metres_in(length_unit) or 1.0) * SPEED_OF_LIGHT
    return vacuum / np.sqrt(
        medium.permittivity + (medium.conductivity / VACUUM_PERMITTIVITY / vacuum) ** 2 / 4
    )


def wavenumbers(layers: Sequence[Layer], angular: NDArray, length_unit: str) -> NDArray:
    """Complex, (layers, frequencies)."""
    relative = [a.permittivity + 1j * a.conductivity / (VACUUM_PERMITTIVITY * angular) for a in layers]
    return np.sqrt(relative) * angular / SPEED_OF_LIGHT * (metres_in(length_unit) or 1.0)


def background_of(interfaces: Sequence[float], own: NDArray, k: NDArray, conducts: bool) -> Background:
    """``own`` holds each layer's complex wavenumber at each of the ascending ``k``."""
    if not (conducts or own.imag.any()):
        return FREE_SPACE
    return _shared(tuple(interfaces), tuple(map(tuple, (own / k) ** 2 + 0j)), tuple(k), conducts)


@lru_cache(maxsize=2)
def _shared(interfaces: tuple[float, ...], c: tuple[tuple, ...], k: tuple, conducts: bool) -> Background:
    """Equal layers are one object, and so share their tables."""
    media = [Lossy(np.array(k), np.array(each), conducts) for each in c]
    return Layered(interfaces, media) if interfaces else media[0]
