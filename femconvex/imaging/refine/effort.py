"""A limit on stage two's work, so that a scan that no model explains still ends."""

from mpi4py import MPI
from numpy.typing import NDArray

from femconvex.waves.green import VolumePotential
from femconvex.waves.lattice import Lattice
from femconvex.waves.lippmann_schwinger import Potential


class Effort:
    """Counts the lattice nodes convolved. Unlike time, that is the same on every machine and any ranks."""

    def __init__(self, comm: MPI.Comm, limit: float) -> None:
        self._comm, self._limit, self._own = comm, limit, 0

    def potential(self, lattice: Lattice, k: float) -> Potential:
        """The volume potential, with its use counted."""
        convolve = VolumePotential(lattice.shape, lattice.spacing, k)

        def counted(densities: NDArray) -> NDArray:
            self._own += densities.size
            return convolve(densities)

        return counted

    def count_factorisation(self, size: int) -> None:
        """A dense matrix that every rank factorises counts once, as the nodes that take as long."""
        self._own += size**3 // 300 if self._comm.rank == 0 else 0

    def spent(self) -> int:
        """Collective."""
        return self._comm.allreduce(self._own)

    def resume_at(self, spent: int) -> None:
        self._own = spent if self._comm.rank == 0 else 0

    def is_low(self) -> bool:
        """Whether no new model may be tried. Collective."""
        return self.spent() > self._limit

    def is_gone(self) -> bool:
        """Whether the reserve for finishing is spent too. Collective."""
        return self.spent() > 1.3 * self._limit
