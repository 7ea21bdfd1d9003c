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
from femconvex.io.readers.workspace import OBJECT, add_value, objects, struct_array

_DEEPEST = 8


def read(path: Path, options: ReadOptions) -> Store:
    store, file = Store("MATLAB v7.3"), h5py.File(path, "r", locking=False)
    whole: set[str] = set()
    for name, item in contents(file, store):
        is_group = isinstance(item, h5py.Group)
        if name.rpartition("/")[0] in whole or "MATLAB_empty" in item.attrs:
            continue
        if "MATLAB_sparse" in item.attrs:
            store.refused[name] = "is sparse"
            whole.add(name)
        elif is_group and not _is_struct_array(item):
            continue
        elif "MATLAB_object_decode" in item.attrs:
            store.refused[name] = OBJECT
        elif is_group or item.dtype.hasobject or attributes_of(item).get("MATLAB_class") == "char":
            whole.add(name)
            try:
                add_value(store, name, _nested(item, 0))
            except InputError as error:
                store.refused[name] = f"cannot be loaded ({error})"
        else:
            store.add(name, item.shape[::-1], item.dtype, partial(reversed_axes, item))
    return store


def _members(group: h5py.Group) -> dict[str, Any]:
    return {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}


def _is_struct_array(group: h5py.Group) -> bool:
    """Each member then has a reference for each element, and no class. A cell array has a class."""
    members = _members(group).values()
    return bool(members) and all(
        isinstance(each, h5py.Dataset)
        and h5py.check_ref_dtype(each.dtype)
        and "MATLAB_class" not in each.attrs
        for each in members
    )


def _nested(item: Any, depth: int) -> Any:
    if depth > _DEEPEST or "MATLAB_object_decode" in item.attrs:
        return None
    if isinstance(item, h5py.Group):
        members = {name: _nested(member, depth + 1) for name, member in _members(item).items()}
        return struct_array(members) if _is_struct_array(item) else members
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
