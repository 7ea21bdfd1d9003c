"""Seeded random scenes, and the scores of an inversion against their truth."""

from dataclasses import dataclass, replace

import numpy as np

from femconvex import Box, Cylinder, Ellipsoid, Result, Ring, Scene, Sphere, Strokes, Target, Voxels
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
        [_bump(rng)]
        if seed % 20 == 0
        else _apart(1 + seed % 3, lambda: _random_shape(rng), _behind_the_plane)
    )
    return Scene(targets=targets, wavenumbers=np.linspace(np.pi, 2 * np.pi, 61)), noise


def _behind_the_plane(lower: np.ndarray, upper: np.ndarray) -> bool:
    return lower[2] > -0.9 and max(*-lower[:2], *upper[:2]) < 0.95


def _apart(count, draw, fits) -> list[Shape]:
    targets = []
    while len(targets) < count:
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

    fits = (lambda lower, upper: max(*-lower, *upper) < 0.85) if flat else _behind_the_plane
    # Traces are far fewer than a plane's samples, so the same noise in each hides more.
    noise = float(np.exp(rng.uniform(np.log(0.01), np.log(0.2)))) / (1 if name == "plane" else 4)
    return Scene(targets=_apart(1 + seed % 3, draw, fits), **set_up), noise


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


def random_medium(seed: int) -> tuple[Scene, float]:
    """A continuous medium, and its noise. Every third one is mixed: it also holds sharp inclusions.

    Most are seen by a ring, at one frequency or over a band, and are 1.5 to 3.5 wavelengths across. The
    others lie between boreholes, before a line, or in 3D behind a plane. Some absorb, some are faster than
    the background, and some are seen by an electric field.
    """
    rng = np.random.default_rng([seed, 3])
    name = ("ring", "band", "ring", "boreholes", "ring", "electric", "band", "line", "ring", "plane")[
        seed % 10
    ]
    d, around = 3 if name == "plane" else 2, name in ("ring", "band", "electric")
    radius = (
        rng.uniform(0.75, 1.75) if around else rng.uniform(0.3, 0.4) if d == 3 else rng.uniform(0.5, 0.65)
    )
    half = 1.45 * radius
    points = np.ix_(*[np.linspace(-half, half, 240 if d == 2 else 60)] * d)

    def distance(centre: np.ndarray) -> np.ndarray:
        return np.sqrt(sum((a - b) ** 2 for a, b in zip(points, centre, strict=True)))

    angle = np.arctan2(points[1], points[0])
    outline = 1 + sum(rng.uniform(0, 0.08) * np.cos(n * angle + rng.uniform(0, 7)) for n in (2, 3, 4))
    host = (
        1 - np.tanh((distance(np.zeros(d)) - 0.9 * radius * outline) / (radius * rng.uniform(0.08, 0.2)))
    ) / 2
    relative = np.ones(host.shape)
    for number in range(rng.integers(3, 7)):
        size, strength = radius * rng.uniform(0.15, 0.3), rng.choice([-1, 1]) * rng.uniform(0.3, 0.8)
        r = distance(rng.uniform(-0.5, 0.5, d) * radius)
        sharp = seed % 3 == 0 and number < 2
        relative += strength * (
            np.clip(0.5 + (size - r) / 0.015, 0, 1) if sharp else np.exp(-((r / size) ** 2))
        )
    # The wave through its middle is delayed by 1 to 4 radians, or advanced by up to 2.
    delay = rng.uniform(1, 4) if rng.random() < 0.8 else -rng.uniform(1, 2)
    contrast = np.clip((1 + delay / (4 * np.pi * radius)) ** 2 - 1, -0.35, 1) * host * np.clip(relative, 0, 2)
    loss = abs(contrast) * (rng.uniform(0.05, 0.3) if rng.random() < 0.25 else 0)
    centre = (*rng.uniform(-0.1, 0.1, 2), -0.85 + half)[:d]
    medium = Voxels(c=1 + contrast, loss=loss, centre=centre, size=(2 * half,) * d)
    noise = float(np.exp(rng.uniform(np.log(0.01), np.log(0.05))))
    if not around:
        set_up = random_set_up(GEOMETRIES.index(name))[1]
        return Scene(targets=[medium], **set_up), noise / (1 if name == "plane" else 2)
    sources, receivers = ring_of(8 if name == "band" else 16, 4.2, 0.1), ring_of(96, 4.0)
    band = np.linspace(np.pi, 2 * np.pi, 5) if name == "band" else np.array([2 * np.pi])
    along = {}
    if name == "electric":
        tangents = [each[:, ::-1] * [-1, 1] for each in (sources, receivers)]
        along = dict(zip(("source_polarisations", "receiver_polarisations"), tangents, strict=True))
    return Scene(targets=[medium], sources=sources, receivers=receivers, wavenumbers=band, **along), noise


def map_error(scene: Scene, result: Result, c: np.ndarray) -> float:
    """The L² error of an image on the result's grid, over the norm of the true c - 1."""
    truth = scene.dielectric(result.x, result.y, result.z)
    return float(np.linalg.norm(np.minimum(c, 100) - truth) / np.linalg.norm(truth - 1))


def coverage(scene: Scene, result: Result) -> tuple[float, float]:
    """The share of the object on which ``c_uncertainty`` covers the truth, and its norm over the error's.

    The object is where |c - 1| exceeds a tenth of its peak.
    """
    truth = scene.dielectric(result.x, result.y, result.z)
    inside, error = abs(truth - 1) > 0.1 * abs(truth - 1).max(), abs(result.c - truth)
    covered = np.mean((error <= result.c_uncertainty)[inside])
    return float(covered), float(np.linalg.norm(result.c_uncertainty) / np.linalg.norm(error))


def has_false_interval(scene: Scene, result: Result) -> bool:
    """Whether a target's interval misses the median of the truth, where the result has about its c."""
    axes = [axis for axis in (result.x, result.y, result.z) if axis is not None]
    truth = scene.dielectric(*axes)
    for target in result.targets:
        if target.c_interval is None:
            return True
        where = abs(result.c - target.c) <= 0.1 * abs(target.c - 1)
        for axis, middle, extent in zip(np.ix_(*axes), target.centre, target.extent, strict=True):
            where &= abs(axis - middle) <= extent / 2 + 0.02
        if not (where.any() and target.c_interval[0] <= np.median(truth[where]) <= target.c_interval[1]):
            return True
    return False
