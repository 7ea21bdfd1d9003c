"""Which scan and options a stored result came from, so that ``--resume`` can tell a finished run."""

import argparse
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from femconvex.cli.options import settings_from_arguments
from femconvex.errors import InputError
from femconvex.imaging.result import Result
from femconvex.imaging.settings import InversionSettings
from femconvex.io.checkpoints import changed_settings
from femconvex.io.results import ARRAYS_FILE
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces

_ROUNDING = 1e-9
"""Relative. Far above what another build of NumPy changes, and far below any instrument's noise."""
_REMEDY = "Choose another folder, or replace the result with --force"


def with_origin(result: Result, data: str, settings: InversionSettings) -> Result:
    """The result with the scan's identity, and the options as given: its other settings are as resolved."""
    return replace(result, settings={**result.settings, "scan_digest": data, "options": asdict(settings)})


def require_same_run(
    result: Result, args: argparse.Namespace, data: str, scan: Measurement | Traces | None
) -> None:
    """Refuse the result in the output folder, unless it comes from this scan and these options."""
    settings, stored = settings_from_arguments(args), result.settings
    held = f"{args.output}: it holds a result"
    if "scan_digest" in stored:
        if stored["scan_digest"] != data:
            raise InputError(f"{held} of other data. {_REMEDY}")
    elif not (isinstance(scan, Measurement) and _keeps_samples_of(result, scan) and _input_is_older(args)):
        raise InputError(
            f"{held} that has no digest of its scan, and --resume cannot tell that this scan is the same. "
            + _REMEDY
        )
    options = stored["options"] if "options" in stored else _options_of_first_release(stored, settings)
    if changes := changed_settings(options, settings):
        raise InputError(f"{held} of other settings ({changes}). {_REMEDY}")


def _options_of_first_release(stored: dict[str, Any], settings: InversionSettings) -> dict[str, Any]:
    """It stored its options as they were given, but for the Carleman strength, whose default it filled in."""
    options = {name: stored[name] for name in asdict(settings) if name in stored}
    if settings.carleman is None and options.get("carleman") == (1.1 if settings.paper else 2.0):
        del options["carleman"]
    return options


def _keeps_samples_of(result: Result, scan: Measurement) -> bool:
    """A refined result keeps u/u₀ - 1, up to a gain, on every detector at some of the frequencies."""
    kept = result.comparison
    if kept is None or kept.x is None or scan.polarisation or result.length_unit != scan.length_unit:
        return False
    chosen = np.linspace(0, len(scan.k) - 1, len(kept.k)).round().astype(int)
    if not (
        _close(kept.x, scan.x)
        and _close(kept.y, scan.y)
        and _close(kept.k, scan.k[chosen])
        and all(_close(getattr(result, name), getattr(scan, name)) for name in ("source", "direction"))
        and result.plane == scan.z
    ):
        return False
    ratios, measured = scan.u[..., chosen] / scan.incident()[0][..., chosen], np.isfinite(kept.measured)
    if (measured != (True if scan.valid is None else scan.valid[..., chosen])).any():
        return False
    now, before = ratios[measured], 1 + kept.measured[measured]
    return _close(before * np.vdot(before, now) / np.vdot(before, before), now)


def _close(a: Any, b: Any) -> bool:
    if a is None or b is None:
        return a is b
    return np.shape(a) == np.shape(b) and bool(abs(np.subtract(a, b)).max() <= _ROUNDING * np.abs(b).max())


def _input_is_older(args: argparse.Namespace) -> bool:
    """Than the result. Otherwise it may have been edited at a frequency that the result does not keep."""
    paths = [Path(name) for name in (args.file, args.reference) if name]
    saved = (args.output / ARRAYS_FILE).stat().st_mtime_ns
    files = [file for path in paths for file in (path, *path.rglob("*"))]
    return all(file.exists() and file.stat().st_mtime_ns <= saved for file in files)
