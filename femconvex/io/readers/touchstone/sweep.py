"""One Touchstone file.

scikit-rf misreads several legal forms, so the text is first put into the one form that it reads rightly:
version 2, with no comments, no noise parameters, and the option line in its usual order.
"""

import io
import re
from dataclasses import dataclass
from pathlib import Path

from numpy.typing import NDArray
from skrf.io.touchstone import Touchstone

from femconvex.errors import InputError
from femconvex.io.options import FREQUENCY_UNITS
from femconvex.io.readers.store import damaged, reporting_damage
from femconvex.io.text import open_text

_KIND = "Touchstone"
_IGNORED = re.compile(r"!.*|\x1a")
_INFORMATION = re.compile(r"(?s)\[begin information\].*?\[end information\]")
_BLANK_LINES = re.compile(r"\n\s*\n")
_KEYWORD = re.compile(r"\[([^\]\n]*)\][ \t]*")
_OPTIONS = re.compile(r"#.*")
_RESISTANCE = re.compile(r"\br((?:\s*[(\d.][^\s]*)*)(?:\s*ohms?)?(?!\S)")
_UNITS = {unit.lower(): unit for unit in FREQUENCY_UNITS}
_CHOICES = (("ghz", *_UNITS), ("s", "y", "z", "g", "h"), ("ma", "db", "ri"))
"""The words of the option line. The first of each kind is its default."""
_NOISE_ROW, _TWO_PORT_ROW = 5, 9


@dataclass(frozen=True)
class Sweep:
    """Scattering matrices. The file wrote its frequencies in ``unit``, and ``has_options`` that say so.

    ``ends_in_s22`` says that the file's last number is part of S22 and of nothing else.
    """

    hertz: NDArray
    matrices: NDArray
    unit: str
    has_options: bool
    noise_rows: int
    ends_in_s22: bool


def read_sweep(file: Path) -> Sweep:
    with open_text(file) as stream, reporting_damage(_KIND):
        text = _KEYWORD.sub(_plain_keyword, _IGNORED.sub("", stream.read().lower()))
        text, _, after = _BLANK_LINES.sub("\n", _INFORMATION.sub("", text)).partition("[end]")
        if re.search(r"(?m)^\s*\d", after):
            raise InputError("it has rows after [End]: keep one sweep in each file")
        text, _, noise = text.partition("[noise data]")
        keywords = dict(re.findall(r"\[(.*)\] (\S*)", text))
        is_first_version = float(keywords.get("version", 1)) < 2
        options = _OPTIONS.search(text)
        unit, parameter, form, ohms = _options(options[0] if options else "")
        text = re.sub(r"#.*|\[version\].*", "", text)
        if is_first_version:
            # Its Y, Z, G and H are already divided by the resistance.
            (text, noise), ohms = _split_at_noise(text), "1"
        if keywords.get("matrix format", "full") != "full":
            text = "[two-port data order] 12_21\n" + text.replace("21_12", "12_21")
        plain = io.StringIO(f"[version] 2.0\n# hz {parameter} {form} r {ohms}\n{text}")
        plain.name = file.name  # Its suffix gives the number of ports.
        # Not skrf.Network, which would try to unpickle the file.
        frequencies, matrices = Touchstone(plain).get_sparameter_arrays()
        if not len(frequencies):
            raise damaged(_KIND, "it has no samples")
        if len(frequencies) < (stated := int(keywords.get("number of frequencies", 0))):
            raise damaged(_KIND, f"it has {len(frequencies)} of its {stated} frequencies")
    noise_rows, ends_in_s22 = len(noise.split()) // _NOISE_ROW, parameter == "s" and matrices.shape[1] == 2
    return Sweep(frequencies * FREQUENCY_UNITS[unit], matrices, unit, bool(options), noise_rows, ends_in_s22)


def _plain_keyword(found: re.Match[str]) -> str:
    return f"[{' '.join(found[1].replace('_', ' ').split())}] "


def _options(line: str) -> tuple[str, str, str, str]:
    """The unit, the parameter, the form of a pair and the resistance, which may come in any order."""
    resistance = _RESISTANCE.search(line)
    words = _RESISTANCE.sub("", line).lstrip("#").split()
    unknown = [word for word in words if not any(word in choices for choices in _CHOICES)]
    # It may be a misspelling of what the line lacks.
    if unknown and not all({*words} & {*choices} for choices in _CHOICES):
        raise damaged(_KIND, f"its option line has the unknown word {unknown[0]!r:.20}")
    unit, parameter, form = (next((w for w in words if w in choices), choices[0]) for choices in _CHOICES)
    return _UNITS[unit], parameter, form, [*(resistance[1].split() if resistance else ()), "50"][0]


def _split_at_noise(text: str) -> tuple[str, str]:
    """Noise parameters end a two-port file. They start again in frequency, and their rows are shorter."""
    lines = [line for line in text.splitlines() if line.strip()]
    end = len(lines)
    while end and len(lines[end - 1].split()) == _NOISE_ROW:
        end -= 1
    if 0 < end < len(lines):
        last, first = lines[end - 1].split(), lines[end].split()
        if len(last) == _TWO_PORT_ROW and float(first[0]) <= float(last[0]):
            return "\n".join(lines[:end]), "\n".join(lines[end:])
    return text, ""
