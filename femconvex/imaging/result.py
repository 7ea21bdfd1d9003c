"""What an inversion returns, in the user's units and coordinates."""

from dataclasses import dataclass, field
from typing import Any, Literal

from numpy.typing import NDArray

Verdict = Literal["explained", "unexplained", "no target", "not checked"]
Point = tuple[float, float, float]


@dataclass(frozen=True, kw_only=True)
class Target:
    """One object in the image.

    Attributes:
        centre: Its centroid.
        extent: Its size along x, y and z.
        volume: Of the region where c - 1 exceeds half its maximum.
        c: Its dielectric constant; the peak if it varies smoothly.
        c_max: The maximum of c in it.
        c_interval: A 95 % interval for ``c``. None when the image was not refined.
        model: The kind of model that describes it, such as "ellipsoid" or "level set".
    """

    centre: Point
    extent: Point
    volume: float
    c: float
    c_max: float
    c_interval: tuple[float, float] | None = None
    model: str = "image"


@dataclass(frozen=True, kw_only=True)
class Alternative:
    """A clearly different set of targets that fits the data about as well."""

    misfit: float
    targets: tuple[Target, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """Measured against predicted echo, u/u₀ - 1, on the detectors at a few wavenumbers.

    ``measured`` and ``predicted`` are complex, of shape (nx, ny, nk). Missing samples are NaN.
    """

    x: NDArray
    y: NDArray
    k: NDArray
    measured: NDArray
    predicted: NDArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A 3D map of the dielectric constant, and how far to trust it.

    Attributes:
        x, y, z: Voxel centres, ascending and evenly spaced.
        c: The final answer, shape (nx, ny, nz).
        c_convexified: Stage one's image on the same grid.
        verdict: Whether the answer explains the data.
        misfit: Root-mean-square residual over the noise; 1 for pure noise. None if not checked.
        noise_level: Root-mean-square noise of one sample, relative to the field.
        targets: Strongest first.
        alternatives: Other answers that the data allow.
        notes: Sentences for the user: warnings, and likely causes of an unexplained result.
        comparison: Data against prediction. None if not checked.
        history: The objective at each iteration, by the name of the minimisation.
        plane, source, direction, length_unit: The geometry of the scan, as in ``Measurement``.
        seconds: Wall time of the inversion; ``stage_seconds`` splits it.
        settings, versions: What produced this result, as plain JSON values.
    """

    x: NDArray
    y: NDArray
    z: NDArray
    c: NDArray
    c_convexified: NDArray
    verdict: Verdict
    misfit: float | None
    noise_level: float
    targets: tuple[Target, ...]
    plane: float
    source: Point | None
    direction: Point | None = None
    length_unit: str = ""
    alternatives: tuple[Alternative, ...] = ()
    notes: tuple[str, ...] = ()
    comparison: Comparison | None = None
    history: dict[str, list[float]] = field(default_factory=dict)
    seconds: float = 0.0
    stage_seconds: dict[str, float] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
