"""Scene files, in TOML."""

import dataclasses
import math
import os
import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex import limits
from femconvex.backgrounds.layers import NUMBERS, Layer, checked_layers
from femconvex.backgrounds.material import SPEED_OF_LIGHT, is_sound
from femconvex.errors import InputError
from femconvex.io.labels import unit_of
from femconvex.io.problems import about, listing, require_known_format, suggestion
from femconvex.io.text import open_text
from femconvex.scan.checks import checked, checked_speed
from femconvex.waves import shapes
from femconvex.waves.scene import Scene

SCENE_FORMAT = 3
MAX_SCENE_BYTES = 20_000_000

_TEXT_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?'
    r"|'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)
# tomllib's cost grows like the square of a key's parts, and it takes a hundred bytes for each digit.
_TOO_LONG = re.compile(r"(?:\.[ \t]*+[\w-]++[ \t]*+){4}|\b\w{1000}")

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
_AXES = ("x", "y", "wavenumbers", "frequencies")
# Each set of antennas, and the key of its polarisations.
_ANTENNAS = {
    "sources": "source_polarisations",
    "directions": "source_polarisations",
    "receivers": "receiver_polarisations",
}
_PLANAR_KEYS = ("source", "direction", "plane", "x", "y", "polarisation")
_SWITCHES = ("paired", "turning")
_KEYS = (
    *(
        "format",
        "target",
        "length_unit",
        "wavenumbers",
        "speed",
        "frequencies",
        "attenuation",
        "medium",
        "layer",
    ),
    *_SWITCHES,
    *_PLANAR_KEYS,
    *_ANTENNAS,
    *dict.fromkeys(_ANTENNAS.values()),
)
# The keys that each may have, and those that it must.
_RING_KEYS = ("radius", "count", "centre", "angles"), ("radius", "count")
_FAN_KEYS = ("count", "angles"), ("count",)
_LINE_KEYS = ("from", "to", "count"), ("from", "to", "count")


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
        if document.keys() >= {"wavenumbers", "frequencies"}:
            raise InputError("both wavenumbers and frequencies are given: keep one")
        document["layers"] = layers = _layers(document)
        speed = checked_speed(document.get("speed")) or SPEED_OF_LIGHT
        medium = layers[0].permittivity if layers else (SPEED_OF_LIGHT / speed) ** 2
        targets = _targets(document.pop("target", []), path.parent, medium, speed)
        if isinstance(document.get("polarisation"), str):
            document["polarisation"] = _word(document["polarisation"])
        _place_antennas(document, len(targets[0].centre) if targets else 2)
        scene = Scene(targets=targets, **document)
        if scene.receivers is None:
            limits.require_scan_size(len(scene.x), len(scene.y), len(scene.wavenumbers))
        return scene


def _parse(path: Path) -> dict[str, Any]:
    limits.require_at_most(path.stat().st_size, MAX_SCENE_BYTES, "bytes of TOML")
    with open_text(path) as stream:
        text = stream.read().replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")
    if found := _TOO_LONG.search(_TEXT_OR_COMMENT.sub("_", text)):
        raise InputError(
            f"a key or a number is too long, at {found[0]!r:.40}. A scene's keys have at most two parts, "
            "as in x.min, and commas go between numbers"
        )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"it is not valid TOML: {error}. Write key = value, with decimal points and straight quotes"
        ) from None


def _lower_case(table: dict[str, Any]) -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        name = key.lower().replace("center", "centre").replace("polariz", "polaris")
        if name in lowered:
            raise InputError(f"the key {key!r:.40} stands twice, in different spellings: keep one")
        if name not in _SWITCHES and _holds_boolean(value):
            raise InputError(f"{key!r:.40} holds true or false: give numbers")
        lowered[name] = value
    return lowered


def _word(value: Any) -> str:
    return str(value).strip().lower()


def _holds_boolean(value: Any) -> bool:
    """NumPy would take true among numbers for 1."""
    return any(map(_holds_boolean, value)) if isinstance(value, list) else isinstance(value, bool)


def _check_keys(table: dict[str, Any], known: Collection[str], required: Collection[str] = ()) -> None:
    for key in table:
        if key in known:
            continue
        if key in _KEYS:
            above = "[[target]]" if "shape" in known else "line in square brackets"
            raise InputError(f"{key!r} belongs to the scene: move it above the first {above}")
        raise InputError(f"unknown key {key!r:.40}: {suggestion(key, known)}")
    if missing := [key for key in required if key not in table]:
        raise InputError(f"{listing(missing)} must be given")


def _range(table: dict[str, Any]) -> NDArray:
    table, keys = _lower_case(table), ("min", "max", "count")
    _check_keys(table, keys, keys)
    low, high, count = float(checked("min", table["min"])), float(checked("max", table["max"])), _count(table)
    if not (low == high if count == 1 else 0 < high - low < math.inf):
        raise InputError("min must be less than max, or equal to it with count = 1")
    return np.linspace(low, high, count)


def _count(table: dict[str, Any]) -> int:
    count = float(checked("count", table["count"], positive=True))
    if count % 1:
        raise InputError(f"count must be a whole number, not {count:g}")
    limits.require_at_most(count, limits.MAX_AXIS, "values")
    return int(count)


def _place_antennas(document: dict[str, Any], dimension: int) -> None:
    """Turn rings, lines and "tangent" into arrays. ``dimension`` is that of a ring with no centre."""
    for switch in _SWITCHES:
        if not isinstance(document.get(switch, False), bool):
            raise InputError(f"{switch} must be true or false, with no quotes")
        if document.get(switch) and "receivers" not in document:
            raise InputError(f"{switch} is given, but no receivers: add them")
    if "receivers" in document and (planar := [key for key in _PLANAR_KEYS if key in document]):
        raise InputError(
            f"{planar[0]!r} belongs to a planar scan. With receivers, give sources or directions, and for "
            "the electric field source_polarisations and receiver_polarisations"
        )
    for name, polarisations in _ANTENNAS.items():
        if name not in document:
            continue
        with about(name):
            document[name], tangents = _points(document[name], dimension, name == "directions")
        if isinstance(word := document.get(polarisations), str):
            if _word(word) != "tangent":
                raise InputError(
                    f'{polarisations} is {word!r:.40}: give a vector, one for each, or "tangent"'
                )
            if np.isnan(tangents).any():
                raise InputError(f'{polarisations} can be "tangent" only on rings and lines: give vectors')
            document[polarisations] = tangents
    counts = [len(document[name]) for name in _ANTENNAS if name in document]
    if document.get("paired") and len(set(counts)) > 1:
        raise InputError(f"paired needs as many sources as receivers, not {counts[0]} and {counts[-1]}")


def _points(value: Any, dimension: int, are_directions: bool) -> tuple[NDArray, NDArray]:
    """A point, a ring, a line, or a list of any of them: the points, and the tangent at each or NaN."""
    is_list = isinstance(value, list) and value and isinstance(value[0], list | dict)
    groups, total = [], 0
    for entry in value if is_list else [value]:
        if not isinstance(entry, dict):
            point = _point("a point", entry)
            groups.append((point[None], np.full((1, len(point)), np.nan)))
        elif (table := _lower_case(entry)).keys() & {"from", "to"} and not are_directions:
            _check_keys(table, *_LINE_KEYS)
            groups.append(_panel(table) if isinstance(table["count"], list) else _line(table))
        else:
            _check_keys(table, *(_FAN_KEYS if are_directions else _RING_KEYS))
            groups.append(_ring(table, dimension))
        limits.require_at_most(total := total + len(groups[-1][0]), limits.MAX_AXIS, "points")
    if len({points.shape[1] for points, _ in groups}) > 1:
        raise InputError("some points have 2 coordinates and some 3: give all the same number")
    points, tangents = (np.concatenate(arrays) for arrays in zip(*groups, strict=True))
    return points, tangents


def _point(name: str, value: Any) -> NDArray:
    if not isinstance(value, list) or len(value) not in (2, 3):
        raise InputError(f"{name} must be 2 or 3 numbers, not {value!r:.60}")
    return checked(name, value, (len(value),))


def _line(table: dict[str, Any]) -> tuple[NDArray, NDArray]:
    start, count = _point("from", table["from"]), _count(table)
    end = checked("to", table["to"], start.shape)
    if count == 1 or (start == end).all():
        raise InputError("a line needs two different ends and a count of 2 or more. Give one point as a list")
    return np.linspace(start, end, count), np.tile(end - start, (count, 1))


def _panel(table: dict[str, Any]) -> tuple[NDArray, NDArray]:
    """An upright rectangle between two corners: rows of points, which follow each other along z."""
    start, end = (checked(name, table[name], (3,)) for name in ("from", "to"))
    across, rows = (_count({"count": count}) for count in checked("count", table["count"], (2,)))
    limits.require_at_most(across * rows, limits.MAX_AXIS, "points")
    if rows == 1 or start[2] == end[2]:
        raise InputError("a panel needs 2 or more rows, and corners at different z. Give one row as a line")
    points, tangents = _line({"from": start.tolist(), "to": [*end[:2], start[2]], "count": across})
    rises = np.linspace(0, end[2] - start[2], rows)[:, None, None] * [0, 0, 1]
    return (points + rises).reshape(-1, 3), np.tile(tangents, (rows, 1))


def _ring(table: dict[str, Any], dimension: int) -> tuple[NDArray, NDArray]:
    centre, count = _point("centre", table.get("centre", [0] * dimension)), _count(table)
    first, last = checked("angles", table.get("angles", [0, 360]), (2,))
    if not 0 < abs(last - first) <= 360 + 1e-9:
        raise InputError(
            "angles must be the first and the last, in degrees: different, and at most 360 apart"
        )
    # On a whole ring the last angle is the first again.
    angles = np.radians(np.linspace(first, last, count, endpoint=abs(last - first) < 360 - 1e-9))
    x, y, z = np.cos(angles), np.sin(angles), np.zeros(count)
    radius = checked("radius", table.get("radius", 1), positive=True)
    return centre + radius * np.c_[x, y, z][:, : len(centre)], np.c_[-y, x, z][:, : len(centre)]


def _layers(document: dict[str, Any]) -> tuple[Layer, ...]:
    """From the keys "medium" and "layer", which leave the document."""
    tables, layers = document.pop("layer", []), []
    tables = [tables] if isinstance(tables, dict) else tables
    if not isinstance(tables, list) or not all(
        isinstance(a, dict) for a in (*tables, document.get("medium", {}))
    ):
        raise InputError("start each layer with the line [[layer]], and the medium with [medium]")
    if "medium" in document and "speed" in document:
        raise InputError("both a medium and a speed are given: keep one")
    named = [("medium", document.pop("medium"), NUMBERS[1:])] if "medium" in document else []
    for name, table, keys in named + [(f"layer {n}", each, NUMBERS) for n, each in enumerate(tables, 1)]:
        with about(name):
            _check_keys(table := _lower_case(table), keys, keys[:-1])
            layers.append(
                Layer(table.get("top", math.inf), table["permittivity"], table.get("conductivity", 0.0))
            )
    return checked_layers(layers, document["length_unit"], checked_speed(document.get("speed")))


def _targets(tables: Any, folder: Path, medium: float, speed: float) -> tuple[shapes.Shape, ...]:
    tables = [tables] if isinstance(tables, dict) else tables
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError("target must be a table: start each one with the line [[target]]")
    limits.require_at_most(len(tables), limits.MAX_TARGETS, "targets")
    targets = []
    for number, table in enumerate(tables, 1):
        with about(f"target {number}"):
            targets.append(_shape(_relative(_lower_case(table), medium, speed), folder))
    return tuple(targets)


def _relative(table: dict[str, Any], medium: float, speed: float) -> dict[str, Any]:
    """With c in place of a permittivity or a speed. Those around the antennas are given."""
    if len(given := [key for key in ("c", "permittivity", "speed") if key in table]) > 1:
        raise InputError(f"both {given[0]} and a {given[1]} are given: keep one")
    if given == ["speed"]:
        if not is_sound(speed):
            raise InputError(
                "a target's speed is for sound: give the medium's too, above the first [[target]]"
            )
        table["c"] = (speed / float(checked("speed", table.pop("speed"), positive=True))) ** 2
    if given != ["permittivity"]:
        return table
    permittivity = float(checked("permittivity", table.pop("permittivity"), positive=True))
    return {"conductivity": 0.0} | table | {"c": permittivity / medium}


def _shape(table: dict[str, Any], folder: Path) -> shapes.Shape:
    if "shape" not in table:
        every_key = {field.name for kind in _SHAPES.values() for field in dataclasses.fields(kind)}
        _check_keys(table, ["shape", *sorted(every_key)])
        raise InputError(f"it has no shape: add shape = one of {listing(_SHAPES)}")
    name = _word(table.pop("shape"))
    if name not in _SHAPES:
        raise InputError(f"unknown shape {name!r:.40}: {suggestion(name, _SHAPES)}")
    fields = dataclasses.fields(_SHAPES[name])
    required = [field.name for field in fields if field.default is dataclasses.MISSING]
    _check_keys(table, ["shape", *(field.name for field in fields)], required)
    if (word := _word(table["c"])) in ("conductor", "inf", "pressure-release", "rigid"):
        if name == "voxels":
            raise InputError("voxels cannot be a conductor or rigid: build it of the other shapes")
        if "density" in table:
            raise InputError(f"the wave does not enter a target whose c is {word!r}: drop its density")
        table["density"] = math.inf if word == "rigid" else 1.0
        table["c"] = math.inf
    elif name == "voxels":
        table |= {
            key: _voxel_file(folder / table[key])
            for key in ("c", "loss", "density")
            if isinstance(table.get(key), str)
        }
    elif isinstance(table["c"], str):
        raise InputError(
            f'c is {table["c"]!r:.40}: give a number with no quotes, or "conductor", "rigid" or '
            '"pressure-release"'
        )
    if len(_point("centre", table["centre"])) == 2:
        if "height" in table:
            raise InputError("a figure in 2D has no height: drop it, or give a centre of 3 numbers")
        if isinstance(table.get("rotation"), int | float):
            table["rotation"] = (0.0, 0.0, table["rotation"])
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
