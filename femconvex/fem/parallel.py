"""MPI helpers that leave no rank waiting when another one fails."""

import pickle
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from mpi4py import MPI


def on_root[T](comm: "MPI.Comm", action: Callable[[], T]) -> T:
    """Run `action` on rank 0; return its value, or raise its exception, on every rank. Collective."""
    if comm.size == 1:
        return action()
    # A plain bcast copies the arrays, and fails past 2 GiB on MPI libraries before MPI-4.
    from mpi4py.util import pkl5

    value = on_every_rank(comm, action if comm.rank == 0 else lambda: None)
    return cast(T, pkl5.Intracomm(comm).bcast(value, root=0))


def on_every_rank[T](comm: "MPI.Comm", action: Callable[[], T]) -> T:
    """Run `action`, which must not communicate, on each rank. If one raises, all do. Collective."""
    if comm.size == 1:
        return action()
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


def _portable(error: BaseException) -> BaseException:
    """The error itself if it survives the trip to another rank, else its text."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
