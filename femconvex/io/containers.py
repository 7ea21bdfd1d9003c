"""Named arrays in and out of NumPy, HDF5 and MATLAB files."""

import io
import json
import math
import os
import subprocess
import sys
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex import limits
from femconvex.errors import FemconvexError, InputError, InstallationError

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_OTHER_FORMATS = {
    b"\x93NUMPY": "a single NumPy array, with no axes: save x, y, k and u together with numpy.savez",
    b"\xd0\xcf\x11\xe0": "a spreadsheet: save it as CSV",
    b"\x1f\x8b": "compressed with gzip: unpack it first",
    b"\x80\x04": "a pickle, which is never loaded: save the arrays with numpy.savez",
    b"\x80\x05": "a pickle, which is never loaded: save the arrays with numpy.savez",
}
SUFFIXES = {".npz": "NumPy", ".h5": "HDF5", ".hdf5": "HDF5", ".mat": "MATLAB"}


@dataclass
class Container:
    """The arrays of a file by their paths, such as "scan/x", and the units attached to them.

    ``refused`` says, for each array that was not loaded, why.
    """

    kind: str
    arrays: dict[str, NDArray] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)


def load_container(path: Path) -> Container | None:
    """The arrays of a binary file, whatever its suffix. None if it may be text."""
    with path.open("rb") as stream:
        start = stream.read(520)
    if not start:
        raise InputError("it is empty: save the scan again")
    for mark, what in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise InputError(f"it is {what}")
    load: Callable[[Path, Container], None]
    if start.startswith(b"PK\x03\x04") or start.startswith(b"PK\x05\x06"):
        kind, load = "NumPy", _load_npz
    elif _HDF5_MARK in (start[:8], start[512:]):
        kind, load = "MATLAB v7.3" if start.startswith(b"MATLAB") else "HDF5", _load_in_child
    elif start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        kind, load = "MATLAB v5", _load_in_child
    elif path.suffix.lower() in SUFFIXES:
        raise InputError(
            f"it is no {SUFFIXES[path.suffix.lower()]} file, or is damaged: save or copy it again"
        )
    else:
        return None
    container = Container(kind)
    with reporting_damage(kind):
        load(path, container)
    return container


@contextmanager
def reporting_damage(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file, which is nearly anything, into one message."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (FemconvexError, ImportError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(
            f"this {kind} file is damaged or cut short ({cause:.100}): save or copy it again"
        ) from None


def require_room(name: str, shape: tuple[int, ...], itemsize: int) -> None:
    """Refuse an array by its header, before it is loaded."""
    limits.require_at_most(math.prod(shape), limits.MAX_SAMPLES, f"values in {name!r:.40}")
    limits.require_memory(2 * math.prod(shape) * itemsize, f"the array {name!r:.40}")


def _load_npz(path: Path, container: Container) -> None:
    npy = np.lib.format
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if archive.namelist() and not members:
            raise InputError(
                "it is a spreadsheet or another ZIP archive: save the table as CSV, or unpack it"
            )
        for member in members:
            name = member.removesuffix(".npy")
            with archive.open(member) as stream:
                old = npy.read_magic(stream) == (1, 0)
                shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
                if dtype.hasobject:
                    container.refused[name] = "holds pickled Python objects, which are never loaded"
                    continue
                require_room(name, shape, dtype.itemsize)
                stream.seek(0)
                container.arrays[name] = joined(npy.read_array(stream, allow_pickle=False))


def joined(values: NDArray) -> NDArray:
    """A record of real and imaginary parts as a complex array."""
    names = values.dtype.names or ()
    if [name.lower() for name in names] in (["real", "imag"], ["re", "im"], ["r", "i"]):
        return values[names[0]] + 1j * values[names[1]]
    return values


def _load_in_child(path: Path, container: Container) -> None:
    command = [sys.executable, "-P", "-m", "femconvex.io.hdf5_and_matlab", container.kind, str(path)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    child = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, env=environment)
    if child.returncode < 0:
        raise ValueError("its reader crashed or stalled")
    if child.returncode:
        cause = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InstallationError(f"{container.kind} files cannot be read ({cause}): install h5py and SciPy")
    with np.load(io.BytesIO(child.stdout), allow_pickle=False) as archive:
        report = json.loads(str(archive["report"]))
        if report["error"]:
            raise InputError(report["error"])
        container.arrays = {name: archive[f"arr_{number}"] for number, name in enumerate(report["names"])}
    container.units, container.refused = report["units"], report["refused"]


def save_container(path: Path, kind: str, arrays: Mapping[str, Any]) -> None:
    """Write a file of that kind, one of the values of ``SUFFIXES``."""
    with path.open("w+b") as stream:
        if kind == "NumPy":
            np.savez(stream, **arrays)
        elif kind == "MATLAB":
            from scipy.io import savemat

            savemat(stream, arrays)
        else:
            import h5py

            with h5py.File(stream, "w") as file:
                file.update(arrays)
