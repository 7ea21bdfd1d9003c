"""Check that a usable FEniCSx is installed. This module imports without it."""

import re
from importlib import import_module

import numpy as np

from femconvex.errors import InstallationError

_DOLFINX = (0, 11)
"""Each minor release changes the interface."""
_OLDEST_PETSC = (3, 23)
"""The first whose petsc4py can tell whether an option was read."""
_REMEDY = (
    "Install DOLFINx 0.11 with real scalars: `conda install -c conda-forge fenics-dolfinx=0.11 mpich "
    "'petsc=*=real*'`. Or, for a third party's wheel on Linux x86-64, run `pip install '.[fenicsx]'` in the "
    "femconvex folder."
)


def require_fenicsx() -> None:
    """Raise an InstallationError that says what to install, unless FEniCSx is real and its versions fit."""
    try:
        import_module("mpi4py.MPI")  # First, because it loads the MPI library that DOLFINx links to.
        dolfinx = import_module("dolfinx")
        petsc = import_module("petsc4py.PETSc")
    except (ImportError, OSError, RuntimeError) as error:
        raise InstallationError(f"FEniCSx cannot be imported ({error}). {_REMEDY}") from error
    version = tuple(int(part) for part in re.findall(r"\d+", dolfinx.__version__)[:2])
    if version != _DOLFINX:
        age = "old" if version < _DOLFINX else "new"
        raise InstallationError(f"DOLFINx {dolfinx.__version__} is too {age}. {_REMEDY}")
    scalar = np.dtype(petsc.ScalarType)
    if scalar != np.float64:
        raise InstallationError(
            f"This FEniCSx is built for {scalar.name} scalars, but the minimisers (PETSc/TAO) need the "
            f"real, double-precision build, for complex problems too. {_REMEDY}"
        )
    if (version := petsc.Sys.getVersion()) < _OLDEST_PETSC:
        found, oldest = (".".join(map(str, each)) for each in (version, _OLDEST_PETSC))
        raise InstallationError(f"PETSc {found} is too old: it takes {oldest} or newer. {_REMEDY}")
