"""A result as PyVista data: its grid, the surfaces of its objects, and the file for ParaView."""

from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from numpy.typing import NDArray

from femconvex.imaging.result import Result
from femconvex.io.atomic import atomic_write

# How VTK is to print the numbers on axes and bars.
DIGITS = "{:.3g}" if pyvista.vtk_version_info >= (9, 6) else "%.3g"
_MOST_PEAKS = 60


def image_axes(result: Result) -> list[NDArray]:
    return [axis for axis in (result.x, result.y, result.z) if axis is not None]


def voxel_size(result: Result) -> NDArray:
    return np.array([np.ptp(axis) / (len(axis) - 1) for axis in image_axes(result)])


def first_voxel(result: Result) -> NDArray:
    return np.array([axis[0] for axis in image_axes(result)], dtype=float)


def image_box(result: Result) -> NDArray:
    """The lower and upper limits of the voxels along each axis, shape (3, 2)."""
    ends = np.array([(axis[0], axis[-1]) for axis in image_axes(result)])
    return ends + np.outer(voxel_size(result), [-0.5, 0.5])


def _image(origin: NDArray, spacing: NDArray, **arrays: NDArray) -> Any:
    shape = next(iter(arrays.values())).shape
    grid = pyvista.ImageData(dimensions=shape, origin=origin, spacing=spacing)
    for name, values in arrays.items():
        grid.point_data[name] = values.flatten(order="F")
    return grid


def result_grid(result: Result) -> Any:
    """``pyvista.ImageData`` with ``c`` and ``c_convexified`` at the voxel centres."""
    return _image(first_voxel(result), voxel_size(result), c=result.c, c_convexified=result.c_convexified)


def write_volume(result: Result, path: Path) -> None:
    """Write the grid as a .vti file, in single precision."""
    grid = result_grid(result)
    for name in grid.point_data:
        grid.point_data[name] = grid.point_data[name].astype(np.float32)
    grid.set_active_scalars("c")
    with atomic_write(path) as draft:
        # Made here, since VTK does not say why it cannot write a file.
        draft.touch()
        grid.save(draft, compression="lz4")


def isosurface(result: Result, c: NDArray, level: float) -> Any:
    """The surface c = ``level``, closed where it meets the edge of the grid."""
    padded = np.pad(c, 1, constant_values=1.0)
    grid = _image(first_voxel(result) - voxel_size(result), voxel_size(result), c=padded)
    surface = grid.contour([level], method="flying_edges")
    # Takes out the steps of the voxels without shrinking the object.
    return (
        surface.smooth_taubin(n_iter=15, pass_band=0.1, normalize_coordinates=True)
        if surface.n_cells
        else surface
    )


def object_surfaces(result: Result, c: NDArray, faintest: float) -> list[tuple[Any, float]]:
    """Each object's surface and largest c, strongest first, down to a peak c - 1 of ``faintest``.

    A surface lies at half of its own object's contrast, since one level for all would hide the weak.
    """
    from scipy import ndimage

    contrast = c - 1
    seen = np.zeros(c.shape, dtype=bool)
    surfaces = []
    for _ in range(_MOST_PEAKS):
        rest = np.where(seen, 0, contrast)
        peak = np.unravel_index(rest.argmax(), c.shape)
        if not rest[peak] > 0 or rest[peak] < faintest:
            break
        labels = ndimage.label(contrast > rest[peak] / 2, np.ones((3, 3, 3)))[0]
        region = labels == labels[peak]
        # Otherwise this is only the skirt of a stronger object.
        if not (region & seen).any():
            alone = np.where(region | (labels == 0), c, 1)
            surfaces.append((isosurface(result, alone, 1 + rest[peak] / 2), float(c[peak])))
        seen |= region
    return surfaces
