"""The field that a density on lattices radiates onto them, k² ∫ G(x, y) f(y) dy, in single precision.

A density is given as its moment at each node: its value times the volume of a cell.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.convolution import Convolution
from femconvex.backgrounds.free_space import FREE_SPACE
from femconvex.backgrounds.lattice_kernel import lattice_kernels
from femconvex.backgrounds.protocol import Background, Host, layer_around
from femconvex.fem.tensor import along_last_axes
from femconvex.scan.antennas import unit_sources
from femconvex.scan.region import grid_points
from femconvex.waves.gradient import as_monopoles, with_gradient
from femconvex.waves.lattice import Lattice

# By dimension, the most Chebyshev points a side that are added for an interface nearby.
_MOST_ADDED = {2: 12, 3: 2}


class LatticePotential(Protocol):
    """On the nodes of one lattice."""

    def __call__(self, moments: NDArray) -> NDArray:
        """For each row of a (count, components × nodes) array."""

    def between(self, nodes: NDArray) -> NDArray:
        """The matrix of the scalar potential among those nodes."""


def host_of_lattice(background: Background, lattice: Lattice, k: float) -> Host:
    return background.host(k, (lattice.lower[-1] + lattice.upper[-1]) / 2)


def direct_potential(background: Background, lattice: Lattice, k: float, components: int) -> Convolution:
    """Without the waves that interfaces reflect."""
    host = host_of_lattice(background, lattice, k)
    kernels = lattice_kernels(lattice.shape, host.wavenumber(float(k * lattice.spacing)), components)
    return Convolution(kernels, lattice.cell * host.c)


class _Skeleton:
    """The few Chebyshev points that carry a field which comes to a lattice from outside.

    Of an ``acoustic`` field they carry the pressure alone.
    """

    def __init__(self, lattice: Lattice, background: Background, k: float, acoustic: bool) -> None:
        self._lattice, self._acoustic, host = lattice, acoustic, host_of_lattice(background, lattice, k)
        self._k = host.wavenumber(k)
        bottom, top = layer_around(background, (lattice.lower[-1] + lattice.upper[-1]) / 2)
        gap = max(min(lattice.lower[-1] - bottom, top - lattice.upper[-1]), lattice.spacing)
        added = np.minimum((lattice.upper - lattice.lower) / (2 * gap), _MOST_ADDED[len(lattice.shape)])
        self.axes, self.to_nodes = lattice.chebyshev(abs(host.wavenumber(k)), added)
        # A lattice's margin may reach past an interface, though its medium does not.
        self.axes[-1] = np.clip(self.axes[-1], bottom, np.nextafter(top, -np.inf))

    def gathered(self, moments: NDArray) -> NDArray:
        parts = as_monopoles(moments, self._lattice, self._k) if self._acoustic else moments
        parts = parts.reshape(-1, *self._lattice.shape)
        return along_last_axes([each.T for each in self.to_nodes], parts).reshape(len(moments), -1)

    def spread(self, fields: NDArray) -> NDArray:
        waves = along_last_axes(self.to_nodes, fields.reshape(-1, *map(len, self.axes)))
        waves = waves.reshape(len(fields), -1)
        return with_gradient(waves, self._lattice, self._k) if self._acoustic else waves


class _WithReflections:
    """A ``LatticePotential``. A conductor holds its own direct field, and has no ``direct`` part."""

    def __init__(self, direct: Convolution | None, skeleton: _Skeleton, matrix: NDArray) -> None:
        self._direct, self._skeleton, self._matrix = direct, skeleton, matrix

    def __call__(self, moments: NDArray) -> NDArray:
        fields = self._skeleton.spread(self._skeleton.gathered(moments) @ self._matrix)
        return fields if self._direct is None else fields + self._direct(moments)

    def between(self, nodes: NDArray) -> NDArray:
        assert self._direct is not None
        matrices, rows = self._skeleton.to_nodes, np.ones((len(nodes), 1), np.complex64)
        for matrix, index in zip(matrices, np.unravel_index(nodes, [*map(len, matrices)]), strict=True):
            rows = (rows[:, :, None] * matrix[index, None]).reshape(len(nodes), -1)
        return self._direct.between(nodes) + rows @ self._matrix @ rows.T


class Potential:
    """The potential among several media. Rows hold each one's components in turn.

    Their lattices lie apart, but for a ``Conductor`` that shares one with the dielectrics around it.
    The field of one lattice is smooth on another, and so is its own reflection from an interface. A few
    Chebyshev points carry both, whatever the distance.
    """

    def __init__(
        self,
        lattices: Sequence[Lattice],
        conducting: Sequence[bool],
        k: float,
        components: int,
        background: Background = FREE_SPACE,
    ) -> None:
        self.lattices, self.components, self.reflects = lattices, components, bool(background.interfaces)
        self.hosts = [host_of_lattice(background, lattice, k) for lattice in lattices]
        ends = np.cumsum([0, *(components * lattice.size for lattice in lattices)]).tolist()
        self.spans = [slice(*pair) for pair in itertools.pairwise(ends)]
        convolved = {a for a, metal in zip(lattices, conducting, strict=True) if not metal}
        direct = {lattice: direct_potential(background, lattice, k, components) for lattice in convolved}
        self.convolutions: dict[Lattice, LatticePotential] = {**direct}
        self.own: list[Callable[[NDArray], NDArray]] = [
            np.zeros_like if metal else direct[a] for a, metal in zip(lattices, conducting, strict=True)
        ]
        self._between: dict[tuple[int, int], NDArray] = {}
        if len(set(lattices)) == 1 and not background.interfaces:
            return
        acoustic = components > len(lattices[0].shape)
        self._skeletons = [_Skeleton(lattice, background, k, acoustic) for lattice in lattices]
        carried = 1 if acoustic else components
        units = [unit_sources(grid_points(each.axes), carried, background) for each in self._skeletons]
        for a, b in itertools.combinations(range(len(lattices)), 2):
            if lattices[a] != lattices[b]:
                waves = units[a].waves(k, np.ix_(*self._skeletons[b].axes))
                self._between[a, b] = float(k * k) * waves.reshape(len(waves), -1)
                self._between[b, a] = self._between[a, b].T
        for number, (lattice, skeleton) in enumerate(zip(lattices, self._skeletons, strict=True)):
            if background.interfaces:
                matrix = units[number].waves(k, np.ix_(*skeleton.axes), direct=False)
                matrix = matrix.reshape(len(matrix), -1) * float(k * k / 2)
                own = None if conducting[number] else direct[lattice]
                self.own[number] = whole = _WithReflections(own, skeleton, matrix + matrix.T)
                self.convolutions |= {} if own is None else {lattice: whole}

    def __call__(self, moments: NDArray) -> NDArray:
        parts = [moments[:, span] for span in self.spans]
        fields = [own(part) for own, part in zip(self.own, parts, strict=True)]
        if len(fields) == 1:
            return fields[0]
        for a, b in itertools.permutations(range(len(parts)), 2):
            if self.lattices[a] == self.lattices[b]:
                fields[b] = fields[b] + self.convolutions[self.lattices[a]](parts[a])
        if self._between:
            gathered = [each.gathered(part) for each, part in zip(self._skeletons, parts, strict=True)]
            for b, skeleton in enumerate(self._skeletons):
                arriving = [gathered[a] @ m for (a, to), m in self._between.items() if to == b]
                fields[b] += skeleton.spread(np.sum(arriving, axis=0))
        return np.concatenate(fields, axis=1)
