"""What a user can say about a measurement file that the file does not say itself."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from femconvex.backgrounds.material import FREQUENCY_UNITS, LENGTH_UNITS
from femconvex.errors import InputError
from femconvex.io.problems import suggestion

AUTO = "auto"
TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "fs": 1e-15}
CHOICES = {
    "format": ("fresnel", "table"),
    "polarisation": ("x", "y", "z", "tm", "te", "none"),
    "time_unit": tuple(TIME_UNITS),
    "length_unit": tuple(LENGTH_UNITS),
    "frequency_unit": tuple(FREQUENCY_UNITS),
    "magnitude_unit": ("linear", "dB"),
    "phase_unit": ("deg", "rad"),
    "field": ("total", "scattered"),
    "time_convention": ("physics", "engineering"),
    "decimal": ("point", "comma"),
}


def spelled(option: str, value: str) -> str:
    """The choice of that option which ``value`` names, in any letter case; else ``value``."""
    plain = value.lower().replace("µ", "u").replace("μ", "u")
    return next((choice for choice in CHOICES[option] if choice.lower() == plain), value)


def _axis_letters(text: str) -> str:
    letters = str(text).lower().replace(",", "").replace("f", "k").replace("t", "k")
    if "k" not in letters or set(letters) - set("xyzrsk"):
        raise InputError(
            f"axes cannot be {text!r}: give a letter for each axis of the field, as in 'kyx'. They are "
            "x, y, z, r for a list of receivers, s for the sources, and k for the frequencies or times"
        )
    return letters


def _numbers(option: str, row: Any, names: str) -> tuple[float | str, ...]:
    """Each is a number or "auto"."""
    try:
        values = tuple(AUTO if str(each).lower() == AUTO else float(each) for each in row)
    except (TypeError, ValueError):
        values = ()
    if len(values) != len(names.split()) or not all(
        each == AUTO or math.isfinite(float(each)) for each in values
    ):
        raise InputError(f"{option} is {row!r:.60}: give {names}, each a number or auto")
    return values


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The options of :func:`femconvex.read_measurement`, which describes them."""

    source: Sequence[float] | None = None
    direction: Sequence[float] | None = None
    plane: float | None = None
    speed: float | None = None
    field: str | None = None
    reference: str | os.PathLike[str] | None = None
    time_convention: str | None = None
    length_unit: str | None = None
    frequency_unit: str | None = None
    magnitude_unit: str | None = None
    phase_unit: str | None = None
    names: Mapping[str, str] | None = None
    columns: Sequence[str] | None = None
    axes: str | None = None
    decimal: str | None = None
    skip_missing: bool = False
    format: str | None = None
    polarisation: str | None = None
    band: Sequence[float] | None = None
    time_unit: str | None = None
    medium: Sequence[Any] | None = None
    layers: Sequence[Sequence[Any]] | None = None
    step: float | None = None
    offset: float | None = None

    def __post_init__(self) -> None:
        for option, choices in CHOICES.items():
            if (given := getattr(self, option)) is None:
                continue
            value = spelled(option, str(given))
            if value not in choices:
                raise InputError(f"{option} cannot be {value!r}: {suggestion(value, choices)}")
            object.__setattr__(self, option, value)
        if self.axes is not None:
            object.__setattr__(self, "axes", _axis_letters(self.axes))
        if self.band is not None and not (len(self.band) == 2 and 0 <= self.band[0] <= self.band[1]):
            raise InputError(f"the band is {self.band}: give --band its lowest and its highest frequency")
        if self.speed is not None and not 0 < self.speed < math.inf:
            raise InputError(f"the speed is {self.speed}: give --speed a positive number of metres a second")
        if self.medium is not None:
            object.__setattr__(self, "medium", _numbers("--medium", self.medium, "PERMITTIVITY CONDUCTIVITY"))
            if self.speed is not None:
                raise InputError("both --speed and --medium are given, and each sets the speed: keep one")
        rows = [_numbers("--layer", each, "TOP PERMITTIVITY CONDUCTIVITY") for each in self.layers or ()]
        object.__setattr__(self, "layers", rows or None)
        if not (self.step is None or 0 < self.step < math.inf) or not (
            self.offset is None or 0 < self.offset < math.inf
        ):
            raise InputError("--step and --offset are distances: give each a positive number of metres")
        if self.source is not None and self.direction is not None:
            raise InputError("both --source and --direction are given: keep one")
