"""The memory check sees the limit of a batch job or a container, as Linux lays it out."""

import pytest
from launch import run

from femconvex import InputError, limits

V2 = "30 23 0:26 {root} {point} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = "36 32 0:33 {root} {point} rw,relatime - cgroup cgroup rw,memory"
MB = 10**6


def v2(limit, used=0, cache=0):
    stat = f"anon 1\nactive_file {cache * MB // 4}\ninactive_file {cache * MB * 3 // 4}"
    return {"memory.max": limit * MB if limit else "max", "memory.current": used * MB, "memory.stat": stat}


def v1(limit, used=0, cache=0):
    return {
        "memory.limit_in_bytes": limit * MB if limit else 2**63 - 4096,
        "memory.usage_in_bytes": used * MB,
        "memory.stat": f"inactive_file 1\ntotal_active_file 0\ntotal_inactive_file {cache * MB}",
    }


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def lay_out(membership, mount, root, groups):
        (tmp_path / "cgroup").write_text(membership + "\n")
        point = str(tmp_path / "control groups").replace(" ", r"\040")
        other = "25 1 8:1 / / rw - ext4 /dev/sda1 rw\n33 32 0:30 / /cpu rw - cgroup cgroup rw,cpu\n"
        (tmp_path / "mountinfo").write_text(other + mount.format(root=root, point=point) + "\n")
        for group, files in groups.items():
            (folder := tmp_path / "control groups" / group).mkdir(parents=True, exist_ok=True)
            for name, content in files.items():
                (folder / name).write_text(f"{content}\n")

    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    limits._memory_groups.cache_clear()
    yield lay_out
    limits._memory_groups.cache_clear()


@pytest.mark.parametrize(("mount", "line", "files"), [(V2, "0::{}", v2), (V1, "5:cpu:/\n4:memory:{}", v1)])
def test_a_job_shares_its_limit_among_its_tasks_and_can_drop_its_file_cache(machine, mount, line, files):
    groups = {"slurm/job_7": files(100, 70, 20), "slurm/job_7/step_0/task_1": files(None, 10)}
    machine(line.format("/slurm/job_7/step_0/task_1"), mount, "/", groups | {"slurm/job_8": files(5)})
    assert limits.available_memory() == 50 * MB
    with pytest.raises(InputError, match="the fit needs about 0.1 GB"):
        limits.require_memory(60 * MB, "the fit")


@pytest.mark.parametrize(
    ("membership", "mount", "root", "files"),
    [("0::/", V2, "/", v2), ("4:memory:/docker/abc", V1, "/docker/abc", v1), ("0::/../away", V2, "/", v2)],
)
def test_a_container_sees_its_own_group_as_the_root(machine, membership, mount, root, files):
    machine(membership, mount, root, {".": files(80, 30)})
    assert limits.available_memory() == 50 * MB


def test_with_no_control_groups_the_host_is_the_limit(machine):
    assert limits.available_memory() > 100 * MB


@pytest.mark.parametrize(("mount", "line", "files"), [(V2, "0::{}", v2), (V1, "4:memory:{}", v1)])
def test_each_limit_is_divided_among_the_ranks_that_draw_on_it(machine, mount, line, files):
    machine(line.format("/job/task"), mount, "/", {"job": files(120), "job/task": files(50)})
    host, task, job, _ = limits.memory_pools()
    for ranks, room in ((2, 50), (4, 30)):
        with limits.memory_shared({host: ranks, job: ranks, task: 1}):
            assert limits.available_memory() == room * MB
    assert limits.available_memory() == 50 * MB


ON_A_SMALL_HOST = """
from types import SimpleNamespace
import numpy as np
from mpi4py import MPI
from femconvex import InputError, limits
from femconvex.fem.parallel import on_every_rank, on_root

limits.psutil.virtual_memory = lambda: SimpleNamespace(available=400e6)
world = MPI.COMM_WORLD

def outcome(runner, comm, action):
    try:
        runner(comm, action)
    except InputError as error:
        return "refused" if "0.2 GB is free for each of the 2 ranks on this host" in str(error) else error
    return "fits"

def need(nbytes):
    return lambda: limits.require_memory(nbytes, "the fit")

outcomes = world.allgather([
    outcome(on_every_rank, world, need(190e6)),
    outcome(on_every_rank, world, need(210e6 * world.rank)),
    outcome(on_root, world, need(390e6)),
    outcome(on_root, world, lambda: np.zeros(210_000_000, bool)),
])
limits._host = lambda: f"host {world.rank}"
limits._memory_groups.cache_clear()
apart = outcome(on_every_rank, world.Dup(), need(390e6))
if world.rank == 0:
    print(*outcomes[0], apart, outcomes[0] == outcomes[1])
"""


def test_ranks_on_one_host_share_its_memory_and_are_refused_together():
    said = run(2, "-m", "mpi4py", "-c", ON_A_SMALL_HOST, timeout=60).stdout
    assert said == "fits refused fits refused fits True\n"
