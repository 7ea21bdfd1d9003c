"""Scans saved as text tables, one sample a row."""

import io
import logging
import re
import warnings
from collections.abc import Mapping
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from femconvex import limits
from femconvex.errors import InputError
from femconvex.io.cells import parse_number
from femconvex.io.gridding import grid_rows
from femconvex.io.labels import assign_roles
from femconvex.io.options import ReadOptions
from femconvex.io.problems import listing
from femconvex.io.quantities import Contents, Quantity, require_roles
from femconvex.io.table_layout import COMMENT, SEPARATORS, Layout, find_layout, join_complex, split
from femconvex.io.text import open_text

logger = logging.getLogger(__name__)

_HEAD_LINES = 2000
_LONGEST_LINE = 10_000
_COMPLEX_ROLES = ("u", "du_dn")
_PLAIN_ROW = re.compile(r"-?\d[-+\d.eE,;\s]{20,}")
_NUMBER_START = re.compile(r"(?:^|[\s,;|])[\"(+\-−–]*\.?\d")
_TRAILING_COMMENT = re.compile(r"\s+(?:[#%!]|//)(?!N/A).*")


def read_table(path: Path, options: ReadOptions) -> Contents:
    """The samples of a CSV, TSV or space-separated table."""
    limits.require_memory(5 * path.stat().st_size, "reading the table")
    with open_text(path) as stream:
        head = list(islice(iter(lambda: stream.readline(_LONGEST_LINE), ""), _HEAD_LINES))
    layout = find_layout(head, options)
    names = [label.text for label in layout.labels]
    chosen = assign_roles(layout.labels, options.names or {}, "column")
    needed = require_roles(chosen, names, "column")
    roles = needed + [role for role in ("z", "valid") if role in chosen]
    columns = _columns(path, layout, {role: chosen[role][0] for role in roles})
    for role in needed:
        if np.isnan(columns[role]).all():
            raise InputError(f"the column {chosen[role][1].text!r} has no numbers: check the export")
    contents = grid_rows({role: Quantity(chosen[role][1], columns.pop(role)) for role in roles}, options)
    commas = ", with decimal commas" if layout.mark == "," else ""
    contents.findings["format"] = f"table separated by {SEPARATORS[layout.separator]}{commas}"
    used = [names[chosen[role][0]] for role in roles]
    contents.findings["columns"] = listing(used)
    if unused := [name for name in names if name and name not in used]:
        contents.findings["not used"] = listing(unused)
    return contents


def _columns(path: Path, layout: Layout, places: Mapping[str, int]) -> dict[str, NDArray]:
    """Parse by the fastest way that works: as it is, without its text lines, or cell by cell."""
    with open_text(path) as stream:
        above = "".join(stream.readline(_LONGEST_LINE) for _ in range(layout.skip))
        start = stream.tell()
        try:
            # pandas is twice as fast on a file that it opens itself, but a quote would upset its line count.
            by_name = stream.encoding.startswith("utf-8") and stream.newlines in ("\n", "\r\n")
            by_name = by_name and '"' not in above and above.count("\n") == layout.skip
            return _plain_columns(path.absolute() if by_name else stream, layout, places)
        except ValueError:
            stream.seek(start)
        limits.require_memory(20 * path.stat().st_size, "reading the table")
        lines = _sample_lines(stream, layout)
    try:
        return _plain_columns(io.StringIO("".join(lines.values())), layout, places)
    except ValueError:
        return _careful_columns(lines, layout, places)


def _plain_columns(source: Path | TextIO, layout: Layout, places: Mapping[str, int]) -> dict[str, NDArray]:
    width = len(layout.labels)
    types = {place: object if role in _COMPLEX_ROLES else float for role, place in places.items()}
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
            dtype=types,
            skipinitialspace=layout.padded,
        )
    if not isinstance(frame.index, pd.RangeIndex) or frame.iloc[:, width:].notna().any(axis=None):
        raise ValueError("too many cells")
    if layout.separator == " " and frame[width - 1].isna().any():
        raise ValueError("cells may have shifted")
    return {
        role: _complex_column(frame[place], layout.mark)
        if role in _COMPLEX_ROLES
        else frame[place].to_numpy()
        for role, place in places.items()
    }


def _complex_column(cells: pd.Series, mark: str) -> NDArray:
    text = "\n".join(cells.fillna("nan").tolist())
    if "_" in text or (mark == "," and "." in text):
        raise ValueError("not plain numbers")
    text = text.replace("i", "j").replace(mark, ".").replace(" + ", "+").replace(" - ", "-")
    return _real_if_possible(np.fromiter(map(complex, text.split("\n")), complex, len(cells)))


def _real_if_possible(values: NDArray) -> NDArray:
    return values if values.imag.any() else values.real


def _sample_lines(stream: TextIO, layout: Layout) -> dict[int, str]:
    """By line number, the lines that are not comments, repeated headers or other text."""
    lines, skipped = {}, []
    for number, line in enumerate(stream, layout.skip + 1):
        if _PLAIN_ROW.fullmatch(line):
            lines[number] = line
        elif COMMENT.match(line):
            continue
        elif len(_NUMBER_START.findall(line)) >= 3:
            lines[number] = _TRAILING_COMMENT.sub("", line)
        elif re.search(r"\w", line) and not all(label.text in line for label in layout.labels):
            skipped.append((number, line.strip()))
    if skipped:
        logger.warning(
            "Lines that hold no sample were skipped: %d, the first being line %d, %.40r.",
            len(skipped),
            *skipped[0],
        )
    return lines


def _careful_columns(
    lines: Mapping[int, str], layout: Layout, places: Mapping[str, int]
) -> dict[str, NDArray]:
    width = len(layout.labels)
    units = [label.unit for label in layout.labels]
    columns = {role: np.full(len(lines), np.nan, complex) for role in places}
    for row, (number, line) in enumerate(lines.items()):
        cells = split(join_complex(line), layout.separator)
        if len(cells) > width or not cells:
            hint = " Decimal commas need quotes, or another separator." if layout.separator == "," else ""
            raise InputError(
                f"line {number} has {len(cells)} cells for {width} columns: "
                f"correct the line or the header.{hint}"
            )
        if len(cells) < width and layout.separator == " ":
            continue  # There is no telling which cell is the empty one.
        cells += [""] * (width - len(cells))
        for role, place in places.items():
            try:
                columns[role][row] = parse_number(cells[place], layout.mark, units[place])
            except ValueError:
                raise InputError(
                    f"line {number}: {cells[place]!r:.40} under {layout.labels[place].text!r} is not a "
                    f"plain number such as -1{layout.mark}5, with any unit in the header: correct or empty it"
                ) from None
    return {role: _real_if_possible(values) for role, values in columns.items()}
