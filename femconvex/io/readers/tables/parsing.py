"""The columns of a text table, by the fastest way that works."""

import io
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from femconvex import limits
from femconvex.errors import InputError
from femconvex.io.labels import parse_label, unit_of
from femconvex.io.options import ReadOptions
from femconvex.io.readers.store import Store, Variable
from femconvex.io.readers.tables.cells import parse_number
from femconvex.io.readers.tables.layout import COMMENT, Layout, find_layout, join_complex, split
from femconvex.io.text import ends_in_newline

_HEAD_LINES, _HEAD_SIZE = 2000, 8_000_000
_LONGEST_LINE = 2_000_000
"""Room for a column for each of the most frequencies that a scan may have."""
_PLAIN_ROW = re.compile(r"-?\d[-+\d.eE,;\s]{20,}")
_NUMBER_START = re.compile(r"(?:^|[\s,;|])[\"(+\-−–]*\.?\d")
_TRAILING_COMMENT = re.compile(r"\s+(?:[#%!]|//)(?!N/A).*")


@dataclass(frozen=True)
class Text:
    """The text of a table, of about ``size`` letters. ``path`` is its file, if it has one."""

    open: Callable[[], TextIO]
    size: int
    path: Path | None = None


def add_table(store: Store, text: Text, options: ReadOptions, group: str = "") -> Layout:
    """List the table's columns, with ``group`` before their names. A bad cell counts only if it is used."""
    limits.require_memory(5 * text.size, "reading the table")
    with text.open() as stream:
        head: list[str] = []
        while len(head) < _HEAD_LINES and (line := stream.readline(_LONGEST_LINE)):
            head.append(line)
            if len(line) > 1000 and sum(map(len, head)) > _HEAD_SIZE:
                break
    layout = find_layout(head, options)
    store.notes += head[: layout.titles]
    if layout.passed_over:
        store.warnings.append(f"Rows of numbers above the table are left out: {layout.passed_over}.")
    (rows, columns), unnamed = _columns(text, layout, store), 0
    for place, name in enumerate(layout.names):
        values = columns.get(place)
        kind = values.dtype.kind if isinstance(values, np.ndarray) else "f"
        load = partial(_column, text, layout, place, values)
        if name:
            units = {"units": layout.units[place]}
            store.variables.append(Variable(group + name, (rows,), kind, load, (f"{group}row",), units))
        elif place and isinstance(values, np.ndarray) and (count := np.count_nonzero(np.isfinite(values))):
            # The first column of such a table numbers its rows.
            store.refused[f"{group}column {place + 1}"] = "has no name in the header, which must be one row"
            unnamed += int(count)
    if unnamed:
        store.warnings.append(f"{unnamed:,} numbers are in columns that have no name, and are left out.")
    return layout


def _column(text: Text, layout: Layout, place: int, values: NDArray | InputError | None) -> NDArray:
    if values is None:
        with text.open() as stream:
            _skip(stream, layout)
            aside = Store("")  # The table's warnings are already listed.
            values = _careful_columns(_sample_lines(stream, layout, aside), layout, [place], aside)[place]
    if isinstance(values, InputError):
        raise values
    if np.isnan(values).all():
        raise InputError(f"the column {layout.names[place]!r} has no numbers: check the export")
    return values


def _skip(stream: TextIO, layout: Layout) -> str:
    return "".join(stream.readline(_LONGEST_LINE) for _ in range(layout.skip))


def _columns(text: Text, layout: Layout, store: Store) -> tuple[int, Mapping[int, NDArray | InputError]]:
    """The count of rows and the columns of numbers: as it is, without its text lines, or cell by cell."""
    with text.open() as stream:
        above = _skip(stream, layout)
        start = stream.tell()
        store.open_ended = text.path is not None and not ends_in_newline(text.path)
        try:
            # pandas is twice as fast on a file that it opens itself, but a quote would upset its line count.
            by_name = text.path and stream.encoding.startswith("utf-8") and stream.newlines in ("\n", "\r\n")
            by_name = by_name and '"' not in above and above.count("\n") == layout.skip
            return _plain_columns(text.path.absolute() if text.path and by_name else stream, layout)
        except ValueError:
            stream.seek(start)
        limits.require_memory(20 * text.size, "reading the table")
        lines = _sample_lines(stream, layout, store)
    try:
        return _plain_columns(io.StringIO("".join(lines.values())), layout)
    except ValueError:
        return len(lines), _careful_columns(lines, layout, list(layout.kinds), store)


def _plain_columns(source: Path | TextIO, layout: Layout) -> tuple[int, dict[int, NDArray]]:
    width = len(layout.names)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        frame = pd.read_csv(
            source,
            skiprows=layout.skip if isinstance(source, Path) else 0,
            compression=None,
            sep=r"\s+" if layout.separator == " " else layout.separator,
            decimal=layout.mark,
            header=None,
            names=range(width + layout.padded),
            dtype={place: object if kind is complex else float for place, kind in layout.kinds.items()},
            skipinitialspace=layout.padded,
        )
    if not isinstance(frame.index, pd.RangeIndex) or frame.iloc[:, width:].notna().any(axis=None):
        raise ValueError("too many cells")
    if layout.separator == " " and frame[width - 1].isna().any():
        raise ValueError("cells may have shifted")
    return len(frame), {
        place: _complex_column(frame[place], layout.mark) if kind is complex else frame[place].to_numpy()
        for place, kind in layout.kinds.items()
    }


def _complex_column(cells: pd.Series, mark: str) -> NDArray:
    text = "\n".join(cells.fillna("nan").tolist())
    if "_" in text or (mark == "," and "." in text):
        raise ValueError("not plain numbers")
    text = text.replace("i", "j").replace(mark, ".").replace(" + ", "+").replace(" - ", "-")
    return _real_if_possible(np.fromiter(map(complex, text.split("\n")), complex, len(cells)))


def _real_if_possible(values: NDArray) -> NDArray:
    return values if values.imag.any() else values.real


def _sample_lines(stream: TextIO, layout: Layout, store: Store) -> dict[int, str]:
    """By line number, the lines that are not comments, repeated headers or other text."""
    lines, skipped, line = {}, [], "\n"
    for number, line in enumerate(stream, layout.skip + 1):
        if _PLAIN_ROW.fullmatch(line):
            lines[number] = line
        elif COMMENT.match(line) or all(name in line for name in layout.names):
            continue
        elif len(_NUMBER_START.findall(line)) >= 3:
            lines[number] = _TRAILING_COMMENT.sub("", line)
        elif re.search(r"\w", line):
            skipped.append((number, line.strip()))
    if skipped:
        store.warnings.append(
            "Lines that hold no sample were skipped: {}, the first being line {}, {!r:.40}.".format(
                len(skipped), *skipped[0]
            )
        )
    # A last line of text, such as "END", shows that the rows before it are whole.
    store.open_ended &= not re.match(r"\s*[^\W\d]|\s*[#%!]", line)
    return lines


def _careful_columns(
    lines: Mapping[int, str], layout: Layout, places: list[int], store: Store
) -> dict[int, NDArray | InputError]:
    width = len(layout.names)
    units = {place: unit_of(layout.units[place]) or parse_label(layout.names[place]).unit for place in places}
    columns = {place: np.full(len(lines), np.nan, complex) for place in places}
    errors, short = dict[int, InputError](), list[int]()
    for row, (number, line) in enumerate(lines.items()):
        cells = split(join_complex(line), layout.separator)
        if len(cells) > width or not cells:
            hint = " Decimal commas need quotes, or another separator." if layout.separator == "," else ""
            raise InputError(
                f"line {number} has {len(cells)} cells for {width} columns: "
                f"correct the line or the header.{hint}"
            )
        if len(cells) < width and layout.separator == " ":
            short.append(number)  # There is no telling which cell is the empty one.
            continue
        cells += [""] * (width - len(cells))
        for place in places:
            try:
                columns[place][row] = parse_number(cells[place], layout.mark, units[place])
            except ValueError:
                advice = "correct or empty it" if line.endswith("\n") else "the file may be cut short"
                errors[place] = errors.get(place) or InputError(
                    f"line {number}: {cells[place]!r:.40} under {layout.names[place]!r} is not a "
                    f"plain number such as -1{layout.mark}5, with any unit in the header: {advice}"
                )
    if short:
        store.warnings.append(
            f"Rows with too few cells are left out: {len(short):,}, the first being line {short[0]}."
        )
    return {place: errors.get(place) or _real_if_possible(values) for place, values in columns.items()}
