"""The grid of a result's images, in 2D or 3D."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from femconvex.imaging.result import Result

Window = tuple[slice, ...]


def image_axes(result: Result) -> list[NDArray]:
    return [axis for axis in (result.x, result.y, result.z) if axis is not None]


def voxel_size(result: Result) -> NDArray:
    return np.array([np.ptp(axis) / (len(axis) - 1) for axis in image_axes(result)])


def first_voxel(result: Result) -> NDArray:
    return np.array([axis[0] for axis in image_axes(result)], dtype=float)


def image_box(result: Result) -> NDArray:
    """The lower and upper limits of the voxels along each axis, shape (d, 2)."""
    ends = np.array([(axis[0], axis[-1]) for axis in image_axes(result)])
    return ends + np.outer(voxel_size(result), [-0.5, 0.5])


def in_voxels(result: Result, place: ArrayLike) -> NDArray:
    return (np.asarray(place) - first_voxel(result)) / voxel_size(result)


def nearest_voxel(result: Result, place: ArrayLike) -> tuple[int, ...]:
    return tuple(np.clip(np.rint(in_voxels(result, place)).astype(int), 0, np.array(result.c.shape) - 1))
