"""This code against an earlier commit, on 2 ranks: python -m benchmarks.release [COMMIT]"""

import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.commands import invert
from benchmarks.measuring import launch, print_table, spread

RELEASE, REPEATS = "83cf4a6", 3
_SCANS = {"ellipsoid": "the paper's ellipsoid", "fresnel": "Fresnel: 18 views, foam and two rods"}


def _unpacked(commit: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit], check=True, stdout=subprocess.PIPE).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    return folder


def main() -> None:
    commit, rows = (sys.argv[1:] or [RELEASE])[0], []
    with TemporaryDirectory() as folder, TemporaryDirectory() as earlier:
        codes = {commit: _unpacked(commit, Path(earlier)), "this code": Path.cwd()}
        for name, what in _SCANS.items():
            # The earlier code writes the scan, since it may not read a later format.
            written = launch(1, "benchmarks.scans", folder, name, code=codes[commit])
            scan = Path(written.output.strip())
            turns = [[invert(scan, 2, (), each) for each in codes.values()] for _ in range(REPEATS)]
            base = median(turn[0].run.seconds for turn in turns)
            for code, runs in zip(codes, zip(*turns, strict=True), strict=True):
                seconds, summary = [each.run.seconds for each in runs], runs[-1].summary
                found = ", ".join(f"{target['c']:.2f}" for target in summary["targets"])
                rows.append(
                    (what, code, spread(seconds), f"{base / median(seconds):.2f}", found, summary["verdict"])
                )
    print_table(("scan", "code", "s", "speed-up", "c", "verdict"), rows)
    print(f"\nWall time with the pictures, median (range) of {REPEATS}.")


if __name__ == "__main__":
    main()
