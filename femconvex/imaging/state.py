"""A medium as named arrays, for checkpoints."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex.models.bodies import Bodies
from femconvex.models.body import Body
from femconvex.models.level_set import LevelSet, Plate
from femconvex.models.map import Map
from femconvex.models.parametrisation import Parametrisation
from femconvex.models.part import LOG_DENSITY, Part
from femconvex.models.tube import Tube
from femconvex.scan.region import Region
from femconvex.waves.lattice import Lattice

# Stored by position: add new kinds at the end.
_KINDS: tuple[type[Part], ...] = (Body, LevelSet, Plate, Tube)


def stored(medium: Parametrisation) -> dict[str, NDArray]:
    """The keys of the other kind of medium may stay in a checkpoint, so "map/best" says which counts."""
    if isinstance(medium, Map):
        named = {name: getattr(medium, name) for name in ("coefficients", "lossy", "edges", "log_density")}
        named |= {"knots": _numbers(medium.knots), "best": True}
        return {f"map/{name}": np.asarray(value) for name, value in named.items()}
    assert isinstance(medium, Bodies)
    return {"map/best": np.array(False), **_store_parts(medium.parts)}


def restored(state: Mapping[str, NDArray], region: Region) -> Parametrisation | None:
    """None if the state holds no medium."""
    if state.get("map/best", False):
        lossy, edges = (bool(state[f"map/{name}"]) for name in ("lossy", "edges"))
        log_density = state.get("map/log_density", np.zeros(0))
        return Map(region, _lattice(state["map/knots"]), state["map/coefficients"], lossy, edges, log_density)
    parts = _restore_parts(state) if "model/kinds" in state else _from_format_1(state)
    return None if parts is None else Bodies(parts)


def _numbers(lattice: Lattice) -> list[float]:
    return [lattice.spacing, *lattice.first, *lattice.shape]


def _lattice(numbers: NDArray) -> Lattice:
    first, shape = numbers[1:].reshape(2, -1)
    return Lattice(float(numbers[0]), tuple(first.tolist()), tuple(shape.astype(int).tolist()))


def _store_parts(parts: Sequence[Part]) -> dict[str, NDArray]:
    state: dict[str, Any] = {"kinds": [_KINDS.index(type(part)) for part in parts]}
    for number, part in enumerate(parts):
        for field in fields(part):
            value = getattr(part, field.name)
            state[f"{number}/{field.name}"] = _numbers(value) if isinstance(value, Lattice) else value
    return {f"model/{name}": np.asarray(value) for name, value in state.items()}


def _restore_parts(state: Mapping[str, NDArray]) -> tuple[Part, ...]:
    def value(number: int, name: str, kind: Any) -> Any:
        array = state.get(f"model/{number}/{name}", np.array(False))
        # A part of format 2 had no density among its parameters.
        if f"model/{number}/fluid" not in state and name in ("parameters", "free", "start"):
            array = np.insert(array, LOG_DENSITY, 0)
        return _lattice(array) if kind is Lattice else array if array.ndim else array.item()

    return tuple(
        _KINDS[kind](**{field.name: value(number, field.name, field.type) for field in fields(_KINDS[kind])})
        for number, kind in enumerate(state["model/kinds"])
    )


def _from_format_1(state: Mapping[str, NDArray]) -> tuple[Part, ...] | None:
    """A model of bodies alone is kept. One with free forms is found again from stage one's image."""
    if "refine/parts" not in state or state["refine/parts"].any():
        return None
    # The mass came after the centre and the radius, and there was no phase and no density.
    order = [4, 0, 1, 2, 3, *range(5, 18)]
    bodies = []
    for number in range(len(state["refine/parts"])):
        parameters, free = (
            np.insert(state[f"refine/{number}/{name}"][order], 1, [0, 0]) for name in ("parameters", "free")
        )
        bodies.append(Body(parameters, free, False, state[f"refine/{number}/frame"], 3))
    return tuple(bodies)
