"""Pictures of a field on a mesh: a map in 2D, three cuts in 3D."""

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.plot.canvas.camera import OBLIQUE, camera_on
from femconvex.plot.canvas.rendering import new_plotter
from femconvex.plot.canvas.sheet import drawing
from femconvex.plot.content.grids import DIGITS

Exact = Callable[[NDArray], NDArray]
"""Values at points of shape (3, n), as DOLFINx's ``interpolate`` takes it."""

_TRIANGLES = 20_000


class _Panel(NamedTuple):
    title: str
    label: str
    values: NDArray
    colours: ScalarMappable


def _is_planar(grid: Any) -> bool:
    return bool(np.ptp(grid.points[:, 2]) == 0)


def visible_surface(grid: Any) -> Any:
    """Triangles that show the field: a surface mesh itself, or three cuts through a volume's centre."""
    dimension = grid.get_cell(0).dimension
    if dimension < 2:
        raise InputError("the mesh is one-dimensional: plot the points of to_pyvista(v) with Matplotlib")
    if dimension == 2:
        # Subdivided along the cells' own polynomials, so that a coarse mesh of cubics looks as it is.
        level = int(np.clip(np.log(_TRIANGLES / grid.n_points) / np.log(4), 1, 4))
        return grid.extract_surface(nonlinear_subdivision=level, algorithm="dataset_surface").triangulate()
    # A little off centre, since a cut along the faces of cells comes out twice or not at all.
    centre = np.array(grid.center) + 1e-5 * np.ptp(grid.points, axis=0)
    first, *others = (grid.slice(normal=normal, origin=centre, generate_triangles=True) for normal in "xyz")
    cuts = first.append_polydata(*others).subdivide_adaptive(max_edge_len=grid.length / 50)
    # VTK cuts as if the field were linear between nodes, which would show as an error of the solution.
    exact = cuts.sample(grid)
    inside = exact.point_data["vtkValidPointMask"].astype(bool)
    for name in grid.point_data:
        cuts.point_data[name][inside] = exact.point_data[name][inside]
    return cuts


def _scale(*arrays: NDArray) -> ScalarMappable:
    finite = np.concatenate([array[np.isfinite(array)] for array in arrays])
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    # Rounding error in a constant field must not fill the scale.
    margin = 0.0 if high - low > 1e-12 * abs(high) else 0.05 * abs(high) or 1.0
    return ScalarMappable(Normalize(low - margin, high + margin), "viridis")


def _from_zero(sizes: NDArray) -> ScalarMappable:
    return ScalarMappable(Normalize(0, np.nan_to_num(sizes, posinf=0).max() or 1.0), "magma")


def _values(grid: Any, name: str) -> NDArray:
    """(points, components), complex if the grid holds an imaginary part."""
    values = np.asarray(grid.point_data[name])
    if f"{name}_imag" in grid.point_data:
        values = values + 1j * np.asarray(grid.point_data[f"{name}_imag"])
    return values.reshape(grid.n_points, -1)


def _split(rows: NDArray) -> NDArray:
    """Each row's real part, then its imaginary part."""
    return np.stack([rows.real, rows.imag], axis=1).reshape(2 * len(rows), -1)


def _panels(surface: Any, name: str, truth: Exact | None) -> list[list[_Panel]]:
    """Rows of panels: the components side by side, or with a truth a row for each."""
    values = _values(surface, name).T
    labels = [name] if len(values) == 1 else [f"{name}[{index}]" for index in range(len(values))]
    shape, is_complex = values.shape, np.iscomplexobj(values)
    if is_complex:
        labels, values = [f"{part} {label}" for label in labels for part in ("Re", "Im")], _split(values)
    if truth is None:
        panels = [_Panel(label, label, v, _scale(v)) for label, v in zip(labels, values, strict=True)]
        width = 2 if is_complex else 3
        return [panels[start : start + width] for start in range(0, len(panels), width)]
    if not callable(truth):
        raise InputError("the truth of a function must be a callable that takes points of shape (3, n)")
    exact = np.atleast_2d(truth(np.asarray(surface.points).T))
    if exact.shape != shape:
        raise InputError(f"the truth returned shape {exact.shape}: it must return {shape}")
    if is_complex:
        exact = _split(exact)
    elif np.iscomplexobj(exact):
        raise InputError("the truth is complex, but the function is real")
    rows = []
    for label, true, computed in zip(labels, exact, values, strict=True):
        shared, error = _scale(true, computed), abs(computed - true)
        rows.append(
            [
                _Panel("Truth", label, true, shared),
                _Panel("Computed", label, computed, shared),
                _Panel("Error", "|computed − truth|", error, _from_zero(error)),
            ]
        )
    return rows


def draw_field(grid: Any, name: str, path: Path, truth: Exact | None = None) -> None:
    """Draw the point data ``name``, and beside it the truth and the error if ``truth`` is given.

    Point data named "uncertainty" end each row.
    """
    surface, planar = visible_surface(grid), _is_planar(grid)
    rows = _panels(surface, name, truth)
    if "uncertainty" in surface.point_data:
        widths = np.asarray(surface.point_data["uncertainty"])
        rows = [[*row, _Panel("Uncertainty", "95 % half-width", widths, _from_zero(widths))] for row in rows]
    bars = range(truth is not None, len(rows[0]))
    box = np.reshape(grid.bounds, (3, 2))
    height = 3.2 * float(np.clip(np.ptp(box[1]) / np.ptp(box[0]), 0.5, 1.3)) if planar else 3.2
    with (
        nullcontext() if planar else camera_on(box) as camera,
        drawing(path, len(rows), len(rows[0]), (3.2, height), bars=bars) as sheet,
    ):
        for row, panels in enumerate(rows):
            for column, (title, label, values, colours) in enumerate(panels):
                axes = sheet.panel((row, column), title, "x", "y")
                if camera is None:
                    x, y, _ = surface.points.T
                    mesh = axes.tripcolor(
                        Triangulation(x, y, surface.regular_faces), values, shading="gouraud"
                    )
                    mesh.set(cmap=colours.cmap, norm=colours.norm, rasterized=True)
                    axes.set(aspect="equal", xlim=box[0], ylim=box[1])
                else:
                    camera.plotter.clear_actors()
                    # Unlit, so that a colour on a cut is the colour on the bar.
                    look = {"cmap": colours.cmap, "clim": colours.get_clim(), "lighting": False}
                    camera.plotter.add_mesh(surface.copy(), scalars=values, show_scalar_bar=False, **look)
                    camera.plotter.add_mesh(surface.extract_feature_edges(), color="white", line_width=2)
                    camera.oblique(axes, "xyz")
                if column in bars:
                    sheet.colour_bar(axes, colours, label)


def field_window(grid: Any, name: str) -> Any:
    """A plotter with the field, or its magnitude. In a volume the cut can be dragged."""
    plotter = new_plotter(title=f"femconvex: {name}")
    vectors = _values(grid, name)
    if vectors.shape[1] > 1 or np.iscomplexobj(vectors):
        grid, name = grid.copy(), f"norm of {name}"
        grid.clear_data()
        grid.point_data[name] = np.linalg.norm(vectors, axis=1)
    bar = {"vertical": True, "position_y": 0.25, "label_font_size": 14, "title_font_size": 16}
    look = {"scalars": name, "cmap": "viridis", "scalar_bar_args": bar}
    if grid.get_cell(0).dimension == 3:
        plotter.add_mesh_slice(grid, normal="y", lighting=False, **look)
        plotter.add_mesh(grid.outline(), color="grey")
    else:
        plotter.add_mesh(visible_surface(grid), lighting=False, **look)
    plotter.show_bounds(
        bounds=grid.bounds, xtitle="x", ytitle="y", ztitle="z", location="outer", font_size=12, fmt=DIGITS
    )
    if _is_planar(grid):
        plotter.view_xy()
    else:
        plotter.view_vector(OBLIQUE[2], viewup=(0, 0, 1))
    return plotter
