"""From a file's named arrays to the scan as it was recorded."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.material import SPEED_OF_LIGHT, is_sound
from femconvex.errors import InputError
from femconvex.io.labels import channels_in, level_of
from femconvex.io.meaning import quantities
from femconvex.io.meaning.entries import attached_unit
from femconvex.io.meaning.geometry import SAME_PLACE, Setting, build_scan, of_lights, with_options
from femconvex.io.meaning.gridding import Rows, as_rows, as_sweeps, only_counted, placed_rows
from femconvex.io.meaning.placement import Placement
from femconvex.io.meaning.quantities import Remarks, Units
from femconvex.io.meaning.selection import Selection, select
from femconvex.io.meaning.serpentine import Serpentine, find_serpentine
from femconvex.io.meaning.spectra import Bins, spectra, within
from femconvex.io.meaning.titles import stated_units
from femconvex.io.options import FREQUENCY_UNITS, LENGTH_UNITS, ReadOptions
from femconvex.io.problems import require_known_format
from femconvex.io.readers.store import GAP_MARKS, Store
from femconvex.scan.calibration.survey import direct_misfit
from femconvex.scan.checks import checked
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces

NEWEST_FORMAT = 3
_PLAINLY_BETTER = 1 / 3
"""A scattered field that mimics another order of the axes leaves at least half the misfit, never a third."""
_MICROWAVES = 1e9
_LIGHTS = {"source", "sources", "direction", "directions"}
_NATIVE_ARRAYS = {*Measurement.__dataclass_fields__, *Traces.__dataclass_fields__}


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording:
    """A scan before its calibration, and what its file says of it.

    Attributes:
        points: The antennas' coordinates by role, as the file and the options give them.
        bins: The frequencies that were taken from time traces. None for other files.
        level: The SI value of a sample of 1, or 0 if the file does not state it.
        convention: The time convention of its format.
        electric: Its format, names or band suggest an electric field.
        speed: Of the wave in the background, in m/s, if that is known.
        by_wavenumber: Its file gives k, and not frequencies or times.
    """

    scan: Measurement | Traces
    remarks: Remarks
    order: str
    serpentine: Serpentine | None
    points: dict[str, NDArray]
    bins: Bins | None
    level: float
    scattered: bool
    has_reference: bool
    convention: str | None
    electric: bool
    centre: NDArray | None
    speed: float | None
    by_wavenumber: bool


def interpret(store: Store, options: ReadOptions, like: Recording | None = None) -> Recording:
    """The scan in a store. With ``like`` it is that scan's reference, and gets its unit and its geometry."""
    remarks = Remarks(warnings=list(store.warnings))
    native = _is_native(store)
    chosen = select(store, options, remarks, empty=like is not None, native=native)
    texts = _texts(store)
    title = stated_units([*store.notes, *(f"{name}: {text}" for name, text in texts.items())])
    reading = _Reading(store, options, chosen, Units(options, title, remarks), texts, native, like)
    fields = reading.fields()
    name, ways = chosen.fields["u"][0].name, chosen.placements
    # Only a whole native scan with nothing beside it is known to be in the native order. MATLAB's is another.
    names = {each.name for each in store.variables if each.size > 1}
    as_native = names <= _NATIVE_ARRAYS and bool(names & _LIGHTS) and ("x" in names or len(ways[0].order) < 3)
    as_native &= not (store.kind.startswith(("MATLAB", "Octave")) and "x" in names)
    if like is not None:
        ways = [way for way in ways if way.order == like.order] or ways
    serpentine = None
    if not native and all(len(entry.shape) < 2 for entry in chosen.coordinates.values()):
        # A reference may be too symmetric to show it.
        alike = like.serpentine if like and like.order == ways[0].order else None
        serpentine = alike or find_serpentine(fields["u"], ways[0].order)
    if serpentine:
        fields = {role: serpentine.straightened(values) for role, values in fields.items()}
        remarks.findings["serpentine"] = f"every second line along axis {serpentine.along + 1} was turned"
        remarks.warnings.append(
            f"{name!r} is far smoother with every second line turned, so it is read as a serpentine. "
            "To be sure, save the position of each sample."
        )
    if len(ways) == 1 or (native and ways[0].usual):
        return reading.recording(ways[0], fields, serpentine)
    return _best_lit(
        [reading.recording(way, fields, serpentine) for way in ways], ways[0].usual, name, as_native
    )


def _best_lit(readings: list[Recording], first_is_usual: bool, name: str, as_native: bool) -> Recording:
    """Of the orders of the axes that fit the shapes, the one in which the source's wave fits the samples."""
    misfits = np.array([direct_misfit(each.scan, constant_gain=False) for each in readings])
    best, runner_up = np.argsort(misfits)[:2]
    orders = " or ".join(each.order for each in readings)
    if misfits[best] < _PLAINLY_BETTER * misfits[runner_up] - 1e-4:
        if best and first_is_usual:
            readings[best].remarks.warnings.append(
                f"The axes of {name!r} are read as {', '.join(readings[best].order)}, as only that order "
                "fits the stated source. --axes sets it."
            )
        readings[best].remarks.findings["axis order"] += (
            f" (of {orders}, the one that fits the source's wave)"
        )
        return readings[best]
    if not first_is_usual:
        raise InputError(
            f"the shape of {name!r} fits several orders of its axes: choose with --axes {orders}"
        )
    usual, others = readings[0], " or ".join(each.order for each in readings[1:])
    usual.remarks.findings["axis order"] += f" (assumed; --axes {others} fits too)"
    if not as_native:
        usual.remarks.warnings.append(
            f"Nothing in the file shows the order of the axes of {name!r}. They are read in the usual one, "
            f"{', '.join(usual.order)}. If that is wrong, as after MATLAB's meshgrid, the image is mirrored: "
            f"give --axes {others}."
        )
    return usual


def _is_native(store: Store) -> bool:
    version = next((each for each in store.variables if each.name == "format"), None)
    if version is None or version.size != 1 or version.kind not in "iuf":
        return False
    require_known_format(version.values.item(), NEWEST_FORMAT)
    return True


def _texts(store: Store) -> dict[str, str]:
    """The short texts among the arrays and attributes, by their names."""
    found: dict[str, str] = {}
    for variable in store.variables:
        if variable.kind == "U" and variable.size == 1 and len(found) < 200:
            found[variable.name] = "".join(filter(str.isprintable, str(variable.values.item())[:400]))
        elif variable.name.rpartition("/")[2] == "length_unit":
            raise InputError("length_unit must be text, such as 'mm'")
    return found


@dataclass(frozen=True)
class _Reading:
    """The steps from chosen arrays to a recording."""

    store: Store
    options: ReadOptions
    chosen: Selection
    units: Units
    texts: dict[str, str]
    native: bool
    like: Recording | None

    def text(self, name: str) -> str:
        found = {text[:40] for path, text in self.texts.items() if path.rpartition("/")[2] == name}
        return found.pop() if len(found) == 1 else ""

    def fields(self) -> dict[str, NDArray]:
        """Real for time traces and otherwise complex, with NaN where the mask is false."""
        parts = dict(self.chosen.fields)
        mask = parts.pop("valid", None)
        if self.chosen.band.role == "time":
            fields = {"u": parts["u"][0].real}
        else:
            fields = {name: quantities.complex_field(each, self.units) for name, each in parts.items()}
        if mask:
            fields = {name: np.where(mask[0].values == 0, np.nan, values) for name, values in fields.items()}
        if self.chosen.stored_reference:
            fields["reference"] = self.chosen.stored_reference.values.astype(complex)
        return fields

    def recording(
        self, way: Placement, fields: dict[str, NDArray], serpentine: Serpentine | None
    ) -> Recording:
        store, options, chosen, like = self.store, self.options, self.chosen, self.like
        positions = [chosen.coordinates[axis] for axis in "xyz" if axis in chosen.coordinates]
        own_unit = quantities.length_unit(positions, self.text("length_unit"), self.units)
        unit = like.scan.length_unit if like else own_unit
        scale = (
            LENGTH_UNITS[own_unit] / LENGTH_UNITS[unit] if {own_unit, unit} <= LENGTH_UNITS.keys() else 1.0
        )
        remarks = Remarks(dict(self.units.remarks.findings), list(self.units.remarks.warnings))
        rows = placed_rows(self.rows(way, fields, own_unit, scale), remarks)
        rows, wavenumbers, bins = self.band(rows, own_unit, remarks)
        k = float(np.nanmax(wavenumbers(rows.band))) / scale
        if like is not None:
            rows = _with_geometry_of(like, rows, k)
        rows = with_options(rows, options, unit, k, Remarks() if like else remarks)
        names = {entry.name.rpartition("/")[2] for entry in chosen.coordinates.values()}
        listed = "receivers" in names and bool(names & {"sources", "directions"})
        setting = Setting(
            wavenumbers=lambda band: wavenumbers(band) / scale,
            unit=unit,
            polarisation=self.polarisation(rows, remarks),
            as_traces=isinstance(like.scan, Traces) if like else listed,
        )
        scan = build_scan(rows, setting, k, remarks)
        if isinstance(scan, Measurement):
            self.require_no_gaps(fields)
        elif not (self.native or bins) and (absent := np.count_nonzero(np.isnan(scan.u))):
            remarks.warnings.append(
                f"{absent:,} of {scan.u.size:,} samples have no row or no value, and are left out."
                + " If they were recorded, the file is cut short." * store.tabular
            )
        elif self.native and (stated := [a for a in store.variables if a.name == "instrument_error"]):
            scan = replace(
                scan, instrument_error=float(checked("instrument_error", np.squeeze(stated[0].values)))
            )
        if "frequencies" in remarks.findings:
            _check_size(rows, k, remarks.findings["frequencies"])
        if len(way.order) > 1:
            remarks.findings["axis order"] = ", ".join(way.order)
        parts = chosen.fields["u"]
        own_convention = self.native or chosen.band.role == "time" or (listed and chosen.band.role == "k")
        return Recording(
            scan=scan,
            remarks=remarks,
            order=way.order,
            points=rows.points,
            bins=bins,
            level=parts[0].label.level or level_of(self.units.title.get("level", ""))[0],
            serpentine=serpentine,
            scattered=any(part.label.scattered for part in parts),
            has_reference=chosen.has_reference,
            convention="physics" if own_convention else store.convention,
            electric=self.is_electric(k, unit),
            centre=None if store.centre is None else np.array(store.centre),
            speed=self.speed(),
            by_wavenumber=chosen.band.role == "k",
        )

    def rows(self, way: Placement, fields: dict[str, NDArray], unit: str, scale: float) -> Rows:
        points = {}
        for role, entry in self.chosen.coordinates.items():
            is_length = len(role) == 1 and role != "k" or role[:-2] == "source"
            values = quantities.lengths(entry, unit) * scale if is_length else entry.real
            if not np.isfinite(values).all():
                if not self.store.tabular:
                    raise InputError(f"{entry.name!r} holds a NaN or an infinity: correct it")
                if role not in ("x", "y", self.chosen.band.role) and np.nanmin(values) == np.nanmax(values):
                    values = np.full(values.shape, np.nanmin(values))  # It is given in one row for all.
            points[role] = way.spread(role, values)
        band = points.pop(self.chosen.band.role)
        rows = as_rows(points, band, fields)
        return replace(rows, open_ended=self.store.open_ended, lenient=self.options.skip_missing)

    def band(
        self, rows: Rows, unit: str, remarks: Remarks
    ) -> tuple[Rows, Callable[[NDArray], NDArray], Bins | None]:
        """The rows in the band, what makes wavenumbers of it, and its bins if it is from times."""
        entry, options, like, bins = self.chosen.band, self.options, self.like, None
        units = replace(self.units, remarks=remarks)
        own = "" if entry.role == "k" else "Hz"
        if entry.role == "frequency":
            own = quantities.frequency_unit(entry, unit, units)
        if entry.role == "time":
            tick, rows = quantities.seconds(entry, units), as_sweeps(rows, remarks)
            band = options.band and [
                end * FREQUENCY_UNITS[options.frequency_unit or "Hz"] for end in options.band
            ]
            bins, u = spectra(rows.fields["u"], tick * rows.band, remarks, band, like.bins if like else None)
            rows = replace(rows, band=bins.hertz, fields={"u": u})
        elif options.band and like is None:
            rows = rows.in_band(within(rows.band, options.band, own))
        if not (waves := rows.band > 0).all():
            if not waves.any() or (rows.band.min() < 0 and not options.band):
                remedy = "keep those that are with --band" if waves.any() else "correct it"
                raise InputError(f"{entry.name!r} must be positive, but has {rows.band.min():g}: {remedy}")
            rows = only_counted(rows, waves, "are at no positive frequency", remarks, of_band=True)
        if entry.role == "k":
            return rows, quantities.from_wavenumbers(entry, unit), None
        speed = options.speed or self.chosen.speed or (like.speed if like else None)
        medium = f"{speed:g} m/s" if speed else "the speed of light (--speed sets another)"
        medium = "the speed of the medium" if options.medium else medium
        remarks.findings["frequencies"] = f"{rows.band.min():g} to {rows.band.max():g} {own}, at {medium}"
        return rows, quantities.from_frequencies(entry.name, own, unit, speed), bins

    def polarisation(self, rows: Rows, remarks: Remarks) -> str | None:
        """The file's axis along which the electric field was sent and recorded."""
        given, stored = self.options.polarisation, self.text("polarisation") if self.native else ""
        if given in ("tm", "te"):
            if "z" in rows.points or (given == "te") != ("source_polarisation_x" in rows.points):
                raise InputError(
                    "TM and TE are for Institut Fresnel files: give --polarisation x, y or z, "
                    "or save source_polarisations and receiver_polarisations"
                )
            return None
        if stored not in ("", "x", "y"):
            raise InputError(f"its polarisation is {stored!r}: that must be 'x' or 'y'")
        if stored and given and given != stored:
            remarks.warnings.append("--polarisation replaces what the file says.")
        name = self.chosen.fields["u"][0].name
        if given in ("x", "y", "z") and channels_in(name) & ({"ex", "ey", "ez"} - {f"e{given}"}):
            remarks.warnings.append(
                f"{name!r} is read as E{given}, as --polarisation says, against its name."
            )
        return None if given == "none" else given or stored or None

    def require_no_gaps(self, fields: dict[str, NDArray]) -> None:
        """In a plane's array a NaN is a fault, unless a mask, a fill value or the user allows it."""
        mask = self.chosen.fields.get("valid")
        for name, values in fields.items():
            part = self.chosen.fields.get(name, self.chosen.fields["u"])[0]
            if self.store.tabular or self.options.skip_missing or part.variable.attributes.keys() & GAP_MARKS:
                continue
            if (broken := ~np.isfinite(values) & (not mask or mask[0].values != 0)).any():
                first = tuple(int(i) for i in np.unravel_index(broken.argmax(), broken.shape))
                raise InputError(
                    f"{part.name!r} is NaN or infinite at {np.count_nonzero(broken)} of its samples, "
                    f"first at index {first}: correct them, or leave them out with --skip-missing"
                )

    def speed(self) -> float | None:
        """Frequencies were turned into wavenumbers at light's speed, unless another is stated."""
        stated = self.options.speed or self.chosen.speed
        if stated and 0 < stated < np.inf:
            return stated
        return None if self.chosen.band.role == "k" else SPEED_OF_LIGHT

    def is_electric(self, k: float, unit: str) -> bool:
        speed = self.speed() or SPEED_OF_LIGHT
        if is_sound(speed):
            return False
        field = self.chosen.fields["u"][0]
        named = channels_in(field.name) or re.search(
            r"V ?/ ?[cm]?m\b", field.name + attached_unit(field.variable)
        )
        highest = 0 if self.chosen.band.role == "k" else k / LENGTH_UNITS[unit] * speed / (2 * np.pi)
        return self.store.electric or bool(named) or highest > 0.999 * _MICROWAVES


def _with_geometry_of(like: Recording, rows: Rows, k: float) -> Rows:
    """A reference need not repeat the scan's one source and its plane."""
    shared = {role: values for role, values in like.points.items() if not np.ptp(values) * k > SAME_PLACE}
    shared = {role: np.median(values, keepdims=True) for role, values in shared.items()}
    own = rows.points
    if isinstance(like.scan, Measurement):
        own = {role: values for role, values in own.items() if not of_lights(role)}
        shared |= {
            role: np.median(like.points[role], keepdims=True) for role in like.points if of_lights(role)
        }
    return replace(rows, points=shared | own)


def _check_size(rows: Rows, k: float, band: str) -> None:
    """Refuse a scan that is far smaller than a wavelength, which a wrong unit or speed gives."""
    if 0 < (waves := max(np.ptp(rows.points.get(axis, 0)) for axis in "xyz") * k / (2 * np.pi)) < 0.01:
        raise InputError(
            f"the aperture spans {waves:.1g} wavelengths with frequencies of {band}: "
            "check the units, and give --speed for sound"
        )
