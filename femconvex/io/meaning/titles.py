"""Units that a file states in its title, its comments or its settings, and not beside the values."""

import re
from collections.abc import Iterable

from femconvex.io.labels import level_of, time_unit_of, unit_of
from femconvex.io.options import CHOICES

_SUBJECTS = {
    "length_unit": r"\b[xy]\b|length|position|coordinate|\bpos\b",
    "frequency_unit": r"\bf\b|freq",
    "magnitude_unit": r"\bmag|\bamp|level|format|data|field|\bs\d\d\b",
    "phase_unit": r"phase|format|\bs\d\d\b",
    "time_unit": r"\btimes?\b|\bt\b",
}
_OF_EVERYTHING = re.compile(r"(?i)^\W*(all|units?|values)\b")
_WORD = re.compile(r"[^\W\d_]+(?:/[a-z]+)?|°")
_NUMBER_BEFORE = re.compile(r"(?<![A-Za-z\d])\d[\d.]*(?:[eE][-+]?\d+)?\s*$")
_NUMBER_AFTER = re.compile(r"[\s)\]\"]*[:=,;]?[\s\"]*[-+(\[]?\.?\d")


def stated_units(lines: Iterable[str]) -> dict[str, str]:
    """By option, each unit that the lines give to a quantity, as in "Magnitude in dBuV" or "Units: mm, GHz".

    "level" has the field's unit as it is written.

    A unit that goes with a number, as in "Power: -5 dBm" or "IF bandwidth (Hz): 100", is that number's only.
    """
    found: dict[str, set[str]] = {}
    for line in (line[:400].replace("_", " ") for line in lines):
        if re.search(r"(?i)\b(format|type|scale)\W+(log\s*mag|mlog)", line):
            found.setdefault("magnitude_unit", set()).add("dB")
        for word in _WORD.finditer(line):
            before, after = line[: word.start()], line[word.end() :]
            if _NUMBER_BEFORE.search(before) or _NUMBER_AFTER.match(after):
                continue
            # One letter is a unit only where a unit is announced, and "in" only if no word follows.
            doubtful = word[0] == "in" or (len(word[0]) == 1 and word[0] != "°")
            announced = re.search(r"(\bin|[:=,(\[])[\s\"]*$", before)
            if (doubtful and not announced) or (word[0] == "in" and re.match(r"\s*[\w(\[]", after)):
                continue
            unit = unit_of(re.sub(r"(?i)^db.*", "dB", word[0])) or time_unit_of(word[0])
            for option, subject in _SUBJECTS.items():
                named = re.search(subject, before, re.IGNORECASE) or _OF_EVERYTHING.match(before)
                if unit in CHOICES[option] and named:
                    found.setdefault(option, set()).add(unit)
                if option == "magnitude_unit" and named and level_of(word[0])[0]:
                    found.setdefault("level", set()).add(word[0])
    return {option: " or ".join(sorted(units)) for option, units in found.items()}
