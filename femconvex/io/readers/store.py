"""What every reader returns: named arrays with their dimensions and attributes, loaded only when used."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from femconvex import limits
from femconvex.errors import FemconvexError, InputError

_COMPLEX_RECORDS = (["real", "imag"], ["re", "im"], ["r", "i"])
GAP_MARKS = ("_FillValue", "missing_value")
PACKING = ("scale_factor", "add_offset")


@dataclass(frozen=True, eq=False)
class Variable:
    """One array or column.

    Attributes:
        name: Its path, such as "scan/x".
        kind: NumPy's letter for its type.
        dims: The name of each dimension, or nothing. An empty name says nothing of that dimension.
        attributes: Text and small lists of numbers, under the names of the CF conventions, such as "units".
    """

    name: str
    shape: tuple[int, ...]
    kind: str
    load: Callable[[], NDArray]
    dims: tuple[str, ...] = ()
    attributes: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def values(self) -> NDArray:
        return self.load()

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass
class Store:
    """The contents of a file, and what its format says of them.

    Attributes:
        kind: The format, in words.
        refused: For each array that cannot be loaded, why.
        notes: Titles, comments and other free text.
        tabular: The arrays are columns, in which an empty cell is a missing sample.
        open_ended: The file does not show that its last row is whole.
        convention: The time convention of the format.
        channel: The array that is the scan, if the user names none.
        electric: The format holds electromagnetic fields.
        centre: Where the antennas are aimed.
        findings, warnings: What the reader chose, by topic, and what it doubts.
    """

    kind: str
    variables: list[Variable] = field(default_factory=list)
    refused: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    tabular: bool = False
    open_ended: bool = False
    convention: str | None = None
    channel: str = ""
    electric: bool = False
    centre: list[float] | None = None
    findings: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    resources: ExitStack = field(default_factory=ExitStack)

    def add(
        self,
        name: str,
        shape: Sequence[int],
        dtype: DTypeLike,
        load: Callable[[], NDArray],
        dims: Sequence[str] = (),
        attributes: Mapping[str, Any] | None = None,
    ) -> None:
        """List an array that ``load`` gives. A record becomes a complex number, or one array a member."""
        shape, dtype, attributes = tuple(map(int, shape)), np.dtype(dtype), attributes or {}
        if dtype.subdtype:  # Each element is itself an array.
            dims = (*dims, *[""] * dtype.ndim) if dims else ()
            shape, dtype = shape + dtype.shape, dtype.base
        members = dtype.names or ()
        if members and not _is_complex_record(dtype):
            record: Any = dtype
            for member in members:
                self.add(f"{name}/{member}", shape, record[member], _member(load, member), dims)
            return

        # The loader must not hold the store: that cycle would keep every loaded array alive.
        format_name = self.kind

        def checked_load() -> NDArray:
            require_room(name, shape, dtype.itemsize)
            with reporting_damage(format_name):
                return _unpacked(joined(np.asarray(load())).reshape(shape), attributes)

        if math.prod(shape):
            kind = "c" if members else dtype.kind.replace("S", "U")
            self.variables.append(Variable(name, shape, kind, checked_load, tuple(dims), attributes))

    def put(self, name: str, values: Any, dims: Sequence[str] = (), **attributes: Any) -> None:
        """List an array that is already loaded."""
        array = np.asarray(values)
        self.add(name, array.shape, array.dtype, lambda: array, dims, attributes)


def _member(load: Callable[[], NDArray], member: str) -> Callable[[], NDArray]:
    return lambda: load()[member]


def _is_complex_record(dtype: np.dtype) -> bool:
    return [name.lower() for name in dtype.names or ()] in _COMPLEX_RECORDS


def joined(values: NDArray) -> NDArray:
    """A record of real and imaginary parts as a complex array."""
    if not _is_complex_record(values.dtype):
        return values
    real, imaginary = values.dtype.names or ()
    return values[real] + 1j * values[imaginary]


def _unpacked(values: NDArray, attributes: Mapping[str, Any]) -> NDArray:
    """Text as text, and numbers as the CF conventions define them: NaN at fill values, then scaled."""
    if values.dtype.kind == "S":
        return np.char.decode(values, errors="replace")
    numbers = {name: np.ravel(value) for name, value in attributes.items() if not isinstance(value, str)}
    marks = [mark for name in GAP_MARKS for mark in numbers.get(name, ()) if not np.isnan(mark)]
    if values.dtype.kind not in "iufc" or not (marks or numbers.keys() & PACKING):
        return values
    stored = values.real
    # A mark that was written in double precision must match values in single.
    gaps = np.isin(stored, np.array(marks, stored.dtype if stored.dtype.kind == "f" else float))
    if values.dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true":
        values = values.view(values.dtype.str.replace("i", "u"))
    scale, offset = numbers.get("scale_factor", [1])[0], numbers.get("add_offset", [0])[0]
    return np.where(gaps, np.nan, values * np.float64(scale) + np.float64(offset))


def plain(value: Any) -> Any:
    """An attribute as text or a short list, which JSON can hold. None if it is anything else."""
    array = np.asarray(value)
    if not 0 < array.size <= 16:
        return None
    if array.dtype.kind in "iuf":
        return array.ravel().tolist()
    items = [item.decode(errors="replace") if isinstance(item, bytes) else item for item in array.ravel()]
    return ",".join(items)[:2000] if all(isinstance(item, str) for item in items) else None


def add_attributes(store: Store, group: str, attributes: Mapping[str, Any]) -> None:
    """List the attributes of a file or a group as small arrays of their own."""
    taken = {variable.name for variable in store.variables} if not group else set()
    for name, value in attributes.items():
        # An attribute named "format" is usually another program's.
        if name != "format" and name not in taken and not name.startswith("_"):
            store.put(f"{group}/{name}".lstrip("/"), value, attribute="yes")


@contextmanager
def reporting_damage(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file, which is nearly anything, into one message."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (FemconvexError, ImportError, PermissionError):
        raise
    except MemoryError:
        raise InputError("it does not fit in memory, or is damaged: use a smaller file") from None
    except Exception as error:
        raise damaged(kind, " ".join(str(error).split()) or type(error).__name__) from None


def damaged(kind: str, cause: str) -> InputError:
    """The error for a file that its format's rules do not allow."""
    return InputError(f"this {kind} file is damaged or cut short ({cause:.100}): save or copy it again")


def require_room(name: str, shape: tuple[int, ...], itemsize: int) -> None:
    """Refuse an array by its header, before it is loaded."""
    limits.require_at_most(math.prod(shape), limits.MAX_SAMPLES, f"values in {name!r:.40}")
    # Finding the free memory takes longer than loading a small array, and a file may have thousands.
    if (nbytes := 2 * math.prod(shape) * itemsize) > 1e6:
        limits.require_memory(nbytes, f"the array {name!r:.40}")
