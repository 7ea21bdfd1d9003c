"""The largest problems accepted, and refusal of larger ones before anything is allocated."""

from pathlib import Path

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

# The limit of a container or batch job, in cgroups v2 and v1. psutil sees only the host's memory.
_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> int:
    """Bytes that this process can still expect to get."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(cap - used.vms)
    for name in _GROUP_LIMITS:
        try:
            room.append(int(Path(name).read_text()) - used.rss)
        except (OSError, ValueError):
            continue
    return max(min(room), 0)


def require_memory(nbytes: float, what: str) -> None:
    """Refuse ``what``, such as "the simulation", if it needs more memory than is free.

    Not collective, and ranks may disagree: under MPI, call it on one rank and share the outcome.
    """
    free = available_memory()
    if nbytes > free:
        raise InputError(
            f"{what} needs about {nbytes / 1e9:,.1f} GB of memory and {free / 1e9:,.1f} GB is free: "
            "make it smaller, or use a machine with more memory"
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
