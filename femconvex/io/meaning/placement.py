"""Along which of the field's axes each coordinate runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.io.labels import BAND_ROLES, parse_label
from femconvex.io.meaning.entries import Entry
from femconvex.io.problems import listing

_USUAL_ORDER = "srxyzk"
_MOST_AXES = 6


@dataclass(frozen=True)
class Placement:
    """One way to lay the coordinates on the field.

    Attributes:
        order: A letter for each axis of the field, as ``--axes`` takes them.
        axes: By role, the field's axis for each of the coordinate's own.
    """

    order: str
    axes: Mapping[str, tuple[int, ...]]

    @property
    def usual(self) -> bool:
        return list(self.order) == sorted(self.order, key=_USUAL_ORDER.find)

    def spread(self, role: str, values: NDArray) -> NDArray:
        """The coordinate's values, to broadcast with the field. Along a constant axis one is kept."""
        axes, changing = self.axes[role], varying_axes(values)
        values = values[tuple(slice(None if axis in changing else 1) for axis in range(values.ndim))]
        others = [axis for axis in range(len(self.order)) if axis not in axes]
        return np.expand_dims(np.transpose(values, np.argsort(axes)), tuple(others))

    def is_named_by(self, letters: str) -> bool:
        """Whether ``--axes`` means this. It may also name axes of length 1, and call any receivers r."""
        if len(letters) != len(self.order):
            letters = "".join(letter for letter in letters if letter in self.order)
        pairs = zip(letters, self.order, strict=False)
        return len(letters) == len(self.order) and all(a == b or (a == "r" and b in "xyz") for a, b in pairs)


def varying_axes(values: NDArray) -> list[int]:
    """Those along which the values change. A missing value is no change."""
    return [
        axis
        for axis in range(values.ndim)
        if (np.fmax.reduce(values, axis) > np.fmin.reduce(values, axis)).any()
    ]


def _letter(role: str) -> str:
    if role in BAND_ROLES:
        return "k"
    return role if role in ("x", "y", "z") else "r" if role.startswith("receiver") else "s"


def _key(dimension: str) -> str:
    """Dimensions named "f" and "frequency" are one."""
    role = parse_label(dimension).role
    return _letter(role) if role in ("x", "y", "z", *BAND_ROLES) else dimension


def places_of(entry: Entry, field: Entry, by_names: bool = True) -> list[tuple[int, ...]]:
    """Each choice of the field's axes that the entry's lengths and the names of dimensions allow."""
    keys = [_key(dim) * by_names for dim in field.dims]
    own = [_key(dim) * by_names for dim in entry.dims]
    if own == [""] and _letter(entry.role) in keys:
        own = [_letter(entry.role)]

    def suits(length: int, key: str, axis: int) -> bool:
        return field.shape[axis] == length and (
            not key or key == keys[axis] or not (keys[axis] or key in keys)
        )

    choices = permutations(range(min(len(field.shape), _MOST_AXES)), len(entry.shape))
    return [axes for axes in choices if all(map(suits, entry.shape, own, axes))]


def placements(coordinates: Mapping[str, Entry], field: Entry, letters: str | None = None) -> list[Placement]:
    """The simplest in which something changes along each axis of the field. ``letters`` picks one."""
    for by_names in (True, False):
        # Names in a free attribute may be stale, but a format's own dimensions are binding.
        if (by_names or not field.variable.dims) and (found := _all(coordinates, field, by_names, letters)):
            return found
    return []


def _all(
    coordinates: Mapping[str, Entry], field: Entry, by_names: bool, letters: str | None
) -> list[Placement]:
    if not all(places_of(entry, field, by_names) for entry in coordinates.values()):
        return []
    # Coordinates of one antenna with one shape go together. Only vectors x, y and z may span a grid.
    bundles: dict[tuple, list[str]] = {}
    for role, entry in coordinates.items():
        letter = _letter(role)
        alone = len(entry.shape) == 1 and letter in "xyz" and not entry.is_part
        bundles.setdefault((letter if alone or letter in "ks" else "r", entry.shape, entry.dims), []).append(
            role
        )
    changing = {role: varying_axes(entry.real) for role, entry in coordinates.items()}
    found: dict[tuple, tuple[tuple[int, int], Placement]] = {}
    for choice in product(*(places_of(coordinates[roles[0]], field, by_names) for roles in bundles.values())):
        axes = {
            role: places for roles, places in zip(bundles.values(), choice, strict=True) for role in roles
        }
        along = {role: tuple(axes[role][own] for own in changing[role]) for role in axes}
        on_axis = [
            {_letter(role) for role in along if axis in along[role]} for axis in range(len(field.shape))
        ]
        if not all(on_axis):
            continue
        placement = Placement("".join(map(_axis_letter, on_axis)), axes)
        if letters is None or placement.is_named_by(letters):
            shared = sum(len({letter if letter in "ks" else "r" for letter in each}) - 1 for each in on_axis)
            turned = sum(list(places) != sorted(places) for places in axes.values())
            same = tuple(along.values())
            if same not in found or (shared, turned) < found[same][0]:
                found[same] = (shared, turned), placement
    simplest = min((cost for cost, _ in found.values()), default=None)
    return sorted(
        (each for cost, each in found.values() if cost == simplest), key=lambda each: not each.usual
    )


def _axis_letter(letters: set[str]) -> str:
    return "k" if "k" in letters else next(iter(letters)) if len(letters) == 1 else "r"


def misfit_error(coordinates: Mapping[str, Entry], field: Entry, letters: str | None) -> InputError:
    """Why there is no placement."""
    shape = field.variable.shape
    if letters and (possible := placements(coordinates, field)):
        orders = " or ".join(placement.order for placement in possible)
        return InputError(
            f"--axes {letters} does not fit {field.name!r}, of shape {shape}: give --axes {orders}"
        )
    spare = [
        axis
        for axis in range(len(field.shape))
        if all(places_of(entry, field) for entry in coordinates.values())
        and (field.shape[axis] not in {n for entry in coordinates.values() for n in entry.shape}
             or placements(coordinates, field.part(axis, 0, field.role)))
    ]  # fmt: skip
    sizes = {entry.name: entry.shape for entry in coordinates.values() if entry.shape}
    wanted = ", ".join(" × ".join(map(str, each)) for each in sizes.values())
    problem = f"{field.name!r} has shape {shape}, but the lengths of {listing(sizes)} are {wanted or 1}"
    if not spare or len(field.shape) == 1:
        return InputError(f"{problem}: save matching arrays, and check that none is cut short")
    stored = [axis for axis, length in enumerate(shape) if length > 1]
    index = ",".join("0" if axis in [stored[each] for each in spare] else ":" for axis in range(len(shape)))
    return InputError(
        f"{problem}, so it holds several channels or sweeps: "
        f"pick one, counting from 0, as in --name '{field.role}={field.name}[{index}]'"
    )
