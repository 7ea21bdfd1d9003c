"""What every fit of one inversion shares: the data, the ranks, and a limit on the work."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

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
        self.own = spent if comm.rank == 0 else 0.0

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


@dataclass(frozen=True, eq=False)
class Problem:
    """``fine`` lattices are for the last fits. ``tick`` is called after each step.

    ``sites`` holds the lattices of the latest fits, oldest first, with the fields on each. A fit takes
    them over where it can: it then starts warm, and shares their error with the fit that it is compared to.
    """

    experiments: Experiments
    comm: MPI.Comm
    effort: Effort
    fine: bool = False
    tick: Callable[[], None] = lambda: None
    sites: dict[Lattice, dict[Any, Any]] = field(default_factory=dict, init=False)
