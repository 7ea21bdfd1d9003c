"""Octave's text format, which its ``save`` writes by default. No library reads it without Octave itself."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex import limits
from femconvex.io.options import ReadOptions
from femconvex.io.readers.store import Store, require_room
from femconvex.io.readers.workspace import add_value, objects, struct_array
from femconvex.io.text import open_text

_KEYWORD = re.compile(r"\s*[#%] ([^:\n]+?)(?:: *(.*))?\n")
_NEXT_NAME = re.compile(r"^[#%] name: |\Z", re.MULTILINE)
_NUMBERS = re.compile(r"(float )?(complex )?(bool|(bool |u?int\d+ )?(scalar|matrix))")


def read(path: Path, options: ReadOptions) -> Store:
    limits.require_memory(12 * path.stat().st_size, "reading the file")
    with open_text(path) as stream:
        text = _Text(stream.read())
    store = Store("Octave text")
    while text.seek_name():
        name, value = text.variable()
        if value is None:
            store.refused[name] = "is no array of numbers"
        else:
            add_value(store, name, value)
    return store


class _Text:
    """The file, and how far it has been read."""

    def __init__(self, text: str) -> None:
        if not text.endswith("\n"):
            raise ValueError("its last line is incomplete")
        self.text, self.at = text, 0

    def seek_name(self) -> bool:
        self.until_name()
        return self.at < len(self.text)

    def until_name(self) -> str:
        found = _NEXT_NAME.search(self.text, self.at)
        assert found
        start, self.at = self.at, found.start()
        return self.text[start : self.at]

    def keyword(self, wanted: str) -> str | None:
        """The value of the next line, if that has this keyword."""
        found = _KEYWORD.match(self.text, self.at)
        if not found or found[1] != wanted:
            return None
        self.at = found.end()
        return found[2] or ""

    def count(self, keyword: str) -> int:
        if (value := self.keyword(keyword)) is None:
            raise ValueError(f"a variable lacks its {keyword}")
        return int(value)

    def shape(self) -> tuple[tuple[int, ...], str]:
        """With the order of the values: a matrix is written by rows, and other arrays by columns."""
        if self.keyword("ndims") is not None:
            start, self.at = self.at, self.text.index("\n", self.at) + 1
            return tuple(map(int, self.text[start : self.at].split())), "F"
        rows = self.keyword("rows")
        return (() if rows is None else (int(rows), self.count("columns"))), "C"

    def variable(self) -> tuple[str, Any]:
        self.until_name()
        name, kind = self.keyword("name"), self.keyword("type")
        if name is None or kind is None:
            raise ValueError("a variable is missing")
        kind = kind.removeprefix("global ")
        if _NUMBERS.fullmatch(kind):
            shape, order = self.shape()
            return name, self.numbers(name, "complex" in kind, math.prod(shape)).reshape(shape, order=order)  # type: ignore[call-overload]
        if kind in ("range", "double_range"):
            self.keyword("base, limit, increment")
            return name, _range(name, *self.numbers(name, False, 3))
        if kind in ("string", "sq_string"):
            return name, self.string()
        if kind == "cell":
            shape = self.shape()[0]
            return name, objects([self.variable()[1] for _ in range(math.prod(shape))], shape, "F")
        if kind in ("scalar struct", "struct"):
            self.shape()
            members = dict(self.variable() for _ in range(self.count("length")))
            return name, struct_array(members) if kind == "struct" and members else members
        # A function or an object may carry variables of its own, which are not the workspace's.
        held = re.search(r"^[#%] length: (\d+)", self.until_name(), re.MULTILINE)
        for _ in range(int(held[1]) if held else 0):
            self.variable()
        return name, None

    def numbers(self, name: str, paired: bool, count: int) -> NDArray:
        words = (
            re.sub(r"[(),]|^[#%].*", " ", self.until_name(), flags=re.MULTILINE).replace("NA", "nan").split()
        )
        if len(words) != count * (1 + paired):
            raise ValueError(f"{name!r} has {len(words) // (1 + paired)} of its {count} values")
        return np.array(words, float).view(complex if paired else float)

    def string(self) -> NDArray | None:
        rows = []
        for _ in range(int(self.keyword("elements") or 0)):
            length = self.count("length")  # In bytes.
            rows.append(self.text[self.at : self.at + length].encode()[:length].decode(errors="ignore"))
            self.at += len(rows[-1])
        return np.array(rows) if rows else None


def _range(name: str, base: float, limit: float, step: float) -> NDArray:
    # With a step of 0, the count is stored in place of the limit.
    count = max(math.floor((limit - base) / step * (1 + 1e-14)) + 1 if step else int(limit), 0)
    require_room(name, (count,), 8)
    return base + step * np.arange(count)
