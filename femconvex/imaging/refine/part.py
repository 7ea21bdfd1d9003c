"""What the models of one target have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from femconvex.fem.tensor import along_axes
from femconvex.waves.lattice import Lattice

SPLIT = 2
"""Surfaces are sampled this much finer than the lattice, and blurred over one fine step each way."""
_BLUR_VARIANCE = 1 / 3 - 2 / np.pi**2

type Pullback = Callable[[NDArray], NDArray]
"""Takes rows over a patch's nodes to rows over a part's free parameters."""


def step(t: NDArray) -> NDArray:
    """A smooth rise from 0 at t = -1 to 1 at t = 1, whose samples at unit steps have no ripple."""
    result = (t >= 1).astype(t.dtype)
    rising = abs(t) < 1
    result[rising] = (1 + t[rising] + np.sin(np.pi * t[rising]) / np.pi) / 2
    return result


def step_slope(t: NDArray) -> NDArray:
    return (1 + np.cos(np.pi * np.clip(t, -1, 1))) / 2


def restrictions(patch: Lattice) -> list[NDArray]:
    return patch.restrictions(SPLIT, _BLUR_VARIANCE)


@dataclass(frozen=True, eq=False, repr=False)
class Part(ABC):
    """One term of the medium. A fit changes those ``parameters`` that are ``free``."""

    parameters: NDArray
    free: NDArray

    @property
    @abstractmethod
    def model(self) -> str:
        """Its kind, in the user's words."""

    @property
    def peak(self) -> float:
        """The greatest c - 1."""
        return float(np.exp(np.clip(self.log_peak_weights() @ self.parameters, -8, 5)))

    @abstractmethod
    def log_peak_weights(self) -> NDArray:
        """log(peak) is this combination of the parameters."""

    @abstractmethod
    def bounds(self) -> tuple[NDArray, NDArray]:
        """The corners of the smallest box around it."""

    @abstractmethod
    def image(self, axes: list[NDArray], blur: float) -> NDArray:
        """c - 1 on a grid, with surfaces spread ``blur`` each way."""

    @abstractmethod
    def pullback(self, patch: Lattice) -> Pullback:
        """The transposed derivative of ``contrast``."""

    @abstractmethod
    def prior(self) -> tuple[NDArray, NDArray]:
        """A Gaussian over the free parameters: its precision, and their offset from its mean."""

    @abstractmethod
    def step_sizes(self) -> NDArray:
        """For each free parameter, a change over which the echo stays about linear."""

    @property
    def middle(self) -> NDArray:
        return np.mean(self.bounds(), axis=0)

    def contrast(self, patch: Lattice) -> NDArray:
        return along_axes(restrictions(patch), self.image(patch.fine_axes(SPLIT), patch.spacing / SPLIT))

    def sampled(self, margin: float = 0.05) -> tuple[list[NDArray], NDArray]:
        """A fine grid around it, and its image there with a sharp surface."""
        lower, upper = self.bounds()
        spacing = max(float(np.prod(upper - lower + 2 * margin) / 3e5) ** (1 / 3), 0.01)
        axes = [np.arange(a - margin, b + margin, spacing) for a, b in zip(lower, upper, strict=True)]
        return axes, self.image(axes, spacing / 2)

    def __repr__(self) -> str:
        centre, size = (np.round(a, 2) for a in (self.middle, np.ptp(self.bounds(), axis=0)))
        return f"{self.model} of c = {1 + self.peak:.2f} at {centre}, size {size}"

    def moved_to(self, free_values: NDArray) -> Self:
        parameters = self.parameters.copy()
        parameters[self.free] = free_values
        return replace(self, parameters=parameters)
