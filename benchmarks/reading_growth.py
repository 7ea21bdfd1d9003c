"""How the time and memory of reading grow with ten times the samples, in each format.

    python -m benchmarks.reading_growth [--formats NAME ...]

The scan has 25 × 20 detectors, and the frequencies grow. Each read is in a fresh process that has read a tiny
file of that format before. Time is the least processor time of three reads, and memory the peak with Python
and the libraries. Both include a reader's own process.
"""

import argparse
import json
import logging
import os
import resource
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import launch, print_table

SOURCE, PLANE = (30.0, 0.0, -400.0), -100.0
FREQUENCIES = {
    **dict.fromkeys(["scan.npz", "scan.h5", "v5.mat", "v73.mat", "v3.nc", "v4.nc", "scan.parquet"], 400),
    **dict.fromkeys(["scan.csv", "wide.csv", "comsol.txt", "octave.mat", "touchstone", "gprmax.out"], 100),
    "scan.xlsx": 10,
}
"""Those of the smaller scan. For gprMax they are times."""


def write_scan(path: Path, count: int) -> None:
    import numpy as np

    sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "io"))
    import lab_files as files

    from femconvex.scan.incident import incident_wave

    axes = {"x_mm": np.arange(25) * 8.0 - 96, "y_mm": np.arange(20) * 10.0 - 95}
    axes["f_GHz"] = band = np.linspace(1.5, 3, count)
    x, y, f = np.meshgrid(*axes.values(), indexing="ij")
    u = incident_wave(SOURCE, None, x, y, PLANE, 2 * np.pi * f / 299.792458)[0].conj()
    u *= 1 + 0.05 * np.random.default_rng(0).normal(size=(*u.shape, 2)) @ [1, 1j]
    points, sweeps = np.c_[x[..., 0].ravel(), y[..., 0].ravel(), np.full(500, PLANE)], u.reshape(500, -1)
    parts, name = {"re": u.real, "im": u.imag}, path.name
    if name in files.ARRAY_WRITERS:
        files.ARRAY_WRITERS[name](path, axes | {"u": u})
    elif name in files.DIMENSION_WRITERS:
        dims = {each: (each,) for each in axes} | dict.fromkeys(parts, tuple(axes))
        files.DIMENSION_WRITERS[name](path, axes | parts, dims)
    elif name in files.TABLE_WRITERS:
        columns = dict(zip(axes, (x, y, f), strict=True)) | parts
        files.TABLE_WRITERS[name](path, {key: values.ravel() for key, values in columns.items()})
    elif name == "wide.csv":
        wide = {
            f"{key} {each} GHz": part[..., n].ravel()
            for n, each in enumerate(band)
            for key, part in parts.items()
        }
        files.TABLE_WRITERS["scan.csv"](path, {"x_mm": points[:, 0], "y_mm": points[:, 1]} | wide)
    elif name == "comsol.txt":
        files.save_comsol(
            path, points, {f"emw.Ey @ freq={each} GHz": sweeps[:, n] for n, each in enumerate(band)}
        )
    elif name == "touchstone":
        path.mkdir()
        for (across, along, _), sweep in zip(points, sweeps, strict=True):
            files.save_touchstone(path / f"x{across:g}mm_y{along:g}mm.s2p", band, sweep)
    else:
        delays = np.linalg.norm(points - SOURCE, axis=1)[:, None] / 299.792458
        pulses = np.sinc(4 * (0.05 * np.arange(count) - delays)) / delays
        files.save_gprmax(path, np.divide(SOURCE, 1e3), points / 1e3, 5e-11, {"Ey": pulses})


def measure_here(tiny: Path, path: Path) -> None:
    from femconvex import read_measurement

    def seconds_to_read(file: Path) -> float:
        options = {"reference": file} if file.suffix == ".out" else {"source": SOURCE, "plane": PLANE}
        started = sum(os.times()[:4])
        read_measurement(file, **options)
        return sum(os.times()[:4]) - started

    logging.disable(logging.WARNING)
    seconds_to_read(tiny)
    seconds = min(seconds_to_read(path) for _ in range(3))
    peaks = (resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    print(json.dumps([seconds, sum(peaks) / 1e3]))


def row(name: str) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        counts = (min(16, FREQUENCIES[name]), FREQUENCIES[name], 10 * FREQUENCIES[name])
        paths = [Path(folder) / str(number) / name for number in range(3)]
        for path, count in zip(paths, counts, strict=True):
            path.parent.mkdir()
            launch(1, __spec__.name, "--write", path, count)
        small, large = (launch(1, __spec__.name, "--measure", paths[0], path).report for path in paths[1:])
    time, memory = (f"{more / less:.1f}" for more, less in zip(large, small, strict=True))
    return [name, f"{500 * counts[2]:,}", f"{large[0]:.1f} s", time, f"{large[1]:.0f} MB", memory]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--formats", nargs="+", choices=FREQUENCIES, default=list(FREQUENCIES))
    parser.add_argument("--write", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--measure", nargs=2, type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.write:
        write_scan(Path(args.write[0]), int(args.write[1]))
    elif args.measure:
        measure_here(*args.measure)
    else:
        header = ["file", "samples", "time", "times a tenth's", "memory", "times a tenth's"]
        print_table(header, map(row, args.formats))


if __name__ == "__main__":
    main()
