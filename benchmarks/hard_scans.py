"""Hard scans against one plain sphere, from start to exit: python -m benchmarks.hard_scans [SEED...]

The seeds are those of the accuracy benchmark's mixed scenes. The default is its slowest.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.commands import invert
from benchmarks.measuring import launch, print_table

SLOWEST_SEED = "698"
# The name in ``scans``, what it is, the ranks, and the row that it is compared with.
_CASES = [
    ("sphere", "one sphere, at the paper's size", 2, 0),
    ("wide", "an aperture of 6 wavelengths", 2, 0),
    ("distant", "a target 8 wavelengths away", 2, 0),
    ("rigid", "a rigid ball, without `--wave sound`", 2, 0),
    ("fresnel", "Fresnel: 18 views, foam and two rods", 2, 4),
    ("fresnel", "the same", 1, 4),
    ("ring", "a ring of 6 sources and 40 receivers", 2, 6),
    ("ring-sources", "with 60 sources", 2, 6),
    ("ring-receivers", "with 400 receivers", 2, 6),
]


def _rows(cases: list[tuple[str, str, int, int]], folder: str) -> Iterator[tuple]:
    runs = []
    for name, what, ranks, base in cases:
        scan = Path(launch(1, "benchmarks.scans", folder, name).output.strip())
        runs.append(each := invert(scan, ranks, ("--depth", 7, 9) if name == "distant" else ()))
        seconds, megabytes = each.run.seconds, each.run.megabytes
        yield (
            what,
            ranks,
            f"{seconds:.1f} (× {seconds / runs[base].run.seconds:.1f})",
            f"{megabytes:.0f} (× {megabytes / runs[base].run.megabytes:.1f})",
            each.summary["verdict"],
        )


def main() -> None:
    cases = _CASES + [(seed, f"mixed scene {seed}", 2, 0) for seed in sys.argv[1:] or [SLOWEST_SEED]]
    with TemporaryDirectory() as folder:
        print_table(("scan", "ranks", "s", "peak MB a rank", "verdict"), _rows(cases, folder))
    print(
        "\nWall time of one run, with the pictures. Ratios are to the sphere, or to the first row of a kind."
    )


if __name__ == "__main__":
    main()
