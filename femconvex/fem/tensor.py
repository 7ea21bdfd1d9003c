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
