"""Compile UFL, whatever earlier or concurrent runs have left in the cache.

FFCx marks a compilation in progress by a file, which outlives a killed run and then blocks every later
one. We hold a lock of the operating system too, which dies with its process. Whoever holds that lock
and still finds the mark knows that it is stale.
"""

import fcntl
import logging
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

# isort: split
import dolfinx
import ufl

from femconvex.errors import InputError
from femconvex.fem.bessel import without_modified_bessel
from femconvex.fem.parallel import on_root

logger = logging.getLogger(__name__)

_PATIENCE_SECONDS = 600


def compile_form(
    form: ufl.Form,
    *,
    form_compiler_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
) -> dolfinx.fem.Form:
    """`dolfinx.fem.form` that waits for a live compilation and clears a dead one. Collective."""
    form = without_modified_bessel(form)
    compiler = {**(form_compiler_options or {}), "scalar_type": np.float64}
    jit = {"timeout": _PATIENCE_SECONDS, **(jit_options or {})}
    build = partial(dolfinx.fem.form, form, dtype=np.float64)
    return _compile(form.ufl_domains()[0].ufl_cargo().comm, form, form.signature()[:40], build, compiler, jit)


def compile_expression(
    expression: ufl.core.expr.Expr, points: NDArray, comm: MPI.Comm
) -> dolfinx.fem.Expression:
    """As `compile_form`, for an expression at points of the reference cell. Collective."""
    expression = without_modified_bessel(expression)
    compiler, jit = {"scalar_type": np.float64}, {"timeout": _PATIENCE_SECONDS}
    build = partial(dolfinx.fem.Expression, expression, points, comm=comm, dtype=np.float64)
    # An expression's signature is slow to compute, and expressions of one shape can share a lock.
    name = "_".join(map(str, (*points.shape, *expression.ufl_shape)))
    return _compile(comm, (expression, points), name, build, compiler, jit)


def integrate(form: dolfinx.fem.Form) -> float:
    """The value of a compiled functional, summed over the ranks. Collective."""
    return float(form.mesh.comm.allreduce(dolfinx.fem.assemble_scalar(form), op=MPI.SUM))


def _compile(
    comm: MPI.Comm,
    source: Any,
    lock_name: str,
    build: Callable[..., Any],
    compiler: dict[str, Any],
    jit: dict[str, Any],
) -> Any:
    """Call `build`, which compiles `source`. With several ranks, the first fills the cache beforehand."""
    if comm.size == 1:
        return _guarded(lock_name, lambda jit: build(form_compiler_options=compiler, jit_options=jit), jit)

    def fill_cache() -> None:
        _guarded(lock_name, partial(dolfinx.jit.ffcx_jit, MPI.COMM_SELF, source, compiler), jit)

    on_root(comm, fill_cache)
    return build(form_compiler_options=compiler, jit_options=jit)


def _guarded(lock_name: str, compile_with: Callable[[dict[str, Any]], Any], jit: dict[str, Any]) -> Any:
    cache = dolfinx.jit.get_options(jit)["cache_dir"]
    cache.mkdir(parents=True, exist_ok=True)
    with _lock(cache / f"femconvex_{lock_name}.lock") as exclusive:
        try:
            return compile_with({**jit, "timeout": 1} if exclusive else jit)
        except RuntimeError as error:
            raise InputError(f"FEniCSx cannot compile the equation or its data: {error}") from error
        except TimeoutError as error:
            mark = re.search(r"libffcx_\w+\.c", str(error))
            if mark is None:
                raise
            logger.info("Removing %s, left by a compilation that did not finish.", mark[0])
            (cache / mark[0]).unlink(missing_ok=True)
            return compile_with(jit)


@contextmanager
def _lock(path: Path) -> Iterator[bool]:
    """Wait for the lock. Yields False where there are none, as on some cluster file systems."""
    try:
        file = path.open("a")
    except OSError:
        yield False
        return
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX)
            exclusive = True
        except OSError:
            exclusive = False
        yield exclusive
