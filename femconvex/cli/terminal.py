"""Printing where the output's encoding lacks some of the characters."""

import codecs
import io
import sys
import unicodedata

_SPELLINGS = {"×": "x", "−": "-", "–": "-", "±": "+-", "≈": "~", "≤": "<=", "≥": ">=", "·": "*", "°": " deg"}
_SPELLINGS |= {"µ": "u", "λ": "lambda", "Λ": "Lambda", "²": "^2", "³": "^3", "√": "sqrt", "…": "..."}


def spell_out_what_cannot_be_printed() -> None:
    """From now on, on stdout and stderr."""
    codecs.register_error("femconvex.spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="femconvex.spell")


def _spell(error: UnicodeError) -> tuple[str | bytes, int]:
    assert isinstance(error, UnicodeEncodeError)
    character, end = error.object[error.start], error.start + 1
    if "\udc80" <= character <= "\udcff":  # A byte of a file's name, which goes out as it came in.
        return character.encode("ascii", "surrogateescape"), end
    if character in _SPELLINGS:
        return _SPELLINGS[character], end
    script, _, letter = unicodedata.name(character, "").partition(" LETTER ")
    if script.startswith("GREEK"):
        return letter.lower() if character.islower() else letter.title(), end
    return character.encode("ascii", "backslashreplace").decode(), end
