"""The report of scripts/two-hosts.sh: the link between its ranks, and whether their image is one rank's."""

import sys
import time
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from femconvex import load_result

_SAME_WITHIN = 1e-3


def _seconds(action: Callable[[], object], repeats: int) -> float:
    action()
    started = time.perf_counter()
    for _ in range(repeats):
        action()
    return (time.perf_counter() - started) / repeats


def main() -> int:
    comm, small, large = MPI.COMM_WORLD, np.zeros(1), np.zeros(125_000)
    hosts = comm.allgather(MPI.Get_processor_name())
    short, long = (_seconds(lambda a=a: comm.Allreduce(MPI.IN_PLACE, a), 200) for a in (small, large))
    if comm.rank > 0:
        return 0
    (one, two), sent = map(load_result, sys.argv[1:3]), int(sys.argv[3])
    first, final = (
        np.linalg.norm(getattr(two, name) - getattr(one, name)) / np.linalg.norm(getattr(one, name) - 1)
        for name in ("c_convexified", "c")
    )
    steps = sum(map(len, two.history.values()))
    print(f"A sum over {' and '.join(hosts)} takes {1e6 * short:.0f} µs, and {1e3 * long:.1f} ms for 1 MB.")
    print(f"The inversion took {two.seconds:.1f} s, against {one.seconds:.1f} s on one rank.")
    print(f"It sent {sent / 1e6:.0f} MB in {steps} steps.")
    print(f"The images differ by {first:.0e} after stage one, and by {final:.0e} at the end.")
    return int(len(set(hosts)) < 2 or max(first, final) > _SAME_WITHIN)


if __name__ == "__main__":
    sys.exit(main())
