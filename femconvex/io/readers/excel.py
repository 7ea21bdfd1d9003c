"""Excel workbooks. Each sheet that holds a table is read as the same table in a text file would be."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from openpyxl import load_workbook
from openpyxl.utils import range_boundaries

from femconvex import limits
from femconvex.errors import InputError
from femconvex.io.options import ReadOptions
from femconvex.io.readers.store import Store
from femconvex.io.readers.tables.cells import is_number
from femconvex.io.readers.tables.layout import find_layout
from femconvex.io.readers.tables.parsing import Text, add_table

_LARGEST_PART = 500_000_000
"""Bytes of unpacked XML. A full sheet of a million rows and ten columns has less."""
_EMPTY_SHEET = 100_000
"""Bytes that a sheet may have with no row in it."""
_FIRST_ROWS = 300
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]{1,3}\d+:[A-Z]{1,3}\d+)""")


def read(path: Path, options: ReadOptions) -> Store:
    with zipfile.ZipFile(path) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    # All but the sheets is loaded whole, whatever is read.
    _require_room(
        sum(size for name, size in sizes.items() if name.endswith(".xml") and "sheets/" not in name)
    )
    store, tables = Store("Excel", tabular=True), {}
    with path.open("rb") as stream:  # By a name, openpyxl would insist on its suffix.
        for sheet in load_workbook(stream, read_only=True, data_only=True, keep_links=False).worksheets:
            sheet.reset_dimensions()  # Some programs write wrong ones.
            head, rows = list[str](), iter(list[list[str]]())
            try:
                _require_room(sizes.get(sheet._worksheet_path, 0))
                rows = _unmerged(sheet.iter_rows(values_only=True), _merged(path, sheet._worksheet_path))
                head = _lines(islice(rows, _FIRST_ROWS))
                find_layout(head, options)
            except InputError as error:
                store.refused[sheet.title] = f"is a sheet with no scan ({error})"
                store.notes += head
                if not head and sizes.get(sheet._worksheet_path, 0) > _EMPTY_SHEET:
                    store.warnings.append(f"The sheet {sheet.title!r:.40} is left out: {error}.")
                elif count := _rows_of_numbers(head):
                    count += _rows_of_numbers(_lines(rows))
                    store.warnings.append(
                        f"{count:,} rows of numbers in the sheet {sheet.title!r:.40} are left out: {error}."
                    )
            else:
                tables[sheet.title] = "".join(head + _lines(rows))
    if not tables:
        raise InputError("; ".join(f"{name!r:.40} {why}" for name, why in list(store.refused.items())[:2]))
    for title, text in tables.items():
        group = f"{title}/" if len(tables) > 1 else ""
        add_table(store, Text(partial(io.StringIO, text), len(text)), options, group)
    store.findings["sheets"] = ", ".join(map(repr, tables))
    return store


def _require_room(nbytes: int) -> None:
    limits.require_at_most(nbytes, _LARGEST_PART, "unpacked bytes")
    limits.require_memory(5 * nbytes, "reading the workbook")


def _merged(path: Path, part: str) -> dict[tuple[int, int], int]:
    """The last row of each merged cell, by its first row and column. A streamed sheet does not list them."""
    with zipfile.ZipFile(path) as archive:
        ranges = [range_boundaries(found.decode()) for found in _MERGED.findall(archive.read(part))]
    return {(top, left): bottom for left, top, _, bottom in ranges}


def _unmerged(rows: Iterable[tuple[Any, ...]], merged: dict[tuple[int, int], int]) -> Iterator[list[str]]:
    """The cells as text. A number that is merged down over several rows stands in each of them."""
    carried: dict[int, tuple[str, int]] = {}
    for number, row in enumerate(rows, 1):
        cells = [_cell(value) for value in row]
        for column, cell in enumerate(cells, 1) if merged else ():
            if (number, column) in merged and is_number(cell):
                carried[column] = cell, merged[number, column]
        carried = {column: each for column, each in carried.items() if number <= each[1]}
        for column, (cell, _) in carried.items() if any(cells) else ():
            cells += [""] * (column - len(cells))
            cells[column - 1] = cell
        yield cells


def _lines(rows: Iterable[list[str]]) -> list[str]:
    return ["\t".join(row).rstrip("\t") + "\n" for row in rows]


def _rows_of_numbers(lines: list[str]) -> int:
    return sum(sum(map(is_number, line.split("\t", 20))) > 3 for line in lines)


def _cell(value: Any) -> str:
    return "" if value is None else " ".join(str(value).replace('"', "").split())
