"""A folder of Touchstone files, one for each position. The positions are in their names, or in a table."""

import io
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from skrf.io.touchstone import Touchstone

from femconvex import limits
from femconvex.errors import InputError
from femconvex.io.labels import POINT_ROLES, parse_label
from femconvex.io.options import ReadOptions
from femconvex.io.problems import about, listing
from femconvex.io.readers.store import Store, damaged, reporting_damage, require_room
from femconvex.io.readers.tables.cells import decimal_mark, parse_number
from femconvex.io.readers.tables.layout import SEPARATORS, split
from femconvex.io.text import ends_in_newline, open_text

_COORDINATE = re.compile(
    r"(?i)(?:(?<![a-z])|(?<=\dmm)|(?<=\dcm))(?P<owner>(?:tx|rx|source|src)[_ -]?)?"
    r"(?P<axis>[xyz])(?:pos)?[_ =]?(?P<sign>[-+−mnp]|neg|minus)?(?P<size>\d+(?:[.,p]\d+)?(?:e[-+]?\d+)?)"
    r"(?:[_ ]?(?P<unit>[cmu]m|in|m)(?![a-w\d]))?"
)
_ADVICE = (
    "name them as in x-20_y40.s2p, or put a table such as positions.csv beside them, "
    "with the columns file, x and y"
)


def read(path: Path, options: ReadOptions) -> Store:
    found = [file for file in sorted(path.iterdir()) if file.is_file() and not file.name.startswith(".")]
    files = [file for file in found if re.fullmatch(r"(?i)\.(s\d+p|ts)", file.suffix)]
    tables = [file for file in found if file.suffix.lower() in (".csv", ".tsv", ".txt", ".dat")]
    store = Store("Touchstone", convention="engineering")
    files = _from_table(tables, files, store) or _from_names(files, store)
    if others := [file.name for file in found if file not in files and file not in tables]:
        store.findings["other files"] = listing(others)
    sizes = [file.stat().st_size for file in files]
    limits.require_memory(3 * sum(sizes) + 30 * max(sizes), "reading the folder")
    sweeps = [_sweep(file) for file in files]
    if 0 < len(cut := [file.name for file in files if not ends_in_newline(file)]) < len(files) / 2:
        raise InputError(f"{listing(cut, 3)} is cut short within its last line: copy it again or remove it")
    frequencies, first = max(sweeps, key=lambda sweep: len(sweep[0]))
    for file, (own, matrices) in zip(files, sweeps, strict=True):
        if matrices.shape != first.shape or not np.allclose(own, frequencies, rtol=1e-6):
            raise InputError(
                f"{file.name!r} has other ports or frequencies than the rest "
                f"({len(own)} for {len(frequencies)}): "
                "if it is cut short, copy it again or remove it"
            )
    require_room("the sweeps", (len(files), *first.shape), 16)
    scattering = np.array([matrices for _, matrices in sweeps])
    store.put("frequency", frequencies, ["frequency"], units="Hz")
    ports = range(min(first.shape[1], 9))
    for i, j in ((i, j) for i in ports for j in ports):
        store.put(f"S{i + 1}{j + 1}", scattering[..., i, j], ["file", "frequency"])
    store.channel = "S21" if len(ports) == 2 else ""
    store.kind = f"{len(files)} Touchstone files of {len(ports)} ports"
    return store


def _sweep(file: Path) -> tuple[NDArray, NDArray]:
    """The frequencies in hertz and the scattering matrices."""
    with about(file.name), open_text(file) as stream, reporting_damage("Touchstone"):
        text = io.StringIO(stream.read())
        text.name = file.name  # Its suffix gives the number of ports.
        # Not skrf.Network, which would try to unpickle the file.
        frequencies, matrices = Touchstone(text).get_sparameter_arrays()
        if not len(frequencies):
            raise damaged("Touchstone", "it has no samples")
        return frequencies, matrices


def _from_names(files: list[Path], store: Store) -> list[Path]:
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


def _from_table(tables: list[Path], files: list[Path], store: Store) -> list[Path]:
    """The same from a table that names the files. Nothing if there is none."""
    by_name = {name.lower(): file for file in files for name in (file.stem, file.name)}
    for table in tables:
        with open_text(table) as stream:
            lines = stream.read(1000 * (len(files) + 100)).splitlines()
        for separator in SEPARATORS:
            rows = [split(line.lstrip("#%! "), separator) for line in lines]
            roles = [[parse_label(cell).role for cell in cells] for cells in rows[:100]]
            top = next((number for number, row in enumerate(roles) if len(set(row) & set("xyz")) > 1), None)
            if top is None:
                continue
            header, rows = rows[top], [row for row in rows[top + 1 :] if len(row) > 2]
            for place in (place for place, role in enumerate(roles[top]) if role not in POINT_ROLES):
                names = [re.split(r"[/\\]", "".join(row[place : place + 1]))[-1].lower() for row in rows]
                if any(name in by_name for name in names):
                    with about(table.name):
                        _add_positions(header, rows, store)
                        if absent := [name for name in names if name not in by_name]:
                            raise InputError(
                                f"it lists {listing(absent, 3)}, which the folder lacks: copy it again"
                            )
                    store.notes += lines[:top]
                    store.findings["positions"] = f"from {table.name!r}"
                    listed = [by_name[name] for name in names]
                    if unlisted := len(set(files) - set(listed)):
                        store.warnings.append(
                            f"{table.name} lacks {unlisted} of the files, which are left out."
                        )
                    return listed
    return []


def _add_positions(header: list[str], rows: list[list[str]], store: Store) -> None:
    places = [place for place, name in enumerate(header) if parse_label(name).role in POINT_ROLES]
    cells = {place: ["".join(row[place : place + 1]) for row in rows] for place in places}
    mark = decimal_mark(cell for column in cells.values() for cell in column)
    for place, column in cells.items():
        try:
            unit = parse_label(header[place]).unit
            store.put(header[place], [parse_number(cell, mark, unit).real for cell in column], ["file"])
        except ValueError as error:
            raise InputError(f"{error} under {header[place]!r} is not a plain number: correct it") from None
