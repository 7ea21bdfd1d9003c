"""One pass of stage one: its mesh, its basis of the band, its weight, and each rank's share of it."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import ndimage

from femconvex.convexify.basis import FrequencyBasis
from femconvex.fem.direct import summed
from femconvex.fem.hermite_grid import Line
from femconvex.fem.parallel import to_and_fro
from femconvex.fem.pml import OutgoingWaves, gauss_points
from femconvex.imaging.image import Image
from femconvex.scan.experiments import Experiments, Sounding
from femconvex.scan.region import Region, grid_points

# No target is looked for this near an antenna, where its wave is too sharp for the mesh.
_NEAREST = 0.08
# The paper's weight is exp(2λ(R + r - z)²) at depths z from 0 to 2R, with R = 1 and r = 1.5.
_FAR_POINT, _DEPTH = 2.5, 2.0
# Where the equation weighs less than this, false targets cost nothing, and fill the far end of the region.
_LEAST_WEIGHT = 0.05
# Where no source was found, the equation weighs about the inverse of this times more.
_LEAST_FOCUS = 0.02


def carleman_weight(region: Region, points: NDArray, strength: float) -> NDArray:
    """The paper's weight, which is 1 where the data are nearest.

    Depth is the distance from the nearest antenna, past the least in the region. For a plane that is the
    paper's z, and inside a ring it grows toward the centre.
    """
    everywhere = region.clearance(grid_points(region.voxel_centres(0.0 + region.size.max() / 24, 24)))
    nearest, farthest = max(everywhere.min() - region.size.max() / 48, 0.0), everywhere.max()
    depth = np.clip((region.clearance(points) - nearest) / max((farthest - nearest) / _DEPTH, 1), 0, _DEPTH)
    return np.maximum(np.exp(2 * strength * ((_FAR_POINT - depth) ** 2 - _FAR_POINT**2)), _LEAST_WEIGHT)


def focus_weight(sources: Image, axes: list[NDArray]) -> NDArray:
    """A factor of the weight, from the size of w in an earlier pass: about 1 at its peak, and more elsewhere.

    With an even weight, a faint error of the equation all over the box can stand in for much of a strong
    target's field. The descent then stays at a target that is too wide and too weak, with ghosts behind it.
    """
    size = ndimage.gaussian_filter(sources.values, 0.5)
    return 1 / (Image(sources.axes, size / (size.max() or 1)).on(axes).values.ravel() + _LEAST_FOCUS)


def beyond_basis(k: NDArray, size: int) -> NDArray:
    """Orthonormal columns over these wavenumbers that span what the paper's first ``size`` functions lack."""
    if size >= len(k):
        return np.zeros((len(k), 0))
    return np.linalg.qr(FrequencyBasis(size, k[0], k[-1])(k), "complete")[0][:, size:]


@dataclass(frozen=True, eq=False)
class Wavenumber:
    """This rank's experiments at one k. The unknown is y = w/scale, and fields are divided likewise.

    Attributes:
        index: Among the team's wavenumbers.
        scale: u₀/√μ, (sources, 1, points), and 0 where no target can be. ``unscale`` is its inverse, or 0.
        incident: (sources, components, points), divided by the scale.
    """

    index: int
    sounding: Sounding
    waves: OutgoingWaves
    scale: NDArray
    unscale: NDArray
    incident: NDArray


class System:
    """Collective to make.

    The ranks form teams, which share the sources, and the band too if its basis is complete. The ranks of one
    team share its wavenumbers. Each holds the unknown at its own, and ``in_basis`` joins them.

    Attributes:
        teams: How many there are. Each rank is in the team with its number modulo this.
        axes: The Gauss points along each axis.
        weight: μ at the points: the Carleman weight, and the ``focus_weight`` of ``sources`` if given.
        basis_size: The number of the band's basis functions.
        beyond: What the basis lacks, over the team's wavenumbers: (k, any).
        shape: Of this rank's fields: (k, sources, components, points).
    """

    def __init__(
        self,
        experiments: Experiments,
        lines: tuple[Line, ...],
        basis_size: int,
        strength: float,
        comm: MPI.Comm,
        sources: Image | None = None,
    ) -> None:
        self.experiments, self.lines, self.comm = experiments, lines, comm
        self.axes = [gauss_points(line) for line in lines]
        self.cell = float(np.prod([line.step / 2 for line in lines]))
        points, count = grid_points(self.axes), len(experiments.soundings[0].sources)
        self.allowed = experiments.region.clearance(points) > _NEAREST
        self.weight = carleman_weight(experiments.region, points, strength)
        if sources is not None:
            self.weight = self.weight * focus_weight(sources, self.axes)

        self.basis_size = min(basis_size, len(experiments.k))
        along_band, along_sources = _teams(
            comm.size, len(experiments.k) if basis_size >= len(experiments.k) else 1, count
        )
        self.teams = along_band * along_sources
        number = comm.rank % self.teams
        self.team = comm.Split(number, comm.rank)
        self.sources = np.array_split(np.arange(count), along_sources)[number // along_band]
        bands = zip(experiments.soundings, to_and_fro(len(experiments.k), along_band), strict=True)
        self._soundings = [each for each, band in bands if band == number % along_band]
        self.beyond = beyond_basis(np.array([each.k for each in self._soundings]), basis_size)
        self._rows = np.flatnonzero(np.equal(to_and_fro(len(self.beyond), self.team.size), self.team.rank))
        self.mine = [self._prepare(index) for index in self._rows.tolist()]
        self.shape = (len(self.mine), len(self.sources), experiments.components, len(points))

    def _prepare(self, index: int) -> Wavenumber:
        sounding = self._soundings[index].with_sources(self.sources)
        sources, points = sounding.sources, np.ix_(*self.axes)
        carrier = replace(sources, polarisations=None).waves(sounding.k, points)
        scale = carrier / np.sqrt(self.weight, dtype=np.float32)
        unscale = self.allowed / scale
        # What an interface sends back from one target to the next is left to stage two.
        waves = OutgoingWaves(self.lines, sounding.k, sources.components, self.experiments.host(sounding.k).c)
        return Wavenumber(
            index, sounding, waves, scale * self.allowed, unscale, sounding.incident(points) * unscale
        )

    def in_basis(self, fields: NDArray) -> NDArray:
        """Projects them onto the basis of the band, in place. Collective."""
        for column in self.beyond[self._rows].T:
            parts = fields.view(np.float32)
            excess = summed(self.team, np.tensordot(column, parts, 1)).astype(np.float32)
            parts -= np.multiply.outer(column.astype(np.float32), excess)
        return fields

    def like_fields(self) -> NDArray:
        return np.empty(self.shape, np.complex64)


def _teams(ranks: int, wavenumbers: int, sources: int) -> tuple[int, int]:
    """How many to share each out among, so that the busiest team has the fewest experiments.

    Of equals, it takes the one that keeps the most sources in each matrix product.
    """
    pairs = itertools.product(range(1, wavenumbers + 1), range(1, sources + 1))
    return min(
        ((a, b) for a, b in pairs if ranks % (a * b) == 0),
        key=lambda pair: (-(-wavenumbers // pair[0]) * -(-sources // pair[1]), pair[1]),
    )
