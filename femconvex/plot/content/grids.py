"""A result as PyVista data: its grid, the surfaces of its objects, and the file for ParaView."""

from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from numpy.typing import NDArray

from femconvex.imaging.result import Result
from femconvex.io.atomic import atomic_write
from femconvex.plot.canvas.colours import Scale
from femconvex.plot.content.bodies import Body
from femconvex.plot.content.voxels import first_voxel, voxel_size

# How VTK is to print the numbers on axes and bars.
DIGITS = "{:.3g}" if pyvista.vtk_version_info >= (9, 6) else "%.3g"


def in_space(vectors: NDArray, z: float = 0.0) -> NDArray:
    """With a third coordinate, which VTK needs in 2D too."""
    vectors = np.asarray(vectors)
    return vectors if vectors.shape[-1] == 3 else np.insert(vectors, 2, z, axis=-1)


def image_grid(result: Result, corner: Any, **arrays: NDArray) -> Any:
    """``pyvista.ImageData`` of arrays on a part of the grid, which starts at the voxel ``corner``."""
    shape, steps = next(iter(arrays.values())).shape, voxel_size(result)
    grid = pyvista.ImageData(
        dimensions=in_space(np.array(shape), 1),
        origin=in_space(first_voxel(result) + steps * corner),
        spacing=in_space(steps, steps[0]),
    )
    for name, values in arrays.items():
        grid.point_data[name] = values.flatten(order="F")
    return grid


def result_grid(result: Result) -> Any:
    """The images at the voxel centres. In a conductor c is NaN, since inf would spoil every colour scale."""
    metal = np.isinf(result.c)
    arrays = {"c": np.where(metal, np.nan, result.c), "c_convexified": result.c_convexified}
    arrays |= {name: a for name in ("loss", "c_uncertainty") if (a := getattr(result, name)) is not None}
    arrays |= {} if result.density is None else {"density": np.where(metal, np.nan, result.density)}
    return image_grid(result, 0, **arrays, conductor=metal.astype(np.uint8))


def write_volume(result: Result, path: Path) -> None:
    """Write the grid as a .vti file, in single precision."""
    grid = result_grid(result)
    for name in grid.point_data:
        if grid.point_data[name].dtype == float:
            grid.point_data[name] = grid.point_data[name].astype(np.float32)
    grid.set_active_scalars("c")
    with atomic_write(path) as draft:
        # Made here, since VTK does not say why it cannot write a file.
        draft.touch()
        grid.save(draft, compression="lz4")


def zero_surface(result: Result, depth: NDArray, corner: Any = 0) -> Any:
    """The surface, or in 2D the line, around the positive values. It is closed at the edge of the grid."""
    padded = np.pad(depth, 1, constant_values=-abs(depth).max() or -1.0)
    grid = image_grid(result, np.subtract(corner, 1), depth=padded)
    surface = grid.contour([0], method="flying_edges" if depth.ndim == 3 else "contour")
    if depth.ndim == 2 or not surface.n_cells:
        return surface
    # Takes out the steps of the voxels without shrinking the object.
    return surface.smooth_taubin(n_iter=15, pass_band=0.1, normalize_coordinates=True)


def body_surface(result: Result, body: Body) -> Any:
    return zero_surface(result, body.depth, [part.start for part in body.window])


def surface_look(scale: Scale, c: float, see_through: bool = False) -> dict[str, Any]:
    """Options of ``add_mesh``."""
    shine = {"specular": 0.7, "specular_power": 25} if np.isinf(c) else {"specular": 0.25}
    opacity = 0.25 if see_through else 1.0
    return {"color": scale.of_surface(c), "smooth_shading": True, "ambient": 0.2, "opacity": opacity, **shine}
