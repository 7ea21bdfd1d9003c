import os
from pathlib import Path

import pytest

# Before NumPy and MPI load: one BLAS thread a process, and no probing for network hardware.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("UCX_TLS", "self,sm,tcp")
os.environ.setdefault("OMPI_MCA_btl", "self,vader")
# Open MPI 4 and 5 start no ranks as root, nor more ranks than cores, and pin jobs side by side to one core.
os.environ.update(
    OMPI_ALLOW_RUN_AS_ROOT="1",
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1",
    OMPI_MCA_rmaps_base_oversubscribe="1",
    PRTE_MCA_rmaps_default_mapping_policy=":oversubscribe",
    OMPI_MCA_hwloc_base_binding_policy="none",
    PRTE_MCA_hwloc_default_binding_policy="none",
)
# Other tests run beside them, so a rank that waits must give up its core.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
# Every launcher ends its own job after this many seconds, even if pytest was killed.
os.environ.setdefault("MPIEXEC_TIMEOUT", "900")
# Tests in the subfolders also run as scripts on several ranks, and need the helpers here.
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).parent), os.getenv("PYTHONPATH")])
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests that slow.txt lists, by their names or with their parameters."""
    slow = {f"tests/{line}" for line in Path(__file__).with_name("slow.txt").read_text().splitlines()}
    for item in items:
        if {item.nodeid, item.nodeid.partition("[")[0]} & slow:
            item.add_marker("slow")
