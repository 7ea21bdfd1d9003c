"""What the models of one target have in common: one material inside a surface."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from femconvex.fem.tensor import along_axes
from femconvex.models.image import Image
from femconvex.waves.lattice import Lattice

SPLIT = 2
"""Surfaces are sampled this much finer than the lattice, and blurred over one fine step each way."""
TOUCHING = 0.08
"""In wavelengths: the data cannot tell parts this near from parts that touch."""
_BLUR_VARIANCE = 1 / 3 - 2 / np.pi**2

# The first two parameters give c - 1. At low contrast the data fix the mass, |c - 1| × volume, long
# before the size, so with its logarithm as a parameter the valley of the misfit is straight. The phase of
# c - 1 is 0 for a dielectric, π for a void, and between them with loss.
LOG_MASS, PHASE, MATERIAL = 0, 1, 2
LOSS = slice(PHASE, PHASE + 1)
# The mean and the spread of log |c - 1|. That of a void cannot be much above 0.
_DENSE_PRIOR, _VOID_PRIOR, _PHASE_SPREAD = (0.5, 1.5), (-0.6, 0.3), 0.4
_MATERIAL_STEPS = np.array([0.3, 0.2])
_LEAST_CONTRAST, _LARGEST_CONTRAST, _MOST_LOSS, _STRONGEST_SOFT = -5, 32, 14, 4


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
    """One term of the medium: parts that overlap add up.

    A fit changes the ``parameters`` that are ``free``.
    """

    parameters: NDArray
    free: NDArray
    conductor: bool

    @property
    @abstractmethod
    def model(self) -> str:
        """Its kind, in the user's words."""

    @abstractmethod
    def log_size_weights(self) -> NDArray:
        """log |c - 1| is this combination of the parameters."""

    @abstractmethod
    def bounds(self) -> NDArray:
        """The lower and upper corners of the smallest box around it."""

    @abstractmethod
    def cover(self, axes: list[NDArray], blur: float, swelling: float = 0.0) -> NDArray:
        """1 inside and 0 outside on a grid, with the surface spread ``blur`` each way and moved out."""

    @abstractmethod
    def cover_slopes(self, patch: Lattice, swelling: float) -> NDArray:
        """The derivatives of ``cover_on`` by the free parameters of its shape: (parameters, nodes)."""

    @abstractmethod
    def shape_prior(self) -> tuple[NDArray, NDArray, NDArray]:
        """For the free parameters of its shape: a Gaussian's precision and mean, and steps over which
        the scattered field stays about linear."""

    @property
    def contrast(self) -> complex:
        """c - 1 + i loss; 0 for a conductor."""
        logarithm = np.clip(self.log_size_weights() @ self.parameters, -8, 4.5)
        return 0j if self.conductor else complex(np.exp(logarithm + 1j * self.parameters[PHASE]))

    @property
    def mimics_metal(self) -> bool:
        """Whether the wave hardly enters it. Such a dielectric is also slow to solve for."""
        contrast = self.contrast
        return (
            abs(contrast) > _LARGEST_CONTRAST or contrast.real < _LEAST_CONTRAST or contrast.imag > _MOST_LOSS
        )

    @property
    def may_be_soft(self) -> bool:
        """A soft surface needs a lattice, which is dear for a strong part, and those are sharp."""
        return 0 < abs(self.contrast) < _STRONGEST_SOFT

    def contrast_slopes(self) -> NDArray:
        """By the free parameters."""
        logarithmic = self.log_size_weights() + 1j * (np.arange(len(self.free)) == PHASE)
        return self.contrast * logarithmic[self.free]

    def coordinates(self) -> NDArray:
        """The matrix from the free parameters to the prior's, in which log |c - 1| replaces the mass."""
        matrix = np.eye(len(self.free))
        matrix[LOG_MASS] = self.log_size_weights()
        return matrix[np.ix_(self.free, self.free)]

    def prior(self) -> tuple[NDArray, NDArray, NDArray]:
        """As ``shape_prior``, for all of the ``coordinates``."""
        free, (precision, mean, steps) = self.free[:MATERIAL], self.shape_prior()
        void = self.contrast.real < 0
        typical, spread = _VOID_PRIOR if void else _DENSE_PRIOR
        return (
            scipy.linalg.block_diag(np.diag(np.array([spread, _PHASE_SPREAD])[free] ** -2), precision),
            np.r_[np.array([typical, np.pi * void])[free], mean],
            np.r_[_MATERIAL_STEPS[free], steps],
        )

    def limits(self, guest: bool) -> NDArray:
        """The least and the greatest ``coordinates`` of a material that exists: c ≥ 0 and loss ≥ 0.

        A ``guest`` adds to the material of its host, and has no such limits.
        """
        limits = np.outer([-np.inf, np.inf], np.ones(len(self.free)))
        if not guest:
            limits[:, PHASE] = 0, np.pi
            limits[1, LOG_MASS] = 0 if self.contrast.real < 0 else np.inf
        return limits[:, self.free]

    @property
    @abstractmethod
    def rarity(self) -> float:
        """Minus the logarithm of the prior probability of its kind."""

    @property
    def signature(self) -> Hashable:
        """About what and where it is, and how many parameters it has."""
        material = None if self.conductor else round(2 * np.log(abs(1 + self.contrast) + 0.1))
        return material, *(self.middle / 0.25).round().tolist(), int(self.free.sum())

    @cached_property
    def islands(self) -> int:
        return 1

    @cached_property
    def middle(self) -> NDArray:
        return self.bounds().mean(axis=0)

    @cached_property
    def size(self) -> NDArray:
        return np.ptp(self.bounds(), axis=0)

    def cover_on(self, patch: Lattice, swelling: float = 0.0) -> NDArray:
        fine = self.cover(patch.fine_axes(SPLIT), patch.spacing / SPLIT, swelling)
        return along_axes(restrictions(patch), fine).ravel()

    def sampled(self, margin: float = 0.05) -> Image:
        """Its cover on a fine grid around it, with a sharp surface."""
        lower, upper = self.bounds()
        spacing = max(float(np.prod(upper - lower + 2 * margin) / 1e5) ** (1 / len(lower)), 0.01)
        axes = [np.arange(a - margin, b + margin, spacing) for a, b in zip(lower, upper, strict=True)]
        return Image(axes, self.cover(axes, spacing / 2))

    def solid(self, cover: Image) -> NDArray:
        """Where it is, from its ``cover``."""
        return cover.values > cover.values.max() / 2

    def covers(self, point: NDArray) -> bool:
        return bool(self.cover([np.array([a]) for a in point], 0.005).item() > 0.5)

    def has(self, group: slice | NDArray) -> bool:
        return bool(self.free[group].all())

    def freeing(self, *groups: slice | NDArray) -> Self:
        free = self.free.copy()
        for group in groups:
            free[group] = True
        return replace(self, free=free)

    def without(self, group: slice | NDArray) -> Self:
        """With those parameters held at their plain values."""
        plain = np.where(np.arange(len(self.free)) == PHASE, np.pi * (self.contrast.real < 0), 0.0)
        free, parameters = self.free.copy(), self.parameters.copy()
        free[group], parameters[group] = False, plain[group]
        return replace(self, free=free, parameters=parameters)

    def made_of(self, contrast: complex) -> Self:
        """The same shape in another material. An infinite one is a conductor."""
        free, parameters, conductor = self.free.copy(), self.parameters.copy(), bool(np.isinf(contrast))
        free[:MATERIAL] = not conductor, not conductor and contrast.imag > 0
        if not conductor:
            parameters[LOG_MASS] += np.log(abs(contrast)) - self.log_size_weights() @ parameters
            parameters[PHASE] = abs(np.angle(contrast))
        return replace(self, parameters=parameters, free=free, conductor=conductor)

    def moved_to(self, free_values: NDArray) -> Self:
        parameters = self.parameters.copy()
        parameters[self.free] = free_values
        return replace(self, parameters=parameters)

    def __repr__(self) -> str:
        material = (
            "metal"
            if self.conductor
            else f"{1 + (self.contrast if self.has(LOSS) else self.contrast.real):.2f}"
        )
        return f"{self.model} {material} at {self.middle.round(2)} size {self.size.round(2)}"


def differ(a: Part, b: Part) -> bool:
    """Whether two parts are of clearly different materials."""
    weaker = min(abs(a.contrast), abs(b.contrast))
    return a.conductor != b.conductor or abs(a.contrast - b.contrast) > 0.2 * (1 + weaker)


def gap(a: Part, b: Part) -> float:
    """About how far apart two parts are; negative if they overlap."""
    offset = a.middle - b.middle
    distance = np.linalg.norm(offset) + 1e-9
    return float(distance - sum(np.linalg.norm(c.size / 2 * offset / distance) for c in (a, b)))


def overlap(a: Part, b: Part) -> float:
    """The share of the smaller part that lies in the other."""
    small, large = sorted((a, b), key=lambda part: part.size.prod())
    axes = [np.linspace(low, high, 12) for low, high in small.bounds().T]
    own, other = (part.cover(axes, 0.01) for part in (small, large))
    return float((own * other).sum() / (own.sum() + 1e-9))


def host_of(part: Part, parts: Sequence[Part]) -> Part | None:
    """The smallest dielectric that surrounds a part."""
    middle, room = part.middle, part.size.prod()
    hosts = [a for a in parts if not a.conductor and a.size.prod() > room and a.covers(middle)]
    return min(hosts, key=lambda host: host.size.prod(), default=None)


def whole_contrast(part: Part, parts: Sequence[Part]) -> complex:
    """c - 1 inside a part, which adds to that of its host."""
    host = host_of(part, parts)
    return part.contrast + (0 if host is None else whole_contrast(host, parts))


def twin_of(part: Part, others: Sequence[Part]) -> Part:
    """The one of the others that is most like it in place and size."""
    return min(others, key=lambda other: float(np.linalg.norm(other.bounds() - part.bounds())))
