"""Plot a result, a solution or a DOLFINx function in one call."""

import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from femconvex.errors import InputError, InstallationError
from femconvex.imaging.result import Result
from femconvex.plot.canvas.rendering import window_problem
from femconvex.plot.files import picture_path

_FIELD = "v"


def to_pyvista(thing: Any) -> Any:
    """The PyVista grid of a ``Result``, a ``Solution``, a ``Recovery`` or a DOLFINx function.

    A result gives ``pyvista.ImageData`` with the point data "c", "c_convexified", "loss", for a map
    "c_uncertainty", "density", and "conductor", which is 1 where c is NaN. The others give a
    ``pyvista.UnstructuredGrid`` of the whole mesh with the point data "v", on every rank; for them the call
    is collective. A complex field has its real part in "v", and its imaginary part in "v_imag". A
    ``Recovery`` gives "c" and "uncertainty" in the same way.
    """
    if isinstance(thing, Result):
        from femconvex.plot.content.grids import result_grid

        return result_grid(thing)
    functions = _functions_of(thing)
    from femconvex.plot.functions.sampling import joined_grid

    return joined_grid(_comm_of(functions).allgather(_own_parts(functions)), list(functions))


def show(thing: Any, path: str | os.PathLike[str] | None = None, *, truth: Any = None) -> None:
    """Draw a ``Result``, a ``Solution``, a ``Recovery`` or a DOLFINx function. Collective but for the first.

    Args:
        thing: What to draw.
        path: The picture to write (.png, .pdf, .svg or .jpg), which needs no display. With None an
            interactive window opens, on rank 0; a notebook shows the picture instead.
        truth: Drawn beside it in the picture, on the same scale. For a result, a ``Scene`` or c on the
            result's grid. Otherwise a function of points of shape (3, n), as ``interpolate`` takes.
    """
    if path is None and "ipykernel" in sys.modules:
        _show_in_notebook(thing, truth)
        return
    if path is None and truth is not None:
        raise InputError("the truth is drawn only in a picture: give a path, such as 'picture.png'")
    picture = None if path is None else picture_path(path)
    if isinstance(thing, Result):
        _show_result(thing, picture, truth)
    else:
        _show_functions(_functions_of(thing), picture, truth)


def _show_in_notebook(thing: Any, truth: Any) -> None:
    from IPython.display import Image, display

    with TemporaryDirectory() as folder:
        picture = Path(folder) / "picture.png"
        show(thing, picture, truth=truth)
        # Of the engines of a parallel notebook, only the first has drawn.
        if picture.exists():
            display(Image(picture.read_bytes()))


def _functions_of(thing: Any) -> dict[str, Any]:
    """By name, with the one to draw first."""
    if hasattr(thing, "convexified"):
        return {"c": thing.c, "uncertainty": thing.uncertainty}
    function = getattr(thing, "v", thing)
    if not (hasattr(function, "function_space") and hasattr(function, "x")):
        raise InputError(
            f"a {type(thing).__name__} cannot be drawn: give a Result, a Solution, a Recovery or a DOLFINx "
            "Function"
        )
    return {_FIELD: function}


def _comm_of(functions: dict[str, Any]) -> Any:
    return next(iter(functions.values())).function_space.mesh.comm


def _own_parts(functions: dict[str, Any]) -> list[Any]:
    from femconvex.plot.functions.sampling import own_part

    return [own_part(function) for function in functions.values()]


def _require_window() -> None:
    if problem := window_problem():
        raise InstallationError(f"no window can open: {problem}. To write a picture, give show() a path")


def _show_result(result: Result, picture: Path | None, truth: Any) -> None:
    if picture is not None:
        from femconvex.plot.content.ground import as_drawn
        from femconvex.plot.content.layers import layers_of

        result, truth = as_drawn(result, truth)
        if result.z is None:
            from femconvex.plot.views.view2d import draw_map

            draw_map(result, layers_of(result, truth), picture)
        else:
            from femconvex.plot.views.view3d import draw_view

            draw_view(result, layers_of(result, truth), picture)
        return
    # On every rank, so that all of them raise or none does.
    _require_window()
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or mpi.COMM_WORLD.rank == 0:
        from femconvex.plot.viewer import Viewer

        Viewer(result).plotter.show()


def _show_functions(functions: dict[str, Any], picture: Path | None, truth: Any) -> None:
    from femconvex.fem.parallel import on_root

    comm, name = _comm_of(functions), next(iter(functions))
    parts = comm.gather(_own_parts(functions))

    def draw() -> None:
        from femconvex.plot.functions.fields import draw_field, field_window
        from femconvex.plot.functions.sampling import joined_grid

        if picture is None:
            _require_window()
            field_window(joined_grid(parts, list(functions)), name).show()
        else:
            draw_field(joined_grid(parts, list(functions)), name, picture, truth)

    on_root(comm, draw)
