"""Time and peak memory of reading a CSV scan, beside pandas reading the same file.

    python benchmarks/reading.py [--frequencies 300 3000] [--repeats 3]

The scan has 50 × 51 detectors, in millimetres, gigahertz, decibels and degrees, with its rows shuffled.
"parse" is pandas.read_csv alone. "grid" also sorts the rows into a complex array, and checks nothing.
Times are processor seconds after the imports, the least of the repeats, each in a fresh process.
"""

import argparse
import logging
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from femconvex.backgrounds.material import SPEED_OF_LIGHT
from femconvex.io.measurements import read_measurement
from femconvex.scan.incident import incident_wave

SOURCE, PLANE = (0.0, 0.0, -400.0), -100.0


def write_scan(path: Path, frequencies: int) -> None:
    axes = np.arange(50) * 4.0 - 98, np.arange(51) * 4.0 - 100, np.linspace(1.5, 3, frequencies)
    x, y, f = (axis.ravel() for axis in np.meshgrid(*axes, indexing="ij"))
    random = np.random.default_rng(0)
    u = incident_wave(SOURCE, None, x, y, PLANE, 2e6 * np.pi * f / SPEED_OF_LIGHT)[0].conj()
    u *= 1 + 0.05 * random.normal(size=(len(u), 2)) @ [1, 1j]
    rows = np.column_stack([x, y, f, 20 * np.log10(abs(u)), np.angle(u, deg=True)])
    header = "x (mm),y (mm),frequency (GHz),magnitude (dB),phase (deg)"
    np.savetxt(path, random.permutation(rows), "%.9g", ",", header=header, comments="")


def measure_here(reader: str, path: str) -> None:
    logging.disable(logging.WARNING)
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    if reader == "parse":
        pd.read_csv(path)
    elif reader == "grid":
        frame = pd.read_csv(path)
        _, _, _, decibels, degrees = frame.sort_values(list(frame)[:3]).to_numpy().T
        (10 ** (decibels / 20) * np.exp(1j * np.radians(degrees))).reshape(50, 51, -1)
    else:
        read_measurement(path, source=SOURCE, plane=PLANE)
    print(time.process_time() - start, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3)


def in_fresh_process(*arguments: object) -> list[float]:
    """A child starts from its parent's peak memory, so the parent leaves even the writing to one."""
    done = subprocess.run(
        [sys.executable, __file__, *map(str, arguments)], stdout=subprocess.PIPE, check=True
    )
    return [float(word) for word in done.stdout.split()]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--frequencies", type=int, nargs="+", default=[300, 3000])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--write", help=argparse.SUPPRESS)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.write:
        write_scan(Path(args.write), args.frequencies[0])
        return
    if args.measure:
        measure_here(*args.measure)
        return
    print("| frequencies | file | `pandas.read_csv` | that, and gridding | femconvex | its peak memory |")
    print("| --- " * 6 + "|")
    for frequencies in args.frequencies:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "scan.csv"
            in_fresh_process("--write", path, "--frequencies", frequencies)
            runs = [
                [in_fresh_process("--measure", reader, path) for reader in ("parse", "grid", "femconvex")]
                for _ in range(args.repeats)
            ]
            (parse, _), (grid, _), (own_time, own_memory) = np.min(runs, axis=0)
            print(
                f"| {frequencies:,} | {path.stat().st_size / 1e6:.0f} MB | {parse:.2f} s | {grid:.2f} s "
                f"| {own_time:.2f} s | {own_memory:.0f} MB |",
                flush=True,
            )


if __name__ == "__main__":
    main()
