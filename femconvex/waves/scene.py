"""A set-up to simulate: targets, a source, detectors and a band."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from femconvex.backgrounds.layers import Layer, angular_frequencies, checked_layers, medium_with, wavenumbers
from femconvex.backgrounds.material import SPEED_OF_LIGHT, VACUUM_PERMITTIVITY, is_sound, metres_in
from femconvex.errors import InputError
from femconvex.limits import MAX_AXIS, MAX_SAMPLES, require_at_most, require_memory, require_scan_size
from femconvex.scan.antennas import detectors, lamp
from femconvex.scan.checks import checked, checked_illumination, checked_speed, checked_wavenumbers
from femconvex.scan.incident import target_side
from femconvex.scan.region import grid_points
from femconvex.scan.traces import Traces, listeners, senders
from femconvex.waves.shapes import Ellipsoid, Ring, Shape, Strokes


@dataclass(frozen=True, eq=False, kw_only=True)
class Scene:
    """Everything but ``targets`` defaults to the paper's set-up.

    Attributes:
        targets: Shapes. Where two overlap, the later one counts.
        source: The point source; (0, 0, -4) unless ``direction`` is given.
        direction: Where a plane wave travels, in place of a point source.
        wavenumbers: In the medium around the antennas. The imaginary parts of complex ones become the
            ``attenuation``.
        x, y, plane: The detectors' grid, and its z.
        length_unit: Label of the unit of length.
        polarisation: "x" or "y" makes the field electric: the source's polarisation, and the component seen.
        receivers: (m, d) points in 2D or 3D. They replace the plane, and the scan is then ``Traces``.
        sources, directions: For those receivers: (n, d) point sources, or the directions of plane waves.
        paired: Receiver i hears source i alone. Otherwise each receiver hears every source.
        source_polarisations, receiver_polarisations: One vector for each, or one for all. With both,
            the field is electric.
        turning: The receivers are those of the first source, and turn about the z axis with the others.
        speed: Of the wave in the background, in m/s. It gives the results their units.
        layers: As in ``Traces``. With them, or with an ``attenuation``, a plane becomes a list of receivers.
        frequencies: In hertz. They replace the wavenumbers, and need the unit of length.
    """

    targets: Sequence[Shape] = ()
    source: Sequence[float] | None = None
    direction: Sequence[float] | None = None
    wavenumbers: NDArray = field(default_factory=lambda: np.linspace(np.pi, 2 * np.pi, 121))
    x: NDArray = field(default_factory=lambda: np.linspace(-1, 1, 41))
    y: NDArray = field(default_factory=lambda: np.linspace(-1, 1, 41))
    plane: float = -1.0
    length_unit: str = ""
    polarisation: Literal["x", "y"] | None = None
    receivers: ArrayLike | None = None
    sources: ArrayLike | None = None
    directions: ArrayLike | None = None
    paired: bool = False
    source_polarisations: ArrayLike | None = None
    receiver_polarisations: ArrayLike | None = None
    turning: bool = False
    speed: float | None = None
    attenuation: NDArray | None = None
    layers: Sequence[Layer] = ()
    frequencies: ArrayLike | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "speed", checked_speed(self.speed))
        self._check_medium()
        for name in ("wavenumbers", "x", "y"):
            axis = checked(name, getattr(self, name), (-1,), positive=name == "wavenumbers")
            require_at_most(
                len(axis), MAX_AXIS, "frequencies" if name == "wavenumbers" else f"{name} positions"
            )
            if (np.diff(axis) <= 0).any():
                raise InputError(f"{name} must ascend, with no value twice")
            object.__setattr__(self, name, axis)
        dimension = 3 if self.receivers is None else empty_traces(self).receivers.shape[1]
        for number, target in enumerate(self.targets, 1):
            if len(target.centre) != dimension:
                raise InputError(
                    f"the centre of target {number} must be {dimension} numbers in a {dimension}D scan"
                )
        if self.receivers is None:
            self._check_plane()
        else:
            self._check_antennas()
        if any(map(has_density, self.targets)):
            self._check_sound()
        if self.receivers is None and (self.layers or self.attenuation is not None):
            self._list_the_detectors()

    def _check_medium(self) -> None:
        layers = self.layers
        if not len(layers) and any(target.conductivity is not None for target in self.targets):
            layers = [medium_with(self.speed)]
        layers, k = checked_layers(layers, self.length_unit, self.speed), self.wavenumbers
        if self.frequencies is not None:
            if (metres := metres_in(self.length_unit)) is None:
                raise InputError('frequencies need the unit of length: give length_unit, such as "m"')
            angular = 2 * np.pi * checked("frequencies", self.frequencies, (-1,), positive=True)
            object.__setattr__(self, "speed", self.speed or SPEED_OF_LIGHT)
            k = (
                wavenumbers(layers, angular, self.length_unit)[0].real
                if layers
                else angular * metres / self.speed
            )
        checked_ones = (*checked_wavenumbers("wavenumbers", k, self.attenuation), layers)
        for name, value in zip(("wavenumbers", "attenuation", "layers"), checked_ones, strict=True):
            object.__setattr__(self, name, value)
        for number, target in enumerate(self.targets, 1):
            low, high = (corner[-1] for corner in target.bounds())
            margin = 1e-9 * (high - low)
            if crossed := [a.top for a in layers if low + margin < a.top < high - margin]:
                raise InputError(
                    f"target {number} crosses the top of a layer, at the height {crossed[0]:g}: keep each "
                    "target within one layer"
                )

    def _check_sound(self) -> None:
        if self.polarisation or self.source_polarisations is not None or self.layers:
            raise InputError(
                "a density or a rigid body is for sound, which has no polarisation, layers or conductivity: "
                "drop one of the two"
            )
        if self.speed is not None and not is_sound(self.speed):
            raise InputError("a density or a rigid body is for sound: give its speed in m/s, such as 1500")

    def _list_the_detectors(self) -> None:
        """The plane's quick path is for free space."""
        require_scan_size(len(self.x), len(self.y), len(self.wavenumbers))
        places, source = (
            grid_points([self.x, self.y, np.array([self.plane])]),
            lamp(self.source, self.direction, self.polarisation),
        )
        listed = {
            "receivers": places,
            "directions" if source.plane_waves else "sources": source.places,
            "source_polarisations": source.polarisations,
            "receiver_polarisations": detectors(places, self.polarisation).polarisations,
        }
        for name, value in (listed | dict.fromkeys(("source", "direction", "polarisation"))).items():
            object.__setattr__(self, name, value)

    def _permittivity_factor(self, target: Shape, k: float) -> tuple[complex, complex]:
        """a and b such that the target's squared wavenumber is k² (a × its ``value`` + b)."""
        if not self.layers:
            return complex(
                1, 0 if self.attenuation is None else np.interp(k, self.wavenumbers, self.attenuation) / k
            ) ** 2, 0j
        medium, angular = self.layers[0], angular_frequencies(self.layers[0], np.array([k]), self.length_unit)
        own = complex(wavenumbers([medium], angular, self.length_unit).item() / k) ** 2
        if target.conductivity is None:
            return own, 0j
        return own.real, 1j * own.real * target.conductivity / (
            VACUUM_PERMITTIVITY * medium.permittivity * angular.item()
        )

    def _check_antennas(self) -> None:
        if not (self.source is None and self.direction is None and self.polarisation is None):
            raise InputError(
                "source, direction and polarisation belong to a planar scan. With receivers, give sources "
                "or directions, and source_polarisations and receiver_polarisations"
            )
        traces = empty_traces(self)
        for number, target in enumerate(self.targets, 1):
            for name, antennas in (("receiver", listeners(traces)), ("source", senders(traces))):
                if (
                    not antennas.plane_waves
                    and (inside := target.clearance(list(antennas.places.T)) <= 0).any()
                ):
                    place = antennas.places[inside][0].round(6).tolist()
                    raise InputError(f"the {name} at {place} lies inside target {number}: move one of them")

    def _check_plane(self) -> None:
        if self.turning:
            raise InputError("turning is given, but no receivers: add them")
        for name in ("sources", "directions", "source_polarisations", "receiver_polarisations"):
            if getattr(self, name) is not None:
                raise InputError(
                    f"{name} is given, but no receivers: add them, or use a planar scan's fields"
                )
        checked("plane", self.plane)
        given = (0, 0, -4) if self.source is None and self.direction is None else self.source
        source, direction = checked_illumination(self.plane, given, self.direction, self.polarisation)
        for name, vector in (("source", source), ("direction", direction)):
            object.__setattr__(self, name, None if vector is None else tuple(vector.tolist()))
        side = target_side(self.plane, source, direction)
        for number, target in enumerate(self.targets, 1):
            if min(side * (corner[2] - self.plane) for corner in target.bounds()) <= 0:
                raise InputError(
                    f"target {number} reaches the detector plane z = {self.plane:g} or the source's side "
                    f"of it: move it to z {'>' if side > 0 else '<'} {self.plane:g}"
                )

    def dielectric(self, x: NDArray, y: NDArray, z: NDArray | None = None) -> NDArray:
        """The true c on the grid with these axes, shape (nx, ny, nz) or (nx, ny). Infinite in a conductor."""
        axes = [x, y] if z is None else [x, y, z]
        conductors = [target for target in self.targets if is_conductor(target)]
        inside = painted(conductors, axes, lambda target, points: 1.0).real > 0
        filled = painted(self.targets, axes, lambda target, points: 1.0).real if self.layers else 0.0
        around = np.ones(len(axes[-1]))
        for layer in self.layers:
            around[axes[-1] < layer.top] = layer.permittivity / self.layers[0].permittivity
        return np.where(
            inside, np.inf, 1 + sample_contrast(self.targets, axes).real + (around - 1) * (1 - filled)
        )


def empty_traces(scene: Scene) -> Traces:
    """The traces of a scene with receivers, with every sample 0."""
    receivers = checked("receivers", scene.receivers, (-1, -1))
    if (scene.sources is None) == (scene.directions is None):
        raise InputError("with receivers, give either sources or the directions of plane waves")
    if scene.paired and scene.turning:
        raise InputError("paired receivers have their own places, and cannot be turning: drop one of the two")
    name = "sources" if scene.directions is None else "directions"
    sources = checked(
        name, getattr(scene, name), (len(receivers) if scene.paired else -1, receivers.shape[1])
    )
    samples = len(receivers) * (1 if scene.paired else len(sources)) * len(scene.wavenumbers)
    require_at_most(samples, MAX_SAMPLES, "samples")
    require_memory(100 * samples, "the scene's scan")
    numbers = np.arange(len(receivers))
    sent, heard = (
        (numbers, numbers) if scene.paired else np.indices((len(sources), len(numbers))).reshape(2, -1)
    )

    def polarisations(name: str, antennas: NDArray, chosen: NDArray) -> NDArray | None:
        if (value := getattr(scene, name)) is None:
            return None
        shape = antennas.shape[1:] if np.array(value, object).ndim == 1 else antennas.shape
        return np.broadcast_to(checked(name, value, shape), antennas.shape)[chosen]

    def turned(vectors: NDArray) -> NDArray:
        if not scene.turning:
            return vectors
        bearings = sources[:, :2] @ [1, 1j]
        if not bearings.all():
            raise InputError(f"with turning receivers, none of the {name} may lie along the z axis")
        flat = vectors[:, :2] @ [1, 1j] * np.exp(1j * np.angle(bearings / bearings[0]))[sent]
        return np.c_[flat.real, flat.imag, vectors[:, 2:]]

    along = polarisations("receiver_polarisations", receivers, heard)
    return Traces(
        receivers=turned(receivers[heard]),
        k=scene.wavenumbers,
        u=np.zeros((len(sent), len(scene.wavenumbers))),
        sources=sources[sent] if scene.directions is None else None,
        directions=None if scene.directions is None else sources[sent],
        source_polarisations=polarisations("source_polarisations", sources, sent),
        receiver_polarisations=None if along is None else turned(along),
        length_unit=scene.length_unit,
        speed=scene.speed,
        attenuation=scene.attenuation,
        layers=scene.layers,
    )


def is_conductor(target: Shape) -> bool:
    return bool(np.isinf(target.c).all())


def is_rigid(target: Shape) -> bool:
    return bool(np.isinf(target.density).all())


def has_density(target: Shape) -> bool:
    """Whether it differs from the medium in density, or is rigid."""
    return is_rigid(target) or (not is_conductor(target) and bool(np.any(np.asarray(target.density) != 1)))


def painted(
    targets: Sequence[Shape],
    axes: Sequence[NDArray],
    paint: Callable[[Shape, Sequence[NDArray]], Any],
    blur: float = 0.0,
    swelling: float = 0.0,
) -> NDArray:
    """On a grid with ascending axes: 0 outside the targets, and inside each what ``paint`` gives it there.

    Surfaces are spread over the width ``blur``, and those of conductors are moved out by ``swelling``.
    """
    image = np.zeros([len(axis) for axis in axes], complex)
    for target in targets:
        shift = swelling if is_conductor(target) else 0.0
        window = tuple(
            slice(*np.searchsorted(axis, [low - blur - shift - 1e-12, high + blur + shift + 1e-12]))
            for axis, low, high in zip(axes, *target.bounds(), strict=True)
        )
        points = np.ix_(*(np.asarray(axis)[part] for axis, part in zip(axes, window, strict=True)))
        distance = target.distance(points) - shift
        if target.edge > blur:
            # The quintic step has two continuous derivatives.
            depth = np.clip(0.5 - distance / target.edge, 0, 1)
            cover = depth**3 * (10 + depth * (6 * depth - 15))
        else:
            cover = np.clip(0.5 - distance / blur, 0, 1) if blur else distance <= 0
        image[window] += cover * (paint(target, points) - image[window])
    return image


def sample_contrast(targets: Sequence[Shape], axes: Sequence[NDArray], blur: float = 0.0) -> NDArray:
    """c - 1 + i loss on a grid, and 0 in conductors."""
    return painted(
        targets, axes, lambda target, at: 0 if is_conductor(target) else target.value(at) - 1, blur
    )


def sample_density(targets: Sequence[Shape], axes: Sequence[NDArray], blur: float = 0.0) -> NDArray:
    """On a grid. It is infinite in a rigid body, and 0 in a pressure-release one."""
    fluids = painted(
        targets, axes, lambda each, at: 0 if is_conductor(each) else each.density_at(at) - 1, blur
    )
    rigid = painted(targets, axes, lambda each, at: is_rigid(each)).real > 0
    solid = painted(targets, axes, lambda each, at: is_conductor(each)).real > 0
    return np.select([rigid, solid], [np.inf, 0], 1 + fluids.real)


_LETTER_Y = ((0, 0, 0, -0.55), (0, 0, 0.4, 0.5), (0, 0, -0.4, 0.5))
PAPER_TARGETS: dict[str, Shape] = {
    "ellipsoid": Ellipsoid(c=5, centre=(0, 0, -0.7), radii=(0.2 / 0.6**0.5, 0.2, 0.2)),
    "ring": Ring(c=3, centre=(0, 0, -0.725), inner_radius=0.35, outer_radius=0.5, height=0.15),
    "letter-y": Strokes(c=2, centre=(0, 0, -0.7), segments=_LETTER_Y, width=0.2, height=0.16),
}
