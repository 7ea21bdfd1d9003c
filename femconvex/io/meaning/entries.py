"""A file's arrays with the meaning of their names."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.io.labels import FIELD_ROLES, Label, names_empty_scene, parse_label, with_unit
from femconvex.io.readers.store import Variable

_UNIT_ATTRIBUTES = ("units", "unit", "Units", "Unit", "UNITS")
_NAME_ATTRIBUTES = ("long_name", "standard_name")
_DIMENSION_ATTRIBUTES = ("dims", "dimensions", "axes", "axis_order", "_ARRAY_DIMENSIONS")


@dataclass(frozen=True, eq=False)
class Entry:
    """An array and its label. Axes of length 1 are left out, as MATLAB adds them at will."""

    label: Label
    variable: Variable
    is_part: bool = False

    @property
    def name(self) -> str:
        return self.label.text

    @property
    def role(self) -> str:
        return self.label.role

    @property
    def group(self) -> list[str]:
        return _parts(self.variable.name)[:-1]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(length for length in self.variable.shape if length > 1)

    @property
    def dims(self) -> tuple[str, ...]:
        """A name for each axis of ``shape``, which is empty if the file gives none."""
        named = zip(dimensions(self.variable), self.variable.shape, strict=True)
        return tuple(name for name, length in named if length > 1)

    @property
    def is_complex(self) -> bool:
        return self.variable.kind == "c"

    @property
    def values(self) -> NDArray:
        return self.variable.values.reshape(self.shape)

    @cached_property
    def real(self) -> NDArray:
        """Its values as doubles."""
        if self.values.dtype.kind not in "biuf":
            raise InputError(f"{self.name!r} must hold real numbers")
        return self.values.astype(float, copy=False)

    def as_role(self, role: str) -> "Entry":
        return Entry(replace(self.label, role=role), self.variable)

    def part(self, axis: int, index: int, role: str) -> "Entry":
        """One slice across an axis of ``shape``, in a role of its own."""
        shape, dims = self.shape[:axis] + self.shape[axis + 1 :], self.dims[:axis] + self.dims[axis + 1 :]
        variable = replace(
            self.variable, shape=shape, dims=dims, load=lambda: np.take(self.values, index, axis)
        )
        return Entry(replace(self.label, role=role), variable, is_part=True)

    def turned(self, order: list[int]) -> "Entry":
        """With the axes of ``shape`` in that order."""
        shape, dims = tuple(self.shape[axis] for axis in order), tuple(self.dims[axis] for axis in order)
        variable = replace(self.variable, shape=shape, dims=dims, load=lambda: self.values.transpose(order))
        return Entry(self.label, variable)


def dimensions(variable: Variable) -> tuple[str, ...]:
    """A name for each of its axes, from the format or from an attribute. Empty ones if there are none."""
    stated = (re.findall(r"\w+", str(variable.attributes.get(key, ""))) for key in _DIMENSION_ATTRIBUTES)
    fitting = (tuple(names) for names in (variable.dims, *stated) if len(names) == len(variable.shape))
    return next(fitting, ("",) * len(variable.shape))


def entry_of(variable: Variable) -> Entry:
    """A path means what its last two parts do, as in "u/real", or else its last, or else its description."""
    parts = _parts(variable.name)
    described = [str(variable.attributes[key]) for key in _NAME_ATTRIBUTES if key in variable.attributes]
    labels = map(parse_label, [variable.name, " ".join(parts[-2:]), parts[-1], *described])
    label = next((label for label in labels if label.role), None) or parse_label(parts[-1])
    if label.role in FIELD_ROLES and len(parts) > 1 and parse_label(parts[-2]).role == "source":
        label = Label(variable.name)  # The pulse that was sent, as in k-Wave's source.p.
    label = replace(label, text=variable.name, empty=label.empty or any(map(names_empty_scene, parts[:-1])))
    return Entry(with_unit(label, attached_unit(variable)), variable)


def attached_unit(variable: Variable) -> str:
    """The unit in its attributes, as written."""
    return next((str(variable.attributes[key]) for key in _UNIT_ATTRIBUTES if key in variable.attributes), "")


def _parts(name: str) -> list[str]:
    """Those of a path. A slash in brackets, or before a unit as in "x/mm", is part of a name."""
    return re.split(r"(?<!rad)/(?![^(\[]*[)\]])(?!(?:[kcmnuµμ]?m|[kMGT]?Hz|[mnpµ]s|dB|deg|rad)$)", name)
