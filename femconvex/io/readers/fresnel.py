"""The Institut Fresnel's 2D measurements of 2001 and 2005, with or without their header.

Seven columns: view, receiver, GHz, and the real and imaginary parts of the field with and without the target.
The receiver's number is its angle. The source's angle is not stored: it lies in the middle of the 120° that
no receiver can reach, so views may be dropped or renumbered.
"""

import re
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from femconvex import limits
from femconvex.backgrounds.material import SPEED_OF_LIGHT
from femconvex.errors import InputError
from femconvex.io.options import ReadOptions
from femconvex.io.readers.store import Store
from femconvex.io.text import open_text
from femconvex.scan.calibration.bearing import bearing_offset

_LONGEST_HEADER = 40
_LARGEST = 30_000_000
"""Bytes. The largest file of the two sets has a fifth of that."""
_BLIND_ARC = 120
_NUMBER = r"[-+]?(?:(?:\d++(?:[.,]\d*+)?|\.\d++)(?:[eEdD][-+]?\d+)?|(?i:nan|inf))"
_ROW = re.compile(rf"\s*{_NUMBER}(?:(?:\s*[,;]\s*|\s+){_NUMBER}){{6}}[\s,;]*")
_SKIP = "Get the file again, or read what is there with --skip-missing"


@dataclass(frozen=True)
class _SetUp:
    """Radii in millimetres, degrees from one receiver to the next, and the counts of views that occur."""

    year: int
    source_radius: float
    receiver_radius: float
    step: int
    views: tuple[int, ...]


_2001, _2005 = _SetUp(2001, 720, 760, 5, (36,)), _SetUp(2005, 1670, 1670, 1, (8, 18))


def recognises(path: Path) -> bool:
    """By seven columns and the header, or else by the arc of receivers that moves with the view."""
    with open_text(path) as stream:
        head = list(islice(iter(lambda: stream.readline(400), ""), _LONGEST_HEADER + 1))
    first = next((number for number, line in enumerate(head) if _ROW.fullmatch(line)), None)
    if first is None or path.stat().st_size > _LARGEST:
        return False
    try:
        _require_numbering(_numbers([head[first]]))
        if re.search(r"(?i)institut\W+fresnel", "".join(head[:first])):
            return True
        rows = _rows(path, skip_missing=True)[1]
    except (InputError, ValueError):
        return False
    set_up = _set_up(rows)
    return len({_source_of_arc(arc) for arc in _arcs(rows, set_up).values()} - {None}) > 1


def read(path: Path, options: ReadOptions) -> Store:
    header, rows = _rows(path, options.skip_missing)
    set_up = _set_up(rows)
    store = Store(f"Institut Fresnel, {set_up.year}", tabular=True, convention="engineering", centre=[0, 0])
    _check_last_view(rows, set_up, options.skip_missing, store)
    angles = _source_angles(_arcs(rows, set_up), set_up, _count(header, "views"))
    views = np.array(sorted(angles))
    _check_counts(rows, header, angles, store)
    source = np.radians([angles[view] for view in views])[np.searchsorted(views, rows[:, 0])]
    receiver = np.radians(set_up.step * (rows[:, 1] - 1))
    radii, k = (set_up.source_radius, set_up.receiver_radius), 2e6 * np.pi * rows[:, 2] / SPEED_OF_LIGHT
    offset = bearing_offset(
        receiver - source, radii, k, 1000 * rows[:, 0] + rows[:, 2], rows[:, 5] - 1j * rows[:, 6]
    )
    receiver += offset
    store.findings["receivers' angles"] = (
        f"turned by {np.degrees(offset):.2f}°, as the field with no target shows"
    )
    electric = _is_te(header, path.stem, options, store)
    for name, radius, angle in (
        ("source", set_up.source_radius, source),
        ("receiver", set_up.receiver_radius, receiver),
    ):
        store.put(f"{name} x", radius * np.cos(angle), units="mm")
        store.put(f"{name} y", radius * np.sin(angle), units="mm")
        if electric:
            store.put(f"{name} polarisation x", -np.sin(angle))
            store.put(f"{name} polarisation y", np.cos(angle))
    store.put("frequency", rows[:, 2], units="GHz")
    store.put("total field", rows[:, 3] + 1j * rows[:, 4])
    store.put("empty field", rows[:, 5] + 1j * rows[:, 6])
    store.findings["views"] = f"{len(views)}, with the source at " + ", ".join(
        [f"{angles[view]:g}°" for view in views[:8]] + ["..."] * (len(views) > 8)
    )
    return store


def _numbers(lines: list[str]) -> NDArray:
    # Where commas do not separate the numbers, they are decimal marks.
    text = "".join(line + "\n" for line in lines).lower().replace("d", "e").replace(";", " ")
    text = text.replace(
        ",", " " if len(re.findall(r"[^\s,;]+", lines[0])) == 7 == lines[0].count(",") + 1 else "."
    )
    return np.array(text.split(), float).reshape(-1, 7)


def _rows(path: Path, skip_missing: bool) -> tuple[str, NDArray]:
    limits.require_memory(20 * path.stat().st_size, "reading the file")
    with open_text(path) as stream:
        header, numbers, cut = _parsed(stream.read())
    if cut and not skip_missing:
        raise InputError(f"it is cut short in line {cut}. {_SKIP}")
    return header, numbers.copy()


@lru_cache(maxsize=1)
def _parsed(text: str) -> tuple[str, NDArray, int | None]:
    """Last comes the number of a line that is cut short. A file with no header is parsed to recognise it."""
    lines, cut = text.rstrip("\x1a").split("\n"), None
    header: list[str] = []
    rows: list[str] = []
    for number, line in enumerate(lines, 1):
        if _ROW.fullmatch(line) and not (number == len(lines) and _is_cut(line, rows)):
            rows.append(line)
        elif not rows and number <= _LONGEST_HEADER:
            header.append(line)
        elif rows and number == len(lines) and line.strip():
            cut = number
        elif re.match(r"\s*[^\s#%,;]", line):
            raise InputError(
                f"line {number}, {line.strip()!r:.40}, is not the seven numbers of an Institut Fresnel file: "
                "correct it, or give --format table"
            )
    if not rows:
        raise InputError("it has no rows of seven numbers, as an Institut Fresnel file has: get it again")
    numbers = _numbers(rows)
    _require_numbering(numbers)
    return "\n".join(header), numbers, cut


def _is_cut(last: str, rows: list[str]) -> bool:
    """Whether the last number is shorter than those above it, which all have one form."""
    lengths = {len(re.split(r"[\s;]+", line.strip())[-1].lstrip("-+")) for line in rows[-50:]}
    return len(lengths) == 1 and len(re.split(r"[\s;]+", last.strip())[-1].lstrip("-+")) < lengths.pop()


def _require_numbering(rows: NDArray) -> None:
    counted = rows[:, :2]
    if not ((counted % 1 == 0) & (counted >= 1) & (counted <= 360)).all():
        raise InputError(
            "its first two columns are not the numbers of views and receivers, from 1 to 360, "
            "as in an Institut Fresnel file: drop --format, or give --format table"
        )


def _set_up(rows: NDArray) -> _SetUp:
    return _2001 if rows[:, 1].max() <= 360 / _2001.step else _2005


def _count(header: str, noun: str) -> int | None:
    found = re.search(rf"(?i)number of {noun}\D{{0,20}}(\d+)", header)
    return int(found[1]) if found else None


def _check_last_view(rows: NDArray, set_up: _SetUp, skip_missing: bool, store: Store) -> None:
    counts = Counter(rows[:, 0].tolist())
    last, receivers = counts.pop(rows[-1, 0]), (360 - _BLIND_ARC) // set_up.step + 1
    whole = min(counts.values(), default=len(np.unique(rows[:, 2])) * receivers)
    if last < whole:
        problem = f"view {rows[-1, 0]:g} has {last} rows, where a whole one has {whole}"
        if not skip_missing:
            raise InputError(f"it is cut short: {problem}. {_SKIP}")
        store.warnings.append(f"The file is cut short: {problem}.")


def _check_counts(rows: NDArray, header: str, angles: dict[int, float], store: Store) -> None:
    """A file that is cut between two views looks like one whose last views were dropped."""
    views = _count(header, "views")
    if views is None and max(angles) == len(angles) > 1 and angles[2] != angles[1]:
        views = round(360 / abs((angles[2] - angles[1] + 180) % 360 - 180))
    expected = {"views": views, "frequencies": _count(header, "frequencies")}
    for noun, found in (("views", len(angles)), ("frequencies", len(np.unique(rows[:, 2])))):
        if found < (expected[noun] or 0):
            store.warnings.append(
                f"The file has {found} of {expected[noun]} {noun}. "
                "Unless the others were dropped on purpose, it is cut short."
            )


def _arcs(rows: NDArray, set_up: _SetUp) -> dict[int, NDArray]:
    """The receivers' angles in each view, ascending."""
    return {
        int(view): np.unique(rows[rows[:, 0] == view, 1] - 1) * set_up.step for view in np.unique(rows[:, 0])
    }


def _source_of_arc(arc: NDArray) -> float | None:
    """The source's angle, if the arc has both its ends."""
    gaps = np.diff(arc, append=arc[0] + 360)
    ends = arc[gaps == _BLIND_ARC]
    return float((ends[0] + _BLIND_ARC / 2) % 360) if len(ends) == 1 and gaps.max() == _BLIND_ARC else None


def _source_angles(arcs: dict[int, NDArray], set_up: _SetUp, stated: int | None) -> dict[int, float]:
    """From each arc where it shows them, and otherwise from the even steps that agree with all arcs."""
    shown = {view: angle for view, arc in arcs.items() if (angle := _source_of_arc(arc)) is not None}
    if len(shown) == len(arcs):
        return shown
    counts = [count for count in (stated, *set_up.views, max(arcs)) if count and count >= max(arcs)]
    blind = all(np.diff(arc, append=arc[0] + 360).max() >= _BLIND_ARC for arc in arcs.values())
    anchor, start = next(iter(shown.items()), (1, 0.0))
    for count in counts if blind else [stated if stated in counts else max(arcs)]:
        angles = {view: (start + (view - anchor) * 360 / count) % 360 for view in arcs}
        nearest = min(abs((arcs[view] - angle + 180) % 360 - 180).min() for view, angle in angles.items())
        if nearest >= _BLIND_ARC / 2 or not blind:
            return angles
    raise InputError(
        "the angles of its sources cannot be told: keep the first and the last receiver of each view"
    )


def _is_te(header: str, name: str, options: ReadOptions, store: Store) -> bool:
    stated = re.search(r"(?im)^.*polari[sz]ation.*$", header)
    text = stated[0] if stated else ""
    in_header = _mode(text) or (
        "te" if re.search(r"\bH\s*//", text) else "tm" if "//" in text else _mode(header)
    )
    in_name = _mode(name)
    if options.polarisation not in (None, "te", "tm"):
        raise InputError("the polarisation of an Institut Fresnel file is TM or TE: give one of those")
    mode = options.polarisation or in_header or in_name or "tm"
    how = "--polarisation" if options.polarisation else "its header" if in_header else "its name"
    if not (options.polarisation or in_header or in_name):
        how = "assumed"
        store.warnings.append(
            "Neither header nor name tells TM from TE. It is read as TM. If it is TE, give --polarisation TE."
        )
    elif {in_header, in_name} - {None, mode}:
        store.warnings.append(
            f"It is read as {mode.upper()}, by {how}, but its header or name says otherwise."
        )
    along = "across" if mode == "te" else "along"
    store.findings["polarisation"] = f"{mode.upper()}, the electric field {along} the cylinders ({how})"
    return mode == "te"


def _mode(text: str) -> str | None:
    """As in "FoamDielExtTE", "rectte_8f" or "TM (E //)", and not in "TEST" or "site"."""
    found = re.findall(r"(?<![A-Z])T[EM](?![A-Za-z])|(?i:(?:rect|ext|int|diel|\b|_)t[em](?![a-z]))", text)
    modes = {each[-2:].lower() for each in found}
    return modes.pop() if len(modes) == 1 else None
