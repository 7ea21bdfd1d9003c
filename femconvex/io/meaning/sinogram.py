"""A sinogram: u/u₀ on a detector that turns with a plane wave. It is read as ordinary traces."""

import numpy as np
from numpy.typing import NDArray

from femconvex import limits
from femconvex.backgrounds.material import SPEED_OF_LIGHT
from femconvex.errors import InputError
from femconvex.io.labels import Label, unit_of, words_of
from femconvex.io.meaning import quantities
from femconvex.io.meaning.entries import Entry, attached_unit, entry_of
from femconvex.io.meaning.quantities import Remarks, Units
from femconvex.io.options import ReadOptions
from femconvex.io.problems import listing, suggestion
from femconvex.io.readers.store import Store, Variable
from femconvex.scan.calibration.survey import length_text
from femconvex.scan.checks import checked
from femconvex.scan.detector import Detector, outside_object
from femconvex.scan.traces import Traces

_REQUIRED = {
    "sinogram": "u/u₀, of shape (angles, pixels) or (angles, rows, pixels)",
    "angles": "that of each view, in radians",
    "pitch": "the distance between two pixels",
    "distance": "from the centre of rotation to the line in focus, which may be 0",
    "k": "2π over the wavelength in the medium",
}
_ROLES = (*_REQUIRED, "refractive_index", "speed")
_SYNONYMS = {"sino": "sinogram", "angle": "angles", "pixel_size": "pitch", "medium_index": "refractive_index"}
CHANGES = ("refocused", "resampled")
"""The topics of the findings that say how the samples were changed."""
_OF_OTHER_SCANS = ("source", "direction", "plane", "reference", "band", "axes")
# Angles beyond two turns in radians are taken for degrees.
_MOST_RADIANS = 4 * np.pi + 0.01
# How far the median of u/u₀ at the detector's ends may lie from 1.
_UNDISTURBED = 0.3


def is_sinogram(store: Store, options: ReadOptions) -> bool:
    """Whether it has a sinogram's names, and no receivers of its own that make it another kind of scan."""
    if "sinogram" in (options.names or {}):
        return True
    roles = {entry.role for entry in _entries(store)}
    if store.tabular or not ("sinogram" in roles or roles >= {"angles", "pitch"}):
        return False
    has_source = "source" in roles or "direction" in roles or options.source or options.direction
    return not (roles & {"receivers", "x"} and has_source) and not (options.names or {}).keys() - {*_ROLES}


def read_sinogram(store: Store, options: ReadOptions) -> tuple[Traces, Remarks]:
    """Its traces, which need no calibration, and what was done to get them."""
    for option in _OF_OTHER_SCANS:
        if getattr(options, option) is not None:
            raise InputError(f"it is a sinogram, which takes no --{option}: drop the option")
    if options.polarisation not in (None, "none"):
        raise InputError("it is a sinogram, whose field is scalar: drop --polarisation")
    remarks = Remarks({"format": f"{store.kind}, a sinogram"}, list(store.warnings))
    found = _chosen(store, options, remarks)
    label = next((str(each.values.item()) for each in store.variables if _is_unit(each)), "")
    unit = quantities.length_unit([found["pitch"]], unit_of(label) or label, Units(options, {}, remarks))
    pitch, distance = (
        _number(found[role], quantities.lengths(found[role], unit)) for role in ("pitch", "distance")
    )
    k = _number(found["k"], quantities.from_wavenumbers(found["k"], unit)(found["k"].real))
    angles = _radians(found["angles"], remarks)
    sinogram, angles = _ratios(found["sinogram"], angles, options, remarks)

    recorded = Detector(sinogram.shape[1:], (pitch,) * (sinogram.ndim - 1), distance)
    if not 1 < k * recorded.half_width < 1e5:
        raise InputError(
            f"its detector is {k * recorded.half_width / np.pi:.2g} wavelengths wide: "
            "give pitch and k in the same unit of length"
        )
    sinogram, detector = outside_object(sinogram, recorded, k)
    directions, receivers = detector.antennas(angles)
    scan = Traces(
        directions=directions,
        receivers=receivers,
        k=np.array([k]),
        u=sinogram.reshape(-1, 1) * np.exp(1j * k * detector.distance),
        length_unit=unit,
        speed=_speed(found, options),
    )
    remarks.findings |= _changes(recorded, detector, scan)
    return scan, remarks


def _is_unit(variable: Variable) -> bool:
    return variable.name.rpartition("/")[2] == "length_unit" and variable.kind == "U" and variable.size == 1


def _entry(variable: Variable, role: str = "") -> Entry:
    """With a sinogram's role if its name has one. The unit ends the name, or is an attribute."""
    words, general = words_of(variable.name.rpartition("/")[2]), entry_of(variable)
    suffix = unit_of(words[-1]) if len(words) > 1 else ""
    name = "_".join(words[:-1] if suffix else words)
    role = role or _SYNONYMS.get(name, name)
    if role not in _ROLES or role == general.role:
        return general
    attached = attached_unit(variable)
    return Entry(Label(variable.name, role, unit_of(attached) or attached or suffix), variable)


def _entries(store: Store) -> list[Entry]:
    return [_entry(variable) for variable in store.variables if variable.kind in "biufc"]


def _chosen(store: Store, options: ReadOptions, remarks: Remarks) -> dict[str, Entry]:
    """The array for each role that has one."""
    variables, names = {each.name: each for each in store.variables}, options.names or {}
    entries, found = _entries(store), {}
    if unknown := names.keys() - {*_ROLES}:
        raise InputError(f"a sinogram has no role {min(unknown)!r:.40}: {suggestion(min(unknown), _ROLES)}")
    for role in _ROLES:
        if name := names.get(role):
            if name not in variables:
                raise InputError(f"it has no array {name!r:.40}: {suggestion(name, variables)}")
            found[role] = _entry(variables[name], role)
        elif role not in names and (fitting := [each for each in entries if each.role == role]):
            if len(fitting) > 1:
                choices = listing(each.name for each in fitting)
                raise InputError(f"{choices} could each be the {role}: choose with --name {role}=NAME")
            found[role] = fitting[0]
    if lacking := [role for role in _REQUIRED if role not in found]:
        wanted = " and ".join(f"{role!r} ({_REQUIRED[role]})" for role in lacking)
        raise InputError(
            f"it looks like a sinogram, but lacks {wanted}: save that, or point to it with "
            f"--name {lacking[0]}=NAME. It holds {listing([*variables, *store.refused])}"
        )
    used = [entry.name for entry in found.values()]
    remarks.findings["arrays"] = listing(used)
    if unused := [name for name, each in variables.items() if name not in used and not _is_unit(each)]:
        remarks.findings["not used"] = listing(unused)
    return found


def _number(entry: Entry, value: NDArray) -> float:
    if entry.shape:
        raise InputError(f"{entry.name!r} has shape {entry.shape}, but in a sinogram it is one number")
    return float(checked(repr(entry.name), value.item(), positive=entry.role != "distance"))


def _speed(found: dict[str, Entry], options: ReadOptions) -> float | None:
    if options.speed:
        return options.speed
    if index := found.get("refractive_index"):
        return SPEED_OF_LIGHT / _number(index, index.real)
    return _number(found["speed"], found["speed"].real) if "speed" in found else None


def _radians(entry: Entry, remarks: Remarks) -> NDArray:
    angles, unit = checked(repr(entry.name), np.atleast_1d(entry.real), (-1,)), entry.label.unit
    if unit not in ("", "deg", "rad"):
        raise InputError(f"the unit of {entry.name!r} is {unit!r:.40}: give the angles in radians or degrees")
    if not unit and abs(angles).max() > _MOST_RADIANS:
        unit = "deg"
        remarks.warnings.append(
            f"{entry.name!r} runs from {angles.min():.4g} to {angles.max():.4g}, so it is read as degrees, "
            "and not as radians. To state the unit, name it angles_deg or angles_rad."
        )
    angles = np.radians(angles) if unit == "deg" else angles
    low, high = np.degrees([angles.min(), angles.max()])
    remarks.findings["views"] = f"{len(angles):,}, from {low:z.1f}° to {high:z.1f}°"
    return angles


def _ratios(entry: Entry, angles: NDArray, options: ReadOptions, remarks: Remarks) -> tuple[NDArray, NDArray]:
    """u/u₀ with the time dependence exp(-iωt), and the angles of its views."""
    name, shape = entry.name, entry.shape if len(angles) > 1 else (1, *entry.shape)
    if len(shape) not in (2, 3) or shape[0] != len(angles):
        remedy = (
            "move the axis of the angles to the front" if len(angles) in shape[1:] else "correct one of them"
        )
        raise InputError(
            f"{name!r} has shape {entry.variable.shape} and there are {len(angles)} angles, but a sinogram's "
            f"shape is (angles, pixels) or (angles, rows, pixels): {remedy}"
        )
    if not entry.is_complex:
        raise InputError(f"{name!r} is real: save the complex u/u₀, which is amplitude × exp(i phase)")
    limits.require_memory(250 * entry.variable.size, f"a sinogram of {' × '.join(map(str, shape))} samples")
    ratios = entry.values.reshape(shape).astype(complex) + (options.field == "scattered")
    if options.time_convention == "engineering":
        ratios = ratios.conj()
    remarks.findings["time convention"] = (
        "engineering, exp(+jωt), so the data were conjugated"
        if options.time_convention == "engineering"
        else "physics, exp(-iωt): a delay is a positive phase (--time-convention sets it)"
    )
    whole = np.isfinite(ratios).reshape(len(angles), -1).all(axis=1)
    if not whole.all():
        broken = f"{name!r} is NaN or infinite in {np.count_nonzero(~whole)} of its {len(whole)} views"
        if not (options.skip_missing and whole.any()):
            remedy = ", or leave those views out with --skip-missing" * bool(whole.any())
            raise InputError(f"{broken}, first at index {whole.argmin()}: correct those pixels{remedy}")
        remarks.warnings.append(f"{broken}, which are left out.")
        ratios, angles = ratios[whole], angles[whole]
    ends = complex(np.median(ratios[..., [0, -1]].real), np.median(ratios[..., [0, -1]].imag))
    if abs(ends - 1) > _UNDISTURBED:
        remarks.warnings.append(
            f"At the ends of the detector {name!r} is about {ends:z.2g}, and not 1. Divide it by the field "
            "with no object, which must lie within the view. If it is u/u₀ − 1, give --field scattered."
        )
    return ratios, angles


def _changes(recorded: Detector, used: Detector, scan: Traces) -> dict[str, str]:
    def pixels(detector: Detector) -> str:
        return f"{' × '.join(map(str, detector.shape))} pixels of {length_text(detector.pitches[-1], scan)}"

    changes = {"detector": f"{pixels(recorded)}, in focus at {length_text(recorded.distance, scan)}"}
    if used.distance != recorded.distance:
        changes["refocused"] = f"to {length_text(used.distance, scan)}, to lie outside the object"
    if used.pitches != recorded.pitches:
        changes["resampled"] = (
            f"to {pixels(used)}, about half a wavelength; only evanescent waves are dropped"
        )
    return changes
