"""A set-up to simulate: targets, a source, detectors and a band."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.scan.checks import checked
from femconvex.scan.incident import target_side
from femconvex.waves.shapes import Ellipsoid, Ring, Shape, Strokes


@dataclass(frozen=True, eq=False, kw_only=True)
class Scene:
    """Everything but ``targets`` defaults to the paper's set-up.

    Attributes:
        targets: Shapes. Where two overlap, the later one counts.
        source: The point source; (0, 0, -4) unless ``direction`` is given.
        direction: Where a plane wave travels, in place of a point source.
        wavenumbers: In the background.
        x, y, plane: The detectors' grid, and its z.
        length_unit: Label of the unit of length.
    """

    targets: Sequence[Shape] = ()
    source: Sequence[float] | None = None
    direction: Sequence[float] | None = None
    wavenumbers: NDArray = field(default_factory=lambda: np.linspace(np.pi, 2 * np.pi, 121))
    x: NDArray = field(default_factory=lambda: np.linspace(-1, 1, 41))
    y: NDArray = field(default_factory=lambda: np.linspace(-1, 1, 41))
    plane: float = -1.0
    length_unit: str = ""

    def __post_init__(self) -> None:
        for name in ("wavenumbers", "x", "y"):
            axis = checked(name, getattr(self, name), (-1,), positive=name == "wavenumbers")
            if (np.diff(axis) <= 0).any():
                raise InputError(f"{name} must ascend, with no value twice")
            object.__setattr__(self, name, axis)
        checked("plane", self.plane)
        self._check_illumination()
        side = target_side(self.plane, self.source, self.direction)
        for number, target in enumerate(self.targets, 1):
            if min(side * (corner[2] - self.plane) for corner in target.bounds()) <= 0:
                raise InputError(
                    f"target {number} reaches the detector plane z = {self.plane:g} or the source's side "
                    f"of it: move it to z {'>' if side > 0 else '<'} {self.plane:g}"
                )

    def _check_illumination(self) -> None:
        if self.direction is None:
            source = checked("source", (0, 0, -4) if self.source is None else self.source, (3,))
            if source[2] == self.plane:
                raise InputError("the source lies in the detector plane: move it to one side")
            object.__setattr__(self, "source", tuple(source.tolist()))
            return
        if self.source is not None:
            raise InputError("both a source and a direction are given: keep one")
        direction = checked("direction", self.direction, (3,))
        if direction[2] == 0:
            raise InputError("the plane wave travels along the detector plane: give it a z component")
        object.__setattr__(self, "direction", tuple((direction / np.linalg.norm(direction)).tolist()))

    def dielectric(self, x: NDArray, y: NDArray, z: NDArray) -> NDArray:
        """The true c on the grid with these axes, shape (nx, ny, nz)."""
        return 1 + sample_contrast(self.targets, (x, y, z))


def sample_contrast(targets: Sequence[Shape], axes: Sequence[NDArray], blur: float = 0.0) -> NDArray:
    """c - 1 on a grid with ascending axes, with surfaces spread over the width ``blur``."""
    contrast = np.zeros([len(axis) for axis in axes])
    for target in targets:
        window = tuple(
            slice(*np.searchsorted(axis, [low - blur - 1e-12, high + blur + 1e-12]))
            for axis, low, high in zip(axes, *target.bounds(), strict=True)
        )
        x, y, z = np.ix_(*(np.asarray(axis)[part] for axis, part in zip(axes, window, strict=True)))
        cover, c = target.sample(x, y, z, blur)
        contrast[window] += cover * (c - 1 - contrast[window])
    return contrast


_LETTER_Y = ((0, 0, 0, -0.55), (0, 0, 0.4, 0.5), (0, 0, -0.4, 0.5))
PAPER_TARGETS: dict[str, Shape] = {
    "ellipsoid": Ellipsoid(c=5, centre=(0, 0, -0.7), radii=(0.2 / 0.6**0.5, 0.2, 0.2)),
    "ring": Ring(c=3, centre=(0, 0, -0.725), inner_radius=0.35, outer_radius=0.5, height=0.15),
    "letter-y": Strokes(c=2, centre=(0, 0, -0.7), segments=_LETTER_Y, width=0.2, height=0.16),
}
