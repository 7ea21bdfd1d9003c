"""MPI helpers that leave no rank waiting when another one fails."""

import pickle
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache
from itertools import chain
from typing import TYPE_CHECKING, cast

from femconvex.limits import memory_pools, memory_shared, require_memory

if TYPE_CHECKING:
    from mpi4py import MPI

_SMALL = 2**24
"""Bytes that are not worth a look at the free memory."""


def on_root[T](comm: "MPI.Comm", action: Callable[[], T]) -> T:
    """Run `action` on rank 0; return its value, or raise its exception, on every rank. Collective."""
    if comm.size == 1:
        return action()
    # A plain bcast copies the arrays, and fails past 2 GiB on MPI libraries before MPI-4.
    from mpi4py.util import pkl5

    def measured() -> tuple[T, int]:
        arrays: list[pickle.PickleBuffer] = []
        rest = pickle.dumps(value := action(), protocol=5, buffer_callback=arrays.append)
        return value, len(rest) + sum(array.raw().nbytes for array in arrays)

    value, nbytes = _failing_together(comm, measured if comm.rank == 0 else lambda: (None, 0))
    if (nbytes := comm.bcast(nbytes)) > _SMALL:
        on_every_rank(comm, lambda: require_memory(nbytes, "a copy of the data"))
    return cast(T, pkl5.Intracomm(comm).bcast(value, root=0))


def on_every_rank[T](comm: "MPI.Comm", action: Callable[[], T]) -> T:
    """Run `action`, which must not communicate, on each rank. If one raises, all do. Collective.

    A check of the memory within it counts all the ranks that draw on the same host or control group.
    """
    if comm.size == 1:
        return action()
    if (users := comm.Get_attr(_users_key())) is None:
        users = Counter(chain.from_iterable(comm.allgather(set(memory_pools()))))
        comm.Set_attr(_users_key(), users)
    with memory_shared(cast(Counter[str], users)):
        return _failing_together(comm, action)


@cache
def _users_key() -> int:
    """Under which a communicator keeps the number of its ranks in each pool of memory."""
    from mpi4py import MPI

    return MPI.Comm.Create_keyval()


def _failing_together[T](comm: "MPI.Comm", action: Callable[[], T]) -> T:
    try:
        value = action()
    except BaseException as error:
        comm.allgather(_portable(error))
        raise
    for failure in comm.allgather(None):
        if failure is not None:
            raise failure
    return value


def share(count: int, comm: "MPI.Comm") -> range:
    """This rank's contiguous part of `count` items. The parts differ by one item at most."""
    return range(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def dealt_out[T](comm: "MPI.Comm", actions: Sequence[Callable[[], T]]) -> list[T]:
    """The values of actions that every rank could run, each from one rank. Collective."""
    values = comm.allgather(on_every_rank(comm, lambda: [each() for each in actions[comm.rank :: comm.size]]))
    return [values[n % comm.size][n // comm.size] for n in range(len(actions))]


def _portable(error: BaseException) -> BaseException:
    """The error itself if it survives the trip to another rank, else its text."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


def to_and_fro(count: int, ranks: int) -> list[int]:
    """The rank of each of so many items. Later ones take longer, so they go to and fro from the end."""
    turns = [*range(ranks), *reversed(range(ranks))]
    return [turns[n % len(turns)] for n in reversed(range(count))]
