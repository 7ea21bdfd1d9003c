"""How this process was started, as far as that is known without loading MPI or NumPy."""

import atexit
import ctypes
import gc
import os
import sys
from contextlib import suppress
from pathlib import Path

_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
# The processes of the whole job and of this host, under MPICH's launcher and under Open MPI's.
_SIZE_VARIABLES = {"PMI_SIZE": "MPI_LOCALNRANKS", "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_LOCAL_SIZE"}
_LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_", "HYDI_", "MPI_LOCAL")
_USER_PREFIXES = ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_MCA_btl", "OMPI_MCA_pml", "OMPI_MCA_rmaps")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, in bytes.
_MALLOC_OPTIONS = {-1: 2**28, -3: 2**25}
_OBJECTS_BETWEEN_COLLECTIONS = 10_000


def launcher_rank() -> int:
    """This process's rank under mpirun or srun; 0 if it was started alone."""
    return next((int(os.environ[name]) for name in _RANK_VARIABLES if name in os.environ), 0)


def launcher_size() -> int:
    """How many processes mpirun or srun started; 1 if this one was started alone."""
    sizes = (os.environ.get(name, "") for name in (*_SIZE_VARIABLES, "SLURM_STEP_NUM_TASKS"))
    return next((int(size) for size in sizes if size.isdecimal()), 1)


def environment_without_launcher() -> dict[str, str]:
    """The environment in which a process that loads MPI stands alone, and waits for no other rank."""
    launched = any(name in os.environ for name in _RANK_VARIABLES)
    return {
        name: value
        for name, value in os.environ.items()
        if not launched or not name.startswith(_LAUNCHER_PREFIXES) or name.startswith(_USER_PREFIXES)
    }


def launcher_stderr() -> Path | None:
    """The stderr of the mpirun on this host that started this process, if there is one."""
    import psutil

    with suppress(psutil.Error):
        for parent in psutil.Process().parents()[:2]:
            if parent.name().startswith(("mpirun", "mpiexec", "prterun", "orterun")):
                return Path(f"/proc/{parent.pid}/fd/2")
    return None


def stderr_reaches_terminal() -> bool:
    """Whether stderr is a terminal, or a pipe to an mpirun on this host whose own stderr is one."""
    if sys.stderr.isatty():
        return True
    with suppress(OSError):
        if stream := launcher_stderr():
            return str(stream.readlink()).startswith(("/dev/pts/", "/dev/tty"))
    return False


def under_open_mpi() -> bool:
    return "OMPI_COMM_WORLD_RANK" in os.environ


def prepare_environment() -> None:
    """Set the defaults that NumPy, PETSc and MPI read as they load. The user's own settings stand."""
    threads = next((os.environ[name] for name in _THREAD_VARIABLES if os.environ.get(name)), "1")
    for name in _THREAD_VARIABLES:
        os.environ.setdefault(name, threads)
    _keep_freed_memory()
    # Python would otherwise search all its objects for garbage as it ends, which takes half a second.
    atexit.register(gc.freeze)
    # It would also do so several times while the libraries load.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # PETSc would report SIGTERM as a crash.
    if "-no_signal_handler" not in (options := os.environ.get("PETSC_OPTIONS", "")):
        os.environ["PETSC_OPTIONS"] = f"{options} -no_signal_handler".strip()
    # Probing for network hardware is slow and noisy, but a run on several hosts needs what it finds.
    if _on_one_host():
        os.environ.setdefault("UCX_TLS", "self,sm,tcp")
        os.environ.setdefault("OMPI_MCA_btl", "self,vader")  # shared memory, by the name that 4 and 5 know


def _keep_freed_memory() -> None:
    """glibc would hand each large temporary array back to the system, and fault its pages in again."""
    if sys.platform == "linux" and not any(name.startswith("MALLOC_") for name in os.environ):
        for option, size in _MALLOC_OPTIONS.items():
            with suppress(AttributeError):
                ctypes.CDLL(None).mallopt(option, size)


def _on_one_host() -> bool:
    if launcher_size() == 1 and not any(name in os.environ for name in _RANK_VARIABLES):
        return True
    return any(
        whole in os.environ and os.environ[whole] == os.environ.get(local)
        for whole, local in _SIZE_VARIABLES.items()
    )
