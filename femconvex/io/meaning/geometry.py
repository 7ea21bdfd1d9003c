"""From rows of samples to a plane or to traces, with the antennas that the file and the options give."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex import limits
from femconvex.errors import InputError
from femconvex.io.labels import component
from femconvex.io.meaning.gridding import Rows, as_sweeps, on_grid
from femconvex.io.meaning.quantities import Remarks
from femconvex.io.options import ReadOptions
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces

SAME_PLACE = 0.1
"""Radians at the highest frequency, within which coordinates count as one."""
_LIGHTS = ("source", "direction")
_POLARISATIONS = ("source_polarisation", "receiver_polarisation")
_PLANES = {"z": "xyz", "y": "xzy", "x": "yzx"}
"""By its normal, which of the file's axes are a plane's x, y and z."""


@dataclass(frozen=True, kw_only=True)
class Setting:
    """What a scan needs beside its rows. Lengths are in ``unit``, and ``as_traces`` forbids a plane."""

    wavenumbers: Callable[[NDArray], NDArray]
    unit: str
    polarisation: str | None
    as_traces: bool


def axes_of(points: Mapping[str, NDArray], vector: str) -> str:
    """The coordinates that are there of that vector, such as "xy"."""
    return "".join(axis for axis in "xyz" if component(vector, axis) in points)


def of_lights(role: str) -> bool:
    """Whether it is a coordinate of the source or of a plane wave's direction."""
    return role[:-2] in _LIGHTS


def with_options(rows: Rows, options: ReadOptions, unit: str, k: float, remarks: Remarks) -> Rows:
    """With ``--source``, ``--direction`` and ``--plane`` put in, and with the same axes for all vectors."""
    points = dict(rows.points)
    for light in _LIGHTS:
        if (given := getattr(options, light)) is not None:
            stored = {role: points.pop(role) for role in list(points) if of_lights(role)}
            if np.ndim(given) != 1 or len(given) not in (2, 3):
                raise InputError(f"{light} must be 3 numbers, or 2 in 2D, not {given!r:.60}")
            axes = "xyz" if len(given) == 3 else axes_of(points, "receivers")[:2]
            new = {
                component(light, axis): np.array([value], float)
                for axis, value in zip(axes, given, strict=True)
            }
            if light == "source" and not all(_is_constant(values, k) for values in stored.values()):
                raise InputError("it has several sources, which one --source cannot replace: drop the option")
            if any(role not in new or (values != new[role]).any() for role, values in stored.items()):
                remarks.warnings.append(f"--{light} replaces what the file says.")
            points |= new
    axes = axes_of(points, "receivers")
    absent = "".join(set("xyz") - set(axes))
    if options.plane is not None:
        normal = absent or _normal(points, k) or "z"
        if normal in points and not _is_constant(points[normal], k):
            raise InputError(
                f"its z runs from {points[normal].min():g} to {points[normal].max():g}: "
                "drop --plane to use those positions, give '--name z=' to ignore them, or keep one plane"
            )
        if normal in points and (points[normal] != options.plane).any():
            remarks.warnings.append("--plane replaces what the file says.")
        points[normal], axes = np.array([options.plane], float), "xyz"
    lit = [light for light in _LIGHTS if axes_of(points, light)]
    if len(lit) > 1:
        raise InputError("give either a point source or the direction of a plane wave, and not both")
    given = options.source is not None or options.direction is not None
    if len(axes) == 2 and given and not points.get(component(lit[0], absent), np.ones(1)).any():
        # On the command line a point has three numbers. Receivers that fill a grid are no 2D scan.
        grid = on_grid(replace(rows, open_ended=False), (axes[0], axes[1]), np.inf, Remarks())
        if grid is None or min(map(len, grid[0][:2])) < 3:
            del points[component(lit[0], absent)]
    lacking = {} if lit else {"the source": "--source X Y Z (or --direction X Y Z for a plane wave)"}
    if len(axes) == 2 and not (lit and len(axes_of(points, lit[0])) == 2):
        lacking[f"the plane {absent}"] = f"--plane {absent.upper()}"
    if lacking:
        raise InputError(
            f"it lacks {' and '.join(lacking)}: give {' and '.join(lacking.values())}, "
            f"in {unit or 'the unit of x'}"
        )
    for vector in (*_LIGHTS, *_POLARISATIONS):
        if (own := axes_of(points, vector)) and len(own) != len(axes):
            raise InputError(
                f"{vector.replace('_', ' ')} must be {len(axes)} numbers, as each receiver is, "
                f"but it has only {' and '.join(own)}: give all positions the same coordinates"
            )
    return replace(rows, points=points)


def _is_constant(values: NDArray, k: float) -> bool:
    return bool(not np.ptp(values) * k > SAME_PLACE)


def _normal(points: Mapping[str, NDArray], k: float) -> str:
    """The axis across the receivers' plane, if that is one of the three."""
    flat = [axis for axis in "zyx" if _is_constant(points[axis], k)]
    return flat[0] if flat[:1] == ["z"] or len(flat) == 1 else ""


def build_scan(rows: Rows, setting: Setting, k: float, remarks: Remarks) -> Measurement | Traces:
    """A plane if there is one source and the receivers lie on a grid. ``k`` is the highest wavenumber."""
    return (None if setting.as_traces else _as_plane(rows, setting, k, remarks)) or _as_traces(
        rows, setting, remarks
    )


def _as_plane(rows: Rows, setting: Setting, k: float, remarks: Remarks) -> Measurement | None:
    points = rows.points
    light = next(light for light in _LIGHTS if axes_of(points, light))
    if axes_of(points, "receivers") != "xyz" or any(axes_of(points, name) for name in _POLARISATIONS):
        return None
    one_source = all(
        _is_constant(points[component(light, a)], k if light == "source" else 1e3) for a in "xyz"
    )
    if not (one_source and (normal := _normal(points, k))):
        return None
    axes = _PLANES[normal]
    vector = [float(np.median(points[component(light, axis)])) for axis in axes]
    plane = float(np.median(points[normal]))
    edge_on = vector[2] == (plane if light == "source" else 0)
    if (edge_on and normal != "z") or setting.polarisation == normal:
        return None
    # A table's encoder readings have always been moved onto the grid. Arrays of true positions are believed.
    if not (grid := on_grid(rows, (axes[0], axes[1]), np.inf if rows.long else SAME_PLACE / k, remarks)):
        return None
    (x, y, band), fields = grid
    valid = np.isfinite(fields["u"]) & ("du_dn" not in fields or np.isfinite(fields["du_dn"]))
    if not valid.any():
        raise InputError("none of its samples is a finite number: check the export")
    if normal != "z":
        renamed = f"x, y and z here and in all results are the file's {axes[0]}, {axes[1]} and {axes[2]}"
        remarks.findings["orientation"] = f"the plane lies across the file's {normal}, so {renamed}"
        remarks.warnings.append(f"The plane lies across the file's {normal} axis, so {renamed}.")
    others: dict[str, Any] = {light: vector, **fields}
    if setting.polarisation:
        others["polarisation"] = "xy"[axes.index(setting.polarisation)]
    return Measurement(
        x=x, y=y, z=plane, k=setting.wavenumbers(band), valid=valid, length_unit=setting.unit, **others
    )


def _as_traces(rows: Rows, setting: Setting, remarks: Remarks) -> Traces:
    rows = as_sweeps(rows, remarks)
    limits.require_scan_size(1, 1, len(rows.band))
    vectors: dict[str, Any] = {}
    for vector in ("receivers", *_LIGHTS, *_POLARISATIONS):
        if axes := axes_of(rows.points, vector):
            columns = [rows.column(component(vector, axis)) for axis in axes]
            vectors[vector.removesuffix("s") + "s"] = np.stack(columns, axis=1)
    axes = axes_of(rows.points, "receivers")
    if axes in ("xz", "yz"):
        remarks.findings["orientation"] = f"x and y here and in all results are the file's {axes[0]} and z"
    if setting.polarisation:
        if setting.polarisation not in axes:
            raise InputError(f"a 2D scan has no polarisation {setting.polarisation}: drop --polarisation")
        if "source_polarisations" in vectors:
            remarks.warnings.append("--polarisation replaces what the file says.")
        along = np.broadcast_to(
            np.eye(len(axes))[axes.index(setting.polarisation)], vectors["receivers"].shape
        )
        travel = vectors.get("directions", 0 * along)
        across = along - travel * (travel * along).sum(1, keepdims=True) / (
            (travel**2).sum(1, keepdims=True) + 1e-300
        )
        vectors |= {"source_polarisations": across, "receiver_polarisations": along}
    if "du_dn" in rows.fields:
        remarks.findings["flux"] = "not used, as only a plane has one"
    return Traces(k=setting.wavenumbers(rows.band), u=rows.fields["u"], length_unit=setting.unit, **vectors)
