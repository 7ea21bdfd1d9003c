"""The arrays of a file that make up one scan."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from femconvex import limits
from femconvex.errors import InputError
from femconvex.io.labels import BAND_ROLES, FIELD_ROLES, POINT_ROLES, TIME_ROLES, Label, channels_in
from femconvex.io.meaning.choice import choose_coordinates, choose_field, with_names
from femconvex.io.meaning.entries import Entry, entry_of
from femconvex.io.meaning.folding import regrouped, strays_of
from femconvex.io.meaning.placement import Placement, misfit_error, placements
from femconvex.io.meaning.quantities import Remarks, aligned, background_speed, field_roles
from femconvex.io.options import FREQUENCY_UNITS, ReadOptions
from femconvex.io.problems import listing
from femconvex.io.readers.store import PACKING, Store, Variable

_WANTED = {
    "k": "k, the wavenumbers (or frequency)",
    "u": "u, the field (or re and im, or magnitude and phase)",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Selection:
    """The arrays of a scan, and how they may lie on each other.

    Attributes:
        fields: The parts of "u", and of "du_dn" and the "valid" mask if they are there.
        coordinates: By role: the points, and one of ``BAND_ROLES``.
        placements: The usual one first, if it is among them.
        speed: The wave speed that the file states.
        stored_reference: A native file's reference, which is already calibrated.
        has_reference: The file also holds a scan of the empty scene.
    """

    fields: dict[str, list[Entry]]
    coordinates: dict[str, Entry]
    placements: list[Placement]
    speed: float | None
    stored_reference: Entry | None
    has_reference: bool

    @property
    def band(self) -> Entry:
        return next(self.coordinates[role] for role in BAND_ROLES if role in self.coordinates)


def select(store: Store, options: ReadOptions, remarks: Remarks, *, empty: bool, native: bool) -> Selection:
    """The scan's arrays, or with ``empty`` those of the reference."""
    noun = "column" if store.tabular else "array"
    variables = regrouped([each for each in store.variables if each.name != "format"], options)
    entries = [entry_of(variable) for variable in variables if variable.kind in "biufc"]
    entries = with_names(entries, _with_channel(entries, store, options), noun, empty=empty)
    lacking = _Lacking(store, variables, noun)

    chosen = choose_field(entries, noun, remarks, empty=empty)
    if not (roles := field_roles(chosen, "u")):
        raise lacking("u")
    field = next(chosen[role] for role in roles if role in chosen)
    _require_room(field)
    found = choose_coordinates(entries, field, noun, _given(options))
    if found.keys() & TIME_ROLES and chosen.keys() == {"magnitude"} and field.label.unit != "dB":
        field = field.as_role("u")  # A trace's "amplitude" has a sign.
        chosen, roles = {"u": field}, ("u",)
    coordinates = {role: entry for role, entry in found.items() if role in POINT_ROLES}
    if len(coordinates.keys() & set("xyz")) < 2:
        raise lacking("y" if "x" in coordinates else "x")
    for role in (*roles, *field_roles(chosen, "du_dn")):
        if role not in chosen:
            raise lacking(role)

    is_real = roles == ("u",) and not field.is_complex
    times = _time(found, coordinates, field) if is_real else None
    if not (band := times or _frequencies(found, options, remarks)):
        raise lacking("k")
    coordinates[band.role] = band
    parts = [chosen[role] for role in roles]
    if is_real and not times:
        parts = _parts_on_an_axis(field, coordinates, remarks)
    if not (ways := placements(coordinates, parts[0], options.axes)):
        raise misfit_error(coordinates, parts[0], options.axes)

    fields = {"u": parts, "du_dn": [chosen[role] for role in field_roles(chosen, "du_dn")]}
    fields["valid"] = [found["valid"]] if "valid" in found else []
    fields = {name: [aligned(entry, parts[0]) for entry in each] for name, each in fields.items() if each}
    wanted = not (empty or field.label.empty or options.reference)
    references = _references(entries, field, is_real=is_real) if wanted else []
    speed = [found["speed"]] if "speed" in found and not (options.speed and found["speed"].shape) else []
    _report([*coordinates.values(), *chain(*fields.values()), *references, *speed], variables, store, remarks)
    if strays := strays_of(field.variable, variables):
        remarks.warnings.append(
            f"{sum(each.size for each in strays):,} samples in {listing((each.name for each in strays), 3)} "
            f"are left out, as those {noun}s are not named like the other pieces of {field.name!r}."
        )
    if references and not native:
        remarks.findings["empty scene"] = listing(entry.name for entry in references)
    return Selection(
        fields=fields,
        coordinates=coordinates,
        placements=ways,
        speed=background_speed(speed[0], remarks) if speed else None,
        stored_reference=aligned(references[0], field) if references and native else None,
        has_reference=bool(references) and not native,
    )


def _with_channel(entries: list[Entry], store: Store, options: ReadOptions) -> dict[str, str]:
    """The user's names, and if they pick no channel, the polarisation's or the format's."""
    names = dict(options.names or {})
    components = {name for entry in entries for name in channels_in(entry.name) if name[0] == "e"}
    wanted = f"e{options.polarisation}"
    channel = wanted if wanted in components and len(components) > 1 else store.channel
    return names if not channel or names.keys() & {*FIELD_ROLES} else names | {"u": channel}


def _given(options: ReadOptions) -> set[str]:
    """The roles that an option supplies, so that the file's own need not be sound."""
    roles = {role for role in POINT_ROLES if role[:-2] in ("source", "direction")}
    given = roles if options.source is not None or options.direction is not None else set()
    return given | {
        role for role, value in (("z", options.plane), ("speed", options.speed)) if value is not None
    }


def _require_room(field: Entry) -> None:
    """Refuse a scan by its header, before anything is loaded."""
    limits.require_at_most(field.variable.size, limits.MAX_SAMPLES, f"values in {field.name!r:.40}")
    copies = 6 * (8 if field.role == "u" and not field.is_complex else 16)
    limits.require_memory(
        copies * field.variable.size, f"a scan of {' × '.join(map(str, field.shape))} samples"
    )


@dataclass(frozen=True)
class _Lacking:
    """Makes the error for a role that nothing has, naming any array that would have had it."""

    store: Store
    variables: list[Variable]
    noun: str

    def __call__(self, role: str) -> InputError:
        texts = [each for each in self.variables if each.kind not in "biufc"]
        unusable = self.store.refused | {each.name: "does not hold numbers" for each in texts}
        for name, why in unusable.items():
            if name.rpartition("/")[2] == role:
                return InputError(f"the array {name!r} {why}: save it in this file as plain numbers")
        for entry in map(entry_of, self.variables if role == "x" else ()):
            if entry.role == "receivers" and len(entry.shape) > 1:
                return InputError(
                    f"{entry.name!r} has shape {entry.variable.shape}, which is no list of points: save "
                    "each receiver's 2 or 3 coordinates. In k-Wave, grid2cart gives them for a binary mask"
                )
        names = listing(each.name for each in self.variables)
        refused = "".join(f"; {name!r:.40} {why}" for name, why in list(self.store.refused.items())[:2])
        return InputError(
            f"it has no {self.noun} for {_WANTED.get(role, role)}; it has {names}{refused}: "
            f"add it, or say which it is with --name {'frequency' if role == 'k' else role}=NAME"
        )


def _frequencies(found: Mapping[str, Entry], options: ReadOptions, remarks: Remarks) -> Entry | None:
    k, frequency = found.get("k"), found.get("frequency")
    if (
        k and frequency and bool(k.shape) != bool(frequency.shape)
    ):  # A single value is a loop's, or a setting.
        k, frequency = (k, None) if k.shape else (None, frequency)
    if k and frequency:
        ratio = (k.real / frequency.real).ravel() if k.shape == frequency.shape else np.array([0, 1])
        ratio = ratio[np.isfinite(ratio)]
        if not np.allclose(ratio, ratio[:1], rtol=1e-3, atol=0):
            raise InputError(
                f"{k.name!r} and {frequency.name!r} are not in proportion: "
                "choose one with --name k=NAME or --name frequency=NAME"
            )
    if k and not frequency and options.speed:
        remarks.findings["speed"] = "it sets only the units of the results, as the file holds wavenumbers"
    return frequency if frequency and (k is None or options.speed) else k


def _time(found: Mapping[str, Entry], points: Mapping[str, Entry], field: Entry) -> Entry | None:
    """The times, as stored or from their step."""
    if "time" in found and found["time"].shape:
        return found["time"]
    given = next((found[role] for role in ("dt", "rate") if role in found and not found[role].shape), None)
    if given is None:
        return None
    step, unit = float(given.real), given.label.unit
    if given.role == "rate":
        step, unit = 1 / (step * FREQUENCY_UNITS.get(unit, 1) or np.nan), "s"
    trials = [
        Entry(Label(given.name, "time", unit), Variable(given.name, (n,), "f", partial(_times, step, n)))
        for n in reversed(field.shape)
    ]
    return next((times for times in trials if placements({**points, "time": times}, field)), None)


def _times(step: float, count: int) -> NDArray:
    return step * np.arange(count)


def _parts_on_an_axis(field: Entry, coordinates: Mapping[str, Entry], remarks: Remarks) -> list[Entry]:
    """The real and imaginary parts along a spare axis of length 2. The field itself if it has none."""
    for axis in reversed([axis for axis, length in enumerate(field.shape) if length == 2]):
        parts = [field.part(axis, index, role) for index, role in enumerate(("re", "im"))]
        if not placements(coordinates, parts[0]):
            continue
        first, second = (np.nan_to_num(part.real) for part in parts)
        sizes = np.linalg.norm(first), np.linalg.norm(second)
        # The parts of a wave change sign and are of one size. A magnitude and a phase are not.
        if first.size > 8 and (first.min() >= 0 or first.max() <= 0 or max(sizes) > 3 * min(sizes)):
            stored = [place for place, length in enumerate(field.variable.shape) if length > 1][axis]
            one, two = (f"{field.name}[{':,' * stored}{index}]" for index in (0, 1))
            raise InputError(
                f"the two parts of {field.name!r} may be magnitude and phase: give --name 'magnitude={one}' "
                f"--name 'phase={two}', or the same with re and im"
            )
        remarks.findings["parts"] = f"real and imaginary, along axis {axis + 1} of {field.name!r}"
        return parts
    return [field]


def _references(entries: list[Entry], field: Entry, *, is_real: bool) -> list[Entry]:
    """The arrays that are labelled as the empty scene, if they can be a whole scan."""
    found = [
        entry
        for entry in entries
        if entry.label.empty
        and len(entry.shape) == len(field.shape)
        and (entry.role in FIELD_ROLES[1:] or entry.is_complex or (entry.role == "u" and is_real))
    ]
    roles = {entry.role or "u" for entry in found}
    return found if roles >= set(field_roles(roles, "u")) else []


def _report(used: list[Entry], variables: list[Variable], store: Store, remarks: Remarks) -> None:
    names = {entry.name: None for entry in used}
    noun = "columns" if store.tabular else "arrays"
    remarks.findings |= {"format": store.kind, noun: listing(names), **store.findings}
    settings = ("length_unit", "polarisation", "instrument_error")
    unused = [
        v.name for v in variables if v.name not in (*names, *settings) and "attribute" not in v.attributes
    ]
    if unused := [*unused, *store.refused]:
        remarks.findings["not used"] = listing(unused)
    if packed := {entry.name: None for entry in used if entry.variable.attributes.keys() & PACKING}:
        remarks.findings["unpacked"] = f"{listing(packed)}, by scale_factor and add_offset"
