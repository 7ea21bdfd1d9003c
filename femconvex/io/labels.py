"""What the name of a column or an array says: its role and its unit."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import lru_cache

from femconvex.io.options import FREQUENCY_UNITS, LENGTH_UNITS, TIME_UNITS


def _spellings(**words: str) -> dict[str, str]:
    return {word: meaning for meaning, text in words.items() for word in [meaning.lower(), *text.split()]}


_GEOMETRY = _spellings(
    x="xs xx xpos posx",
    y="ys yy ypos posy",
    z="zs zz zpos posz plane z0",
    k="ks k0 wavenumber wavenumbers",
    frequency="f freq freqs frq frequencies frequenz fréquence frequence frecuencia",
    valid="",
)
_PHRASES = {
    "z": ("z plane", "plane z"),
    "time": ("t", "time", "times", "zeit", "temps"),
    "dt": ("dt", "time step", "timestep", "sample interval", "sampling interval"),
    "rate": ("fs", "sample rate", "sampling rate", "sampling frequency", "samplerate"),
    "speed": ("sound speed", "speed sound", "wave speed"),
}
_OWNERS = _spellings(
    source="sources src tx transmitter transmitters emitter emitters",
    receiver="receivers rx rcv sensor sensors probe probes detector detectors",
    direction="directions",
    polarisation="polarisations polarization polarizations pol",
)
_VECTORS = {
    "receivers": ({"receiver"}, set()),
    "source": ({"source"},),
    "direction": ({"direction"}, {"source", "direction"}),
    "source_polarisation": ({"source", "polarisation"},),
    "receiver_polarisation": ({"receiver", "polarisation"},),
}
_PARTS = _spellings(
    re="real realteil",
    im="imag imaginary imaginärteil",
    magnitude="mag magn amp ampl amplitude abs modulus logmag linmag betrag",
    phase="ph pha angle ang arg phi",
)
_LENGTHS = {unit: unit for unit in LENGTH_UNITS} | {
    prefix + word: symbol + "m"
    for symbol, prefix in zip(
        ("k", "", *"cmun"), ("kilo", "", "centi", "milli", "micro", "nano"), strict=True
    )
    for word in ("meter", "meters", "metre", "metres")
}
_LENGTHS |= {"micron": "um", "microns": "um", "inch": "in", "inches": "in"}
_UNITS = (
    _LENGTHS
    | {unit.lower(): unit for unit in FREQUENCY_UNITS}
    | {f"per{word}": f"1/{unit}" for word, unit in _LENGTHS.items()}
    | _spellings(
        Hz="hertz",
        kHz="kilohertz",
        MHz="megahertz",
        GHz="gigahertz",
        THz="terahertz",
        deg="degree degrees degs",
        rad="radian radians rads",
        dB="decibel decibels",
        linear="lin",
    )
    | {"radpers": "rad/s", "mpers": "m/s"}
)
_LENGTH, _SECOND, _RADIAN = f"(?:{'|'.join(_LENGTHS)})", "s(?:ec(?:ond)?)?", "rad(?:ians?)?"


def _quotient(above: str, below: str) -> re.Pattern[str]:
    """As in "rad/m", "radian per meter", "rad m-1" and "rad*m**-1"."""
    over, inverse = r"[ _]*(?:/|per)[ _]*", r"(?:\^|\*\*)?-1(?!\d)"
    return re.compile(rf"(?<![a-z\d]){above}(?:{over}({below})\b|[ _.*·]*({below}){inverse})")


_QUOTIENTS = {
    _quotient(_RADIAN, _SECOND): " radpers ",
    _quotient("(?:m|meters?|metres?)(?![a-z])", _SECOND): " mpers ",
    _quotient("1", _SECOND): " hz ",
    _quotient(rf"(?:1|{_RADIAN}|(?={_LENGTH}[-^*]))", _LENGTH): r" per\1\2 ",
}
_TIMES = {unit: unit for unit in TIME_UNITS} | _spellings(
    s="sec second seconds", ms="milliseconds", us="μs microseconds", ns="nanoseconds", ps="picoseconds"
)
_PLACES = re.compile("pos|positions?|coord(inate)?s?|locations?|points|xyz?")
_REACHED = re.compile("actual|measured|encoder|reached|true|readback")
_PLANNED = re.compile("nominal|commanded|planned|requested|setpoint")
_FILLERS = re.compile(
    f"{_PLACES.pattern}|{_REACHED.pattern}|{_PLANNED.pattern}"
    "|axis|array|vec(tor)?|(mesh)?grid|mesh|scan|part|of|log|complex|total|tot|unwrapped"
)
_EMPTY = re.compile("ref|reference|empty|background|bg|baseline|inc|incident")
_CHANNELS = re.compile(r"s\d\d|e[xyz]")
_FIELDS = re.compile(rf"u|field|pressure|{_CHANNELS.pattern}")
_VAGUE_FIELDS = re.compile("data|signals?|values?|response|traces|voltage|waveforms?|[sep]")
_SCATTERED = ("us", "usc", "sc", "scat", "scattered")

_PREFIXES = {"": 1.0, "p": 1e-12, "n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "k": 1e3}
_LEVEL = re.compile(r"(?i)(?<![a-z])(db\s*)?([pnuμmk]?)(v|pa|a(?=/))(?:\s*/\s*([cm]?m))?(?![a-z])")
_MILLIWATT = (50 * 1e-3) ** 0.5
"""The volts of 0 dBm, across the 50 Ω of a microwave instrument."""

VECTOR_ROLES = tuple(_VECTORS)
FIELD_ROLES = ("u", "re", "im", "magnitude", "phase")
FLUX_ROLES = ("du_dn", "du_dn_re", "du_dn_im", "du_dn_magnitude", "du_dn_phase")
BAND_ROLES = ("k", "frequency", "time")
TIME_ROLES = ("time", "dt", "rate")


def component(vector: str, axis: str) -> str:
    """The role of one coordinate of a vector, such as "source_x". The receivers' are plain "x" to "z"."""
    return axis if vector == "receivers" else f"{vector}_{axis}"


POINT_ROLES = tuple(component(vector, axis) for vector in VECTOR_ROLES for axis in "xyz")
ROLES = (*POINT_ROLES, *VECTOR_ROLES, *BAND_ROLES, "dt", "rate", "speed", "valid", *FIELD_ROLES, *FLUX_ROLES)


@dataclass(frozen=True)
class Label:
    """A name as written, and what it means.

    Attributes:
        role: One of ``ROLES``, or empty.
        unit: A known unit in its usual spelling, else whatever stands in brackets.
        level: The SI value of a sample of 1, or of 0 dB, as 0.001 for millivolts. 0 if it is not stated.
        vague: It has its role only if no other name does.
        scattered: It calls its values the scattered field.
        empty: It calls them the reference, recorded with no target.
        reached: +1 for positions that were measured, -1 for those that were asked for.
    """

    text: str
    role: str = ""
    unit: str = ""
    level: float = 0.0
    vague: bool = False
    scattered: bool = False
    empty: bool = False
    reached: int = 0


def words_of(text: str) -> list[str]:
    """The words of a name in lower case, with each unit as one word."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).lower().replace("−", "-").replace("μm", "um")
    for pattern, word in _QUOTIENTS.items():
        text = pattern.sub(word, text)
    text = re.sub(r"du[ _/]?dn|flux", " dudn ", re.sub(r"wave[ _-]number", "k", text))
    text = re.sub(r"(?<![a-z])db[a-zμ]{1,3}\b", "db", re.sub(r"(no|without)[ _-]?target", "empty", text))
    words = re.findall(r"[^\W_]+", re.sub(r"\|(.*)\|", r"abs \1", text).replace("°", " deg "))
    # In "x in mm" the "in" is no inch.
    return [word for place, word in enumerate(words, 1) if word != "in" or place == len(words)]


def readings_of(text: str) -> list[list[str]]:
    """Its words as they stand, and with capitals taken to begin words, as in "EyRe"."""
    return [words_of(text), words_of(_spaced(text))]


def channels_in(text: str) -> set[str]:
    """The S-parameters and the components of the electric field that it names, such as "s21" and "ey"."""
    return {word for words in readings_of(text) for word in words if _CHANNELS.fullmatch(word)}


def unit_of(text: str) -> str:
    """The known unit that this text is, with or without brackets; else empty."""
    words = words_of(text)
    return _UNITS.get(words[0], "") if len(words) == 1 else ""


def time_unit_of(text: str) -> str:
    """The same for a unit of time."""
    words = words_of(text)
    return _TIMES.get(words[0], "") if len(words) == 1 else ""


def names_empty_scene(text: str) -> bool:
    """Whether a name has a word for the scan with no target."""
    return any(_EMPTY.fullmatch(word) for word in words_of(_spaced(text)))


def level_of(text: str) -> tuple[float, str]:
    """The level that a unit such as mV or dBm in this text states, and the text without it."""
    text = unicodedata.normalize("NFKC", text)
    if re.search(r"(?i)(?<![a-z])dbm(?![a-z])", text):
        return _MILLIWATT, text
    if not (found := _LEVEL.search(text)):
        return 0.0, text
    # No instrument gives megavolts, but ultrasound reaches megapascals.
    prefix = 1e6 if found[0].endswith("MPa") else _PREFIXES[found[2].lower()]
    rest = f"{text[: found.start()]} {'dB' if found[1] else ''} {text[found.end() :]}"
    return prefix / LENGTH_UNITS[(found[4] or "m").lower()], re.sub(r"(?i)\bin\s*$", "", rest)


@lru_cache(maxsize=10_000)
def parse_label(text: str) -> Label:
    """Understand a name such as "Freq (GHz)", "x_mm", "Re(S21)" or "xPos"."""
    level, bare = level_of(text)
    label = Label(text)
    for spelling in (bare, _spaced(bare)):
        label = parse_words(spelling, words_of(spelling))
        if label.role:
            break
    if level and label.role not in FIELD_ROLES + FLUX_ROLES:
        return parse_words(text, words_of(text))
    return replace(label, text=text, level=level)


def with_unit(label: Label, unit: str) -> Label:
    """The label of a name that has a unit beside it, in an attribute or in a row of units."""
    if unit.strip() in ("", "1") or not label.role:
        return label
    known = unit_of(unit)
    if label.role in ("time", "dt"):
        return replace(label, unit=time_unit_of(unit.partition(" since")[0]) or unit)
    if label.role not in FIELD_ROLES + FLUX_ROLES:
        return replace(label, unit=known or unit)
    level, bare = level_of(unit)
    known, role = unit_of(bare), label.role
    if role in ("u", "du_dn") and known in ("dB", "deg", "rad"):
        role = ("du_dn_" if role == "du_dn" else "") + ("magnitude" if known == "dB" else "phase")
    if role.endswith("phase"):
        return replace(label, role=role, unit=known or unit)
    known = known if known in ("dB", "linear") else ""
    return replace(label, role=role, unit=known or label.unit, level=level or label.level)


def _spaced(text: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])(?!Hz|(?<=(?<![A-Za-z])d)B)|(?<=[Ss]\d\d)(?=[A-Za-z])", " ", text)


def parse_words(text: str, words: list[str]) -> Label:
    """The meaning of these words, which come from that text."""
    bracketed = " ".join(re.findall(r"[(\[{](.*?)[)\]}]", text))
    units = [_UNITS[word] for word in words if word in _UNITS]
    rest = [word for word in words if word not in _UNITS and not _FILLERS.fullmatch(word)]
    known = (*_PARTS, "dudn")
    strange = [w for w in rest if w in words_of(bracketed) and w not in known and not _EMPTY.fullmatch(w)]
    rest = [word for word in rest if word not in strange]
    if timing := _timing(text, rest, strange):
        return timing
    if role := _geometry_role(rest, words):
        unit = units[0] if len(set(units)) == 1 and not strange else ""
        beside = " ".join(w for w in bracketed.split() if not _FILLERS.fullmatch(w.lower()))
        reached = any(map(_REACHED.fullmatch, words)) - any(map(_PLANNED.fullmatch, words))
        return Label(text, role, unit or beside or " ".join(units), reached=reached)
    empty = any(map(_EMPTY.fullmatch, rest))
    rest = [word for word in rest if not _EMPTY.fullmatch(word) and _OWNERS.get(word) != "receiver"]
    if rest in (["i"], ["q"]):
        return Label(text, "re" if rest == ["i"] else "im", vague=True, empty=empty)
    # Here the brackets may hold the field's name, as in Re(S21).
    unit = next((unit for unit in units if unit in ("dB", "linear", "deg", "rad")), "")
    role, vague = _field_role(rest, unit, "complex" in words or empty)
    if not role:
        return Label(text, unit=unit or (units[0] if units else ""))
    if role.endswith("phase") and not unit:
        unit = " ".join(word for word in strange if not _FIELDS.fullmatch(word) and word != "us")
    scattered = any(word in _SCATTERED for word in words)
    return Label(text, role, unit, vague=vague or scattered, scattered=scattered, empty=empty)


def _timing(text: str, rest: list[str], strange: list[str]) -> Label | None:
    """Times are told apart first, as their units "s" and "us" are also names of fields."""
    trailing = len(rest) > 1 and rest[-1] in _TIMES
    unit = rest[-1:] if trailing else strange
    for role in ("time", "dt"):
        if " ".join(rest[:-1] if trailing else rest) in _PHRASES[role]:
            return Label(text, role, " ".join(_TIMES.get(word, word) for word in unit))
    return None


def _geometry_role(rest: list[str], words: list[str]) -> str:
    for role, phrases in _PHRASES.items():
        if " ".join(rest) in phrases:
            return role
    owners = {_OWNERS[word] for word in rest if word in _OWNERS}
    others = [word for word in rest if word not in _OWNERS]
    if owners == {"receiver"} and others == ["mask"]:  # k-Wave's name for a list of sensors.
        return "receivers"
    vector = next((name for name, ways in _VECTORS.items() if owners in ways), "")
    if not vector or len(others) > 1:
        return ""
    if not others:
        return vector if owners or any(map(_PLACES.fullmatch, words)) else ""
    role = _GEOMETRY.get(others[0], "")
    if role in ("x", "y", "z"):
        return component(vector, role)
    return role if vector == "receivers" else ""


def _field_role(words: list[str], unit: str, implied: bool) -> tuple[str, bool]:
    parts = {_PARTS[word] for word in words if word in _PARTS}
    names = [word for word in words if word not in _PARTS and word != "dudn"]
    known = all(
        _FIELDS.fullmatch(word) or _VAGUE_FIELDS.fullmatch(word) or word in _SCATTERED for word in names
    )
    if not known or len(parts) > 1 or not (words or unit or implied):
        return "", False
    by_unit = {"dB": "magnitude", "linear": "magnitude", "deg": "phase", "rad": "phase"}.get(unit, "")
    part = parts.pop() if parts else by_unit
    if "dudn" in words:
        return f"du_dn_{part}".rstrip("_"), False
    return part or "u", any(map(_VAGUE_FIELDS.fullmatch, names))
