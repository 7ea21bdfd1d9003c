"""The time and the memory of a radar line, and of one ten times as long."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measuring import launch, print_table

# In metres. The shortest wavelength in the soil is 0.2.
_LENGTH, _APART = 4.0, 2.0


def _simulate(path, length):
    """Pipes so far apart hardly see each other, so each is simulated alone, for the antennas near it."""
    from dataclasses import replace

    import numpy as np

    import femconvex
    from femconvex.waves.simulate import with_noise

    line = np.c_[np.arange(0, length, 0.04), np.full(round(length / 0.04), 0.02)]
    pair = {"sources": line - [0.075, 0], "receivers": line + [0.075, 0]}
    common = {
        "paired": True,
        "frequencies": np.linspace(2e8, 6e8, 9),
        "length_unit": "m",
        "layers": [(0, 6, 0.01)],
    }
    scan, rng = femconvex.simulate(femconvex.Scene(**pair, **common)), np.random.default_rng(0)
    u = scan.u.copy()
    for x in np.arange(_APART / 2, length, _APART):
        pipe = femconvex.Sphere(
            c=np.inf, centre=(x + rng.uniform(-0.4, 0.4), -rng.uniform(0.3, 0.5)), radius=0.04
        )
        near = abs(line[:, 0] - x) < 4
        own = femconvex.simulate(
            femconvex.Scene(targets=[pipe], **{a: b[near] for a, b in pair.items()}, **common)
        )
        u[near] += own.u - own.incident()
    femconvex.write_measurement(path, with_noise(replace(scan, u=u), 0.02, 0))


def main():
    rows = []
    with TemporaryDirectory() as folder:
        for length in (_LENGTH, 10 * _LENGTH):
            scan, result = Path(folder, f"{length}.npz"), Path(folder, f"result of {length}")
            launch(1, "benchmarks.long_line", scan, length)
            run = launch(1, "femconvex", "invert", scan, "-o", result)
            summary = json.loads((result / "summary.json").read_text())
            found = f"{len(summary['targets'])} of {round(length / _APART)}"
            rows.append([length, found, summary["verdict"], run.seconds, run.megabytes])
    table = [[f"{a:.0f} m", b, c, f"{d:.0f} s", f"{e:.0f} MB"] for a, b, c, d, e in rows]
    ratios = [f"{rows[1][n] / rows[0][n]:.1f}" for n in (3, 4)]
    print_table(["length", "pipes listed", "verdict", "time", "memory"], [*table, ["ratio", "", "", *ratios]])


if __name__ == "__main__":
    import sys

    if len(sys.argv) > 1:
        _simulate(sys.argv[1], float(sys.argv[2]))
    else:
        main()
