"""What the models of one target have in common: one material inside a surface."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from femconvex.fem.tensor import along_axes
from femconvex.models.image import Image
from femconvex.models.material import CONDUCTOR, LAWS, RIGID, Fluid, Law, Material
from femconvex.waves.lattice import Lattice

SPLIT = 2
"""Surfaces are sampled this much finer than the lattice, and blurred over one fine step each way."""
TOUCHING = 0.08
"""In wavelengths: the data cannot tell parts this near from parts that touch."""
_BLUR_VARIANCE = 1 / 3 - 2 / np.pi**2

# The first three parameters are the coordinates of its ``Law``, but the first has the logarithm of the
# volume added. For a dielectric that gives the logarithm of its mass, |c - 1| × volume.
LOG_MASS, PHASE, LOG_DENSITY, MATERIAL = range(4)
LOSS = slice(PHASE, PHASE + 1)
_LEAST_CONTRAST, _LARGEST_CONTRAST, _MOST_LOSS, _STRONGEST_SOFT = -5, 32, 14, 4
# A fluid that is so many times denser or lighter than its host mimics a rigid or a pressure-release body.
_DENSEST = 20.0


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

    Attributes:
        conductor: Whether the wave cannot enter it. For sound it is then pressure-release, or ``rigid``.
        fluid: Whether it is a material for sound, with a density of its own.
    """

    parameters: NDArray
    free: NDArray
    conductor: bool
    fluid: bool = field(default=False, kw_only=True)
    rigid: bool = field(default=False, kw_only=True)

    @property
    @abstractmethod
    def model(self) -> str:
        """Its kind, in the user's words."""

    @abstractmethod
    def log_size_weights(self) -> NDArray:
        """The first coordinate of its material is this combination of the parameters."""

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
    def _law(self) -> Law:
        return LAWS[self.fluid]

    @property
    def _material(self) -> NDArray:
        return np.array([self.log_size_weights() @ self.parameters, *self.parameters[PHASE:MATERIAL]])

    @property
    def contrast(self) -> complex:
        """c - 1 + i loss; 0 for a conductor."""
        return 0j if self.conductor else self._law.contrast(self._material)

    @property
    def density(self) -> float:
        """As a ratio to its host's. Infinite if it is rigid."""
        return np.inf if self.rigid else float(np.exp(np.clip(self.parameters[LOG_DENSITY], -5, 5)))

    @property
    def material(self) -> Material:
        if self.conductor:
            return RIGID if self.rigid else CONDUCTOR
        contrast = self.contrast if self.has(LOSS) else complex(self.contrast.real)
        return Fluid(contrast, self.density) if self.fluid else contrast

    @property
    def mimicked(self) -> Material | None:
        """A conductor or a rigid body, if the wave hardly enters it. It is then also slow to solve for."""
        contrast, density = self.contrast, 1.0 if self.conductor else self.density
        if density > _DENSEST:
            return RIGID
        strong = abs(contrast) > _LARGEST_CONTRAST or contrast.real < _LEAST_CONTRAST
        return CONDUCTOR if strong or contrast.imag > _MOST_LOSS or density < 1 / _DENSEST else None

    @property
    def may_be_soft(self) -> bool:
        """A soft surface needs a lattice, which is dear for a strong part, and those are sharp."""
        return 0 < abs(self.contrast) < _STRONGEST_SOFT

    def contrast_slopes(self) -> NDArray:
        """By the free parameters."""
        first, second = self._law.slopes(self._material)
        return (first * self.log_size_weights() + second * (np.arange(len(self.free)) == PHASE))[
            self.free
        ] * (not self.conductor)

    def density_slopes(self) -> NDArray:
        """Of its logarithm, by the free parameters."""
        return 1.0 * (np.flatnonzero(self.free) == LOG_DENSITY)

    def coordinates(self) -> NDArray:
        """The matrix from the free parameters to the prior's, which begin with those of its ``Law``."""
        matrix = np.eye(len(self.free))
        matrix[LOG_MASS] = self.log_size_weights()
        return matrix[np.ix_(self.free, self.free)]

    def prior(self) -> tuple[NDArray, NDArray, NDArray]:
        """As ``shape_prior``, for all of the ``coordinates``."""
        free, (precision, mean, steps) = self.free[:MATERIAL], self.shape_prior()
        typical, spread = self._law.prior(self._material)
        return (
            scipy.linalg.block_diag(np.diag(spread[free] ** -2), precision),
            np.r_[typical[free], mean],
            np.r_[self._law.steps[free], steps],
        )

    def limits(self, host: complex | None) -> NDArray:
        """The least and the greatest ``coordinates`` of a material that exists: c ≥ 0 and loss ≥ 0.

        A guest adds to the contrast of its ``host``. It may take away that one's loss, and its c is free.
        """
        limits = np.outer([-np.inf, np.inf], np.ones(len(self.free)))
        limits[:, :MATERIAL] = self._law.limits(self._material)
        if host is not None:
            room = max(host.imag, 0) / abs(self._law.slopes(self._material)[1])
            limits[:, LOG_MASS], limits[:, PHASE] = (-np.inf, np.inf), limits[:, PHASE] + [-room, room]
        return limits[:, self.free]

    @property
    @abstractmethod
    def rarity(self) -> float:
        """Minus the logarithm of the prior probability of its kind."""

    @property
    def signature(self) -> Hashable:
        """About what and where it is, and how many parameters it has."""
        material = "rigid" * self.rigid if self.conductor else self._law.signature(self._material)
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
        plain = np.where(np.arange(len(self.free)) == PHASE, self._law.prior(self._material)[0][PHASE], 0.0)
        free, parameters = self.free.copy(), self.parameters.copy()
        free[group], parameters[group] = False, plain[group]
        return replace(self, free=free, parameters=parameters)

    def made_of(self, material: Material) -> Self:
        """The same shape in another material."""
        contrast, density = material if isinstance(material, Fluid) else (material, 1.0)
        free, parameters, conductor = self.free.copy(), self.parameters.copy(), bool(np.isinf(contrast))
        fluid = isinstance(material, Fluid) and not conductor
        free[:MATERIAL] = not conductor, not conductor and contrast.imag > 0, fluid
        parameters[LOG_DENSITY] = np.log(density) if fluid else 0
        if not conductor:
            first, parameters[PHASE] = LAWS[fluid].coordinates(contrast)
            parameters[LOG_MASS] += first - self.log_size_weights() @ parameters
        kind = {"conductor": conductor, "fluid": fluid, "rigid": bool(np.isinf(density))}
        return replace(self, parameters=parameters, free=free, **kind)

    def as_fluid(self) -> Self:
        """With its density free."""
        if self.fluid or self.conductor:
            return self
        lossy = self.has(LOSS)
        fluid = self.made_of(Fluid(self.contrast if lossy else complex(self.contrast.real)))
        return fluid.freeing(*[LOSS] * lossy)

    def moved_to(self, free_values: NDArray) -> Self:
        parameters = self.parameters.copy()
        parameters[self.free] = free_values
        return replace(self, parameters=parameters)

    def __repr__(self) -> str:
        material = (
            ("rigid" if self.rigid else "metal")
            if self.conductor
            else f"{1 + (self.contrast if self.has(LOSS) else self.contrast.real):.2f}"
        )
        material += f", density {self.density:.2f}," * self.fluid
        return f"{self.model} {material} at {self.middle.round(2)} size {self.size.round(2)}"


def differ(a: Part, b: Part) -> bool:
    """Whether two parts are of clearly different materials."""
    if a.conductor or b.conductor:
        return (a.conductor, a.rigid) != (b.conductor, b.rigid)
    a, b = (a.as_fluid(), b.as_fluid()) if a.fluid or b.fluid else (a, b)
    return a._law.differ(a._material, b._material)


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


def whole_density(part: Part, parts: Sequence[Part]) -> float:
    """Inside a part, whose density multiplies that of its host."""
    host = host_of(part, parts)
    return part.density * (1 if host is None else whole_density(host, parts))


def twin_of(part: Part, others: Sequence[Part]) -> Part:
    """The one of the others that is most like it in place and size."""
    return min(others, key=lambda other: float(np.linalg.norm(other.bounds() - part.bounds())))
