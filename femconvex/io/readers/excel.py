"""Excel workbooks. Each sheet that holds a table is read as the same table in a text file would be."""

import io
import zipfile
from collections.abc import Iterable
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from openpyxl import load_workbook

from femconvex import limits
from femconvex.errors import InputError
from femconvex.io.options import ReadOptions
from femconvex.io.readers.store import Store
from femconvex.io.readers.tables.layout import find_layout
from femconvex.io.readers.tables.parsing import Text, add_table

_LARGEST_PART = 500_000_000
"""Bytes of unpacked XML. A full sheet of a million rows and ten columns has less."""
_FIRST_ROWS = 300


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
            rows, head = sheet.iter_rows(values_only=True), []
            try:
                _require_room(sizes.get(sheet._worksheet_path, 0))
                head = _lines(islice(rows, _FIRST_ROWS))
                find_layout(head, options)
            except InputError as error:
                store.refused[sheet.title] = f"is a sheet with no scan ({error})"
                store.notes += head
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


def _lines(rows: Iterable[tuple[Any, ...]]) -> list[str]:
    return ["\t".join(map(_cell, row)).rstrip("\t") + "\n" for row in rows]


def _cell(value: Any) -> str:
    return "" if value is None else " ".join(str(value).replace('"', "").split())
