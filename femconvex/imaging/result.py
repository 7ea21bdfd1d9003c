"""What an inversion returns, in the user's units and coordinates."""

from dataclasses import dataclass, field
from typing import Any, Literal

from numpy.typing import NDArray

Verdict = Literal["explained", "unexplained", "no target", "not checked"]
Point = tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Target:
    """One object in the image, or one distinct region of a map.

    Attributes:
        centre: Its centroid.
        extent: Its size along each axis.
        volume: Of the region where |c - 1| exceeds half its peak. In 2D, its area.
        c: For a body its value, or its peak if it varies smoothly. Infinite for a conductor.
            For a region of a map, the mean over its stronger half.
        c_max: The maximum of c in it.
        c_interval: A 95 % interval for ``c``. None for a conductor, or if the image was not refined.
        model: The kind of model that describes it, such as "ellipsoid", "level set" or "map".
        loss: The imaginary part of its c. 0 for a conductor.
        kind: "conductor" for metal, or for sound a pressure-release body. "rigid" for a rigid one, which has
            the same values as a conductor. "dielectric" for whatever the wave enters.
        speed: Of sound in it, in m/s. This and the rest are None for a conductor, for another kind of wave,
            or if the scan does not know its background's speed.
        permittivity, conductivity: For microwaves: relative to the vacuum, and in S/m.
        refractive_index: For light.
        attenuation: For sound and light, in dB/cm. It needs the unit of length too.
        depth: Of its centre below the top of the first layer. None if there are no layers.
        density, density_interval: For sound, the ratio to the medium's, and a 95 % interval for it. None if
            the wave does not enter it, and in a map whose data do not show a density.
    """

    centre: Point
    extent: Point
    volume: float
    c: float
    c_max: float
    c_interval: tuple[float, float] | None = None
    model: str = "image"
    loss: float = 0.0
    kind: Literal["dielectric", "conductor", "rigid"] = "dielectric"
    speed: float | None = None
    permittivity: float | None = None
    conductivity: float | None = None
    refractive_index: float | None = None
    attenuation: float | None = None
    depth: float | None = None
    density: float | None = None
    density_interval: tuple[float, float] | None = None


@dataclass(frozen=True, kw_only=True)
class Alternative:
    """A clearly different set of targets that fits the data about as well."""

    misfit: float
    targets: tuple[Target, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """The measured and the predicted scattered field at a few wavenumbers. Missing samples are NaN.

    For a planar scan they are u/u₀ - 1 on the detectors, of shape (nx, ny, nk). For traces they are
    u - u₀, of shape (n, nk), and ``x`` and ``y`` are None.
    """

    x: NDArray | None
    y: NDArray | None
    k: NDArray
    measured: NDArray
    predicted: NDArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """An image of c, and how far to trust it.

    c is the relative permittivity, or for sound the squared ratio of the background's speed to the local
    speed. c + i loss is the ratio to the medium around the antennas, in the middle of the band. So the loss
    is negative where a material absorbs less than that medium.

    Attributes:
        x, y, z: Voxel centres, ascending and evenly spaced. ``z`` is None in 2D.
        c: The final answer, shape (nx, ny, nz) or (nx, ny). Infinite where the wave does not enter.
        loss: Its imaginary part. None in a result of format 1, which had none.
        c_uncertainty: For a map, the half-width of a 95 % interval for c at each voxel. Otherwise None.
        density: For sound, the ratio to the medium's on the same grid. It is infinite in a rigid body, and 0
            in a pressure-release one. None for other waves, and for a map whose data do not show a density.
        model: The kind of answer: a free "map", or uniform "bodies". None if it was not checked.
        background: The medium around the targets, as plain JSON values.
        c_convexified: Stage one's image on the same grid.
        verdict: Whether the answer explains the data.
        misfit: Root-mean-square residual over the noise; 1 for pure noise. None if not checked.
        noise_level: Root-mean-square noise of one sample, relative to the field.
        allowed_error: The share of the scattered field that is put down to the instrument and the solver.
        caution: What must be read with the verdict, such as that the data do not determine c. Often empty.
        assumptions: The model that was assumed, and what it leaves out.
        targets: Strongest first.
        alternatives: Other answers that the data allow.
        notes: Sentences for the user: warnings, and likely causes of an unexplained result.
        comparison: Data against prediction. None if not checked.
        history: The objective at each iteration, by the name of the minimisation.
        plane, source, direction, length_unit: The geometry of a planar scan, as in ``Measurement``.
        sources, directions, receivers: That of each trace, as in ``Traces``. None for a planar scan.
        seconds: Wall time of the inversion; ``stage_seconds`` has that of each stage in its last round.
        settings, versions: What produced this result, as plain JSON values.
    """

    x: NDArray
    y: NDArray
    z: NDArray | None
    c: NDArray
    c_convexified: NDArray
    verdict: Verdict
    misfit: float | None
    noise_level: float
    targets: tuple[Target, ...]
    plane: float | None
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
    loss: NDArray | None = None
    allowed_error: float | None = None
    caution: str = ""
    assumptions: str = ""
    sources: NDArray | None = None
    directions: NDArray | None = None
    receivers: NDArray | None = None
    c_uncertainty: NDArray | None = None
    model: Literal["map", "bodies"] | None = None
    background: dict[str, Any] = field(default_factory=lambda: {"kind": "uniform"})
    density: NDArray | None = None
