"""An electric inversion against the scalar one of the same scene: python -m benchmarks.electric"""

import math
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.commands import SCENE, invert
from benchmarks.measuring import launch, print_table


def main() -> None:
    scene = SCENE.format(detectors=41, lowest=math.pi, highest=2 * math.pi, frequencies=61)
    runs = {}
    with TemporaryDirectory() as folder:
        for name, heading in (("scalar", ""), ("electric", 'polarisation = "x"')):
            path = Path(folder, f"{name}.toml")
            path.write_text(heading + scene)
            launch(1, "femconvex", "simulate", path, "-o", path.with_suffix(".npz"), "--noise", 0.1)
            runs[name] = invert(path.with_suffix(".npz"), 1)
    costs = {name: (each.summary["seconds"], each.run.megabytes) for name, each in runs.items()}
    print_table(
        ("field", "inversion, s", "peak MB", "c found"),
        (
            (
                name,
                *(f"{a:.0f} (× {a / b:.1f})" for a, b in zip(costs[name], costs["scalar"], strict=True)),
                ", ".join(f"{target['c']:.2f}" for target in each.summary["targets"]),
            )
            for name, each in runs.items()
        ),
    )
    print("\nThe paper's ellipsoid with c = 5 and 61 frequencies. Wall time on 1 rank, of one run.")


if __name__ == "__main__":
    main()
