"""Seeded random scenes, and the scores of an inversion against their truth."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from femconvex import Box, Cylinder, Ellipsoid, Ring, Scene, Sphere, Strokes, Target, Voxels
from femconvex.waves.examples import ring_of
from femconvex.waves.scene import sample_contrast
from femconvex.waves.shapes import Shape

SHAPES = ("sphere", "ellipsoid", "box", "cylinder", "ring", "letter")
_SHAPE_ODDS = (0.22, 0.22, 0.2, 0.2, 0.08, 0.08)
_LETTERS = (
    ((-0.2, 0.25, -0.2, -0.25), (-0.2, -0.25, 0.2, -0.25)),  # L
    ((-0.25, 0.25, 0.25, 0.25), (0, 0.25, 0, -0.25)),  # T
)
GEOMETRIES = ("plane", "ring", "line", "dome", "boreholes")
MATERIALS, _MATERIAL_ODDS = ("lossless", "lossy", "void", "metal"), (0.45, 0.3, 0.1, 0.15)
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
    """In the paper's set-up, a scene and its noise: one to three lossless targets, or sometimes a smooth
    bump.
    """
    rng = np.random.default_rng(seed)
    noise = float(np.exp(rng.uniform(np.log(0.01), np.log(0.2))))
    targets = (
        [_bump(rng)] if seed % 20 == 0 else apart(1 + seed % 3, lambda: _random_shape(rng), behind_the_plane)
    )
    return Scene(targets=targets, wavenumbers=np.linspace(np.pi, 2 * np.pi, 61)), noise


def behind_the_plane(lower: np.ndarray, upper: np.ndarray) -> bool:
    return lower[2] > -0.9 and max(*-lower[:2], *upper[:2]) < 0.95


def apart(count, draw, fits) -> list[Shape]:
    targets, draws = [], itertools.count(1)
    while len(targets) < count:
        # The first targets may leave no room for another.
        if next(draws) % 2000 == 0:
            targets = []
        shape = draw()
        lower, upper = shape.bounds()
        gaps = [np.maximum(lower - other.bounds()[1], other.bounds()[0] - upper).max() for other in targets]
        if min(gaps, default=1) > 0.1 and fits(lower, upper):
            targets.append(shape)
    return targets


def random_set_up(seed: int) -> tuple[str, dict]:
    """The name of a geometry, and the fields of a ``Scene`` that give it."""
    rng, name = np.random.default_rng([seed, 1]), GEOMETRIES[seed % len(GEOMETRIES)]
    line = np.column_stack([np.linspace(-1.6, 1.6, 28), np.full(28, -1.0)])
    band = {"wavenumbers": np.linspace(np.pi, 2 * np.pi, 21)}
    match name:
        case "plane":
            return name, {"wavenumbers": np.linspace(np.pi, 2 * np.pi, 61)}
        case "ring":
            return name, band | {"sources": ring_of(6, 3.0, rng.uniform(0, 1)), "receivers": ring_of(40, 2.4)}
        case "line":
            return name, band | {"sources": line[1::5] - [0, 0.3], "receivers": line}
        case "boreholes":
            return name, band | {"sources": line[1::5] * [1, -1.2], "receivers": line * [1, 1.2]}
    places = rng.normal(size=(102, 3))
    places *= np.sign(-places[:, 2:]) / np.linalg.norm(places, axis=1, keepdims=True)
    return name, band | {
        "sources": 3.5 * places[:2] - [0, 0, 0.3],
        "receivers": 1.7 * places[2:] - [0, 0, 0.3],
    }


def mixed_scene(seed: int) -> tuple[Scene, float]:
    """As ``random_scene``, in any of the ``GEOMETRIES``, and with loss, voids and conductors."""
    rng, (name, set_up) = np.random.default_rng([seed, 2]), random_set_up(seed)
    flat = name not in ("plane", "dome")

    def draw() -> Shape:
        shape, kind = _random_shape(rng), rng.choice(MATERIALS, p=_MATERIAL_ODDS)
        if flat:
            sizes = {field: getattr(shape, field)[:2] for field in ("radii", "size") if hasattr(shape, field)}
            shape = replace(shape, centre=shape.centre[:2], rotation=(0, 0, shape.rotation[2]), **sizes)
        if kind == "lossy":
            return replace(shape, loss=shape.c * rng.uniform(0.03, 0.25))
        return (
            shape
            if kind == "lossless"
            else replace(shape, c=np.inf if kind == "metal" else rng.uniform(0.3, 0.7))
        )

    fits = (lambda lower, upper: max(*-lower, *upper) < 0.85) if flat else behind_the_plane
    # Traces are far fewer than a plane's samples, so the same noise in each hides more.
    noise = float(np.exp(rng.uniform(np.log(0.01), np.log(0.2)))) / (1 if name == "plane" else 4)
    return Scene(targets=apart(1 + seed % 3, draw, fits), **set_up), noise


def dice(a: np.ndarray, b: np.ndarray) -> float:
    """The overlap of the regions where two images of c - 1 exceed half their maxima."""
    a, b = a > a.max() / 2, b > b.max() / 2
    return float(2 * (a & b).sum() / max(a.sum() + b.sum(), 1))


def centroid(shape: Shape) -> np.ndarray:
    axes = [np.arange(low, high, 0.01) for low, high in zip(*shape.bounds(), strict=True)]
    contrast = sample_contrast(
        [shape if isinstance(shape, Voxels) else replace(shape, c=2.0)], axes, blur=0.01
    ).real
    return np.array([(contrast * axis).sum() for axis in np.ix_(*axes)]) / contrast.sum()


@dataclass(frozen=True)
class Match:
    """A true target, and the reported one nearest to it if that is near enough."""

    shape: Shape
    found: Target | None

    @property
    def error(self) -> float:
        truth = np.max(self.shape.c)
        if self.found is None or np.isinf(truth):
            return 0.0 if self.found and self.found.kind == "conductor" else np.inf
        return abs(self.found.c / truth - 1)

    @property
    def covered(self) -> bool:
        if np.isinf(self.shape.c).all():
            return self.error == 0
        interval = self.found and self.found.c_interval
        return bool(interval and interval[0] <= np.max(self.shape.c) <= interval[1])


def match(scene: Scene, targets: tuple[Target, ...]) -> list[Match]:
    left, matches = list(targets), []
    for shape in scene.targets:
        distances = [np.linalg.norm(centroid(shape) - target.centre) for target in left]
        near = distances and min(distances) <= FOUND_WITHIN
        matches.append(Match(shape, left.pop(int(np.argmin(distances))) if near else None))
    return matches
