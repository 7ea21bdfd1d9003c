"""The layers of a result, and the result as the pictures show it: against the host of its targets."""

from dataclasses import replace
from typing import Any

import numpy as np

from femconvex.imaging.result import Result
from femconvex.imaging.units import against_host, host_ratio
from femconvex.waves.scene import Scene, is_conductor

INTERFACE: dict[str, Any] = {"color": "#6b4a22", "linewidth": 1.2}


def interfaces(result: Result) -> list[float]:
    return [layer["top"] for layer in result.background.get("layers", ())[1:]]


def as_drawn(result: Result, truth: Any = None) -> tuple[Result, Any]:
    """Both with c = 1 around the targets. ``truth`` is a scene, or c on the result's grid."""
    host = host_ratio(result).real
    if isinstance(truth, Scene) and host != 1:
        shapes: list[Any] = list(truth.targets)
        truth = replace(truth, targets=[a if is_conductor(a) else replace(a, c=a.c / host) for a in shapes])
    elif truth is not None and host != 1:
        truth = np.asarray(truth) / host
    return against_host(result), truth
