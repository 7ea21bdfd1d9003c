"""Finding the header, the separator and the decimal mark from the first lines of a table."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

from femconvex.errors import InputError
from femconvex.io.labels import parse_label, unit_of
from femconvex.io.options import ReadOptions
from femconvex.io.readers.tables.cells import MISSING, TRUTH, decimal_mark, is_number

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces", ",": "commas"}
COMMENT = re.compile(r"\s*\"?(?:[#%!]+|//)")
_SAMPLE_ROWS = 40
_GLANCE = 400
"""Letters of a line that are enough to tell a row of numbers, however wide the table."""


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How a table is written. It has ``titles`` lines above its header, and ``skip`` above its samples.

    ``units`` are from a row under the names. ``kinds`` has the places of the columns of numbers.
    ``padded`` rows have spaces after their separators, or a separator at the end.
    ``passed_over`` counts the lines above the header that look like rows of samples.
    """

    names: list[str]
    units: list[str]
    kinds: dict[int, type]
    titles: int
    skip: int
    separator: str
    mark: str
    padded: bool
    passed_over: int


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, without the empty ones at its end."""
    if separator == " ":
        line = join_complex(line).replace("\t", " ").strip()
    try:
        cells = [
            cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    except (csv.Error, StopIteration):
        return []
    while cells and not cells[-1]:
        cells.pop()
    return cells


def join_complex(line: str) -> str:
    """Close up "1 + 2i", which spaces as separators would tear apart."""
    return re.sub(r"(?<=\d) ([+-]) +(?=[\d.])", r"\1", line)


def find_layout(lines: Sequence[str], options: ReadOptions) -> Layout:
    """The layout of a table that starts with these lines."""
    rows = _first_rows(lines, 4) or _first_rows(lines, 3)
    if not rows:
        raise InputError(
            "it has no rows of numbers with x, y, a frequency and a complex value: "
            "give a CSV table with one sample a row, or an .npz, .h5 or .mat file"
        )
    # Lines of settings above the header may look like rows, so the later rows decide.
    sample = [lines[row] for row in rows[-_SAMPLE_ROWS // 4 :]]
    counts = {
        separator: sum(is_number(cell) for line in sample for cell in split(_start(line), separator))
        for separator in SEPARATORS
    }
    separators = [separator for separator, count in counts.items() if count == max(counts.values())]
    if options.columns:
        names, units = list(options.columns), [""] * len(options.columns)
        skip = next((row for row in rows if len(split(lines[row], separators[0])) == len(names)), rows[0])
        titles = skip
    else:
        names, titles = _header(lines[: rows[-1]], rows, separators[0], options)
        units = units_under(names, lines[titles + 1], separators[0])
        skip = titles + 1 + any(units)
    fitting = (sep for sep in separators if max(len(split(line, sep)) for line in sample) <= len(names))
    separator = next(fitting, separators[0])
    cells = [split(lines[row], separator) for row in rows if row >= skip]
    some = (cell for row in cells for cell in row[:_SAMPLE_ROWS])
    mark = decimal_mark(some, options.decimal)
    kinds = _kinds(names, cells[-_SAMPLE_ROWS // 4 :])
    return Layout(
        names=names,
        units=units,
        kinds=kinds,
        titles=titles,
        skip=skip,
        separator=separator,
        mark=mark,
        padded=any(f"{separator} " in line or line.endswith(f"{separator}\n") for line in sample),
        passed_over=sum(_could_be_row(line, separator, len(names), kinds) for line in lines[:titles]),
    )


def _could_be_row(line: str, separator: str, width: int, kinds: dict[int, type]) -> bool:
    """Unlike a title or a setting, it has text only where the table does."""
    cells = [] if COMMENT.match(line) else split(line, separator)
    texts = {place for place, cell in enumerate(cells) if not (is_number(cell) or cell.lower() in MISSING)}
    fits = not texts or (len(cells) == width and texts.isdisjoint(kinds))
    return fits and sum(map(is_number, cells)) > 2


def _start(line: str) -> str:
    return line if len(line) <= _GLANCE else re.sub(r"[^\s;|]*$", "", line[:_GLANCE]) or line[:_GLANCE]


def _kinds(names: list[str], rows: list[list[str]]) -> dict[int, type]:
    """Columns with text in all these rows are left out. They are parsed only if they are asked for."""
    kinds: dict[int, type] = {}
    for place in range(len(names)):
        cells = [row[place] for row in rows if place < len(row) and row[place].lower() not in MISSING]
        if not cells or any(is_number(cell) or cell.lower() in TRUTH for cell in cells):
            kinds[place] = complex if any(re.search("[ij]", cell) for cell in cells) else float
    return kinds


def _first_rows(lines: Sequence[str], numbers: int) -> list[int]:
    rows: list[int] = []
    for row, line in enumerate(map(_start, lines)):
        readings = (split(line, separator) for separator in reversed(SEPARATORS))
        if COMMENT.match(line) or not any(sum(map(is_number, cells)) >= numbers for cells in readings):
            continue
        if not (re.match(r"\W*[^\W\d]", line) and any(map(_names_positions, header_cells(lines[row])))):
            rows.append(row)
        if len(rows) == _SAMPLE_ROWS:
            break
    return rows


def _names_positions(cells: list[str]) -> bool:
    """A header whose other names are numbers, the frequencies, still names the positions."""
    roles = {parse_label(cell).role for cell in cells if len(cell) < 40 and not re.search(r"\d", cell)}
    return len(roles & set("xyz")) > 1


def header_cells(line: str) -> list[list[str]]:
    """Each way to read a line as names."""
    line = re.sub(r"^\s*(?:[#%!]+|//)\s*(?:columns\s*:)?", "", line, flags=re.IGNORECASE)
    by_spaces = re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*(?:\([^)]*\)|\[[^\]]*\]))*', line)
    by_gaps = re.split(r"\s*\t\s*|\s{2,}", line.strip())
    readings = [split(line, separator) for separator in "\t;|,"]
    readings += [cells for cells in (by_gaps, by_spaces) if all(cell == cell.strip(",;") for cell in cells)]
    return [[cell.strip("\"' ") for cell in cells] for cells in readings]


def _header(
    lines: Sequence[str], rows: list[int], separator: str, options: ReadOptions
) -> tuple[list[str], int]:
    """The names of the columns, and their line."""
    width = max(len(split(lines[row], separator)) for row in rows[-10:-1]) if len(rows) > 1 else 0
    named = set((options.names or {}).values())
    best: tuple[tuple[int, ...], list[str], int] | None = None
    for row, line in enumerate(lines):
        readings = header_cells(line) if row not in rows else []
        # Names that fit the columns as they stand are not split further, at their spaces.
        for cells in [cells for cells in readings if len(cells) == width] or readings:
            if len(cells) < 3 or (sum(map(is_number, cells)) > 1 and not _names_positions(cells)):
                continue
            roles = len({parse_label(cell[:100]).role for cell in cells} - {""})
            roles += len(named & set(cells))
            # A title may mention the same words, but it has more of them, or lies further from the rows.
            distance = next(later for later in rows if later > row) - row
            complete = len(cells) >= width and (roles > 2 or (len(cells) == width and roles > 1))
            rank = (complete, roles, len(cells) == width, row < rows[0], -distance)
            if (roles > 1 or len(cells) == width) and (best is None or rank > best[0]):
                best = rank, cells, row
    if best is None:
        fresnel = ", or give --format fresnel for an Institut Fresnel file" if width == 7 else ""
        raise InputError(
            "it has no header: add one, or name the columns in order, as in --columns x,y,frequency,re,im"
            + fresnel
        )
    return best[1:]


def units_under(names: list[str], line: str, separator: str) -> list[str]:
    """The units in the line under the names. All empty if it is no row of units."""
    for cells in header_cells(line):
        aligned = len(cells) == len(names) or (separator != " " and len(cells) < len(names))
        if aligned and sum(bool(unit_of(cell)) for cell in cells[:_SAMPLE_ROWS]) >= 2:
            return [cell.strip("()[] -") for cell in cells] + [""] * (len(names) - len(cells))
    return [""] * len(names)
