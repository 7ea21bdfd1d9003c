"""What the readers of radar lines share: the arrays that they list, and their header files."""

import math
import re
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike, NDArray

from femconvex.errors import InputError
from femconvex.io.options import ReadOptions
from femconvex.io.readers.store import Store, damaged, require_room
from femconvex.io.text import open_text

_MOST_HEADER_BYTES = 1_000_000


def line_store(kind: str, samples: NDArray, interval: float, **stated: float | NDArray | None) -> Store:
    """``samples`` is (traces, times), ``interval`` seconds apart. What is ``stated`` is in metres.

    That is the ``positions`` of the traces along the line, the antennas' ``offset``, and the ground's
    ``permittivity``.
    """
    store = Store(kind, electric=True)
    if not 0 < interval < math.inf:
        raise damaged(kind, f"its samples are {interval:g} s apart")
    store.put("radargram", samples)
    for name, value in (stated | {"dt": interval}).items():
        if value is not None:
            store.put(name, value)
    return store


def records(
    kind: str, path: Path, start: int, record: DTypeLike, stated: float | None, options: ReadOptions
) -> tuple[NDArray, list[str]]:
    """The file's records from the byte ``start`` on, and warnings. Its header has ``stated`` how many."""
    size = np.dtype(record).itemsize
    count, rest = divmod(max(path.stat().st_size - start, 0), size)
    expected = f", where its header states {stated:g}" if stated and stated > count else ""
    problem = f"it holds {count} whole traces{' and a part of another' * bool(rest)}{expected}"
    if not count:
        raise damaged(kind, "it ends before its first trace")
    if (rest or expected) and not options.skip_missing:
        raise InputError(
            f"this {kind} file is cut short: {problem}. Copy it again, or read those with --skip-missing"
        )
    require_room("the traces", (count, size), 8)
    warnings = [f"The file is cut short: {problem}."] * bool(rest or expected)
    return np.fromfile(path, record, count, offset=start), warnings


def beside(path: Path, suffixes: tuple[str, ...], what: str) -> Path:
    """The file with the same name and one of those suffixes, in any letter case. It may be ``path``."""
    wanted = [(path.stem + suffix).lower() for suffix in suffixes]
    found = [each for each in (path, *sorted(path.parent.iterdir())) if each.name.lower() in wanted]
    if not found:
        raise InputError(f"its {what} {path.stem}{suffixes[0]} is missing: put it in the same folder")
    return found[0]


class Header:
    """A text file with a name and a value on each line."""

    def __init__(self, path: Path, separator: str) -> None:
        with open_text(path) as stream:
            lines = stream.read(_MOST_HEADER_BYTES).splitlines()
        pairs = (line.partition(separator) for line in lines)
        self._name, self.texts = path.name, {" ".join(a.upper().split()): b.strip() for a, _, b in pairs}

    def get(self, name: str) -> float | None:
        number = re.match(r"[-+]?\d*[.,]?\d+(?:[eE][-+]?\d+)?", self.texts.get(name, ""))
        return float(number[0].replace(",", ".")) if number else None

    def positive(self, name: str) -> float:
        if not (value := self.get(name)) or not 0 < value < 1e9:
            raise InputError(f"its header file {self._name!r} lacks {name}, or is cut short: copy it again")
        return value
