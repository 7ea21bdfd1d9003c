"""The commands as a user runs them, at the paper's size: python -m benchmarks.commands"""

import json
import math
import shutil
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.measuring import Run, launch, print_table, spread

REPEATS = 3
SCENE = """
x = {{ min = -1, max = 1, count = {detectors} }}
y = {{ min = -1, max = 1, count = {detectors} }}
wavenumbers = {{ min = {lowest}, max = {highest}, count = {frequencies} }}

[[target]]
shape = "ellipsoid"
c = 5
centre = [0, 0, -0.7]
radii = [0.2582, 0.2, 0.2]
"""


@dataclass(frozen=True)
class Inversion:
    run: Run
    summary: dict


def simulate(scan: Path, ranks: int, detectors: int = 41, frequencies: int = 121) -> Run:
    """Write a scan of the paper's ellipsoid with 10 % noise."""
    scene = scan.with_suffix(".toml")
    band = {"lowest": math.pi, "highest": 2 * math.pi, "frequencies": frequencies}
    scene.write_text(SCENE.format(detectors=detectors, **band))
    return launch(ranks, "femconvex", "simulate", scene, "-o", scan, "--noise", 0.1, "--force")


def invert(
    scan: Path, ranks: int, options: Sequence[object] = ("--no-plots",), code: Path | None = None
) -> Inversion:
    folder = scan.with_suffix("")
    run = launch(ranks, "femconvex", "invert", scan, "-o", folder, "--force", *options, code=code)
    return Inversion(run, json.loads((folder / "summary.json").read_text()))


def seconds_side_by_side(scan: Path) -> float:
    """Of one inversion on 1 rank, while another runs. The cores' shared caches and units slow both."""
    twin = Path(shutil.copy(scan, scan.with_stem("twin")))
    with ThreadPoolExecutor(2) as pool:
        return max(each.summary["seconds"] for each in pool.map(invert, (scan, twin), (1, 1)))


def main() -> None:
    seconds: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    megabytes: dict[str, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    with TemporaryDirectory() as folder:
        scan = Path(folder, "scan.npz")
        for ranks in (1, 2) * REPEATS:
            simulation, inversion = simulate(scan, ranks), invert(scan, ranks, ())
            stages = inversion.summary["stage_seconds"]
            seconds["stage one"][ranks].append(stages["convexify"])
            seconds["stage two"][ranks].append(stages["refine"])
            seconds["the inversion: both stages"][ranks].append(inversion.summary["seconds"])
            for name, run in (("invert", inversion.run), ("simulate", simulation)):
                name = f"`femconvex {name}`, start to exit"
                seconds[name][ranks].append(run.seconds)
                megabytes[name][ranks] = max(megabytes[name][ranks], run.megabytes)
        pairs = [seconds_side_by_side(scan) for _ in range(REPEATS)]
    print_table(
        ("", "1 rank, s", "2 ranks, s", "speed-up", "peak MB a rank, on 1 and 2"),
        (
            (
                name,
                spread(times[1]),
                spread(times[2]),
                f"{median(times[1]) / median(times[2]):.2f}",
                " and ".join(f"{peak:.0f}" for peak in megabytes[name].values()),
            )
            for name, times in seconds.items()
        ),
    )
    found = ", ".join(f"c = {target['c']:.2f}" for target in inversion.summary["targets"])
    print(
        f"\nWall time, median (range) of {REPEATS}. Found {found} (truth 5): {inversion.summary['verdict']}."
    )
    ceiling = 2 * median(seconds["the inversion: both stages"][1]) / median(pairs)
    print(f"Two separate 1-rank inversions at once take {spread(pairs)} s: a speed-up of {ceiling:.2f}.")
    helps = spread((launch(1, "femconvex", "--help").seconds for _ in range(9)), 2)
    print(f"`femconvex --help` takes {helps} s, of 9 runs.")


if __name__ == "__main__":
    main()
