"""Defaults for PETSc's solvers that yield to the user's own options."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI  # noqa: F401  (PETSc needs MPI loaded first)
from petsc4py import PETSc


@contextmanager
def prefixed_options(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put into PETSc's database, for a while, those options that it does not hold already."""
    database = PETSc.Options(prefix)
    added = {name: value for name, value in options.items() if not database.hasName(name)}
    for name, value in added.items():
        database[name] = value
    try:
        yield
    finally:
        for name in added:
            del database[name]
