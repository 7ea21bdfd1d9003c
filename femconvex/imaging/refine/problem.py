"""What every fit of one inversion shares: the data, the ranks, and a limit on the work."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femconvex.scan.experiments import Experiments
from femconvex.waves.lattice import Lattice

# The limit, and what a convolution costs beside its nodes.
_EFFORT, _OVERHEAD = 3e8, 2000


class Effort:
    """Counts the lattice nodes convolved, and other work as the nodes that take as long.

    Unlike time, that is the same on every machine and any ranks.
    """

    def __init__(self, comm: MPI.Comm, scale: float = 1.0, spent: float = 0.0) -> None:
        self._comm, self._limit = comm, _EFFORT * scale
        self.own, self._deadline = spent if comm.rank == 0 else 0.0, np.inf

    def counting(self, potential: Callable[[NDArray], NDArray]) -> Callable[[NDArray], NDArray]:
        def counted(moments: NDArray) -> NDArray:
            self.own += moments.size + _OVERHEAD
            return potential(moments)

        return counted

    def spent(self) -> float:
        """Collective."""
        return self._comm.allreduce(self.own)

    def share(self) -> float:
        """Of the limit, that is spent. Collective."""
        return self.spent() / self._limit

    def allow(self, share: float) -> None:
        """Set the deadline this share of the limit from now. Collective."""
        self._deadline = self.share() + share

    def is_overdue(self) -> bool:
        """Collective."""
        return self.share() > self._deadline


class Detail(IntEnum):
    """A sketch holds only bodies that partial waves serve for. Fine lattices are for the last fits."""

    SKETCH, ROUGH, FINE = range(3)


@dataclass(frozen=True, eq=False)
class Problem:
    """``tick`` is called after each step.

    ``sites`` holds the lattices of the latest fits, oldest first, with the fields on each. A fit takes
    them over where it can: it then starts warm, and shares their error with the fit that it is compared to.
    """

    experiments: Experiments
    comm: MPI.Comm
    effort: Effort
    detail: Detail = Detail.ROUGH
    tick: Callable[[], None] = lambda: None
    sites: dict[Lattice, dict[Any, Any]] = field(default_factory=dict, init=False)

    @property
    def fine(self) -> bool:
        return self.detail is Detail.FINE

    @cached_property
    def sketch(self) -> "Problem":
        return replace(self, detail=Detail.SKETCH)

    @property
    def mine(self) -> range:
        """This rank's wavenumbers. They are dealt out in turn, since higher ones take more iterations."""
        return range(self.comm.rank, len(self.experiments.k), self.comm.size)
