"""HDF5 files, and NetCDF-4, which is HDF5 with a dimension scale for each dimension."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.io.options import ReadOptions
from femconvex.io.readers import gprmax
from femconvex.io.readers.store import Store, add_attributes, plain

_MOST_STRINGS = 64
_LEAST_MARK = 32767
"""What was never written reads as the fill value. NetCDF's are this large, and a smaller may be a sample."""
_OPENEMS_PARTS = ("TD", "FD/f0", "FD/f0_real")
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def read(path: Path, options: ReadOptions) -> Store:
    file = h5py.File(path, "r", locking=False)
    if "gprMax" in file.attrs:
        return gprmax.read(path, options)
    if "openEMS_HDF5_version" in file.attrs and any(f"FieldData/{each}" in file for each in _OPENEMS_PARTS):
        raise InputError(
            "it is a field dump of openEMS, which is not read: load it with openEMS's ReadHDF5Dump, "
            "and save x, y, z, the frequencies and one component as plain arrays"
        )
    store = Store("NetCDF-4" if "_NCProperties" in file.attrs else "HDF5")
    groups = {"": attributes_of(file)}
    for name, item in contents(file, store):
        beside = groups.get(name.rpartition("/")[0], {})
        if isinstance(item, h5py.Group):
            groups[name] = attributes_of(item)
            add_attributes(store, name, groups[name])
        elif "OCTAVE_NEW_FORMAT" not in beside:
            _add_dataset(store, name, item, beside)
        elif name.endswith("/value") and not item.dtype.hasobject:
            # Octave wraps each variable in a group, and reverses its axes.
            store.add(name.replace("/value", ""), item.shape[::-1], item.dtype, partial(reversed_axes, item))
    add_attributes(store, "", groups[""])
    return store


def contents(file: h5py.File, store: Store) -> Iterator[tuple[str, Any]]:
    """The groups, and the datasets whose values are in this file. The others are noted as refused.

    Links give a dataset several names, and it is listed under each. A group is listed once.
    """
    seen: set[Any] = {file["/"].id}

    def walk(group: h5py.Group, prefix: str) -> Iterator[tuple[str, Any]]:
        for key in sorted(group, key=plain):
            name, link, item = prefix + plain(key), group.get(key, getlink=True), None
            if name.startswith("#"):
                continue
            if isinstance(link, h5py.HardLink):
                item = group[key]
            elif isinstance(link, h5py.SoftLink):
                with suppress(KeyError, RuntimeError):
                    item = group[key]
            if isinstance(item, h5py.Dataset):
                if item.external or item.is_virtual or item.id.fileno != file.id.fileno:
                    store.refused[name] = "is stored in another file"
                elif item.shape is not None:
                    yield name, item
            elif item is None:
                store.refused[name] = "is a link to another file, or to nothing"
            elif isinstance(item, h5py.Group) and isinstance(link, h5py.HardLink) and item.id not in seen:
                seen.add(item.id)
                yield name, item
                yield from walk(item, f"{name}/")

    return walk(file, "")


def attributes_of(item: Any) -> dict[str, Any]:
    """Those that are text or a few numbers."""
    found = {}
    for name in item.attrs:
        with suppress(OSError, TypeError, ValueError):  # A type that h5py cannot read, such as a region.
            if (value := plain(item.attrs[name])) is not None:
                found[plain(name)] = value
    return found


def reversed_axes(item: h5py.Dataset) -> NDArray:
    """The array that a program of column-major order wrote."""
    return np.asarray(item[()]).T


def _add_dataset(store: Store, name: str, item: h5py.Dataset, of_group: dict[str, Any]) -> None:
    attributes = attributes_of(item)
    if str(attributes.get("NAME")).startswith(_BARE_DIMENSION):
        return
    if "axes" in of_group and item.ndim > 1:  # As in NeXus.
        attributes.setdefault("axes", of_group["axes"])
    name, dims = name.replace("_nc4_non_coord_", ""), _dimensions(item)
    if h5py.check_string_dtype(item.dtype) and item.dtype.hasobject and item.size <= _MOST_STRINGS:
        store.add(name, item.shape, "U1", lambda: np.array(item.asstr(errors="replace")[()], str), dims)
    elif not item.dtype.hasobject:
        if item.dtype.kind in "iuf" and abs(float(item.fillvalue)) >= _LEAST_MARK:
            attributes.setdefault("_FillValue", plain(item.fillvalue))
        store.add(name, item.shape, item.dtype, lambda: item[()], dims, attributes)


def _dimensions(item: h5py.Dataset) -> list[str]:
    if not len(item.attrs):
        return []
    if item.is_scale and item.ndim == 1:
        return [item.name.rpartition("/")[2]]
    if not {"DIMENSION_LIST", "DIMENSION_LABELS"} & set(item.attrs):
        return []
    return [dim[0].name.rpartition("/")[2] if len(dim) else dim.label for dim in item.dims]
