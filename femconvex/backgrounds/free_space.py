"""The uniform, lossless medium with the wavenumber k."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.green import dipole_terms, green, phasor
from femconvex.backgrounds.protocol import Background, LatticePotential

if TYPE_CHECKING:
    from femconvex.fem.hermite_grid import Line
    from femconvex.fem.pml import OutgoingWaves
    from femconvex.scan.antennas import Antennas
    from femconvex.waves.lattice import Lattice

# A lattice node may fall on an antenna. Its wave is held at the value that it has at this k × distance.
# Waves at receivers are taken in double precision, and are true much nearer.
_NEAREST: dict[type, float] = {np.float32: 0.05, np.float64: 1e-9}


@dataclass(frozen=True)
class FreeSpace:
    """A ``Background``. Its solvers are imported on use, so that reading a scan does not load them."""

    has_series = True

    def fields(
        self, antennas: "Antennas", k: float | NDArray, points: Sequence[NDArray], precision: type
    ) -> list[NDArray]:
        shape = (antennas.dimension, -1, *[1] * (points[0].ndim - 1))
        places, along = antennas.places.T.reshape(shape), antennas.polarisations
        along = None if along is None else along.T.reshape(shape).astype(precision)
        if antennas.plane_waves:
            path = np.sum(np.broadcast_arrays(*map(np.multiply, places, points)), 0)
            wave = phasor(k * path.astype(precision))
            return [wave] if along is None else [p * wave for p in along]
        offsets = [(x - place).astype(precision) for x, place in zip(points, places, strict=True)]
        r = np.sqrt(reduce(np.add, (a * a for a in offsets)))
        r = np.maximum(r, float(_NEAREST[precision] / np.max(k)))
        if along is None:
            return [green(antennas.dimension, k, r)]
        across, radial = dipole_terms(antennas.dimension, k, r)
        radial *= sum(p * a for p, a in zip(along, offsets, strict=True)) / (r * r)
        return [across * p + radial * a for p, a in zip(along, offsets, strict=True)]

    def potential(self, lattice: "Lattice", k: float, components: int) -> LatticePotential:
        from femconvex.backgrounds.convolution import Convolution
        from femconvex.backgrounds.lattice_kernel import lattice_kernels

        kernels = lattice_kernels(lattice.shape, float(k * lattice.spacing), components)
        return Convolution(kernels, lattice.cell)

    def outgoing_waves(self, lines: "Sequence[Line]", k: float, components: int) -> "OutgoingWaves":
        from femconvex.fem.pml import OutgoingWaves

        return OutgoingWaves(lines, k, components)


FREE_SPACE: Background = FreeSpace()
