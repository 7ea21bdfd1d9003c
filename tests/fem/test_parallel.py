"""What rank 0 made reaches every rank, and no hung rank outlives its test."""

import subprocess

import psutil
import pytest
from launch import run

from femconvex.limits import available_memory

LARGE = """
import numpy as np
from mpi4py import MPI
from femconvex.fem.parallel import on_root

def make():
    samples = np.zeros(2**27 + 5, complex)
    samples[[0, -1]] = 1j, 2
    return {"u": samples, "transposed": np.arange(6).reshape(2, 3).T}

got = on_root(MPI.COMM_WORLD, make)
assert got["u"].nbytes > 2**31 and got["u"].flags.writeable and got["u"].flags.aligned
if MPI.COMM_WORLD.rank == 1:
    print(got["u"][0], got["u"][-1], got["transposed"].tolist())
"""


@pytest.mark.skipif(available_memory() < 5e9, reason="it sends more than 2 GiB")
def test_a_value_past_2_gib_reaches_every_rank():
    assert run(2, "-m", "mpi4py", "-c", LARGE).stdout == "1j (2+0j) [[0, 3], [1, 4], [2, 5]]\n"


DEALT = """
from mpi4py import MPI
from femconvex.fem.parallel import dealt_out

comm = MPI.COMM_WORLD
values = dealt_out(comm, [lambda n=n: (n, comm.rank) for n in range(3)])
try:
    dealt_out(comm, [int, lambda: 1 / 0])
except ZeroDivisionError:
    print(values) if comm.rank == 0 else None
"""


def test_actions_that_are_dealt_out_come_back_in_order_or_fail_on_every_rank():
    assert run(2, "-m", "mpi4py", "-c", DEALT).stdout == "[(0, 0), (1, 1), (2, 0)]\n"


def test_hung_ranks_end_at_the_time_limit(tmp_path):
    with pytest.raises(subprocess.TimeoutExpired):
        run(
            2,
            "-c",
            "import os, time; open(f'{os.getpid()}.pid', 'w'); time.sleep(60)",
            cwd=tmp_path,
            timeout=3,
        )
    ranks = {int(file.stem) for file in tmp_path.iterdir()}
    left = psutil.wait_procs([each for each in psutil.process_iter() if each.pid in ranks], timeout=0.5)[1]
    assert len(ranks) == 2 and all(each.status() == psutil.STATUS_ZOMBIE for each in left)
