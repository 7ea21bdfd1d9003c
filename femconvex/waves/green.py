"""The field that a density on lattices radiates onto them, k² ∫ G(x - y) f(y) dy, in single precision.

A density is given as its moment at each node: its value times the volume of a cell.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.free_space import FREE_SPACE
from femconvex.backgrounds.protocol import Background
from femconvex.fem.tensor import along_last_axes
from femconvex.scan.antennas import unit_sources
from femconvex.scan.region import grid_points
from femconvex.waves.lattice import Lattice


class Potential:
    """The potential among several media. Rows hold each one's components in turn.

    Their lattices lie apart, but for a ``Conductor`` that shares one with the dielectrics around it.
    The field of one lattice is smooth on another, so a few Chebyshev points carry it, whatever the distance.
    """

    def __init__(
        self,
        lattices: Sequence[Lattice],
        conducting: Sequence[bool],
        k: float,
        components: int,
        background: Background = FREE_SPACE,
    ) -> None:
        self.lattices, self.components = lattices, components
        ends = np.cumsum([0, *(components * lattice.size for lattice in lattices)]).tolist()
        self.spans = [slice(*pair) for pair in itertools.pairwise(ends)]
        convolved = {a for a, metal in zip(lattices, conducting, strict=True) if not metal}
        self.convolutions = {lattice: background.potential(lattice, k, components) for lattice in convolved}
        self.own: list[Callable[[NDArray], NDArray]] = [
            np.zeros_like if metal else self.convolutions[a]
            for a, metal in zip(lattices, conducting, strict=True)
        ]
        self._between: dict[tuple[int, int], NDArray] = {}
        if len(set(lattices)) > 1:
            points, self._to_nodes = zip(*(lattice.chebyshev(k) for lattice in lattices), strict=True)
            for a, b in itertools.combinations(range(len(lattices)), 2):
                if lattices[a] != lattices[b]:
                    waves = unit_sources(grid_points(points[a]), components, background).waves(
                        k, np.ix_(*points[b])
                    )
                    self._between[a, b] = float(k * k) * waves.reshape(len(waves), -1)
                    self._between[b, a] = self._between[a, b].T

    def __call__(self, moments: NDArray) -> NDArray:
        parts, count = [moments[:, span] for span in self.spans], len(moments)
        fields = [own(part) for own, part in zip(self.own, parts, strict=True)]
        if len(fields) == 1:
            return fields[0]
        for a, b in itertools.permutations(range(len(parts)), 2):
            if self.lattices[a] == self.lattices[b]:
                fields[b] = fields[b] + self.convolutions[self.lattices[a]](parts[a])
        if self._between:
            gathered = [
                along_last_axes([m.T for m in matrices], part.reshape(-1, *lattice.shape)).reshape(count, -1)
                for matrices, part, lattice in zip(self._to_nodes, parts, self.lattices, strict=True)
            ]
            for b, matrices in enumerate(self._to_nodes):
                arriving = np.sum(
                    [gathered[a] @ m for (a, to), m in self._between.items() if to == b], axis=0
                )
                arriving = arriving.reshape(-1, *(m.shape[1] for m in matrices))
                fields[b] += along_last_axes(matrices, arriving).reshape(count, -1)
        return np.concatenate(fields, axis=1)
