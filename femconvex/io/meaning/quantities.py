"""From labelled arrays to wavenumbers, lengths in one unit, and complex samples."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.material import SPEED_OF_LIGHT
from femconvex.errors import InputError
from femconvex.io.labels import Label
from femconvex.io.meaning.entries import Entry, attached_unit
from femconvex.io.options import (
    CHOICES,
    FREQUENCY_UNITS,
    LENGTH_UNITS,
    TIME_UNITS,
    ReadOptions,
)
from femconvex.io.problems import listing


@dataclass
class Remarks:
    """What was chosen, by topic, and what is in doubt."""

    findings: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Units:
    """Where a unit comes from: the array's own label, else the option, else what the ``title`` says."""

    options: ReadOptions
    title: Mapping[str, str]
    remarks: Remarks

    def of(self, label: Label, option: str, also: Collection[str] = ()) -> str:
        """The label's unit among the choices of that option. Empty if nothing states one."""
        flag, given, known = "--" + option.replace("_", "-"), getattr(self.options, option), CHOICES[option]
        if label.unit in (*known, *also):
            if given and given != label.unit:
                raise InputError(
                    f"{label.text!r} is in {label.unit}, but {flag} says {given}: drop the option"
                )
            return label.unit
        if label.unit and not given:
            raise InputError(f"the unit of {label.text!r} is unknown: give {flag}, one of {listing(known)}")
        stated = self.title.get(option, "")
        if given or not stated:
            return given or ""
        if stated in known:
            self.remarks.findings[option.replace("_", " ")] = f"{stated}, as the file's text says"
        elif option == "magnitude_unit":
            raise InputError(f"its text has {label.text!r} in {stated}: give {flag}")
        return stated if stated in known else ""


def field_roles(roles: Collection[str], name: str) -> tuple[str, ...]:
    """The roles that together give ``name``, "u" or "du_dn". Empty if none is there."""
    prefix = "" if name == "u" else f"{name}_"
    forms = [(f"{prefix}re", f"{prefix}im"), (f"{prefix}magnitude", f"{prefix}phase"), (name,)]
    for form in forms:
        if all(role in roles for role in form):
            return form
    return next((form for form in forms if any(role in roles for role in form)), ())


def require_same_shape(first: Entry, second: Entry) -> None:
    """Refuse two arrays that should match sample for sample, and do not."""
    if first.shape != second.shape:
        raise InputError(
            f"{first.name!r} has shape {first.variable.shape} and {second.name!r} has "
            f"{second.variable.shape}: they must agree"
        )


def aligned(entry: Entry, like: Entry) -> Entry:
    """The entry with its axes in the order of another's, where the names of the dimensions show it."""
    if entry.dims == like.dims or not all(entry.dims) or sorted(entry.dims) != sorted(like.dims):
        require_same_shape(entry, like)
        return entry
    return entry.turned([entry.dims.index(dim) for dim in like.dims])


def complex_field(parts: list[Entry], units: Units) -> NDArray:
    """The field from one complex array or from two parts, on the scale of the first."""
    first, second = parts[0], parts[-1]
    if len(parts) == 1:
        if not np.iscomplexobj(first.values):
            raise InputError(
                f"{first.name!r} is real, so it has no phase: save the complex field, "
                "or for time traces the times as t or their step as dt"
            )
        return first.values.astype(complex, copy=False)
    if not first.role.endswith("re"):
        return _magnitude(first, units) * np.exp(1j * _radians(second, units))
    levels = first.label.level, second.label.level
    if levels[0] == levels[1] or {*levels} == {0, 1}:
        return first.real + 1j * second.real
    if not all(levels):
        raise InputError(f"only one of {first.name!r} and {second.name!r} states its unit: add the other's")
    units.remarks.findings["parts"] = f"{second.name!r} is converted to the unit of {first.name!r}"
    return first.real + 1j * (levels[1] / levels[0]) * second.real


def _magnitude(entry: Entry, units: Units) -> NDArray:
    values, name = entry.real, entry.name
    unit = units.of(entry.label, "magnitude_unit")
    if unit == "dB":
        return 10 ** (values / 20)
    if (values < 0).any():
        remedy = "correct them" if unit else "if they are decibels, give --magnitude-unit dB"
        raise InputError(f"{name!r} has negative values, which a linear magnitude cannot have: {remedy}")
    if not unit and "log" in name.lower():
        raise InputError(f"{name!r} states no unit: give --magnitude-unit dB or linear")
    if not (unit or entry.label.level):
        units.remarks.findings["magnitude unit"] = "linear, as nothing states one (--magnitude-unit sets it)"
    return values


def _radians(entry: Entry, units: Units) -> NDArray:
    values, name = entry.real, entry.name
    unit = units.of(entry.label, "phase_unit")
    if not unit:
        finite = values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
        # Only a wrapped phase that fills its circle has one reading.
        for name_of_unit, turn in (("rad", 2 * np.pi), ("deg", 360.0)):
            if 0.9 < (high - low) / turn < 1.001 and min(abs(low), abs(low + turn / 2)) < 0.05 * turn:
                unit = name_of_unit
        if not unit:
            raise InputError(f"{name!r} states no unit: give --phase-unit deg or rad")
        units.remarks.warnings.append(
            f"{name!r} states no unit. It runs from {low:.4g} to {high:.4g}, so it is read as {unit} "
            "(--phase-unit sets it)."
        )
    return np.radians(values) if unit == "deg" else values


def length_unit(positions: list[Entry], stored: str, units: Units) -> str:
    """The unit of x, which the geometry and the results use too. ``stored`` is a native file's label."""
    label = next((entry.label for entry in positions[:2] if entry.label.unit), Label("x", unit=stored))
    for entry in positions[1:2] if label.unit in LENGTH_UNITS else ():
        if entry.label.unit not in ("", *LENGTH_UNITS):
            units.remarks.warnings.append(
                f"The unit of {entry.name!r} is unknown, and is taken as {label.unit}."
            )
    if stored and label.unit == stored and not units.options.length_unit:
        return stored
    return units.of(label, "length_unit")


def lengths(entry: Entry, unit: str) -> NDArray:
    """Its values in that unit."""
    own = entry.label.unit
    if own in ("", unit):
        return entry.real
    if own not in LENGTH_UNITS:
        if entry.role in ("x", "y"):
            return entry.real
        raise InputError(f"the unit of {entry.name!r} is unknown: use one of {listing(LENGTH_UNITS)}")
    return entry.real * (LENGTH_UNITS[own] / _metres(unit, entry.name))


def _metres(unit: str, needed_by: str) -> float:
    if unit not in LENGTH_UNITS:
        raise InputError(
            f"{needed_by!r} needs the unit of x and y, which is not stated: give --length-unit, such as mm"
        )
    return LENGTH_UNITS[unit]


def seconds(entry: Entry, units: Units) -> float:
    """The length of the unit that the times are in."""
    if not (unit := units.of(entry.label, "time_unit")):
        if abs(entry.real).max() >= 1:
            raise InputError(f"{entry.name!r} states no unit: give --time-unit, such as ns")
        units.remarks.findings["time unit"] = "s, as nothing states one (--time-unit sets it)"
    return TIME_UNITS[unit or "s"]


def from_wavenumbers(entry: Entry, unit: str) -> Callable[[NDArray], NDArray]:
    """What turns the file's wavenumbers into those per ``unit``."""
    if not entry.label.unit:
        return lambda values: values
    per = entry.label.unit.removeprefix("1/")
    if per == entry.label.unit or per not in LENGTH_UNITS:
        raise InputError(f"the unit of {entry.name!r} is unknown: write it as in 'k (rad/m)'")
    scale = _metres(unit, entry.name) / LENGTH_UNITS[per]
    return lambda values: values * scale


def frequency_unit(entry: Entry, unit: str, units: Units) -> str:
    """That of the file's frequencies, which must be stated. Lengths are in ``unit``."""
    if not (own := units.of(entry.label, "frequency_unit", also=["rad/s"])):
        also = "" if unit else ", and --length-unit for x and y"
        raise InputError(f"{entry.name!r} states no unit: give --frequency-unit, such as GHz{also}")
    # An angular frequency is in 1/s too.
    per_second = entry.label.unit == "Hz" and "1" in entry.name + attached_unit(entry.variable)
    return "rad/s" if per_second and re.search("(?i)omega|ω|angular", entry.name) else own


def background_speed(entry: Entry, remarks: Remarks) -> float | None:
    """The one speed that it states, or that a map of speeds has all round its edge."""
    values = entry.real
    edges = [np.take(values, [0, -1], axis) for axis in range(values.ndim)] if values.ndim > 1 else [values]
    speeds = np.unique(np.concatenate(edges, axis=None))
    if entry.label.unit not in ("", "m/s") or len(speeds := speeds[~np.isnan(speeds)]) != 1:
        remarks.warnings.append(f"{entry.name!r} states no one speed of the background in m/s. Give --speed.")
        return None
    if values.ndim > 1:
        remarks.findings["speed"] = f"{speeds[0]:g} m/s, from the edge of {entry.name!r}"
    return float(speeds[0])


def from_frequencies(name: str, own: str, unit: str, speed: float | None) -> Callable[[NDArray], NDArray]:
    """What turns frequencies in the unit ``own`` into wavenumbers per ``unit``."""
    angular = 1 if own == "rad/s" else 2 * np.pi * FREQUENCY_UNITS[own]
    slowness = _metres(unit, name) / (speed or SPEED_OF_LIGHT)
    return lambda values: values * angular * slowness
