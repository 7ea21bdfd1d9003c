"""The seam between the physics and the inversion, and what all forward solves of one inversion share."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, Protocol

from mpi4py import MPI
from numpy.typing import NDArray

from femconvex.fem.parallel import to_and_fro
from femconvex.scan.experiments import Experiments
from femconvex.waves.lattice import Lattice

# What a convolution costs beside its nodes.
_OVERHEAD = 2000


class ForwardModel[Material](Protocol):
    """The scattered field of a medium, its Jacobian and the Jacobian's adjoint.

    Each method gives an item for each of this rank's wavenumbers, in the units of the data. All but ``suits``
    refer to the medium that ``scattered`` was last given.
    """

    @property
    def solved(self) -> bool:
        """Whether every field met the tolerance."""

    def suits(self, medium: Material) -> bool:
        """Whether its discretisation still serves for a medium that has changed so much."""

    def scattered(self, medium: Material) -> Iterable[NDArray]: ...

    def shares(self) -> Iterable[NDArray]:
        """The scattered field of each part of the medium: (parts, data)."""

    def adjoint(self, weights: Sequence[NDArray]) -> Iterable[NDArray]:
        """The derivatives of weights · scattered field by the parameters."""

    def jacobians(self, columns: Sequence[NDArray]) -> Iterable[tuple[NDArray, NDArray]]:
        """The Jacobian (data, parameters), and the ``columns`` (data, any).

        Both may be compressed to fewer rows, alike, so that their inner products stay about the same.
        """


class Work:
    """Counts the lattice nodes convolved, and other work as the nodes that take as long.

    Unlike time, that is the same on every machine and for any number of ranks.
    """

    def __init__(self, comm: MPI.Comm, spent: float = 0.0) -> None:
        self._comm, self.own = comm, spent if comm.rank == 0 else 0.0

    def counting(self, potential: Callable[[NDArray], NDArray]) -> Callable[[NDArray], NDArray]:
        def counted(moments: NDArray) -> NDArray:
            self.own += moments.size + _OVERHEAD
            return potential(moments)

        return counted

    def spent(self) -> float:
        """Collective."""
        return self._comm.allreduce(self.own)


class Detail(IntEnum):
    """How accurately to solve. COARSE uses T-matrices even for bodies that nearly touch."""

    COARSE, MEDIUM, FINE = range(3)


@dataclass(frozen=True, eq=False)
class Problem:
    """The data, the ranks and the work done. ``tick`` is called after each step of a fit.

    ``sites`` holds the lattices of the latest fits, oldest first, with the fields on each. A fit takes
    them over where it can: it then starts warm, and shares their error with the fit that it is compared to.
    """

    experiments: Experiments
    comm: MPI.Comm
    work: Work
    detail: Detail = Detail.MEDIUM
    tick: Callable[[], None] = lambda: None
    sites: dict[Lattice, dict[Any, Any]] = field(default_factory=dict, init=False)

    @property
    def fine(self) -> bool:
        return self.detail is Detail.FINE

    @cached_property
    def coarse(self) -> "Problem":
        return replace(self, detail=Detail.COARSE)

    @cached_property
    def owners(self) -> list[int]:
        """The rank of each wavenumber."""
        return to_and_fro(len(self.experiments.k), self.comm.size)

    @property
    def mine(self) -> list[int]:
        """This rank's wavenumbers."""
        return [n for n, owner in enumerate(self.owners) if owner == self.comm.rank]
