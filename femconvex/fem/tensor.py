"""Arrays on tensor-product grids."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


def along_axes(matrices: Sequence[NDArray], array: NDArray) -> NDArray:
    """Apply one matrix to each of the leading axes of an array."""
    for axis, matrix in enumerate(matrices):
        shape = array.shape
        if axis == array.ndim - 1:
            array = array.reshape(-1, shape[axis]) @ matrix.T
        else:
            array = matrix @ array.reshape(int(np.prod(shape[:axis])), shape[axis], -1)
        array = array.reshape(*shape[:axis], len(matrix), *shape[axis + 1 :])
    return array


def along_last_axes(matrices: Sequence[NDArray], array: NDArray) -> NDArray:
    """Apply one matrix to each of the trailing axes of an array."""
    leading = array.shape[: -len(matrices)]
    array, trailing = array.reshape(-1, array.shape[-1]) @ matrices[-1].T, len(matrices[-1])
    for matrix in reversed(matrices[:-1]):
        array = matrix @ array.reshape(-1, matrix.shape[1], trailing)
        trailing *= len(matrix)
    return array.reshape(*leading, *(len(matrix) for matrix in matrices))
