"""Measure speed and memory, and print the tables of docs/performance.md."""

import argparse
import os
import platform
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks.measuring import ONE_THREAD

PARTS = {
    "commands": "simulate, invert and --help at the paper's size, on 1 and 2 ranks",
    "release": "the paper's ellipsoid and a Fresnel scan, against the last release",
    "large": "a large map's gradient with ten times the cells, and its inversion on 1, 2 and 8 ranks",
    "hard_scans": "measured-size, wide, distant, rigid and random scans, against one plain sphere",
    "radiating": "stage one's value and gradient against a matrix product, and with ten times the cells",
    "inversions": "error against time, beside eispy2d, regpy and plain least squares",
    "long_line": "a radar line, and one ten times as long",
    "kernel": "the logarithmic method's tuned kernel against the UFL forms and a matrix product",
    "growth": "ten times the samples, and the logarithmic method's unknowns and basis functions",
    "ranks": "the work and memory of a rank in the logarithmic method, on 1 to 8 ranks",
    "minimisers": "Gauss-Newton, L-BFGS and Algorithm 1 against the paper's scheme",
    "cauchy_growth": "the general solver in 3D, with ten times the unknowns",
    "forward": "the forward solver against wavesim and j-Wave",
    "electric": "an electric inversion against the scalar one of the same scene",
    "reading": "reading a large table, against pandas",
    "reading_growth": "reading ten times the samples, in each format",
}


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return (
        f"{next(names, platform.processor())}, {platform.machine()}, {psutil.cpu_count()} logical cores, "
        f"{psutil.virtual_memory().total / 1e9:.0f} GB; Python {platform.python_version()}, "
        f"NumPy {version('numpy')}, SciPy {version('scipy')}; one thread a rank; "
        f"load average {os.getloadavg()[0]:.1f} at the start."
    )


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="parts:\n" + "\n".join(f"  {name:16}{what}" for name, what in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="the parts to run (default: all)")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := [name for name in parts if name not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}: choose from {', '.join(PARTS)}")

    print(f"# Benchmarks\n\n{_hardware()}", flush=True)
    failed = []
    for name in parts:
        print(f"\n## {name}: {PARTS[name]}\n", flush=True)
        started = time.perf_counter()
        # A process each, so that no part inherits another's memory or caches.
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], env=ONE_THREAD).returncode:
            failed.append(name)
        print(f"\nThis part took {time.perf_counter() - started:.0f} s.", flush=True)
    if failed:
        print(f"These parts failed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
