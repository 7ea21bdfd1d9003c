"""A medium of a few uniform parts."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, cast

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from femconvex.models.body import SOFTNESS, Body
from femconvex.models.image import Image
from femconvex.models.painting import PaintedFluids, PaintedParts
from femconvex.models.parametrisation import LEAST_ERROR, Linearised, Prior
from femconvex.models.part import TOUCHING, Part, gap, host_of, overlap, whole_contrast
from femconvex.models.patch import patches_for, serves
from femconvex.scan.experiments import Experiments
from femconvex.scan.region import Region
from femconvex.waves.model import Problem
from femconvex.waves.volume import Patch, components_of

# Shares of the scattered field that a lattice misses: on a conductor, and the most, by field components.
_CONDUCTOR_ERROR, _MOST_ERROR = 7e-3, {1: 0.012, 2: 0.025, 3: 0.04}
# Where the density jumps, the flow around a corner is singular. That of a rigid one is missed by this share.
_CORNER_ERROR = 0.015
# The logarithms of the prior odds against two parts that nearly touch, as most such pairs mimic another
# shape, and against two that cross, as no bodies can. Their overlap is further than _CLEAR from 0 and from 1.
_NEARNESS_RARITY, _CROSSING_RARITY, _CLEAR = 20.0, 100.0, 0.1
_WEAK = 1.6


@dataclass(frozen=True, eq=False)
class Bodies:
    """A ``Parametrisation``. Parts that overlap add up. A part's loss replaces that of the host."""

    parts: tuple[Part, ...] = ()

    kind: Literal["bodies"] = "bodies"
    is_distributed = False

    def __iter__(self) -> Iterator[Part]:
        return iter(self.parts)

    def __len__(self) -> int:
        return len(self.parts)

    def __repr__(self) -> str:
        return repr(self.parts)

    def changed(self, without: Sequence[Part], *new: Part) -> "Bodies":
        """With other parts in place of some."""
        return Bodies((*(part for part in self if part not in without), *new))

    @cached_property
    def parameters(self) -> NDArray:
        return np.concatenate([np.zeros(0), *(part.parameters[part.free] for part in self)])

    def moved_to(self, parameters: NDArray) -> "Bodies":
        values = np.split(parameters, np.cumsum([part.free.sum() for part in self])[:-1])
        return Bodies(tuple(part.moved_to(own) for part, own in zip(self, values, strict=True)))

    def _around(self, part: Part) -> complex | None:
        host = host_of(part, self.parts)
        return None if host is None else whole_contrast(host, self.parts)

    def prior(self, data: Linearised) -> Prior:
        coordinates = scipy.linalg.block_diag(*(part.coordinates() for part in self))
        precisions, means, steps = zip(*(part.prior() for part in self), strict=True)
        step, now = np.concatenate(steps), coordinates @ self.parameters
        limits = np.hstack([part.limits(self._around(part)) for part in self])
        directions = np.linalg.inv(coordinates) * step
        precision = scipy.linalg.block_diag(*precisions) * np.outer(step, step)
        rows = data.jacobian @ directions
        occam = (np.linalg.slogdet(precision + rows.T @ rows)[1] - np.linalg.slogdet(precision)[1]) / 2
        lower, upper = (limits - now) / step
        return Prior(directions, precision, (np.concatenate(means) - now) / step, lower, upper, occam)

    @cached_property
    def rarity(self) -> float:
        near = [pair for pair in itertools.combinations(self.parts, 2) if gap(*pair) < 2 * TOUCHING]
        crossing = sum(_CLEAR < overlap(*pair) < 1 - _CLEAR for pair in near)
        return sum(part.rarity for part in self) + _NEARNESS_RARITY * len(near) + _CROSSING_RARITY * crossing

    @property
    def signature(self) -> Hashable:
        return frozenset(part.signature for part in self)

    @cached_property
    def is_passive(self) -> bool:
        """Whether each part is a material that exists and that a wave enters, or a conductor."""
        values = [1 + whole_contrast(part, self.parts) for part in self]
        # A void of unsure size may come out a little below 0 inside its host.
        exist = all(c.real > -0.5 and c.imag > -0.01 * abs(c) for c in values)
        return exist and not any(part.mimicked is not None for part in self)

    def lies_in(self, region: Region, margin: float = 0.0) -> bool:
        return all(region.holds(part.middle, margin) for part in self)

    def error(self, experiments: Experiments) -> float:
        """It grows with a target's size and c, as resonances sharpen."""
        # In wavelengths inside it. A weak target rings little, however large.
        sizes = [a.size.min() * abs(1 + a.contrast) ** 0.5 * min(abs(a.contrast) / 2, 1) for a in self]
        least = _CONDUCTOR_ERROR if any(part.conductor for part in self) else LEAST_ERROR
        error = LEAST_ERROR * experiments.components * (max(sizes, default=0) / 0.9) ** 3
        angular = [a for a in self if not isinstance(a, Body) or a.has_corners]
        at_corners = _CORNER_ERROR * max((abs(1 - 2 / (1 + a.density)) for a in angular), default=0)
        return max(float(np.clip(error, least, _MOST_ERROR[experiments.components])), at_corners)

    def on_grid(self, axes: list[NDArray], host_loss: float = 0.0) -> tuple[NDArray, NDArray]:
        """c, which is infinite in a conductor, and the excess of the loss over the host's."""
        shape = [len(axis) for axis in axes]
        contrast, metal = np.zeros(shape, complex), np.zeros(shape, bool)
        for part in self:
            cover = part.cover(axes, 0.7 * (axes[0][1] - axes[0][0]))
            contrast += (part.contrast - (0 if host_of(part, self.parts) else 1j * host_loss)) * cover
            if part.conductor:
                metal |= part.solid(Image(axes, cover))
        loss = np.where(metal | (abs(contrast.imag) < 1e-9), 0.0, np.maximum(contrast.imag, -host_loss))
        return np.where(metal, np.inf, np.maximum(1 + contrast.real, 0)), loss

    @property
    def star_shaped(self) -> Sequence[Body] | None:
        sharp = all(isinstance(part, Body) and not part.has(SOFTNESS) for part in self)
        return cast(Sequence[Body], self.parts) if sharp else None

    @property
    def are_apart(self) -> bool:
        """Whether they are sharp bodies that do not touch. No map describes those as simply."""
        pairs = itertools.combinations(self.parts, 2)
        return self.star_shaped is not None and all(gap(a, b) > 0 for a, b in pairs)

    @property
    def can_mimic_a_map(self) -> bool:
        """Whether they are more than one plain body, and weak enough for a map to hold their materials."""
        plain = len(self) == 1 and isinstance(self.parts[0], Body)
        return not plain and all(not part.conductor and abs(part.contrast) < _WEAK for part in self)

    @property
    def is_acoustic(self) -> bool:
        return any(part.fluid or part.rigid for part in self)

    def as_fluids(self) -> "Bodies":
        return Bodies(tuple(part.as_fluid() for part in self))

    def density_on_grid(self, axes: list[NDArray]) -> NDArray:
        """It is infinite in a rigid body, and 0 in a pressure-release one."""
        density = np.ones([len(axis) for axis in axes])
        for part in sorted(self, key=lambda each: each.conductor):
            cover = part.cover(axes, 0.7 * (axes[0][1] - axes[0][0]))
            if part.conductor:
                density[part.solid(Image(axes, cover))] = np.inf if part.rigid else 0
            else:
                density *= part.density**cover
        return density

    def patches(self, problem: Problem, k: float) -> list[Patch]:
        return patches_for(self.parts, problem, k)

    def lies_on(self, patches: Sequence[Patch], problem: Problem) -> bool:
        return all(serves(patch, self.parts, problem) for patch in patches)

    def painted(self, patch: Patch, problem: Problem) -> PaintedParts:
        if self.is_acoustic and not patch.conducting:
            return PaintedFluids(patch, self.parts, components_of(self, problem))
        return PaintedParts(patch, self.parts, components_of(self, problem))
