"""NumPy's archives."""

import zipfile
from functools import partial
from pathlib import Path

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.io.options import ReadOptions
from femconvex.io.readers.store import Store


def read(path: Path, options: ReadOptions) -> Store:
    store = Store("NumPy")
    with store.resources as resources:
        archive = resources.enter_context(zipfile.ZipFile(path))
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if archive.namelist() and not members:
            raise InputError("it is a ZIP archive of other files: unpack it, or save a sheet as .xlsx or CSV")
        for member in members:
            with archive.open(member) as stream:
                old = npy.read_magic(stream) == (1, 0)
                shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
            name = member.removesuffix(".npy")
            if dtype.hasobject:
                store.refused[name] = "holds pickled Python objects, which are never loaded"
            else:
                store.add(name, shape, dtype, partial(_load, archive, member))
        store.resources = resources.pop_all()
    return store


def _load(archive: zipfile.ZipFile, member: str) -> NDArray:
    with archive.open(member) as stream:
        return np.asarray(npy.read_array(stream, allow_pickle=False))
