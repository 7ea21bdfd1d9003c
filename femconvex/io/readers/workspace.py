"""The nested values of a MATLAB or Octave workspace, as named arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex.io.readers.store import Store

OBJECT = "is a MATLAB object, which only MATLAB can open (writetable or table2struct converts a table)"
_FEWEST_STACKED = 4
"""A struct array with fewer elements holds separate scans, and one with more a sweep or a map in each."""


def add_value(store: Store, name: str, value: Any) -> None:
    """List an array, a struct (a dictionary), or an array of objects for a struct array or a cell array."""
    if isinstance(value, dict):
        for member, inner in value.items():
            add_value(store, f"{name}/{member}", inner)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        store.put(name, value)
    elif not isinstance(value, np.ndarray):
        store.refused[name] = OBJECT
    elif value.size == 1:
        add_value(store, name, value.item())
    elif value.size < _FEWEST_STACKED:
        for number, inner in enumerate(value.flat, 1):
            add_value(store, f"{name}({number})", inner)
    elif all(isinstance(inner, dict) for inner in value.flat):
        for member in value.flat[0]:
            add_value(
                store, f"{name}/{member}", objects([each.get(member) for each in value.flat], value.shape)
            )
    elif all(isinstance(inner, np.ndarray) and not inner.dtype.hasobject for inner in value.flat):
        parts = [inner.squeeze() for inner in value.flat]
        if len({part.shape for part in parts}) == 1:
            store.put(name, np.reshape(parts, value.shape + parts[0].shape))
        else:
            store.refused[name] = "has elements of different sizes, as after a scan that was broken off"


def struct_array(members: dict[str, NDArray]) -> NDArray:
    """From an array of objects for each member, with an entry for each element."""
    rows = zip(*(cells.flat for cells in members.values()), strict=True)
    return objects([dict(zip(members, row, strict=True)) for row in rows], next(iter(members.values())).shape)


def objects(items: list[Any], shape: tuple[int, ...], order: Any = "C") -> NDArray:
    """An array of those objects. NumPy itself would merge arrays among them."""
    array = np.empty(len(items), object)
    for number, item in enumerate(items):
        array[number] = item
    return array.reshape(shape, order=order)
