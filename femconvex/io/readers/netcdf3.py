"""NetCDF's classic and 64-bit offset formats."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from femconvex.io.options import ReadOptions
from femconvex.io.readers.store import Store, add_attributes, plain

_UNWRITTEN = {"h": -32767, "i": -2147483647, "f": 9.969209968386869e36, "d": 9.969209968386869e36}
"""By type, what NetCDF leaves in values that were never written. Any value of a byte may be a sample."""


def read(path: Path, options: ReadOptions) -> Store:
    store = Store("NetCDF-3")
    file = netcdf_file(path, mmap=True)
    store.resources.callback(_close, file)
    for name, variable in file.variables.items():
        attributes, data, dims = _attributes(variable), variable.data, variable.dimensions
        if data.dtype.kind == "S":  # Text is an array of letters, along its last dimension.
            if 0 < data.size < 10_000 and data.ndim:
                store.put(name, np.array(data).view(f"S{data.shape[-1]}")[..., 0], dims[:-1])
            continue
        # Read as unsigned, the mark lies in the middle of the range.
        if variable.typecode() in _UNWRITTEN and str(attributes.get("_Unsigned")).lower() != "true":
            attributes.setdefault("_FillValue", [_UNWRITTEN[variable.typecode()]])
        store.add(name, data.shape, data.dtype, partial(np.array, data), dims, attributes)
    add_attributes(store, "", _attributes(file))
    return store


def _attributes(owner: Any) -> dict[str, Any]:
    values = {name: plain(value) for name, value in owner._attributes.items()}
    return {name: value for name, value in values.items() if value is not None}


def _close(file: netcdf_file) -> None:
    # SciPy warns of views into the mapped file. They go with the store, and the mapping with them.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        file.close()
