"""Reading a scan from any supported file, and writing the native one."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from femconvex.errors import InputError
from femconvex.io.atomic import atomic_write
from femconvex.io.meaning import surroundings
from femconvex.io.meaning.geometry import SAME_PLACE
from femconvex.io.meaning.radar import is_radar_line, read_radar_line
from femconvex.io.meaning.recording import Recording, interpret
from femconvex.io.meaning.sinogram import is_sinogram, read_sinogram
from femconvex.io.options import ReadOptions
from femconvex.io.problems import about, listing
from femconvex.io.readers import open_scan
from femconvex.io.readers.store import Store
from femconvex.scan.calibration.dropouts import without_dropouts
from femconvex.scan.calibration.pipeline import calibrate
from femconvex.scan.calibration.radar import Radargram
from femconvex.scan.calibration.survey import direct_misfit
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces

logger = logging.getLogger(__name__)

_SUFFIXES = (".npz", ".h5", ".hdf5", ".mat")


class Reading(NamedTuple):
    """A scan, what was understood about it by topic, and for a radar line its recorded samples."""

    scan: Measurement | Traces
    findings: dict[str, str]
    radargram: Radargram | None = None


def read_measurement(
    path: str | os.PathLike[str],
    *,
    source: Sequence[float] | None = None,
    direction: Sequence[float] | None = None,
    plane: float | None = None,
    speed: float | None = None,
    reference: str | os.PathLike[str] | None = None,
    field: Literal["total", "scattered"] | None = None,
    time_convention: Literal["physics", "engineering"] | None = None,
    length_unit: str | None = None,
    frequency_unit: str | None = None,
    magnitude_unit: Literal["linear", "dB"] | None = None,
    phase_unit: Literal["deg", "rad"] | None = None,
    names: Mapping[str, str] | None = None,
    columns: Sequence[str] | None = None,
    axes: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    skip_missing: bool = False,
    format: Literal["fresnel", "table"] | None = None,
    polarisation: Literal["x", "y", "z", "TM", "TE", "none"] | None = None,
    band: Sequence[float] | None = None,
    time_unit: str | None = None,
    medium: Sequence[float | Literal["auto"]] | None = None,
    layers: Sequence[Sequence[float | Literal["auto"]]] | None = None,
    step: float | None = None,
    offset: float | None = None,
) -> Measurement | Traces:
    """The calibrated scan in a file, or in a folder of Touchstone or gprMax files. Not collective.

    It is a ``Measurement`` if one source lights a plane grid of receivers, and otherwise ``Traces``,
    as for a sinogram, a radar line, or any scan with layers or a medium that absorbs.
    Each option is the command-line flag of the same name. Warnings go to the ``femconvex`` logger.

    Args:
        path: The file. Its content decides how it is read.
        source: Position of the point source, in the file's unit of length.
        direction: Where a plane wave travels, in place of ``source``.
        plane: z of the detectors.
        speed: Wave speed in the background in m/s. Light's by default, for a file of frequencies.
        reference: The same scan with no target. It removes each frequency's gain and the fixed clutter.
        field: Whether the samples include the incident wave. They do by default.
        time_convention: exp(-iωt) or exp(+jωt). Detected by default.
        length_unit, frequency_unit, magnitude_unit, phase_unit, time_unit: Units that the file lacks.
        names: The array or column for a role, such as ``{"u": "S21"}``.
        columns: The header of a table that has none.
        axes: Order of the field's axes, such as "kyx".
        decimal: A table's decimal mark.
        skip_missing: Leave out what is NaN in a plane's array, or cut short, instead of refusing the file.
        format: How to read a text file that does not show it.
        polarisation: The axis along which the electric field is sent and recorded, or "none" for a scalar
            field. For an Institut Fresnel file, "TM" or "TE".
        band: The lowest and highest frequency to keep, in the file's unit. For time traces that is hertz,
            or ``frequency_unit``.
        medium: The permittivity, and the conductivity in S/m, around the antennas. "auto" estimates either.
        layers: The top, the permittivity and the conductivity of each flat layer, from the top down, as
            ``--layer`` takes them.
        step, offset: For a radar line, the metres from one trace to the next, and between the antennas.

    Raises:
        InputError: The file is missing, wrong or ambiguous. The message names the cause and the remedy.
        InstallationError: Its format needs a library of the extra ``[formats]``.
    """
    given = locals()
    options = ReadOptions(**{option.name: given[option.name] for option in fields(ReadOptions)})
    return read_with_findings(Path(path), options).scan


def read_with_findings(path: Path, options: ReadOptions) -> Reading:
    # Garbled numbers overflow. They are caught as samples that are not finite.
    with np.errstate(all="ignore"):
        with about(path), open_scan(path, options) as store:
            stored, recordings = surroundings.taken_from(store), None
            scan: Measurement | Traces
            if is_radar_line(store):
                scan, remarks, radargram = read_radar_line(store, options)
            elif options.step or options.offset:
                raise InputError(
                    "--step and --offset are for a radar line, and this file has positions: drop them"
                )
            elif is_sinogram(store, options):
                (scan, remarks), radargram = read_sinogram(store, options), None
                scan = surroundings.in_surroundings(scan, stored, options, by_wavenumber=True)
            else:
                recordings = _recordings(store, options)
        if recordings is None:
            reading = Reading(scan, remarks.findings, radargram)
            for warning in remarks.warnings:
                logger.warning("%s", warning)
        else:
            reading = Reading(*_from_recordings(path, options, stored, *recordings))
    for topic, finding in reading.findings.items():
        logger.info("%s: %s: %s", path, topic, finding)
    return reading


def _from_recordings(
    path: Path,
    options: ReadOptions,
    stored: surroundings.Stored,
    recording: Recording,
    empty: Recording | None = None,
) -> tuple[Measurement | Traces, dict[str, str]]:
    """The calibrated scan and its findings. ``empty`` is the reference, if the same file holds one."""
    if empty is None and options.reference is not None:
        other = Path(options.reference)
        with about(f"{other} (the reference)"), open_scan(other, options) as store:
            surroundings.taken_from(store)
            empty = interpret(store, options, like=recording)
    for warning in dict.fromkeys(recording.remarks.warnings + (empty.remarks.warnings if empty else [])):
        logger.warning("%s", warning)
    total = options.field == "total" if options.field else not recording.scattered

    def placed(each: Recording) -> Recording:
        scan = replace(each.scan, speed=recording.speed)
        return replace(
            each, scan=surroundings.in_surroundings(scan, stored, options, recording.by_wavenumber)
        )

    with about(path):
        recording, empty = placed(recording), empty and placed(empty)
        scan = without_dropouts(recording.scan, str(path), total)
    with about(f"{options.reference or path} (the reference)"):
        reference = empty and _on_scale_of(recording, empty, f"{options.reference or path}", total)
    with about(path):
        scan, steps = _calibrated(scan, reference, recording, options, total)
    if recording.electric and options.polarisation is None and _is_scalar_in_3d(scan):
        logger.warning(
            "This looks like a microwave scan, which records one component of the electric field, but it is "
            "read as a scalar field, and c may then be far off. Give --polarisation x or y, the axis of the "
            "antennas, or --polarisation none if the field is scalar."
        )
    return scan, recording.remarks.findings | steps


def _recordings(store: Store, options: ReadOptions) -> list[Recording]:
    """The scan, and its reference if the file holds one."""
    recording = interpret(store, options)
    if not recording.has_reference:
        return [recording]
    with about("the reference in it, which '--name reference=' leaves out"):
        return [recording, interpret(store, options, like=recording)]


def _on_scale_of(recording: Recording, empty: Recording, name: str, total: bool) -> Measurement | Traces:
    """The reference, in the scan's unit of the field."""
    scan, reference = recording.scan, without_dropouts(empty.scan, name, total)
    if isinstance(scan, Measurement):
        if not isinstance(reference, Measurement):
            raise InputError("its positions lie on no plane grid, as the scan's do: record both the same way")
        if abs(reference.z - scan.z) * scan.k[-1] > SAME_PLACE:
            raise InputError(
                f"its plane is z = {reference.z:g} and the scan's is {scan.z:g}: record both on one"
            )
    if not (recording.level and empty.level) or recording.level == empty.level:
        return reference
    ratio = empty.level / recording.level
    recording.remarks.findings["reference unit"] = f"{ratio:g} times the scan's, and converted"
    samples: dict[str, Any] = {name: getattr(reference, name, None) for name in ("u", "du_dn")}
    return replace(
        reference, **{name: ratio * values for name, values in samples.items() if values is not None}
    )


def _calibrated(
    scan: Any, reference: Any, recording: Recording, options: ReadOptions, total: bool
) -> tuple[Measurement | Traces, dict[str, str]]:
    given, findings = options.time_convention, dict[str, str]()
    if isinstance(scan, Traces):
        if recording.bins is not None and reference is None and total and scan.layers:
            scan, findings["pulse"] = replace(scan, unknown_pulse=True), "from the direct wave"
        as_stated = recording.by_wavenumber and bool(options.medium)
        scan, reference, found = surroundings.with_first_guesses(scan, reference, options, as_stated, total)
        scan, findings = surroundings.without_pulse(scan) if findings else scan, findings | found
    if recording.bins is not None:
        if given == "engineering":
            logger.warning(
                "--time-convention has no effect: time traces are transformed with the right sign."
            )
        given = None
        if reference is None:
            _require_flat_pulse(scan, total)
    scan, steps = calibrate(
        scan, reference, total=total, convention=given, stated=recording.convention, centre=recording.centre
    )
    if isinstance(scan, Traces) and scan.layers:
        scan = surroundings.focused(scan, options, reference is not None)
        findings["layers"] = surroundings.described(scan.layers, scan.length_unit)
    return scan, steps | findings


def _require_flat_pulse(scan: Measurement | Traces, total: bool) -> None:
    remedy = "give --reference, the same run with no target"
    if not total:
        logger.warning(
            "A scattered field in time must have the source's pulse divided out. If it does not, %s.", remedy
        )
    elif direct_misfit(scan, constant_gain=True) > direct_misfit(scan, constant_gain=False) + 0.02:
        raise InputError(
            f"its time traces carry the source's pulse, which must be divided out: {remedy}. "
            "Over the ground, give --layer"
        )


def _is_scalar_in_3d(scan: Measurement | Traces) -> bool:
    if isinstance(scan, Measurement):
        return scan.polarisation is None
    return scan.receivers.shape[1] == 3 and scan.source_polarisations is None


def write_measurement(path: str | os.PathLike[str], measurement: Measurement | Traces) -> None:
    """Write the native file, atomically: .npz, .h5 or .mat, by the suffix. Not collective."""
    check_native_suffix(Path(path))
    arrays = {name: value for name, value in vars(measurement).items() if value is not None}
    if isinstance(measurement, Traces):
        arrays = {name: value for name, value in arrays.items() if name not in surroundings.NATIVE_ARRAYS}
        arrays |= surroundings.native_arrays(measurement)
    if not measurement.length_unit:
        del arrays["length_unit"]
    if measurement.speed:
        arrays["wave_speed"] = arrays.pop("speed")
    # A file that needs nothing new stays readable by older versions.
    version = 2 if arrays.keys() & {"receivers", "polarisation", "reference"} else 1
    arrays = {"format": 3 if arrays.keys() & {*surroundings.NATIVE_ARRAYS} else version, **arrays}
    with atomic_write(path) as draft, draft.open("w+b") as stream:
        suffix = Path(path).suffix.lower()
        if suffix == ".npz":
            np.savez(stream, **arrays)
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(stream, arrays)
        else:
            import h5py

            with h5py.File(stream, "w") as file:
                file.update(arrays)


def check_native_suffix(path: Path) -> None:
    """Refuse a name that :func:`write_measurement` cannot write."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(
            f"{path}: a scan cannot be written under this name: end it with one of {listing(_SUFFIXES)}"
        )
