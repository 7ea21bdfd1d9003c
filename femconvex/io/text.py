"""Opening text as editors, spreadsheets and instruments save it."""

import codecs
from pathlib import Path
from typing import TextIO

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start[1::2].count(0) > len(start) / 4:
        return "utf-16-le"
    if start[::2].count(0) > len(start) / 4:
        return "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        # Beyond ASCII only ° and µ carry meaning here, and the Windows code pages agree on them.
        return "cp1252"
    return "utf-8"


def open_text(path: Path) -> TextIO:
    """The file in whichever encoding it has, with every kind of line end read as a newline."""
    with path.open("rb") as stream:
        encoding = _encoding(stream.read(1 << 16))
    return path.open(encoding=encoding, errors="replace")


def ends_in_newline(path: Path) -> bool:
    """Whether its last line is known to be whole, in any encoding."""
    with path.open("rb") as stream:
        stream.seek(max(path.stat().st_size - 8, 0))
        return stream.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r"))
