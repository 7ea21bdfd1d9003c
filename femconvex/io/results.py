"""The result folder: ``result.npz`` holds the whole result, and ``summary.json`` its figures as text."""

import json
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.imaging.result import Alternative, Comparison, Result, Target
from femconvex.io.archives import read_archive
from femconvex.io.atomic import staged_files

FORMAT = 3
ARRAYS_FILE = "result.npz"
SUMMARY_FILE = "summary.json"
VOLUME_FILE = "result.vti"
_PICTURES = ("map.png", "view3d.png", "slices.png", "data.png", "convergence.png", "solution.png")
# Made from the arrays, and so out of date once others replace them. The report goes first, since it
# marks a folder as complete.
_DERIVED_FILES = ("report.html", VOLUME_FILE, *_PICTURES, SUMMARY_FILE)
RESULT_FILES = (ARRAYS_FILE, SUMMARY_FILE, *_DERIVED_FILES[:-1])

_IMAGES = ("c", "loss", "c_uncertainty", "c_convexified", "density")
# One that is None is left out of the file.
_ARRAYS = ("x", "y", "z", *_IMAGES, "sources", "directions", "receivers")
_REMEDY = "Give a folder that 'femconvex invert' wrote, or run the inversion again"

type Companions = Mapping[str, Callable[[Path], None] | None]
"""Further files that belong to a result, each with its writer, or with None if it is written later."""


def save_result(result: Result, directory: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write ``result.npz`` and ``summary.json`` into a folder, which is made if need be.

    An earlier result is replaced only with ``overwrite``, and only once the new one is complete.
    Not collective: under MPI, call it on one rank.
    """
    directory = Path(directory)
    if not overwrite and (found := existing_result_file(directory)):
        raise InputError(
            f"{directory}: it already holds {found}. Choose another folder, or pass overwrite=True"
        )
    replace_result(result, directory)


def replace_result(result: Result, directory: Path, companions: Companions | None = None) -> None:
    """In one step, the renaming of ``result.npz``. A kill never leaves another result's files beside it."""
    details, companions = _details(result), companions or {}
    arrays: dict[str, Any] = {name: getattr(result, name) for name in _ARRAYS}
    if result.comparison is not None:
        arrays |= {f"comparison_{name}": array for name, array in vars(result.comparison).items()}
    arrays = {name: array for name, array in arrays.items() if array is not None}
    outdated = (*_DERIVED_FILES, *companions)
    with staged_files(directory, outdated=outdated, first=ARRAYS_FILE, last=SUMMARY_FILE) as stage:
        for name, write in companions.items():
            if write is not None:
                write(stage / name)
        text = json.dumps(details, default=_plain)
        np.savez_compressed(stage / ARRAYS_FILE, format=FORMAT, details=text, **arrays)
        write_summary(stage, {name: value for name, value in details.items() if name != "history"})


def load_result(directory: str | os.PathLike[str]) -> Result:
    """Read a result back from its folder, or from the path of its ``result.npz``."""
    path = Path(directory)
    if path.is_dir():
        path /= ARRAYS_FILE
    if not path.exists():
        raise InputError(f"{path}: there is no such file or folder. {_REMEDY}")
    arrays = read_archive(path, kind="result", newest_format=FORMAT, remedy=_REMEDY)
    try:
        return _assemble(arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: this is not a femconvex result, or it is damaged. {_REMEDY}") from error


def write_summary(directory: Path, summary: Mapping[str, Any]) -> None:
    """Write ``summary.json`` into a staging folder, as strict JSON: what is not finite becomes null."""
    text = json.dumps(_finite({"format": FORMAT, **summary}), indent=2, allow_nan=False)
    (directory / SUMMARY_FILE).write_text(text + "\n", encoding="utf-8")


def existing_result_file(directory: Path) -> str | None:
    """The name of a file in the folder that a new result would replace, if there is one."""
    return next((name for name in RESULT_FILES if (directory / name).exists()), None)


def remove_result(directory: Path) -> None:
    """Delete the files of a result, and leave the folder's other files alone."""
    for name in RESULT_FILES:
        (directory / name).unlink(missing_ok=True)


def _details(result: Result) -> dict[str, Any]:
    """Everything but the arrays, with the verdict first."""
    names = [field.name for field in fields(result) if field.name not in (*_ARRAYS, "comparison")]
    return {
        "verdict": result.verdict,
        **{name: getattr(result, name) for name in names},
        "targets": [asdict(target) for target in result.targets],
        "alternatives": [asdict(alternative) for alternative in result.alternatives],
    }


def _assemble(arrays: Mapping[str, NDArray]) -> Result:
    details = _with_tuples(json.loads(str(arrays["details"])))
    details["targets"] = _targets(details["targets"])
    details["alternatives"] = tuple(
        Alternative(**(entry | {"targets": _targets(entry["targets"])})) for entry in details["alternatives"]
    )
    if "comparison_measured" in arrays:
        details["comparison"] = Comparison(
            x=arrays.get("comparison_x"),
            y=arrays.get("comparison_y"),
            **{name: arrays[f"comparison_{name}"] for name in ("k", "measured", "predicted")},
        )
    details.update({"z": None} | {name: arrays[name] for name in _ARRAYS if name in arrays})
    # Before format 3 every checked answer was made of bodies. All else that is lacking takes its default.
    details.setdefault("model", None if details["verdict"] == "not checked" else "bodies")
    result = Result(**details)
    shape = tuple(len(axis) for axis in (result.x, result.y, result.z) if axis is not None)
    if any(arrays[name].shape != shape for name in _IMAGES if name in arrays):
        raise ValueError("the images do not match their axes")
    return result


def _targets(entries: tuple[dict[str, Any], ...]) -> tuple[Target, ...]:
    return tuple(Target(**_with_tuples(entry)) for entry in entries)


def _with_tuples(entry: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in dict(entry).items()}


def _plain(value: np.generic | NDArray) -> Any:
    return value.tolist()


def _finite(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = _plain(value)
    if isinstance(value, Mapping):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
