"""Putting a list of samples, in any order, on their grid."""

import logging
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from femconvex import limits
from femconvex.errors import InputError
from femconvex.io.options import ReadOptions
from femconvex.io.quantities import Contents, Quantity, complex_field, field_roles, real_values

logger = logging.getLogger(__name__)

_LEAST_FILL = 0.25


def grid_rows(columns: Mapping[str, Quantity], options: ReadOptions) -> Contents:
    """The grid that these columns of equal length sample. Absent samples are NaN."""
    roles = ["x", "y", "frequency" if "frequency" in columns else "k"]
    placed = np.logical_and.reduce([np.isfinite(real_values(columns[role])) for role in roles])
    if not placed.any():
        raise InputError("no row has all of x, y and a frequency: check the header against the rows")
    if not placed.all():
        columns = {role: Quantity(column.label, column.values[placed]) for role, column in columns.items()}
    axes, indices = _axes({role: real_values(columns[role]) for role in roles})
    shape = nx, ny, nk = tuple(len(axis) for axis in axes)
    if len(indices[0]) < _LEAST_FILL * math.prod(shape):
        raise InputError(
            f"its {len(indices[0])} samples have {nx} x, {ny} y and {nk} frequency values, so they do not "
            "lie on a rectangular grid: give each sample its nominal position and frequency"
        )
    limits.require_scan_size(*shape)
    cells = np.ravel_multi_index(tuple(indices), shape)
    quantities = {role: Quantity(columns[role].label, axis) for role, axis in zip(roles, axes, strict=True)}
    if "k" in columns and "k" not in roles:
        k = np.bincount(indices[2], real_values(columns["k"])) / np.bincount(indices[2])
        quantities["k"] = Quantity(columns["k"].label, k)
    if "z" in columns:
        quantities["z"] = columns["z"]
    fields = {}
    for name in ("u", "du_dn"):
        if (values := complex_field(columns, name, options)) is not None:
            if "valid" in columns:
                values = np.where(columns["valid"].values == 0, np.nan, values)
            fields[name] = _scatter(values, cells, quantities, roles)
    scattered = any(columns[role].label.scattered for role in field_roles(columns, "u"))
    return Contents(quantities=quantities, u=fields["u"], du_dn=fields.get("du_dn"), scattered=scattered)


def _scatter(values: NDArray, cells: NDArray, axes: Mapping[str, Quantity], roles: list[str]) -> NDArray:
    shape = tuple(len(axes[role].values) for role in roles)
    if not (finite := np.isfinite(values)).all():
        values, cells = values[finite], cells[finite]
    grid = np.full(math.prod(shape), np.nan, complex)
    grid[cells] = values
    repeats = np.count_nonzero(np.isfinite(grid.real)) < len(cells)
    if repeats and (clashes := grid[cells] != values).any():
        index = np.unravel_index(cells[clashes.argmax()], shape)
        where = ", ".join(f"{role} = {axes[role].values[i]:g}" for role, i in zip(roles, index, strict=True))
        raise InputError(
            f"it has different samples for the same point ({where}): keep one sweep, plane and channel, "
            "or save the coordinates with more digits"
        )
    return grid.reshape(shape)


def _axes(coordinates: Mapping[str, NDArray]) -> tuple[list[NDArray], list[NDArray]]:
    """The distinct values along each axis, and each row's index into them."""
    axes, indices = [], []
    for values in coordinates.values():
        index, axis = pd.factorize(values, sort=True)
        axes.append(axis)
        indices.append(index)
    for which, role in enumerate(coordinates):
        if math.prod(map(len, axes)) <= len(indices[0]):
            break
        for groups, centres, spread in _clusterings(axes[which]):
            merged = [groups[index] if other == which else index for other, index in enumerate(indices)]
            if _repeats(merged) == _repeats(indices):
                if spread > 1e-4 * np.diff(centres).min():
                    logger.warning(
                        "The %s values scatter by up to %.2g about %d grid lines, and were moved onto them.",
                        *(role, spread, len(centres)),
                    )
                axes[which], indices = centres, merged
                break
    return axes, indices


def _clusterings(axis: NDArray) -> list[tuple[NDArray, NDArray, float]]:
    """Ways to see ascending values as tight groups, as a scanner's encoders give: coarsest first."""
    gaps, found = np.diff(axis), []
    for fraction in (0.3, 1e-1, 1e-2, 1e-3, 1e-5) if gaps.size else ():
        groups = np.concatenate([[0], np.cumsum(gaps > fraction * gaps.max())])
        centres = np.bincount(groups, axis) / np.bincount(groups)
        spread = abs(axis - centres[groups]).max()
        if 1 < len(centres) < len(axis) and spread < 0.1 * np.diff(centres).min():
            found.append((groups, centres, spread))
    return found


def _repeats(indices: list[NDArray]) -> int:
    return int(pd.DataFrame(dict(enumerate(indices))).duplicated().sum())
