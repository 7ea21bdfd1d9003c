"""Call a user's function that builds UFL, and name the usual mistakes in it."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import ufl
from mpi4py import MPI

from femconvex.errors import InputError
from femconvex.fem.parallel import on_every_rank

_NO_VALUE = "Couldn't map"


class _SymbolAsNumber(BaseException):
    """Not an Exception, since UFL swallows those."""


def call_on_ufl(comm: MPI.Comm, function: Callable[..., Any], name: str, **arguments: Any) -> Any:
    """Call the function on the UFL `arguments`, by position. If it raises on one rank, all do. Collective."""
    return on_every_rank(comm, lambda: _call(function, name, arguments))


def is_function(given: Any) -> bool:
    """UFL is callable too."""
    return callable(given) and not isinstance(given, ufl.core.expr.Expr)


def required_arguments(function: Callable[..., Any]) -> int:
    """How many positional arguments the function has without a default. At least one."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # Some built-in functions do not tell.
        return 1
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return max(1, sum(each.kind in positional and each.default is each.empty for each in parameters))


def _call(function: Callable[..., Any], name: str, arguments: dict[str, Any]) -> Any:
    try:
        with _no_symbols_as_numbers():
            return function(*arguments.values())
    except InputError:  # From a function within it, which has named the cause.
        raise
    except (TypeError, ValueError, IndexError, _SymbolAsNumber) as error:
        shapes = ", ".join(f"{each} of shape {value.ufl_shape}" for each, value in arguments.items())
        raise InputError(
            f"{name}({', '.join(arguments)}) failed: {str(error).rstrip('.')}. It gets UFL: {shapes}. "
            "Write ufl.exp, ufl.sin and ufl.conditional in place of NumPy, math and `if`."
        ) from (error if isinstance(error, Exception) else None)


@contextmanager
def _no_symbols_as_numbers() -> Iterator[None]:
    """For `math.exp(v)`, UFL warns that v has no value, and then searches for one without end."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def interrupt(message: Any, *details: Any, **more: Any) -> None:
            if str(message).startswith(_NO_VALUE):
                raise _SymbolAsNumber("it takes a symbol for a number")
            show(message, *details, **more)

        warnings.filterwarnings("always", _NO_VALUE)
        warnings.showwarning = interrupt
        yield
