"""Scene files, in TOML."""

import dataclasses
import math
import os
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex import limits
from femconvex.errors import InputError
from femconvex.io.labels import unit_of
from femconvex.io.problems import about, listing, require_known_format, suggestion
from femconvex.io.text import open_text
from femconvex.scan.checks import checked
from femconvex.waves import shapes
from femconvex.waves.scene import Scene

SCENE_FORMAT = 1
MAX_SCENE_BYTES = 20_000_000

_SHAPES: dict[str, Any] = {
    kind.__name__.lower(): kind
    for kind in (
        shapes.Sphere,
        shapes.Ellipsoid,
        shapes.Box,
        shapes.Cylinder,
        shapes.Ring,
        shapes.Strokes,
        shapes.Voxels,
    )
}
_AXES = ("x", "y", "wavenumbers")
_KEYS = ("format", "target", "source", "direction", "plane", "length_unit", *_AXES)


def read_scene(path: str | os.PathLike[str]) -> Scene:
    """The scene in a TOML file. Whatever it leaves out is as in the paper's set-up.

    Raises:
        InputError: The file is missing or wrong. The message names the cause and the remedy.
    """
    path = Path(path)
    with about(path):
        document = _lower_case(_parse(path))
        if not document:
            raise InputError("it is empty: add a [[target]], or write target = [] for a scene with none")
        require_known_format(document.pop("format", SCENE_FORMAT), SCENE_FORMAT)
        _check_keys(document, _KEYS)
        if not isinstance(unit := document.get("length_unit", ""), str):
            raise InputError('length_unit must be text, such as "mm"')
        document["length_unit"] = unit_of(unit) or unit
        for name in _AXES:
            if isinstance(document.get(name), dict):
                with about(name):
                    document[name] = _range(document[name])
        targets = _targets(document.pop("target", []), path.parent)
        scene = Scene(targets=targets, **document)
        limits.require_scan_size(len(scene.x), len(scene.y), len(scene.wavenumbers))
        return scene


def _parse(path: Path) -> dict[str, Any]:
    limits.require_at_most(path.stat().st_size, MAX_SCENE_BYTES, "bytes of TOML")
    with open_text(path) as stream:
        text = stream.read().replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"it is not valid TOML: {error}. Write key = value, with decimal points and straight quotes"
        ) from None


def _lower_case(table: dict[str, Any]) -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        name = "centre" if key.lower() == "center" else key.lower()
        if name in lowered:
            raise InputError(f"the key {key!r:.40} stands twice, in different spellings: keep one")
        if _holds_boolean(value):
            raise InputError(f"{key!r:.40} holds true or false: give numbers")
        lowered[name] = value
    return lowered


def _holds_boolean(value: Any) -> bool:
    """NumPy would take true among numbers for 1."""
    return any(map(_holds_boolean, value)) if isinstance(value, list) else isinstance(value, bool)


def _check_keys(table: dict[str, Any], known: Collection[str], required: Collection[str] = ()) -> None:
    for key in table:
        if key in known:
            continue
        if key in _KEYS and "shape" in known:
            raise InputError(f"{key!r} belongs to the scene: move it above the first [[target]]")
        raise InputError(f"unknown key {key!r:.40}: {suggestion(key, known)}")
    if missing := [key for key in required if key not in table]:
        raise InputError(f"{listing(missing)} must be given")


def _range(table: dict[str, Any]) -> NDArray:
    table, keys = _lower_case(table), ("min", "max", "count")
    _check_keys(table, keys, keys)
    low, high, count = (float(checked(key, table[key], positive=key == "count")) for key in keys)
    if count % 1:
        raise InputError(f"count must be a whole number, not {count:g}")
    limits.require_at_most(count, limits.MAX_AXIS, "values")
    if not (low == high if count == 1 else 0 < high - low < math.inf):
        raise InputError("min must be less than max, or equal to it with count = 1")
    return np.linspace(low, high, int(count))


def _targets(tables: Any, folder: Path) -> tuple[shapes.Shape, ...]:
    tables = [tables] if isinstance(tables, dict) else tables
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError("target must be a table: start each one with the line [[target]]")
    limits.require_at_most(len(tables), limits.MAX_TARGETS, "targets")
    targets = []
    for number, table in enumerate(tables, 1):
        with about(f"target {number}"):
            targets.append(_shape(_lower_case(table), folder))
    return tuple(targets)


def _shape(table: dict[str, Any], folder: Path) -> shapes.Shape:
    if "shape" not in table:
        every_key = {field.name for kind in _SHAPES.values() for field in dataclasses.fields(kind)}
        _check_keys(table, ["shape", *sorted(every_key)])
        raise InputError(f"it has no shape: add shape = one of {listing(_SHAPES)}")
    name = str(table.pop("shape")).strip().lower()
    if name not in _SHAPES:
        raise InputError(f"unknown shape {name!r:.40}: {suggestion(name, _SHAPES)}")
    fields = dataclasses.fields(_SHAPES[name])
    required = [field.name for field in fields if field.default is dataclasses.MISSING]
    _check_keys(table, ["shape", *(field.name for field in fields)], required)
    if name == "voxels" and isinstance(table["c"], str):
        table["c"] = _voxel_file(folder / table["c"])
    return _SHAPES[name](**table)


def _voxel_file(path: Path) -> NDArray:
    with about(path):
        try:
            # Mapped, so that its size is known before it is loaded. This reader has no pickle support.
            values = np.lib.format.open_memmap(path, mode="r")
        except OSError:
            raise
        except Exception:
            raise InputError("it is not a whole .npy file of numbers: save one with numpy.save") from None
        limits.require_at_most(values.size, limits.MAX_VOXELS, "voxels")
        limits.require_memory(3 * 8 * values.size, "the voxel array")
        return np.array(values)
