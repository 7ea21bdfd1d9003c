"""Large soft objects in transmission: accuracy in each geometry, controls, and random starts.

Run: python -m benchmarks.transmission [CASE ...] [--controls] [--starts 20]. It also runs under mpirun.
"""

import argparse
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from scipy import ndimage

import femconvex
from benchmarks.measuring import print_table
from benchmarks.media import coverage, map_error
from femconvex import Ellipsoid, InversionSettings, Scene, Sphere, Voxels
from femconvex.imaging.intake import take_in
from femconvex.imaging.inversion import without_stage_one
from femconvex.imaging.starts.transmission.driver import LogarithmicSystem
from femconvex.waves.examples import ring_of, tissue

# isort: split
import dolfinx

K = np.array([2 * np.pi])
NOISE = 0.02


def phantom(seed, width, delay, dimension=2, loss=0.0):
    """A soft-edged host, so many wavelengths across, with smooth spots. The delay is in radians."""
    rng, radius = np.random.default_rng([seed, 5]), width / 2
    axis = np.linspace(-1.2 * radius, 1.2 * radius, 300 if dimension == 2 else 72)
    points = np.array(np.meshgrid(*[axis] * dimension, indexing="ij"))

    def distance(centre):
        return np.sqrt(sum((a - b) ** 2 for a, b in zip(points, centre, strict=True)))

    angle = np.arctan2(points[1], points[0])
    bulges = sum(rng.uniform(0, 0.05) * np.cos(n * angle + rng.uniform(0, 7)) for n in (2, 3))
    outline = 1 + bulges * (np.hypot(*points[:2]) / distance(np.zeros(dimension))) ** 2
    edge = radius * (0.06 if dimension == 2 else 0.12)
    host = (1 - np.tanh((distance(np.zeros(dimension)) - 0.9 * radius * outline) / edge)) / 2
    spots = sum(
        rng.choice([-1, 1])
        * rng.uniform(0.3, 0.8)
        * np.exp(
            -((distance(rng.uniform(-0.5, 0.5, dimension) * radius) / (radius * rng.uniform(0.12, 0.3))) ** 2)
        )
        for _ in range(6)
    )
    contrast = ((1 + delay / (2 * np.pi * 0.9 * width)) ** 2 - 1) * host * (1 + spots) * (host > 2e-3)
    size = (np.ptp(axis),) * dimension
    return Voxels(c=1 + contrast, loss=loss * abs(contrast), centre=(0,) * dimension, size=size)


def in_ring(target, radius=9.0, sources=24, receivers=128, wavenumbers=K):
    antennas = {"sources": ring_of(sources, 1.04 * radius, 0.01), "receivers": ring_of(receivers, radius)}
    return Scene(targets=[target], wavenumbers=wavenumbers, **antennas)


def turning(target, views, half, dimension=2):
    """A line or a square of pixels half a wavelength apart, ``half`` from the axis and twice as wide."""
    pixels = np.meshgrid(half, *[np.arange(-half, half + 0.1, 0.5)] * (dimension - 1))
    directions = np.pad(ring_of(views, 1.0), ((0, 0), (0, dimension - 2)))
    receivers = np.reshape(pixels, (dimension, -1)).T
    return Scene(targets=[target], wavenumbers=K, directions=directions, receivers=receivers, turning=True)


def partial_ring(target):
    scene = in_ring(target, sources=32)
    return replace(scene, sources=scene.sources[:24], receivers=scene.receivers[:96])


def boreholes(target):
    sources, receivers = (np.c_[np.full(n, x), np.linspace(-12, 12, n)] for x, n in ((-7.5, 24), (7.5, 56)))
    return Scene(targets=[target], wavenumbers=K, sources=sources, receivers=receivers)


def with_density(medium, seed, **set_up):
    """In water. The density varies by 5 % each way, in the medium's outline but with spots of its own."""
    spots = phantom(seed, medium.size[0] / 1.2, 1).c - 1
    inside = np.minimum(abs(medium.c - 1) / np.median(abs(medium.c - 1)[medium.c != 1]), 1)
    pattern = inside * (spots - 0.6 * np.median(spots[spots != 0]))
    dense = replace(medium, density=1 + 0.05 * pattern / abs(pattern).max())
    return replace(in_ring(dense, **set_up), speed=1500.0, length_unit="mm")


def organs():
    """With sharp edges, in water, at three frequencies."""
    tissues = [
        Ellipsoid(c=0.93, density=1.05, centre=(0, 0), radii=(5.2, 4.5)),
        Sphere(c=1.06, density=0.95, centre=(-1.8, 1), radius=1.6),
        Sphere(c=0.88, density=1.08, centre=(2, -1), radius=1.2),
    ]
    scene = in_ring(tissues[0], sources=16, wavenumbers=K * [0.6, 0.8, 1])
    return replace(scene, targets=tissues, speed=1500.0, length_unit="mm")


CASES = {
    "demo": tissue,
    "slower": lambda: in_ring(phantom(1, 11, 6)),
    "faster": lambda: in_ring(phantom(2, 11, -5)),
    "lossy": lambda: in_ring(phantom(3, 11, 5, loss=0.1)),
    "band": lambda: in_ring(phantom(4, 11, 6), sources=12, wavenumbers=K * [0.6, 0.8, 1]),
    "density": lambda: with_density(phantom(9, 11, -5), 10),
    "density-band": lambda: with_density(phantom(11, 11, 5), 12, sources=12, wavenumbers=K * [0.6, 0.8, 1]),
    "organs": organs,
    "line": lambda: turning(phantom(5, 11, 5), 24, 9),
    "partial-ring": lambda: partial_ring(phantom(6, 11, 5)),
    "boreholes": lambda: boreholes(phantom(7, 10, 4)),
    "few-views": lambda: in_ring(phantom(1, 11, 6), sources=5),
    "sparse": lambda: in_ring(phantom(1, 11, 6), receivers=40),
    "cylinder": lambda: turning(Sphere(c=1.012, centre=(3, 0), radius=40), 50, 52),
    "wide": lambda: in_ring(phantom(13, 100, 12), radius=64, sources=48, receivers=800),
    "camera": lambda: turning(phantom(8, 8, 4, dimension=3), 20, 6.5, dimension=3),
}


def row(name, scene, scan):
    result = femconvex.invert(scan)
    errors = [f"{map_error(scene, result, c):.1%}" for c in (result.c_convexified, result.c)]
    covered = "{:.0%}, {:.1f}".format(*coverage(scene, result)) if result.model == "map" else ""
    return [name, result.settings["method"], *errors, result.verdict, covered, f"{result.seconds:.0f} s"]


def control_row(name, scene, scan):
    results = [
        femconvex.invert(scan, InversionSettings(**each))
        for each in (
            {"method": "linear"},
            {"refine": False},
            {"refine": False, "carleman": 0},
            {"refine": False, "method": "radiating"},
        )
    ]
    return [name, *(f"{map_error(scene, a, a.c):.1%}" for a in (*results, without_stage_one(scan)))]


def spread_of_starts(scan, count, comm):
    """How far stage one ends from its answer from 0, if v starts at random within ±3 and c - 1 within ±1."""
    system = LogarithmicSystem(*take_in(scan, InversionSettings()).through, None, comm)
    images, space = [], system.functional.space
    for seed in range(count + 1):

        def start(number, seed=seed):
            rng = np.random.default_rng([seed, comm.rank, 0 if number is None else number + 1])
            grid = ndimage.gaussian_filter(rng.normal(size=(2, 64, 64)), (0, 6, 6), mode="wrap")
            grid *= (seed > 0) * (1 if number is None else 3) / abs(grid).max()
            function = dolfinx.fem.Function(space)
            function.interpolate(
                lambda x: [ndimage.map_coordinates(a, 3 * x[:2], mode="grid-wrap") for a in grid]
            )
            return function.x.array.view(complex)

        system.minimise(x := system.functional.vector(start), "gauss-newton", lambda value: None)
        images.append(system.image(x).values)
    return [np.linalg.norm(each - images[0]) / np.linalg.norm(images[0]) for each in images[1:]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"some of {', '.join(CASES)} (default: all)")
    parser.add_argument("--controls", action="store_true", help="run the controls, and not the full method")
    parser.add_argument(
        "--starts", type=int, default=0, help="run stage one from so many random starts, in 2D"
    )
    args, comm, rows = parser.parse_args(), MPI.COMM_WORLD, []
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()!r}: choose from {', '.join(CASES)}")
    header = ["case", "stage one", "its error", "final error", "verdict", "covered, width over error", "time"]
    if args.controls:
        header = ["case", "linear", "logarithmic", "with λ = 0", "contrast source", "least squares from zero"]
    for name in args.cases or CASES:
        scan = femconvex.simulate(scene := CASES[name](), noise=NOISE, seed=0)
        if args.starts:
            spread = np.array(spread_of_starts(scan, args.starts, comm))
            header = ["case", "starts that end within 1 %", "the farthest"]
            rows.append([name, f"{(spread < 0.01).sum()} of {len(spread)}", f"{spread.max():.2%}"])
        else:
            rows.append((control_row if args.controls else row)(name, scene, scan))
        if comm.rank == 0:
            print(*rows[-1], sep=" | ", flush=True)
    if comm.rank == 0:
        print_table(header, rows)


if __name__ == "__main__":
    main()
