"""A free map of c and the loss: a cubic spline over a box."""

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.protocol import Host
from femconvex.fem.tensor import along_axes, along_last_axes
from femconvex.models.image import Image
from femconvex.models.map_prior import Posterior
from femconvex.models.parametrisation import LEAST_ERROR, Linearised, Prior
from femconvex.models.spline import bases_on, nearest_spline
from femconvex.scan.experiments import Experiments
from femconvex.scan.region import Region, grid_points
from femconvex.waves.lattice import Lattice
from femconvex.waves.liouville import Liouville
from femconvex.waves.medium import Medium, Scattering
from femconvex.waves.model import Problem
from femconvex.waves.volume import Patch, spacing_in

# In wavelengths, the knots' spacing for a smooth map and for one with edges. The prior is a dense matrix, so
# a large map has wider ones.
_KNOT_SPACING, _MOST_KNOTS = {False: 0.11, True: 0.05}, 2500
# A map has no sharp surface, so in 3D, where that counts, its lattice is so much coarser than a body's.
_COARSER = {2: 1.0, 3: 1.4}
_MOST_NODES, _SPLIT = 40_000, 3
# The map fades out toward an antenna, whose wave is too sharp there for a lattice.
_NEAREST, _FADE = 0.05, 0.06
_LARGEST_CONTRAST = 32
# The prior of the loss has at least this share of the size of c's.
_LEAST_LOSS = 0.05
LEAST_DENSITY = 0.5
"""The same for the density. In soft tissue it varies about as much as the speed, or half as much as c."""


@dataclass(frozen=True, eq=False, repr=False)
class Map:
    """A ``Parametrisation``. The complex ``coefficients`` give c + i loss, less that of the host.

    Attributes:
        lossy: Whether the loss is free. Otherwise it is the host's.
        edges: Whether its prior keeps edges. Otherwise it is smooth.
        log_density: For sound, the coefficients of the density's logarithm. Empty if that is the host's.
    """

    region: Region
    knots: Lattice
    coefficients: NDArray
    lossy: bool
    edges: bool = False
    log_density: NDArray = field(default_factory=lambda: np.zeros(0))

    kind: Literal["map"] = "map"
    is_distributed = True
    is_acoustic = False
    star_shaped = None
    rarity = 0.0

    @classmethod
    def of(cls, image: Image, box: Region, edges: bool = False) -> "Map":
        """The spline over a box that is nearest to an image of c - 1 + i loss."""
        d = len(box.size)
        spacing = max(_KNOT_SPACING[edges], float(box.size.prod() / _MOST_KNOTS) ** (1 / d))
        knots = Lattice.centred(box.lower + spacing / 2, box.upper - spacing / 2, spacing)
        axes = knots.fine_axes(_SPLIT)
        coefficients = nearest_spline(Image(axes, image.on(axes).values + 0j), knots, 0.02)
        return cls(box, knots, coefficients, bool(coefficients.imag.any()), edges)

    def __repr__(self) -> str:
        c, name = (
            1 + self.coefficients,
            "lossy " * self.lossy + ("map with edges" if self.edges else "smooth map"),
        )
        name += " and a density" * self.has_density
        return f"{name} on {self.knots.shape} knots, from {c.real.min():.2f} to {c.real.max():.2f}"

    def with_edges(self, edges: bool) -> "Map":
        margin = self.knots.spacing / 2
        box = replace(self.region, lower=self.knots.lower - margin, upper=self.knots.upper + margin)
        axes = box.voxel_centres(0.25 * self.knots.spacing, 400)
        other = Map.of(Image(axes, self._spline(axes)), box, edges)
        if not self.has_density:
            return other
        return replace(other, log_density=Map.of(self.log_density_on(axes), box, edges).coefficients.real)

    @property
    def has_density(self) -> bool:
        return bool(self.log_density.size)

    def with_density(self, free: bool) -> "Map":
        return (
            self if free == self.has_density else replace(self, log_density=np.zeros(self.knots.size * free))
        )

    def log_density_on(self, axes: Sequence[NDArray]) -> Image:
        coefficients = self.with_density(True).log_density.reshape(self.knots.shape)
        return Image(axes, along_axes(bases_on(axes, self.knots), coefficients))

    def with_loss(self, lossy: bool) -> "Map":
        return replace(self, lossy=lossy, coefficients=self.coefficients.real + 0j)

    @cached_property
    def parameters(self) -> NDArray:
        return np.r_[
            self.coefficients.real, self.coefficients.imag[: self.knots.size * self.lossy], self.log_density
        ]

    def moved_to(self, parameters: NDArray) -> "Map":
        real, imaginary, log_density = np.split(parameters, self.knots.size * np.array([1, 1 + self.lossy]))
        return replace(
            self, coefficients=real + 1j * (imaginary if self.lossy else 0), log_density=log_density
        )

    def _posterior(self, data: Linearised) -> Posterior:
        least = [1.0, *[_LEAST_LOSS] * self.lossy, *[LEAST_DENSITY] * self.has_density]
        return Posterior(self.knots, self.parameters.reshape(len(least), -1), least, self.edges, data)

    def prior(self, data: Linearised) -> Prior:
        return self._posterior(data).prior()

    def deviations(self, data: Linearised) -> list[Image]:
        """The posterior's standard deviation at the knots: of c, of any loss, and of any log density."""
        axes, posterior = self.knots.axes(), self._posterior(data)
        return [Image(axes, each) for each in posterior.deviations(bases_on(axes, self.knots))]

    @property
    def signature(self) -> Hashable:
        return self.edges, self.lossy, self.has_density

    @property
    def is_passive(self) -> bool:
        return self._peak < _LARGEST_CONTRAST

    def error(self, experiments: Experiments) -> float:
        return LEAST_ERROR * experiments.components

    def _spline(self, axes: Sequence[NDArray]) -> NDArray:
        return along_axes(bases_on(axes, self.knots), self.coefficients.reshape(self.knots.shape))

    def _fade(self, points: NDArray) -> NDArray:
        return np.clip((self.region.clearance(points) - _NEAREST) / _FADE, 0, 1)

    def contrast(self, axes: Sequence[NDArray]) -> Image:
        """c - 1 + i loss on a grid, as it was fitted."""
        image = Image(axes, self._spline(axes))
        image.values[image.values != 0] *= self._fade(image.points(image.values != 0).T)
        return image

    @cached_property
    def _peak(self) -> float:
        return float(abs(1 + self._spline(self.knots.axes())).max())

    def _spacing(self, problem: Problem, k: float) -> float:
        size = self.knots.upper - self.knots.lower
        spacing = spacing_in(self._peak, k, len(size)) * _COARSER[len(size)] / (1.25 if problem.fine else 1)
        return max(spacing, float(size.prod() / _MOST_NODES) ** (1 / len(size)))

    def patches(self, problem: Problem, k: float) -> list[Patch]:
        # Rounded, so that maps which hardly differ get the same lattice.
        spacing = float(np.exp(np.round(np.log(self._spacing(problem, k)) / 0.08) * 0.08))
        margin = self.knots.spacing
        return [Patch(Lattice.centred(self.knots.lower - margin, self.knots.upper + margin, spacing), [0])]

    def lies_on(self, patches: Sequence[Patch], problem: Problem) -> bool:
        return 0.88 < self._spacing(problem, problem.experiments.k[-1]) / patches[0].lattice.spacing < 1.4

    def painted(self, patch: Patch, problem: Problem) -> "PaintedMap":
        lattice = patch.lattice
        pairs = zip(
            lattice.restrictions(_SPLIT, 0.0), bases_on(lattice.fine_axes(_SPLIT), self.knots), strict=True
        )
        fade = self._fade(grid_points(lattice.axes()))
        return PaintedMap(self, lattice, [a @ b for a, b in pairs], fade, problem.experiments.components)


class PaintedMap:
    """The ``Painting`` of a map. It has no surfaces, so an electric field sees one c in all directions."""

    def __init__(
        self, of: Map, lattice: Lattice, to_nodes: list[NDArray], fade: NDArray, components: int
    ) -> None:
        self._lossy, self._shape, self._fade = of.lossy, lattice.shape, fade.astype(np.float32)
        self._host = Host()
        self._to_knots = [each.T.astype(np.complex64) for each in to_nodes]
        contrast, d = (
            along_axes(to_nodes, of.coefficients.reshape(of.knots.shape)).ravel() * fade,
            len(to_nodes),
        )
        none = np.zeros(lattice.size)
        electric = (none, np.zeros((d * (d + 1) // 2, lattice.size))) if components > 1 else ()
        self._plain, self._density = Medium(lattice, contrast, none, *electric), None
        if of.has_density:
            self._density = Liouville(along_axes(to_nodes, of.log_density.reshape(of.knots.shape)), lattice)
            self._plain = replace(self._plain, potential=self._density.potential * fade)
        self.medium: Scattering = self._plain
        self.strengths, self.names, self.columns = 1 + none[None], ["contrast"], np.arange(len(of.parameters))
        self.names += ["potential"] * of.has_density

    def within(self, host: Host) -> "PaintedMap":
        other = copy(self)
        other._host, other.medium = host, replace(self._plain, contrast=host.change(self._plain.contrast))
        return other

    def _by_knots(self, by_nodes: NDArray) -> NDArray:
        return along_last_axes(self._to_knots, by_nodes.reshape(-1, *self._shape)).reshape(len(by_nodes), -1)

    def chain_rule(self, rows: Mapping[str, NDArray]) -> NDArray:
        by_knots = self._by_knots(rows["contrast"] * self._fade)
        columns = [by_knots * self._host.change(unit) for unit in (1, 1j)[: 1 + self._lossy]]
        if self._density:
            columns.append(self._by_knots(self._density.chain_rule(rows["potential"] * self._fade)))
        return np.hstack(columns)
