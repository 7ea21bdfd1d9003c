"""A fit as named arrays, for checkpoints."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex.imaging.refine.body import Body
from femconvex.imaging.refine.fit import Fit
from femconvex.imaging.refine.level_set import LevelSet, Plate
from femconvex.imaging.refine.part import Part
from femconvex.imaging.refine.voxels import Medium
from femconvex.waves.lattice import Lattice

# Stored by position: add new kinds at the end.
_KINDS: tuple[type[Part], ...] = (Body, LevelSet, Medium, Plate)


def store_fit(fit: Fit) -> dict[str, NDArray]:
    state = {field.name: getattr(fit, field.name) for field in fields(fit)}
    state["parts"] = [_KINDS.index(type(part)) for part in fit.parts]
    for number, part in enumerate(fit.parts):
        for field in fields(part):
            value = getattr(part, field.name)
            state[f"{number}/{field.name}"] = (
                [value.spacing, *value.first, *value.shape] if isinstance(value, Lattice) else value
            )
    return {f"refine/{name}": np.asarray(value) for name, value in state.items()}


def restore_fit(state: Mapping[str, NDArray]) -> Fit:
    def restored(name: str, kind: Any) -> Any:
        value = state[f"refine/{name}"]
        if kind is Lattice:
            first, shape = value[1:].astype(int).reshape(2, -1).tolist()
            return Lattice(float(value[0]), tuple(first), tuple(shape))
        return value if value.ndim else value.item()

    parts = tuple(
        _KINDS[kind](
            **{field.name: restored(f"{number}/{field.name}", field.type) for field in fields(_KINDS[kind])}
        )
        for number, kind in enumerate(state["refine/parts"])
    )
    values = {field.name: restored(field.name, field.type) for field in fields(Fit)}
    return Fit(**{**values, "parts": parts, "history": tuple(values["history"].tolist())})
