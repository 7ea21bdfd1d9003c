"""Where each Touchstone file was recorded: from the files' names, or from a table beside them."""

import re
from pathlib import Path

import numpy as np

from femconvex.errors import InputError
from femconvex.io.labels import POINT_ROLES, parse_label, unit_of
from femconvex.io.problems import about, listing
from femconvex.io.readers.store import Store
from femconvex.io.readers.tables.cells import decimal_mark, parse_number
from femconvex.io.readers.tables.layout import COMMENT, SEPARATORS, header_cells, split, units_under
from femconvex.io.text import open_text

_COORDINATE = re.compile(
    r"(?i)(?:(?<![a-z])|(?<=\dmm)|(?<=\dcm))(?P<owner>(?:tx|rx|source|src)[_ -]?)?"
    r"(?P<axis>[xyz])(?:pos)?[_ =]?(?P<sign>[-+−mnp]|neg|minus)?(?P<size>\d+(?:[.,p]\d+)?(?:e[-+]?\d+)?)"
    r"(?:[_ ]?(?P<unit>[cmu]m|in|m)(?![a-w\d]))?"
)
_ADVICE = (
    "name them as in x-20_y40.s2p, or put a table such as positions.csv beside them, "
    "with the columns file, x and y"
)


def from_names(files: list[Path], store: Store) -> list[Path]:
    """List the positions in the names, and return the files that have one."""
    named = {}
    for file in files:
        parts = {
            f"{found['owner'] or ''} {found['axis']}".lower().strip(): found
            for found in _COORDINATE.finditer(file.stem)
        }
        if len(parts) > 1:
            named[file] = parts
    if len(named) < 0.9 * len(files) or len({frozenset(parts) for parts in named.values()}) != 1:
        raise InputError(
            f"the names of its files, such as {files[0].name!r}, do not all give a position: {_ADVICE}"
        )
    for name in next(iter(named.values())):
        matches = [parts[name] for parts in named.values()]
        sizes = np.array([float(re.sub("[,pP]", ".", found["size"])) for found in matches])
        signs = [(found["sign"] or "+").lower() for found in matches]
        units = {(found["unit"] or "").lower() for found in matches}
        if len(units) > 1:
            raise InputError(f"the names of its files give {name} in several units: use one")
        if set(signs) == {"-"} and len(set(sizes)) > 1:
            raise InputError(
                f"every name has a hyphen after {name}, which may or may not be a minus sign: "
                "list the positions in a table beside the files, with the columns file, x and y"
            )
        store.put(name, np.where(np.isin(signs, ["+", "p"]), sizes, -sizes), ["file"], units=units.pop())
    store.findings["positions"] = "from the names of the files"
    return list(named)


def from_table(tables: list[Path], files: list[Path], decimal: str | None, store: Store) -> list[Path]:
    """The same from a table that names the files. Nothing if there is none."""
    by_name = {name.lower(): file for file in files for name in (file.stem, file.name)}
    for table in tables:
        with open_text(table) as stream:
            lines = stream.read(1000 * (len(files) + 100)).splitlines()
        for separator in SEPARATORS:
            rows = {n: split(line, separator) for n, line in enumerate(lines) if not COMMENT.match(line)}
            naming = [
                (number, place)
                for number, cells in rows.items()
                for place, cell in enumerate(cells)
                if len(cells) > 2 and _file_name(cell) in by_name
            ]
            width = max((len(rows[number]) for number, _ in naming), default=0)
            if not (found := naming and _header(lines[: naming[0][0]], width)):
                continue
            top, header = found
            # A position may be a number that is also the name of a file.
            places = [place for _, place in naming if parse_label(header[place]).role not in POINT_ROLES]
            if not places:
                continue
            place, units = max(set(places), key=places.count), units_under(header, lines[top + 1], separator)
            body = [
                cells + [""] * (len(header) - len(cells))
                for number, cells in rows.items()
                if number > top + any(units) and len(cells) > 2 and cells != header
            ]
            body = [cells for cells in body if cells[place]]
            names = [_file_name(cells[place]) for cells in body]
            with about(table.name):
                if absent := [name for name in names if name not in by_name]:
                    raise InputError(f"it lists {listing(absent, 3)}, which the folder lacks: copy it again")
                _add_positions(header, units, body, decimal, store)
            store.notes += lines[:top]
            store.findings["positions"] = f"from {table.name!r}"
            return [by_name[name] for name in names]
    return []


def _file_name(cell: str) -> str:
    return re.split(r"[/\\]", cell)[-1].lower()


def _header(lines: list[str], width: int) -> tuple[int, list[str]] | None:
    """The last of these lines that names positions in a table of that width, and its names."""
    for number in reversed(range(min(len(lines), 100))):
        for cells in header_cells(lines[number]):
            if len(cells) >= width and len({parse_label(cell).role for cell in cells} & set("xyz")) > 1:
                return number, cells
    return None


def _add_positions(
    header: list[str], units: list[str], rows: list[list[str]], decimal: str | None, store: Store
) -> None:
    places = [place for place, name in enumerate(header) if parse_label(name).role in POINT_ROLES]
    mark = decimal_mark((row[place] for row in rows for place in places), decimal)
    for place in places:
        name, unit = header[place], unit_of(units[place]) or parse_label(header[place]).unit
        store.put(name, [_number(row[place], mark, unit, name) for row in rows], ["file"], units=units[place])


def _number(cell: str, mark: str, unit: str, name: str) -> float:
    try:
        return parse_number(cell, mark, unit).real
    except ValueError:
        raise InputError(f"{cell!r:.40} under {name!r} is not a plain number: correct it") from None
