"""A folder of Touchstone files, one for each position."""

import re
from pathlib import Path

import numpy as np

from femconvex import limits
from femconvex.errors import InputError
from femconvex.io.options import FREQUENCY_UNITS, ReadOptions
from femconvex.io.problems import about, listing
from femconvex.io.readers.store import Store, require_room
from femconvex.io.readers.touchstone.positions import from_names, from_table
from femconvex.io.readers.touchstone.sweep import Sweep, read_sweep
from femconvex.io.text import ends_in_newline


def read(path: Path, options: ReadOptions) -> Store:
    found = [file for file in sorted(path.iterdir()) if file.is_file() and not file.name.startswith(".")]
    present = [file for file in found if re.fullmatch(r"(?i)\.(s\d+p|ts)", file.suffix)]
    tables = [file for file in found if file.suffix.lower() in (".csv", ".tsv", ".txt", ".dat")]
    store = Store("Touchstone", convention="engineering")
    files = from_table(tables, present, options.decimal, store) or from_names(present, store)
    if unplaced := sorted(file.name for file in {*present} - {*files}):
        store.warnings.append(
            f"{len(unplaced)} of {len(present)} files have no position, and are left out: "
            f"{listing(unplaced, 3)}."
        )
    if others := sorted(file.name for file in {*found} - {*present, *tables}):
        store.findings["other files"] = listing(others)
    sweeps = _sweeps(files, of_s21=not options.names)
    if noise := sum(sweep.noise_rows for sweep in sweeps):
        store.findings["noise parameters"] = f"{noise:,} rows, not used"
    if bare := sum(not sweep.has_options for sweep in sweeps):
        store.warnings.append(
            f"{bare} of the files have no option line, so they are read as GHz, magnitudes and degrees."
        )
    first = sweeps[0]
    require_room("the sweeps", (len(files), *first.matrices.shape), 16)
    scattering, ports = np.array([sweep.matrices for sweep in sweeps]), first.matrices.shape[1]
    unit = options.frequency_unit or _unit_of_band(first, options, store)
    store.put("frequency", first.hertz / FREQUENCY_UNITS[unit], ["frequency"], units=unit)
    for i, j in np.ndindex(ports, ports):
        name = f"S{i + 1}{'_' * (max(i, j) > 8)}{j + 1}"
        store.put(name, scattering[..., i, j], ["file", "frequency"])
    store.channel = "S21" if ports == 2 else ""
    store.kind = f"{len(files)} Touchstone files of {ports} ports"
    return store


def _sweeps(files: list[Path], of_s21: bool) -> list[Sweep]:
    """They all have the same ports and frequencies."""
    sizes = [file.stat().st_size for file in files]
    limits.require_memory(3 * sum(sizes) + 30 * max(sizes), "reading the folder")
    sweeps = []
    for file in files:
        with about(file.name):
            sweeps.append(read_sweep(file))
    # A last line with no end may have lost digits, which do no harm unless they are used.
    harmless = of_s21 and all(sweep.ends_in_s22 for sweep in sweeps)
    cut = [file.name for file in files if not (harmless or ends_in_newline(file))]
    if 0 < len(cut) < len(files) / 2:
        raise InputError(f"{listing(cut, 3)} is cut short within its last line: copy it again or remove it")
    longest = max(sweeps, key=lambda sweep: len(sweep.hertz))
    for file, own in zip(files, sweeps, strict=True):
        if own.matrices.shape != longest.matrices.shape or not np.allclose(own.hertz, longest.hertz, 1e-6):
            raise InputError(
                f"{file.name!r} has other ports or frequencies than the rest "
                f"({len(own.hertz)} for {len(longest.hertz)}): if it is cut short, copy it again or remove it"
            )
    return sweeps


def _unit_of_band(sweep: Sweep, options: ReadOptions, store: Store) -> str:
    """A band may be in the files' unit or in hertz. Only one of them holds frequencies, as a rule."""
    if not options.band:
        return "Hz"
    (low, high), hertz = options.band, sweep.hertz[sweep.hertz > 0]
    in_hertz, in_own = (
        (low * (1 - 1e-6) <= values) & (values <= high * (1 + 1e-6))
        for values in (hertz, hertz / FREQUENCY_UNITS[sweep.unit])
    )
    if in_hertz.any() and in_own.any() and (in_hertz != in_own).any():
        store.warnings.append(
            f"The band is read in Hz. If it is in the files' unit, give --frequency-unit {sweep.unit}."
        )
    return "Hz" if in_hertz.any() else sweep.unit
