"""Putting samples, in any order, on a plane's grid or into traces."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from femconvex import limits
from femconvex.errors import InputError
from femconvex.io.meaning.quantities import Remarks

_LEAST_FILL = 0.25
_CUT_SHORT = "it is cut short in its last row: copy it again, or read what is there with --skip-missing"


@dataclass(frozen=True, eq=False, kw_only=True)
class Rows:
    """n rows of samples: each a whole sweep, or in a ``long`` list a single sample.

    Attributes:
        points: By role, a coordinate of the antennas: (n), or (1) if all rows share it.
        band: The frequencies, wavenumbers or times: (m), or (n) in a long list.
        fields: (n, m), or (n, 1) in a long list.
        open_ended: The last row may have lost digits, and more rows may have followed.
        lenient: A last row that was cut is left out, and not refused.
    """

    points: dict[str, NDArray]
    band: NDArray
    fields: dict[str, NDArray]
    long: bool
    open_ended: bool = False
    lenient: bool = False

    def __len__(self) -> int:
        return len(self.fields["u"])

    def column(self, role: str) -> NDArray:
        return np.broadcast_to(self.points[role], len(self))

    def in_band(self, kept: NDArray) -> "Rows":
        """With the values of ``band`` that are ``kept``."""
        if self.long:
            return self.only(kept)
        fields = {name: values[:, kept] for name, values in self.fields.items()}
        return replace(self, band=self.band[kept], fields=fields)

    def only(self, kept: NDArray) -> "Rows":
        """The rows that are ``kept``."""
        return replace(
            self,
            points={
                role: values[kept] if values.size > 1 else values for role, values in self.points.items()
            },
            band=self.band[kept] if self.long else self.band,
            fields={name: values[kept] for name, values in self.fields.items()},
        )

    def without_cut_row(self) -> "Rows":
        """For rows that are found to be cut short."""
        if not self.lenient:
            raise InputError(_CUT_SHORT)
        fields = {
            name: np.vstack([values[:-1], np.nan * values[-1:]]) for name, values in self.fields.items()
        }
        return replace(self, fields=fields, open_ended=False)


def as_rows(points: Mapping[str, NDArray], band: NDArray, fields: Mapping[str, NDArray]) -> Rows:
    """From arrays that broadcast with each other."""
    shape = fields["u"].shape
    along = [axis for axis, length in enumerate(band.shape) if length > 1]
    long = len(along) > 1 or any(values.shape[axis] > 1 for values in points.values() for axis in along)
    order = [axis for axis in range(len(shape)) if axis not in along] + along
    sweep = 1 if long else band.size
    across = shape if long else tuple(1 if axis in along else length for axis, length in enumerate(shape))

    def flat(values: NDArray, full: tuple[int, ...]) -> NDArray:
        return values.ravel() if values.size == 1 else np.broadcast_to(values, full).transpose(order).ravel()

    return Rows(
        points={role: flat(values, across) for role, values in points.items()},
        band=flat(band, shape) if long else band.ravel(),
        fields={name: values.transpose(order).reshape(-1, sweep) for name, values in fields.items()},
        long=long,
    )


def placed_rows(rows: Rows, remarks: Remarks) -> Rows:
    """Without the rows of a table that lack a position or a frequency."""
    columns = [values for values in rows.points.values() if values.size > 1] + [rows.band] * rows.long
    placed = np.logical_and.reduce([np.isfinite(values) for values in columns] or [np.ones(len(rows), bool)])
    if rows.open_ended and not (placed[-1] and np.isfinite(rows.fields["u"][-1, -1])):
        rows = rows.without_cut_row()
    if placed.all():
        return rows
    if not placed.any():
        raise InputError("no row has all of x, y and a frequency: check the header against the rows")
    return only_counted(rows, placed, "are in rows that lack a position or a frequency", remarks)


def only_counted(rows: Rows, kept: NDArray, why: str, remarks: Remarks, *, of_band: bool = False) -> Rows:
    """The rows, or the values of the band, that are ``kept``. A warning counts the samples of the rest."""
    left = rows.in_band(kept) if of_band else rows.only(kept)
    before, after = (np.count_nonzero(np.isfinite(each.fields["u"])) for each in (rows, left))
    if after < before:
        remarks.warnings.append(f"{before - after:,} of {before:,} samples {why}, and are left out.")
    return left


def on_grid(
    rows: Rows, roles: tuple[str, str], tolerance: float, remarks: Remarks
) -> tuple[list[NDArray], dict[str, NDArray]] | None:
    """The three axes and the fields on them, NaN where absent. None if the rows lie on no grid.

    A position is moved onto a grid line by at most a tenth of a step, and at most ``tolerance``.
    """
    columns = {role: rows.column(role) for role in roles} | ({"frequency": rows.band} if rows.long else {})
    moved = Remarks()
    axes, indices = _axes(columns, list(columns), tolerance, moved)
    if len(rows) < _LEAST_FILL * math.prod(map(len, axes)):
        return None
    remarks.warnings += moved.warnings
    at_corner = all(index[-1] in (0, len(axis) - 1) for axis, index in zip(axes, indices, strict=True))
    if rows.open_ended and len(rows) < math.prod(map(len, axes)) and not at_corner:
        rows = rows.without_cut_row()
    limits.require_scan_size(*map(len, [*axes, rows.band][:3]))
    fields = {
        name: _scatter(values, indices, dict(zip(columns, axes, strict=True)))
        for name, values in rows.fields.items()
    }
    axes = [*axes, rows.band][:3]
    return axes, {name: values.reshape(tuple(map(len, axes))) for name, values in fields.items()}


def as_sweeps(rows: Rows, remarks: Remarks) -> Rows:
    """With one row for each pair of a source and a receiver. A long list is sorted, whatever its order."""
    if not rows.long:
        return rows
    trace = np.zeros(len(rows), int)
    for role in sorted(rows.points, key=lambda role: (len(role) == 1, role)):
        if rows.points[role].size > 1:
            index, values = _factorised(rows.points[role])
            trace = _factorised(trace * len(values) + index)[0]
    (traces, band), indices = _axes({"trace": trace, "frequency": rows.band}, ["frequency"], np.inf, remarks)
    if len(band) > 4 and len(rows) < 2 * len(traces):
        raise InputError(
            f"its {len(rows)} samples are at {len(traces)} positions, which form no rectangular grid "
            "and change within a sweep: give all samples of a sweep one position and nominal frequencies"
        )
    limits.require_scan_size(1, 1, len(band))
    limits.require_at_most(len(traces) * len(band), limits.MAX_SAMPLES, "samples")
    limits.require_memory(6 * 16 * len(traces) * len(band), f"a scan of {len(traces)} × {len(band)} samples")
    if rows.open_ended and len(rows) < len(traces) * len(band):
        rows = rows.without_cut_row()
    first = np.empty(len(traces), int)
    first[trace] = np.arange(len(rows))
    points = {role: values[first] if values.size > 1 else values for role, values in rows.points.items()}
    names = {role: np.broadcast_to(values, len(traces)) for role, values in points.items()}
    fields = {
        name: _scatter(values, indices, {"trace": traces, "frequency": band}, names).reshape(len(traces), -1)
        for name, values in rows.fields.items()
    }
    return Rows(points=points, band=band, fields=fields, long=False)


def _scatter(
    values: NDArray,
    indices: list[NDArray],
    axes: Mapping[str, NDArray],
    places: Mapping[str, NDArray] | None = None,
) -> NDArray:
    """Each row of ``values`` in its cell. ``places`` describes the first axis, if that only counts traces."""
    shape = tuple(map(len, axes.values()))
    cells = np.ravel_multi_index(tuple(indices), shape)
    if not (finite := np.isfinite(values).any(axis=1)).all():
        values, cells = values[finite], cells[finite]
    grid = np.full((math.prod(shape), values.shape[1]), np.nan, values.dtype)
    grid[cells] = values
    taken = np.zeros(len(grid), bool)
    taken[cells] = True
    if (
        np.count_nonzero(taken) < len(cells)
        and (clashes := (abs(grid[cells] - values) > 0).any(axis=1)).any()
    ):
        index = np.unravel_index(cells[clashes.argmax()], shape)
        point = {role: column[index[0]] for role, column in (places or {}).items()}
        point |= {
            role: axis[i] for (role, axis), i in zip(axes.items(), index, strict=True) if role != "trace"
        }
        where = ", ".join(f"{role.replace('_', ' ')} = {value:g}" for role, value in point.items())
        raise InputError(
            f"it has different samples for the same point ({where}), which it holds twice: keep one sweep "
            "and channel, add columns 'source x' to 'source z', or save the coordinates with more digits"
        )
    return grid


def _factorised(values: NDArray) -> tuple[NDArray, NDArray]:
    """Each value's index among the distinct ones, and those in ascending order."""
    if len(values) < 100_000:
        return np.unique(values, return_inverse=True)[::-1]
    import pandas as pd  # It hashes where NumPy sorts, but takes longer to load than a small scan to read.

    return pd.factorize(values, sort=True)


def _axes(
    columns: Mapping[str, NDArray], movable: list[str], tolerance: float, remarks: Remarks
) -> tuple[list[NDArray], list[NDArray]]:
    """The distinct values along each axis, and each row's index into them."""
    indices, axes = map(list, zip(*map(_factorised, columns.values()), strict=True))
    for which, role in enumerate(columns):
        if math.prod(map(len, axes)) <= len(indices[0]):
            break
        for groups, centres, spread in _clusterings(axes[which]) if role in movable else ():
            merged = [groups[index] if other == which else index for other, index in enumerate(indices)]
            if spread <= tolerance and _distinct(merged) == _distinct(indices):
                if spread > 1e-4 * np.diff(centres).min():
                    remarks.warnings.append(
                        f"The {role} values scatter by up to {spread:.2g} about {len(centres)} grid lines, "
                        "and were moved onto them."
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


def _distinct(indices: list[NDArray]) -> int:
    """How many different rows there are."""
    codes = indices[0]
    for index in indices[1:]:
        codes = _factorised(codes * (index.max() + 1) + index)[0]
    return int(codes.max()) + 1
