"""MATLAB's files of version 7.3: HDF5 with reversed axes, and references for cells and struct arrays."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from femconvex import limits
from femconvex.errors import InputError
from femconvex.io.options import ReadOptions
from femconvex.io.readers.hdf5 import attributes_of, contents, reversed_axes
from femconvex.io.readers.store import Store, joined, require_room
from femconvex.io.readers.workspace import OBJECT, add_value, objects

_DEEPEST = 8


def read(path: Path, options: ReadOptions) -> Store:
    store, file = Store("MATLAB v7.3"), h5py.File(path, "r", locking=False)
    for name, item in contents(file, store):
        if (
            isinstance(item, h5py.Group)
            or "MATLAB_empty" in item.attrs
            or "MATLAB_sparse" in item.parent.attrs
        ):
            continue
        if "MATLAB_object_decode" in item.attrs:
            store.refused[name] = OBJECT
        elif item.dtype.hasobject or attributes_of(item).get("MATLAB_class") == "char":
            try:
                add_value(store, name, _nested(item, 0))
            except InputError as error:
                store.refused[name] = f"cannot be loaded ({error})"
        else:
            store.add(name, item.shape[::-1], item.dtype, partial(reversed_axes, item))
    return store


def _nested(item: Any, depth: int) -> Any:
    if depth > _DEEPEST or "MATLAB_object_decode" in item.attrs:
        return None
    if isinstance(item, h5py.Group):
        hard = [name for name in item if isinstance(item.get(name, getlink=True), h5py.HardLink)]
        return {name: _nested(item[name], depth + 1) for name in hard}
    if "MATLAB_empty" in item.attrs or item.external or item.is_virtual:
        return np.empty(0)
    require_room("it", item.shape, item.dtype.itemsize)
    values = reversed_axes(item)
    if h5py.check_ref_dtype(item.dtype):
        if values.size:
            limits.require_memory(32 * values.size * getattr(item.file[values.flat[0]], "size", 1), "it")
        return objects([_nested(item.file[each], depth + 1) for each in values.flat], values.shape)
    return _text(values) if attributes_of(item).get("MATLAB_class") == "char" else joined(values)


def _text(codes: NDArray) -> NDArray:
    return np.array("".join(map(chr, codes.ravel()[:2000])))
