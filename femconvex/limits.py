"""The largest problems accepted, and refusal of larger ones before anything is allocated."""

import ctypes
import gc
import platform
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from types import MappingProxyType

import psutil

from femconvex.errors import InputError

MAX_SAMPLES = 200_000_000
"""Detectors times frequencies, in a scan or a scene."""
MAX_AXIS = 100_000
"""Detector positions along one axis, or frequencies."""
MAX_TARGETS = 1_000
"""Shapes in a scene."""
MAX_VOXELS = 512**3
"""Cells of a voxel array, or of the grid that a scene is simulated on."""
MAX_CELLS = 2_000_000
"""Finite elements in the mesh of an inversion."""

_PROCESS = Path("/proc/self")
# By version of control groups: the files of the limit and the use, and the prefix of a group's totals.
_GROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
_users: ContextVar[Mapping[str, int]] = ContextVar("users", default=MappingProxyType({}))


@cache
def _host() -> str:
    """Containers on one host differ in name, but share the kernel's."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return platform.node()


def memory_pools() -> list[str]:
    """A name for the host, and for each control group, that is the same in all processes that draw on it."""
    return [_host(), *(name for name, _, _ in _memory_groups())]


@contextmanager
def memory_shared(users: Mapping[str, int]) -> Iterator[None]:
    """Inside the block, that many processes allocate alike from each of the ``memory_pools``."""
    token = _users.set(users)
    try:
        yield
    finally:
        _users.reset(token)


def available_memory() -> int:
    """Bytes that this process can still expect to get, if those that share its memory get as many."""
    process, users = psutil.Process(), _users.get()
    room = [psutil.virtual_memory().available // users.get(_host(), 1)]
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(cap - process.memory_info().vms)
    for name, folder, version in _memory_groups():
        with suppress(OSError, ValueError):  # The group has no limit.
            room.append(_room_in_group(folder, *_GROUP_FILES[version]) // users.get(name, 1))
    return max(min(room), 0)


def _room_in_group(folder: Path, limit_file: str, use_file: str, prefix: str) -> int:
    """The limit less what all of the group's processes hold. Cached files give way, so they count as free."""
    room = int((folder / limit_file).read_text())
    with suppress(OSError):  # Some sandboxes show only the limit.
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        cached = sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
        room -= int((folder / use_file).read_text()) - cached
    return room


@cache
def _memory_groups() -> list[tuple[str, Path, str]]:
    """This process's control group and those above it. Any may hold a batch job's or container's limit."""
    try:
        memberships, mounts = (
            (_PROCESS / name).read_text(errors="surrogateescape").splitlines()
            for name in ("cgroup", "mountinfo")
        )
    except OSError:
        return []
    own = {}
    for _, controllers, group in (line.split(":", 2) for line in memberships):
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(group)
    groups = []
    for fields in (line.split(" ") for line in mounts):
        version, options = fields[-3], fields[-1].split(",")
        if version in own and (version == "cgroup2" or "memory" in options):
            root, point = (Path(re.sub(r"\\([0-7]{3})", lambda m: chr(int(m[1], 8)), f)) for f in fields[3:5])
            below = own[version].relative_to(root) if own[version].is_relative_to(root) else Path()
            for folder in (point / group for group in (below, *below.parents)):
                with suppress(OSError):
                    # Each container calls its own group the root, so a path would not tell them apart.
                    groups.append((f"{_host()}/{version}/{folder.stat().st_ino}", folder, version))
    return groups


def require_memory(nbytes: float, what: str) -> None:
    """Refuse ``what``, such as "the simulation", if it needs more memory than is free.

    Not collective, and ranks may disagree. Under MPI, call it within ``on_root``, or within
    ``on_every_rank``, which counts the need once for each rank that shares the memory.
    """
    free = available_memory()
    if nbytes > free:
        ranks = _users.get().get(_host(), 1)
        each = f" for each of the {ranks} ranks on this host" * (ranks > 1)
        raise InputError(
            f"{what} needs about {nbytes / 1e9:,.1f} GB of memory and {free / 1e9:,.1f} GB is free{each}: "
            "make it smaller, or use a machine or a job with more memory"
        )


def require_at_most(count: float, limit: int, what: str) -> None:
    """Refuse more than ``limit`` of ``what``, a plural such as "samples"."""
    if count > limit:
        raise InputError(f"{count:,.0f} {what} are more than the limit of {limit:,}: use fewer")


def require_scan_size(nx: int, ny: int, nk: int) -> None:
    """Refuse a scan that is past the limits, or whose working copies would not fit in memory."""
    for count, what in ((nx, "x positions"), (ny, "y positions"), (nk, "frequencies")):
        require_at_most(count, MAX_AXIS, what)
    require_at_most(nx * ny * nk, MAX_SAMPLES, f"samples ({nx} × {ny} × {nk})")
    require_memory(6 * 16 * nx * ny * nk, f"a scan of {nx} × {ny} × {nk} samples")


def release_freed_memory() -> None:
    """Between two stages. Cycles of references hold arrays, and glibc keeps what small ones took."""
    gc.collect()
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
