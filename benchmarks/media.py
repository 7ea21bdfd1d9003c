"""Seeded random continuous media, and how well they are recovered. This is a part of benchmarks.accuracy."""

import sys
import time
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from benchmarks.measuring import print_table
from benchmarks.scenes import GEOMETRIES, random_set_up
from femconvex import Result, Scene, Voxels, invert, simulate
from femconvex.waves.examples import ring_of

_SET_UPS = ("ring", "band", "ring", "boreholes", "ring", "electric", "band", "line", "ring", "plane")
_ALL_AROUND = ("ring", "band", "electric")


def random_medium(seed: int) -> tuple[Scene, float]:
    """A continuous medium, and its noise. Every third one is mixed: it also holds sharp inclusions.

    Most are seen by a ring, at one frequency or over a band, and are 1.5 to 3.5 wavelengths across. The
    others lie between boreholes, before a line, or in 3D behind a plane. Some absorb, some are faster than
    the background, and some are seen by an electric field.
    """
    rng = np.random.default_rng([seed, 3])
    name = _SET_UPS[seed % len(_SET_UPS)]
    d, around = 3 if name == "plane" else 2, name in _ALL_AROUND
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


@dataclass(frozen=True)
class Outcome:
    """``covered`` and ``width`` are as from ``coverage``, and NaN if the answer is no map."""

    seed: int
    verdict: str
    model: str
    first_error: float
    error: float
    covered: float
    width: float
    false_interval: bool
    seconds: float

    @property
    def set_up(self) -> str:
        return _SET_UPS[self.seed % len(_SET_UPS)]

    @property
    def group(self) -> str:
        seen = "seen from all around" if self.set_up in _ALL_AROUND else "seen from one side or two"
        return f"{'smooth' if self.seed % 3 else 'mixed'}, {seen}"

    def row(self) -> list:
        errors = (f"{a:.1%}" for a in (self.first_error, self.error))
        verdict = self.verdict + "*" * self.false_interval
        uncertainty = (f"{self.covered:.0%}", f"{self.width:.1f}") if self.model == "map" else ("", "")
        return [self.seed, self.set_up, verdict, self.model, *errors, *uncertainty, f"{self.seconds:.0f} s"]


def outcome(seed: int) -> Outcome:
    scene, noise = random_medium(seed)
    scan, started = simulate(scene, noise=noise, seed=seed, comm=MPI.COMM_SELF), time.process_time()
    result = invert(scan, comm=MPI.COMM_SELF)
    seconds = time.process_time() - started
    errors = (map_error(scene, result, c) for c in (result.c_convexified, result.c))
    uncertainty = coverage(scene, result) if result.model == "map" else (np.nan, np.nan)
    found = Outcome(
        seed, result.verdict, result.model, *errors, *uncertainty, has_false_interval(scene, result), seconds
    )
    print(*found.row(), sep=" | ", file=sys.stderr, flush=True)
    return found


def report(outcomes: list[Outcome]) -> None:
    def spread(group: list[Outcome], name: str, form: str) -> str:
        values = np.nanquantile([getattr(each, name) for each in group], [0.5, 0, 1])
        return "{} ({} to {})".format(*(format(value, form) for value in values))

    columns = {"first_error": ".1%", "error": ".1%", "covered": ".0%", "width": ".1f"}
    titles = ["stage one's error", "final error", "object covered", "uncertainty over error"]
    rows = []
    for name in sorted({each.group for each in outcomes}, reverse=True):
        group = [each for each in outcomes if each.group == name]
        maps = sum((each.verdict, each.model) == ("explained", "map") for each in group)
        rows.append([name, f"{maps} of {len(group)}", *(spread(group, *each) for each in columns.items())])
    print_table(["media", "`explained` as a map", *titles], rows)
    worse = sum(each.error > 1.1 * each.first_error for each in outcomes)
    false = sum(each.verdict == "explained" and each.false_interval for each in outcomes)
    print(
        f"\n- {worse} end over a tenth worse than stage one, and {false} `explained` with a false interval."
    )
    print(f"- The median time is {np.median([each.seconds for each in outcomes]):.0f} s.\n")
    header = ["seed", "set-up", "verdict (* a false interval)", "model", *titles, "time"]
    print_table(header, [each.row() for each in outcomes])
