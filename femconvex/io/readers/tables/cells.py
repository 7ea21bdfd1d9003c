"""Numbers as they are spelled in the cells of a table."""

import math
import re
import unicodedata
from collections.abc import Iterable

from femconvex.errors import InputError
from femconvex.io.labels import unit_of

MISSING = (
    "",
    "nan",
    "-nan",
    "na",
    "n/a",
    "#n/a",
    "null",
    "none",
    "-",
    "--",
    "1.#qnan",
    "-1.#ind",
    "nan+nani",
)
TRUTH = {"true": 1, "false": 0}
_TRAILING_WORD = re.compile(r"(?<=\d)\s*([^\W\d]{1,7}|°)$")
_PLAIN = {mark: re.compile(rf"-?[0-9]+(?:[{mark}][0-9]+)?(?:[eE][+-]?[0-9]+)?") for mark in ".,"}
_OTHER_MARK = {".": ",", ",": "."}
_GROUPS = {mark: rf"[+-]?[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+" for mark, other in _OTHER_MARK.items()}
_GROUPED = {mark: re.compile(rf"{groups}(?:[{mark}]\d*)?") for mark, groups in _GROUPS.items()}


def parse_number(cell: str, mark: str, unit: str = "") -> complex:
    """The real or complex number in a cell whose decimal mark is ``mark``; NaN if it is marked missing.

    The cell may repeat ``unit``, that of its column.

    Raises:
        ValueError: It is no number.
    """
    if _PLAIN[mark].fullmatch(cell):
        return float(cell.replace(",", "."))
    number, own_unit = _without_unit(cell)
    if own_unit not in ("", unit):
        raise ValueError(cell)
    text = unicodedata.normalize("NFKC", number).strip().lower().replace("−", "-").replace("–", "-")
    if text in MISSING:
        return math.nan
    if text in TRUTH:
        return TRUTH[text]
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[{_OTHER_MARK[mark]} '’]", "", text)
    if _OTHER_MARK[mark] in text or "_" in text or text.endswith(",") or not re.search(r"\d|inf|nan", text):
        raise ValueError(cell)
    if text.startswith("(") and not re.search("[ij]", text):
        raise ValueError(cell)  # A spreadsheet's way to show a negative number, and Python's for a positive.
    text = re.sub(r"\s*([+-])\s*", r"\1", text).replace("+-", "-").replace(",", ".")
    text = re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", text)  # Fortran's exponent
    text = re.sub(r"\s*\*?(?:im|i|j)(?=\)?$)", "j", text)
    return complex(re.sub(r"[ij]\*?([\d.][\d.e+-]*)", r"\1j", text))


def _without_unit(cell: str) -> tuple[str, str]:
    found = _TRAILING_WORD.search(cell)
    unit = unit_of(found[1]) if found else ""
    return (cell[: found.start()], unit) if found and unit else (cell, "")


def is_number(cell: str, marks: str = ".,") -> bool:
    """Whether the cell holds a number, with one of these decimal marks."""
    for mark in marks:
        try:
            parse_number(_without_unit(cell)[0], mark)
        except ValueError:
            continue
        return any(map(str.isdigit, cell))
    return False


def decimal_mark(cells: Iterable[str], given: str | None) -> str:
    """The decimal mark that is ``given`` by its name, or else the one that these cells use."""
    if given:
        return {"point": ".", "comma": ","}[given]
    proof: dict[str, str] = {}
    doubtful = ""
    for cell in cells:
        marks = [mark for mark in ".," if is_number(cell, mark)]
        if len(marks) == 1:
            proof.setdefault(marks[0], cell)
        elif marks and "," in cell:
            doubtful = cell
    if len(proof) == 2:
        raise InputError(
            f"it mixes decimal points ({proof['.']!r}) and decimal commas ({proof[',']!r}): use one kind"
        )
    if doubtful and not proof:
        raise InputError(
            f"the comma in {doubtful!r} may mark decimals or thousands: give --decimal comma or point"
        )
    return next(iter(proof), ".")
