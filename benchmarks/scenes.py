"""Seeded random scenes, and the scores of an inversion against their truth."""

from dataclasses import dataclass

import numpy as np

from femconvex import Box, Cylinder, Ellipsoid, Ring, Scene, Sphere, Strokes, Target, Voxels
from femconvex.waves.scene import sample_contrast
from femconvex.waves.shapes import Shape

SHAPES = ("sphere", "ellipsoid", "box", "cylinder", "ring", "letter")
_SHAPE_ODDS = (0.22, 0.22, 0.2, 0.2, 0.08, 0.08)
_LETTERS = (
    ((-0.2, 0.25, -0.2, -0.25), (-0.2, -0.25, 0.2, -0.25)),  # L
    ((-0.25, 0.25, 0.25, 0.25), (0, 0.25, 0, -0.25)),  # T
)
FOUND_WITHIN = 0.1
"""A target is found if a reported centre lies this near its own."""


def _random_shape(rng: np.random.Generator) -> Shape:
    kind = rng.choice(SHAPES, p=_SHAPE_ODDS)
    common = {
        "c": float(np.exp(rng.uniform(np.log(1.2), np.log(15)))),
        "centre": (*rng.uniform(-0.6, 0.6, 2), rng.uniform(0.3, 1.0) - 1),
    }
    turned = {**common, "rotation": tuple(rng.uniform(-90, 90, 3))}
    flat = {**common, "rotation": (0, 0, rng.uniform(0, 360)), "height": rng.uniform(0.12, 0.2)}
    match kind:
        case "sphere":
            return Sphere(radius=rng.uniform(0.14, 0.26), **common)
        case "ellipsoid":
            return Ellipsoid(radii=tuple(rng.uniform(0.13, 0.28, 3)), **turned)
        case "box":
            return Box(size=tuple(rng.uniform(0.22, 0.42, 3)), **turned)
        case "cylinder":
            return Cylinder(radius=rng.uniform(0.13, 0.22), height=rng.uniform(0.22, 0.42), **turned)
        case "ring":
            outer = rng.uniform(0.32, 0.42)
            return Ring(inner_radius=outer - 0.16, outer_radius=outer, **flat)
    return Strokes(segments=_LETTERS[rng.integers(2)], width=0.18, **flat)


def _bump(rng: np.random.Generator) -> Shape:
    offsets = np.linspace(-0.5, 0.5, 61)
    squared = sum(a * a for a in np.ix_(offsets, offsets, offsets))
    c = 1 + rng.uniform(1, 2) * np.exp(-squared / 0.2**2)
    return Voxels(c=c, centre=(*rng.uniform(-0.3, 0.3, 2), -0.4), size=(1.0, 1.0, 1.0))


def random_scene(seed: int) -> tuple[Scene, float]:
    """A scene and its noise: one to three separate targets, or a smooth bump for every twentieth seed."""
    rng = np.random.default_rng(seed)
    noise = float(np.exp(rng.uniform(np.log(0.01), np.log(0.2))))
    count = 1 + seed % 3
    targets = [_bump(rng)] if seed % 20 == 0 else []
    while seed % 20 and len(targets) < count:
        shape = _random_shape(rng)
        lower, upper = shape.bounds()
        apart = all(
            np.maximum(lower - other.bounds()[1], other.bounds()[0] - upper).max() > 0.1 for other in targets
        )
        if apart and lower[2] > -0.9 and max(*-lower[:2], *upper[:2]) < 0.95:
            targets.append(shape)
    return Scene(targets=targets, wavenumbers=np.linspace(np.pi, 2 * np.pi, 61)), noise


def dice(a: np.ndarray, b: np.ndarray) -> float:
    """The overlap of the regions where two images of c - 1 exceed half their maxima."""
    a, b = a > a.max() / 2, b > b.max() / 2
    return float(2 * (a & b).sum() / max(a.sum() + b.sum(), 1))


def centroid(shape: Shape) -> np.ndarray:
    axes = [np.arange(low, high, 0.01) for low, high in zip(*shape.bounds(), strict=True)]
    contrast = sample_contrast([shape], axes, blur=0.01).real
    return np.array([(contrast * axis).sum() for axis in np.ix_(*axes)]) / contrast.sum()


@dataclass(frozen=True)
class Match:
    """A true target, and the reported one nearest to it if that is near enough."""

    shape: Shape
    found: Target | None

    @property
    def error(self) -> float:
        return abs(self.found.c / np.max(self.shape.c) - 1) if self.found else np.inf

    @property
    def covered(self) -> bool:
        interval = self.found and self.found.c_interval
        return bool(interval and interval[0] <= np.max(self.shape.c) <= interval[1])


def match(scene: Scene, targets: tuple[Target, ...]) -> list[Match]:
    left, matches = list(targets), []
    for shape in scene.targets:
        distances = [np.linalg.norm(centroid(shape) - target.centre) for target in left]
        near = distances and min(distances) <= FOUND_WITHIN
        matches.append(Match(shape, left.pop(int(np.argmin(distances))) if near else None))
    return matches
