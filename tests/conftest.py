import os
from pathlib import Path

# Before NumPy and MPI load: one BLAS thread a process, and no probing for network hardware.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("UCX_TLS", "self,sm,tcp")
# Tests in the subfolders also run as scripts on several ranks, and need the helpers here.
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).parent), os.getenv("PYTHONPATH")])
)
