"""Options for PETSc's solvers that yield to those in its database, and whether a solver has read them."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from femconvex.errors import InputError

_WITHOUT_PREFIX = "tao_lmvm_mat_"
"""TAO does not hand its prefix on to the matrix of L-BFGS, so these options are put in without it too."""


@contextmanager
def prefixed_options(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put into PETSc's database, for a while, those options that it does not hold already."""
    database, held = PETSc.Options(), held_options("")
    defaults = {_plain(name): value for name, value in options.items()}
    bare = {name: value for name, value in held.items() if name.startswith(_WITHOUT_PREFIX)}
    wanted = defaults | bare | held_options(prefix)
    added = {prefix + name: wanted[name] for name in defaults if prefix + name not in held}
    copies = {name: value for name, value in wanted.items() if name.startswith(_WITHOUT_PREFIX)}
    changed = added | {name: value for name, value in copies.items() if (name, value) not in bare.items()}
    for name, value in changed.items():
        database[name] = value
    try:
        yield
    finally:
        for name in filter(database.used, copies):
            database.hasName(prefix + name)  # This marks it as read.
        for name in changed:
            if name in held:
                database[name] = held[name]
            else:
                del database[name]


def held_options(prefix: str) -> dict[str, str | None]:
    """Those in PETSc's database with the prefix, less it. Unlike a query, this marks none as read."""
    held = {_plain(name): value for name, value in PETSc.Options().getAll().items()}
    return {name.removeprefix(prefix): value for name, value in held.items() if name.startswith(prefix)}


def require_read(prefix: str, names: Iterable[str], comm: MPI.Comm) -> None:
    """Refuse those of these options in PETSc's database that no rank's solver has asked for. Collective."""
    used = PETSc.Options().used
    own = {
        prefix + name
        for name in map(_plain, names)
        # TAO asks for its viewers only as a run or a line search ends.
        if name not in ("tao_view", "tao_view_solution", "tao_ls_view")
        and not (used(prefix + name) or (name.startswith(_WITHOUT_PREFIX) and used(name)))
    }
    if unread := sorted(set.intersection(*comm.allgather(own))):
        raise InputError(
            f"No solver reads the PETSc option -{', -'.join(unread)}. Check its spelling, and that it is for "
            "the solver in use. In petsc_options, leave out the prefix -femconvex_."
        )


def _plain(name: str) -> str:
    """PETSc minds neither an option's case nor its dash."""
    return name.removeprefix("-").lower()
