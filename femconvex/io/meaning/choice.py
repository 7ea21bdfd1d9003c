"""Which arrays are the field, and which go with it as positions and frequencies."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os.path import commonprefix

import numpy as np

from femconvex.errors import InputError
from femconvex.io import labels
from femconvex.io.labels import (
    FIELD_ROLES,
    FLUX_ROLES,
    channels_in,
    parse_label,
    parse_words,
    readings_of,
    words_of,
)
from femconvex.io.meaning.entries import Entry, attached_unit
from femconvex.io.meaning.placement import places_of
from femconvex.io.meaning.quantities import Remarks, field_roles
from femconvex.io.problems import listing, suggestion

_SAMPLE_ROLES = (*FIELD_ROLES, *FLUX_ROLES)
_NEVER_THE_SCAN = ("u0",)


def with_names(entries: list[Entry], names: Mapping[str, str], noun: str, *, empty: bool) -> list[Entry]:
    """The entries after ``--name``: the named ones have their roles, and their rivals are gone.

    With ``empty`` the reference is wanted, among the arrays that are labelled or named as one.
    """
    # A role with no name is left out.
    unwanted = {role for role, name in names.items() if not name}
    entries = [e for e in entries if ("reference" if e.label.empty else e.role) not in unwanted]
    names = {role: name for role, name in names.items() if name}
    if reference := names.pop("reference", None):
        picked = _named(entries, "u", reference, noun, empty=None)
        marked = [Entry(replace(entry.label, empty=True), entry.variable) for entry in picked]
        gone = {entry.variable for entry in picked}
        kept = [
            e for e in entries if e.variable not in gone and not (e.label.empty and e.role in FIELD_ROLES)
        ]
        entries = kept + marked
    named: list[Entry] = []
    for given, name in names.items():
        role = given if given in labels.ROLES else parse_label(given).role
        if not role:
            raise InputError(
                f"--name has no role {given!r}: {suggestion(given, (*labels.ROLES, 'reference'))}"
            )
        references = [entry for entry in entries if entry.label.empty and entry.role in _SAMPLE_ROLES]
        if not (empty and role in _SAMPLE_ROLES and references):
            found = _named(entries, role, name, noun, empty=False)
            named += [
                Entry(replace(entry.label, empty=False, vague=False), entry.variable) for entry in found
            ]
        elif not reference:
            # The reference of a named channel: "S21 ref" for --name u=S21. Else whichever there is.
            named += _matches(references, role, name)
    taken, roles = {entry.variable for entry in named}, {entry.role for entry in named}
    # A mesh grid of a named vector still shows the order of the axes.
    grids = [e for e in entries if any(_is_mesh_of(e, vector) for vector in named)]
    others = [
        e for e in entries if e.variable not in taken and (not _displaced(e, roles, empty) or e in grids)
    ]
    return named + others


def _is_mesh_of(entry: Entry, vector: Entry) -> bool:
    related = entry.role == vector.role in ("x", "y", "z") and len(entry.shape) > len(vector.shape) == 1
    return related and np.array_equal(np.unique(entry.values), np.unique(vector.values))


def _displaced(entry: Entry, named: set[str], empty: bool) -> bool:
    """Whether the user has named its role, or another way to give the same thing."""
    if entry.role in _SAMPLE_ROLES and entry.label.empty and not empty:
        return False
    forms = [[{"k"}, {"frequency"}, {"time"}, {"dt"}, {"rate"}]]
    forms += [[{whole}, {re, im}, {size, phase}] for whole, re, im, size, phase in (FIELD_ROLES, FLUX_ROLES)]
    forms += [
        [{vector}, {labels.component(vector, axis) for axis in "xyz"}] for vector in labels.VECTOR_ROLES
    ]
    return entry.role in named or any(
        entry.role in form and other & named
        for ways in forms
        for form in ways
        for other in ways
        if other != form
    )


def _named(entries: list[Entry], role: str, name: str, noun: str, *, empty: bool | None) -> list[Entry]:
    preferred = [entry for entry in entries if empty is None or not entry.label.empty or entry.name == name]
    found = _without_copies(_matches(preferred, role, name) or _matches(entries, role, name))
    if found and len({entry.role for entry in found}) == len(found):
        return found
    raise InputError(
        f"--name {role}={name} fits {'several' if found else 'none'} of its {noun}s: "
        + suggestion(name, [entry.name for entry in found or entries])
    )


def _matches(entries: list[Entry], role: str, name: str) -> list[Entry]:
    wanted = words_of(name)

    def others(text: str) -> list[list[str]]:
        """The other words, in each reading that has the wanted ones."""
        fitting = (words for words in readings_of(text) if wanted and {*wanted} <= {*words})
        return [[word for word in words if word not in wanted] for words in fitting]

    found = [entry for entry in entries if entry.name == name] or [e for e in entries if others(e.name)]
    if len(found) == 1 or role not in ("u", "du_dn"):
        return [_relabelled(entry, role) for entry in found]
    # A channel in several parts: "Trace 2 re" and "Trace 2 im" read as "u re" and "u im".
    parts = []
    for entry in found:
        level, bare = labels.level_of(entry.name)
        label = parse_words(bare, [role.replace("_", ""), *[*others(bare), words_of(bare)][0]])
        if label.role:
            label = replace(label, text=entry.name, level=level, empty=entry.label.empty)
            parts.append(Entry(labels.with_unit(label, attached_unit(entry.variable)), entry.variable))
        elif entry.role in _SAMPLE_ROLES:
            parts.append(entry)
    return parts


def _relabelled(entry: Entry, role: str) -> Entry:
    label = replace(entry.label, role=role, level=entry.label.level or labels.level_of(entry.name)[0])
    if role in ("time", "dt") and not entry.role:
        label = replace(label, unit=labels.time_unit_of(words_of(entry.name)[-1]))
    return Entry(labels.with_unit(label, attached_unit(entry.variable)), entry.variable)


def choose_field(entries: Sequence[Entry], noun: str, remarks: Remarks, *, empty: bool) -> dict[str, Entry]:
    """By role, the parts of the field and of its flux. They may be incomplete."""
    found = [entry for entry in entries if entry.role in _SAMPLE_ROLES]
    # A setting such as "amplitude = 1" is no field.
    found = [entry for entry in found if entry.shape] or found
    found = [entry for entry in found if entry.label.empty == empty] or found
    # A real array with a vague name, such as "data", is the last resort.
    plain = [e for e in found if e.role != "u" or e.is_complex or not e.label.vague]
    if not _is_whole(plain):
        spare = [e for e in entries if e.is_complex and not e.role and e.name.lower() not in _NEVER_THE_SCAN]
        spare = _without_copies([entry for entry in spare if entry.label.empty == empty] or spare)
        if len(spare) == 1:
            remarks.warnings.append(
                f"{spare[0].name!r} is the only complex array, so it is read as the field u."
            )
            return _by_role(
                [entry for entry in plain if entry.role in FLUX_ROLES] + [spare[0].as_role("u")], noun
            )
        plain = found
    deepest = max((min(len(entry.shape), 3) for entry in plain if entry.role in FIELD_ROLES), default=0)
    deep = [entry for entry in plain if len(entry.shape) >= deepest or entry.role in FLUX_ROLES]
    return _by_role(deep if _is_whole(deep) else plain, noun)


def _is_whole(entries: Sequence[Entry]) -> bool:
    roles = {entry.role for entry in entries}
    return bool(form := field_roles(roles, "u")) and roles >= set(form)


def _by_role(entries: Sequence[Entry], noun: str) -> dict[str, Entry]:
    chosen = {}
    for role in {entry.role: None for entry in entries}:
        rivals = [entry for entry in entries if entry.role == role]
        rivals = _without_copies([entry for entry in rivals if not entry.label.vague] or rivals)
        if len(rivals) > 1:
            raise _rivalry(rivals, role, noun)
        chosen[role] = rivals[0]
    parts = [entry for role, entry in chosen.items() if role in FIELD_ROLES]
    if len({channel for entry in parts for channel in channels_in(entry.name)}) > 1:
        raise _rivalry(parts, "u", noun)
    # Magnitudes and phases beside a complex array were made from it, for a plot.
    if "u" in chosen and chosen["u"].is_complex and not chosen["u"].label.vague and "re" not in chosen:
        return {role: entry for role, entry in chosen.items() if role not in ("magnitude", "phase")}
    return chosen


def _without_copies(entries: list[Entry]) -> list[Entry]:
    """With one array for a role, if all that have it are the same, as after a link in HDF5."""
    first = {entry.role: entry for entry in reversed(entries)}
    alike = all(
        e is first[e.role] or (e.shape == first[e.role].shape and _agree(first[e.role], e)) for e in entries
    )
    return list(first.values()) if alike else entries


def _rivalry(rivals: Sequence[Entry], role: str, noun: str) -> InputError:
    if len({entry.name for entry in rivals}) == 1:
        return InputError(
            f"{len(rivals)} {noun}s are named {rivals[0].name!r:.40}: give each a name of its own, such as "
            "'Re 1.5 GHz', in one header row or with --columns"
        )
    channel = ", or a whole channel as in --name u=S21" if role in FIELD_ROLES else ""
    return InputError(
        f"the {noun}s {listing(entry.name for entry in rivals)} could each be {role}: "
        f"choose with --name {role}=NAME{channel}"
    )


def choose_coordinates(
    entries: Sequence[Entry], field: Entry, noun: str, given: set[str]
) -> dict[str, Entry]:
    """By role, what goes with the field: that which fits its shape and lies nearest to it in the file.

    What the file has for a role that is ``given`` by an option is left out, unless it is plain and fits.
    """
    rivals: dict[str, list[Entry]] = {}
    # A lone x, y and z among the settings are the place of something else.
    places = [e.group for e in entries if e.role == "x" and not e.shape and e.group not in ([], field.group)]
    for entry in entries:
        for part in _components(entry, field) if entry.role in labels.VECTOR_ROLES else [entry]:
            optional = part.role in (*given, "z")
            if part.role in ("", *_SAMPLE_ROLES) or (optional and not places_of(part, field)):
                continue
            if part.role not in ("x", "y", "z") or part.group not in places:
                rivals.setdefault(part.role, []).append(part)
    if speeds := [entry for entry in rivals.get("speed", ()) if not entry.shape]:
        rivals["speed"] = [entry for entry in speeds if entry.label.unit in ("", "m/s")] or speeds
    band = [entry for role in ("k", "frequency") for entry in rivals.get(role, ())]
    could_be_times = field.role in ("u", "magnitude") and not field.is_complex
    if band and (not could_be_times or any(entry.shape and places_of(entry, field) for entry in band)):
        # Beside frequencies, a time is that of the recording.
        rivals = {role: found for role, found in rivals.items() if role not in labels.TIME_ROLES}
    best = {role: _best(found, field) for role, found in rivals.items()}
    for role, found in best.items():
        if len(found) > 1 and role not in given and not (role == "speed" and found[0].shape):
            raise _rivalry(found, role, noun)
    return {role: found[0] for role, found in best.items() if len(found) == 1}


def _components(vector: Entry, field: Entry) -> list[Entry]:
    """The coordinates of a point or of a list of points. None if it is neither, as for a count of sources."""
    ways = [
        [vector.part(axis, index, labels.component(vector.role, "xyz"[index])) for index in range(length)]
        for axis, length in reversed(list(enumerate(vector.shape)))
        if length in (2, 3) and not (vector.dims[axis] and vector.dims[axis] in field.dims)
    ]
    return next((parts for parts in ways if places_of(parts[0], field)), ways[0] if ways else [])


def _best(rivals: list[Entry], field: Entry) -> list[Entry]:
    """The one that ranks first, or all those that do if they differ."""

    def rank(entry: Entry) -> tuple[int, ...]:
        shared = len(commonprefix([entry.group, field.group]))
        spans = bool(entry.shape) or entry.role not in ("x", "y", *labels.BAND_ROLES)
        # A point named "pos" is where the scanner stopped, if z is there by its own name.
        direct = bool(entry.shape) or not entry.is_part
        return bool(places_of(entry, field)), spans, shared, entry.label.reached, -len(entry.group), direct

    best = max(map(rank, rivals))
    rivals = sorted((entry for entry in rivals if rank(entry) == best), key=lambda entry: -len(entry.shape))
    return rivals[:1] if all(_agree(rivals[0], other) for other in rivals[1:]) else rivals


def _agree(first: Entry, second: Entry) -> bool:
    """Whether they are copies, or the second is the vector from which the first's grid was made."""
    if first.label.unit and second.label.unit and first.label.unit != second.label.unit:
        return False
    if len(first.shape) == len(second.shape):
        return np.array_equal(first.values, second.values, equal_nan=True)
    ends = np.array([[entry.real.min(), entry.real.max()] for entry in (first, second)])
    return bool(abs(ends[0] - ends[1]).max() <= 0.1 * np.ptp(ends))
