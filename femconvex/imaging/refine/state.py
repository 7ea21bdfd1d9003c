"""A model as named arrays, for checkpoints."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex.imaging.refine.body import Body
from femconvex.imaging.refine.level_set import LevelSet, Plate
from femconvex.imaging.refine.part import Part
from femconvex.waves.lattice import Lattice

# Stored by position: add new kinds at the end.
_KINDS: tuple[type[Part], ...] = (Body, LevelSet, Plate)


def store_parts(parts: Sequence[Part]) -> dict[str, NDArray]:
    state: dict[str, Any] = {"kinds": [_KINDS.index(type(part)) for part in parts]}
    for number, part in enumerate(parts):
        for field in fields(part):
            value = getattr(part, field.name)
            state[f"{number}/{field.name}"] = (
                [value.spacing, *value.first, *value.shape] if isinstance(value, Lattice) else value
            )
    return {f"model/{name}": np.asarray(value) for name, value in state.items()}


def restore_parts(state: Mapping[str, NDArray]) -> tuple[Part, ...] | None:
    """None if the state holds no model."""
    if "model/kinds" not in state:
        return _from_format_1(state)

    def restored(name: str, kind: Any) -> Any:
        value = state[f"model/{name}"]
        if kind is Lattice:
            first, shape = value[1:].astype(int).reshape(2, -1).tolist()
            return Lattice(float(value[0]), tuple(first), tuple(shape))
        return value if value.ndim else value.item()

    return tuple(
        _KINDS[kind](
            **{field.name: restored(f"{number}/{field.name}", field.type) for field in fields(_KINDS[kind])}
        )
        for number, kind in enumerate(state["model/kinds"])
    )


def _from_format_1(state: Mapping[str, NDArray]) -> tuple[Part, ...] | None:
    """A model of bodies alone is kept. One with free forms is found again from stage one's image."""
    if "refine/parts" not in state or state["refine/parts"].any():
        return None
    # The mass came after the centre and the radius, and there was no phase.
    order = [4, 0, 1, 2, 3, *range(5, 18)]
    bodies = []
    for number in range(len(state["refine/parts"])):
        parameters, free = (
            np.insert(state[f"refine/{number}/{name}"][order], 1, 0) for name in ("parameters", "free")
        )
        bodies.append(Body(parameters, free, False, state[f"refine/{number}/frame"], 3))
    return tuple(bodies)
