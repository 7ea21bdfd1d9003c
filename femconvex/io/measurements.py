"""Reading a scan from any supported file, and writing the native one."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.io.arrays import MEASUREMENT_FORMAT, read_arrays
from femconvex.io.atomic import atomic_write
from femconvex.io.containers import SUFFIXES, load_container, save_container
from femconvex.io.options import LENGTH_UNITS, ReadOptions
from femconvex.io.problems import about, listing
from femconvex.io.quantities import Contents, length_unit, lengths, real_values, wavenumbers
from femconvex.scan.calibration.dropouts import mark_dropouts
from femconvex.scan.calibration.pipeline import calibrate
from femconvex.scan.measurement import Measurement

logger = logging.getLogger(__name__)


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
) -> Measurement:
    """The calibrated scan in a NumPy, HDF5 or MATLAB file, or in a text table. Not collective.

    Each option is the command-line flag of the same name. Warnings go to the ``femconvex`` logger.

    Args:
        path: The file. Its content decides how it is read.
        source: Position of the point source, in the file's unit of length.
        direction: Where a plane wave travels, in place of ``source``.
        plane: z of the detectors.
        speed: Wave speed in the background in m/s, for a file of frequencies. Light's by default.
        reference: The same scan with no target. It removes each frequency's gain and the fixed clutter.
        field: Whether the samples include the incident wave. They do by default.
        time_convention: exp(-iωt) or exp(+jωt). Detected by default.
        length_unit, frequency_unit, magnitude_unit, phase_unit: Units that the file does not state.
        names: The array or column for a role, such as ``{"u": "S21"}``.
        columns: The header of a table that has none.
        axes: Order of the field's axes, such as "kyx".
        decimal: A table's decimal mark.
        skip_missing: Leave out the samples of an array that are NaN, instead of refusing the file.

    Raises:
        InputError: The file is missing, wrong or ambiguous. The message names the cause and the remedy.
    """
    given = locals()
    options = ReadOptions(**{option.name: given[option.name] for option in fields(ReadOptions)})
    return read_with_findings(Path(path), options)[0]


def read_with_findings(path: Path, options: ReadOptions) -> tuple[Measurement, dict[str, str]]:
    """The scan, and what was understood about it, by topic."""
    # Garbled numbers overflow. They are caught as samples that are not finite.
    with np.errstate(all="ignore"):
        with about(path):
            contents = _contents(path, options)
            total = options.field == "total" if options.field else not contents.scattered
            scan = mark_dropouts(_recorded(contents, options), str(path), total)
        findings, native = contents.findings, contents.native
        del contents
        reference = None
        if options.reference is not None:
            with about(f"{options.reference} (the reference)"):
                reference = _reference(Path(options.reference), options, scan, total)
        with about(path):
            scan, steps = calibrate(
                scan, reference, total=total, convention=options.time_convention, native=native
            )
    for topic, finding in (findings | steps).items():
        logger.info("%s: %s: %s", path, topic, finding)
    return scan, findings | steps


def write_measurement(path: str | os.PathLike[str], measurement: Measurement) -> None:
    """Write the native file, atomically: .npz, .h5 or .mat, by the suffix. Not collective."""
    check_native_suffix(Path(path))
    arrays = {name: value for name, value in vars(measurement).items() if value is not None}
    if not measurement.length_unit:
        del arrays["length_unit"]
    with atomic_write(path) as draft:
        save_container(draft, SUFFIXES[Path(path).suffix.lower()], {"format": MEASUREMENT_FORMAT, **arrays})


def check_native_suffix(path: Path) -> None:
    """Refuse a name that :func:`write_measurement` cannot write."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(
            f"{path}: a scan cannot be written under this name: end it with one of {listing(SUFFIXES)}"
        )


def _contents(path: Path, options: ReadOptions) -> Contents:
    if path.exists() and not path.is_file():
        raise InputError("it is a folder, a pipe or a device: give the name of a file")
    if container := load_container(path):
        return read_arrays(container, options)
    from femconvex.io.tables import read_table  # Loads pandas, which arrays do without.

    return read_table(path, options)


def _samples(contents: Contents, options: ReadOptions) -> dict:
    """The arguments of a ``Measurement`` but for its plane and source."""
    unit = length_unit(contents, options)
    x, y = (lengths(contents.quantities[role], unit) for role in "xy")
    k, band = wavenumbers(contents, unit, options)
    if band:
        contents.findings["frequencies"] = band
        if 0 < (waves := max(np.ptp(x), np.ptp(y)) * k.max() / (2 * np.pi)) < 0.01:
            raise InputError(
                f"the aperture spans {waves:.1g} wavelengths with frequencies of {band}: "
                "check the units, and give --speed for sound"
            )
    valid = np.isfinite(contents.u) & (contents.du_dn is None or np.isfinite(contents.du_dn))
    if not valid.any():
        raise InputError("none of its samples is a finite number: check the export")
    return {
        "x": x,
        "y": y,
        "k": k,
        "u": contents.u,
        "du_dn": contents.du_dn,
        "valid": valid,
        "length_unit": unit,
    }


def _recorded(contents: Contents, options: ReadOptions) -> Measurement:
    samples = _samples(contents, options)
    geometry = _stored_geometry(contents, samples)
    given = {"z": options.plane, "source": options.source, "direction": options.direction}
    for name, value in given.items():
        if value is None:
            continue
        stored = {
            key: geometry.pop(key)
            for key in ([name] if name == "z" else ["source", "direction"])
            if key in geometry
        }
        if stored and not np.array_equal(stored.get(name, ()), value):
            logger.warning("--%s replaces what the file says.", "plane" if name == "z" else name)
        geometry[name] = value
    lacking = {}
    if "source" not in geometry and "direction" not in geometry:
        lacking["the source"] = "--source X Y Z (or --direction X Y Z for a plane wave)"
    if "z" not in geometry:
        lacking["the plane z"] = "--plane Z"
    if lacking:
        unit = samples["length_unit"] or "the unit of x"
        raise InputError(
            f"it lacks {' and '.join(lacking)}: give {' and '.join(lacking.values())}, in {unit}"
        )
    return Measurement(**samples, **geometry)


def _stored_geometry(contents: Contents, samples: dict) -> dict:
    stored, unit = contents.quantities, samples["length_unit"]
    geometry: dict[str, NDArray | float] = {}
    if "source" in stored:
        geometry["source"] = lengths(stored["source"], unit).ravel()
    if "direction" in stored:
        geometry["direction"] = real_values(stored["direction"]).ravel()
    if "z" in stored:
        z = lengths(stored["z"], unit).ravel()
        z = z[np.isfinite(z)] if np.isfinite(z).any() else z
        if np.ptp(z) * samples["k"].max() > 0.1:
            raise InputError(
                f"{stored['z'].label.text!r} runs from {z.min():g} to {z.max():g}: keep one plane"
            )
        geometry["z"] = float(np.median(z))
    return geometry


def _reference(path: Path, options: ReadOptions, scan: Measurement, total: bool) -> Measurement:
    """In the scan's unit and with its geometry."""
    contents = _contents(path, options)
    samples = _samples(contents, options)
    own, unit = samples["length_unit"], scan.length_unit
    scale = LENGTH_UNITS[own] / LENGTH_UNITS[unit] if {own, unit} <= LENGTH_UNITS.keys() else 1.0
    plane = _stored_geometry(contents, samples).get("z")
    if options.plane is None and plane is not None and abs(plane * scale - scan.z) * scan.k[-1] > 0.1:
        raise InputError(
            f"its plane is z = {plane * scale:g} and the scan's is {scan.z:g}: record both on one"
        )
    samples |= {"x": samples["x"] * scale, "y": samples["y"] * scale, "k": samples["k"] / scale}
    samples["du_dn"] = None if contents.du_dn is None else contents.du_dn / scale
    return mark_dropouts(replace(scan, **samples), str(path), total)
