"""Undoing the ways in which one array is saved as many, and many as one."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.io.labels import BAND_ROLES, names_empty_scene, time_unit_of, unit_of, words_of
from femconvex.io.meaning.entries import dimensions, entry_of
from femconvex.io.options import FREQUENCY_UNITS, TIME_UNITS, ReadOptions
from femconvex.io.readers.store import Variable, require_room

_NUMBER = r"(?P<value>\d+(?:[.,p]\d+)?(?:[eE][-+]?\d+)?)"
_UNIT = r"(?P<unit>(?i:[kmgt]?hz)|[mnpuµμ]?s)(?![A-Za-z])"
_BAND_IN_NAME = (
    re.compile(
        rf"@?\s*(?<![A-Za-z])(?P<key>(?i:freq(?:uency)?|f|k|time|t))\s*=\s*{_NUMBER}(?:\s*\[?{_UNIT}\]?)?"
    ),
    re.compile(rf"(?:@|\bat\b|(?<![A-Za-z])f(?:req)?)?[\s_]*(?<![\d.,])(?<!\b[sS]){_NUMBER}[\s_]*{_UNIT}"),
    re.compile(rf"^{_NUMBER}$"),
)
_SUBSCRIPT = re.compile(r"(.+)\[((?:\s*(?:-?\d+|:|\.\.\.)\s*,?)+)\]")
_FEWEST_NUMBERED = 4
_JOINED = "size of each piece"


def regrouped(variables: list[Variable], options: ReadOptions) -> list[Variable]:
    """The variables, so that each holds one quantity for all positions and frequencies."""
    picked = [each for name in (options.names or {}).values() if (each := _subscripted(name, variables))]
    variables = [part for variable in variables for part in _unfolded(variable, variables, options)]
    if not any(entry.role in BAND_ROLES and entry.shape for entry in map(entry_of, variables)):
        variables = _band_from_names(variables, "t" if options.time_unit else "f")
    return _numbered_groups_stacked(variables) + picked


def _sliced(variable: Variable, name: str, index: tuple[Any, ...]) -> Variable:
    shape = np.broadcast_to(0, variable.shape)[index].shape
    if ... in index:
        at = index.index(...)
        index = (*index[:at], *[slice(None)] * (len(variable.shape) - len(index) + 1), *index[at + 1 :])
    taken = {axis for axis, each in enumerate(index) if isinstance(each, int)}
    dims = tuple(dim for axis, dim in enumerate(dimensions(variable)) if axis not in taken)
    return replace(
        variable, name=name, shape=shape, dims=dims, load=lambda: np.asarray(variable.values[index])
    )


def _subscripted(name: str, variables: list[Variable]) -> Variable | None:
    """The slice that a name such as "S[...,1,0]" asks for."""
    found = _SUBSCRIPT.fullmatch(name)
    whole = found and next((each for each in variables if each.name == found[1]), None)
    if not (found and whole):
        return None
    words = re.findall(r"-?\d+|:|\.\.\.", found[2])
    try:
        return _sliced(whole, name, tuple({":": slice(None), "...": ...}.get(w) or int(w) for w in words))
    except IndexError:
        raise InputError(
            f"{name!r} lies outside {whole.name!r}, of shape {whole.shape}: count from 0"
        ) from None


def _unfolded(variable: Variable, variables: list[Variable], options: ReadOptions) -> Iterator[Variable]:
    """Its slices, if they have names: by an axis of text, such as "real" and "imag", or by ``--columns``."""
    if variable.kind == "U" or len(variable.shape) < 2:
        yield variable
        return
    texts = {each.dims: each for each in variables if each.kind == "U" and each.shape[1:] == () and each.dims}
    for axis, dim in enumerate(dimensions(variable)):
        if (dim,) in texts and variable.shape[axis] == texts[dim,].size <= 16:
            for index, word in enumerate(texts[dim,].values):
                part = _sliced(variable, f"{variable.name} {word}", (*[slice(None)] * axis, index))
                yield from _unfolded(part, variables, options)
            return
    if options.columns and variable.shape[1:] == (len(options.columns),):
        yield from (_sliced(variable, name, (..., place)) for place, name in enumerate(options.columns))
    else:
        yield variable


def _stacked(name: str, members: list[Variable], dim: str) -> Variable:
    first = members[0]
    shape = (*first.shape, len(members))

    def load() -> NDArray:
        require_room(name, shape, 16)
        return np.stack([member.load() for member in members], axis=-1)

    kind = "c" if any(member.kind == "c" for member in members) else first.kind
    dims, attributes = (*dimensions(first), dim), {**first.attributes, _JOINED: first.size}
    return replace(first, name=name, shape=shape, kind=kind, load=load, dims=dims, attributes=attributes)


def strays_of(field: Variable, variables: list[Variable]) -> list[Variable]:
    """The arrays that are named like the pieces from which the field was joined, but are not among them."""
    words, size = {*words_of(field.name.rpartition("/")[2])}, field.attributes.get(_JOINED)
    loose = (each for each in variables if each.size == size and _JOINED not in each.attributes)
    alike = (each for each in loose if words <= {*words_of(each.name)})
    return [each for each in alike if names_empty_scene(each.name) == names_empty_scene(field.name)]


def _band_in(name: str, bare: str) -> tuple[str, str, str, float] | None:
    """The name without its frequency or time, and the role, unit and value of that.

    A ``bare`` number is a time if that is "t".
    """
    for pattern in _BAND_IN_NAME:
        if found := pattern.search(name):
            key, written = (found.groupdict().get(group) or "" for group in ("key", "unit"))
            unit = unit_of(written) or time_unit_of(written)
            timed = (key or ("" if unit else bare)).lower().startswith("t") or unit in TIME_UNITS
            stem = re.sub(r"\(\s*\)|\[\s*\]", "", f"{name[: found.start()]} {name[found.end() :]}")
            role = "time" if timed else "k" if key.lower() == "k" else "frequency"
            stem = re.sub(r"\s*/\s*", "/", " ".join(stem.split())).strip(" _,/")
            return stem or "u", role, unit, float(re.sub("[,p]", ".", found["value"]))
    return None


def _band_from_names(variables: list[Variable], bare: str) -> list[Variable]:
    """Join columns such as "Re 1.5 GHz" and "Re 2 GHz" into one array, and list their frequencies."""
    families: dict[tuple[str, str], list[tuple[str, float, Variable]]] = {}
    for variable in variables:
        if variable.kind != "U" and (found := _band_in(variable.name, bare)):
            families.setdefault(found[:2], []).append((*found[2:], variable))
    joined: set[Variable] = set()
    axes: dict[tuple[str, str, tuple[float, ...]], str] = {}
    stacks = []
    for (stem, role), members in families.items():
        unit, scales = members[0][0], FREQUENCY_UNITS | TIME_UNITS
        values = np.array(
            [v if own == unit else v * scales.get(own, 1) / scales.get(unit, 1) for own, v, _ in members]
        )
        if (
            len({member.shape for _, _, member in members}) > 1
            or len({bool(own) for own, _, _ in members}) > 1
        ):
            continue
        if len(np.unique(values)) < len(values):
            raise InputError(
                f"several columns are named for one {role}, as {members[0][2].name!r} is: "
                "begin their names with 'Re' and 'Im', or with 'Magnitude' and 'Phase'"
            )
        order = np.argsort(values)
        # Families with the same frequencies share a dimension.
        dim = axes.setdefault((role, unit, tuple(values[order])), f"{role} {len(axes)}")
        stacks.append(_stacked(stem, [members[place][2] for place in order], dim))
        joined |= {member for _, _, member in members}
    bands = [
        Variable(role, (len(values),), "f", partial(np.array, values), (dim,), {"units": unit})
        for (role, unit, values), dim in axes.items()
    ]
    return [variable for variable in variables if variable not in joined] + stacks + bands


def _numbered_groups_stacked(variables: list[Variable]) -> list[Variable]:
    """Join groups such as "point_1" to "point_121", if each has a position or a frequency of its own."""
    families: dict[str, dict[str, list[Variable]]] = {}
    for variable in variables:
        group, _, member = variable.name.rpartition("/")
        if re.search(r"\d", group):
            families.setdefault(re.sub(r"\d+", "#", group), {}).setdefault(member, []).append(variable)
    for group, members in families.items():
        count = max(map(len, members.values()))
        whole = {
            n: each for n, each in members.items() if len(each) == count and len({v.shape for v in each}) == 1
        }
        placed = (entry_of(each[0]) for each in whole.values() if each[0].size <= 3)
        if count >= _FEWEST_NUMBERED and any(e.role in ("x", "receivers", "frequency", "k") for e in placed):
            joined = {variable for each in whole.values() for variable in each}
            by_name = {
                name: sorted(each, key=lambda v: v.name.rpartition("/")[0]) for name, each in whole.items()
            }
            stacks = [_stacked(f"{group}/{name}", each, group) for name, each in by_name.items()]
            variables = [variable for variable in variables if variable not in joined] + stacks
    return variables
