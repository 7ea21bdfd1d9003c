"""MATLAB's files of versions 5 to 7. Each variable is given to SciPy alone, so none can block another."""

import io
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from femconvex import limits
from femconvex.errors import InputError
from femconvex.io.options import ReadOptions
from femconvex.io.readers.store import Store, reporting_damage
from femconvex.io.readers.workspace import OBJECT, add_value, objects

_HEADER, _COMPRESSED, _COMPLEX_FLAG = 128, 15, 0x800
_CONTAINERS, _NUMBERS, _OPAQUE = range(1, 5), range(6, 16), 17
"""Classes of arrays. The containers are cells, structs, objects of the old kind, and text."""


@dataclass(frozen=True)
class _Element:
    """A variable, as its first bytes describe it. ``length`` is stored, and ``nbytes`` unpacked."""

    name: str
    shape: tuple[int, ...]
    flags: int
    start: int
    length: int
    nbytes: int


def read(path: Path, options: ReadOptions) -> Store:
    store = Store("MATLAB v5")
    for element in _elements(path):
        name, kind = element.name, element.flags & 0xFF
        if not name:  # The private data of the file's objects.
            continue
        if kind in _NUMBERS:
            dtype = complex if element.flags & _COMPLEX_FLAG else float
            store.add(name, element.shape, dtype, partial(_load, path, element))
        elif kind in _CONTAINERS:
            try:
                limits.require_memory(4 * element.nbytes, "it")
                with reporting_damage(store.kind):
                    add_value(store, name, _nested(_load(path, element)))
            except InputError as error:
                store.refused[name] = f"cannot be loaded ({error})"
        else:
            store.refused[name] = OBJECT if kind == _OPAQUE else "is sparse, or a function"
    return store


def _elements(path: Path) -> Iterator[_Element]:
    """SciPy's own listing fails on objects, and does not tell the size of a compressed struct."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        order, start = "<" if stream.read(_HEADER).endswith(b"IM") else ">", _HEADER
        while start < size:
            stream.seek(start)
            first = stream.read(1024)
            kind, length = struct.unpack_from(f"{order}II", first)
            if start + 8 + length > size:
                raise ValueError(f"a variable ends {start + 8 + length - size} bytes past the end")
            head = zlib.decompressobj().decompress(first[8:], 1024) if kind == _COMPRESSED else first
            _, nbytes, _, _, flags = struct.unpack_from(f"{order}5I", head)
            dimensions, at = (b"", 24) if flags & 0xFF == _OPAQUE else _subelement(head, 24, order)
            shape = tuple(np.frombuffer(dimensions, f"{order}i4").tolist())
            name = _subelement(head, at, order)[0].decode("latin-1")
            yield _Element(name, shape, flags, start, 8 + length, nbytes)
            start += 8 + length


def _subelement(head: bytes, at: int, order: str) -> tuple[bytes, int]:
    """Its bytes, and where the next begins. Up to four bytes are packed into the tag."""
    kind, length = struct.unpack_from(f"{order}II", head, at)
    if kind >> 16:
        return head[at + 4 : at + 4 + (kind >> 16)], at + 8
    return head[at + 8 : at + 8 + length], at + 8 + length + -length % 8


def _load(path: Path, element: _Element) -> Any:
    with path.open("rb") as stream:
        header = stream.read(_HEADER)
        stream.seek(element.start)
        alone = io.BytesIO(header + stream.read(element.length))
    return loadmat(alone)[element.name]


def _nested(value: Any) -> Any:
    if not isinstance(value, np.ndarray) or isinstance(value, MatlabOpaque | MatlabFunction):
        return None
    if members := value.dtype.names:
        return objects([{name: _nested(each[name]) for name in members} for each in value.flat], value.shape)
    return objects([_nested(each) for each in value.flat], value.shape) if value.dtype.hasobject else value
