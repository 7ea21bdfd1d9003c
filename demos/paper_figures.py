"""Remake the paper's figures and tables in a folder: mpirun -n 2 python demos/paper_figures.py [FOLDER]"""

import sys
from pathlib import Path

from mpi4py import MPI

import femconvex
from femconvex.convexify.paper_example import exact, paper_problem, relative_max_error
from femconvex.waves.scene import PAPER_TARGETS

# The relative errors that the paper reports, in per cent.
CAUCHY_ERRORS = {0.05: 4.14, 0.1: 9.21, 0.2: 19.40}
MAXIMUM_ERRORS = {"ellipsoid": 14.8, "ring": 7.3, "letter-y": 9.4}

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out/paper")
folder.mkdir(parents=True, exist_ok=True)

lines = ["| noise | relative maximum error | in the paper |", "| --- | --- | --- |"]
for noise, reported in CAUCHY_ERRORS.items():
    solution = femconvex.solve(paper_problem(noise))
    femconvex.show(solution, folder / f"cauchy-{100 * noise:.0f}.png", truth=exact)
    lines.append(f"| {100 * noise:.0f} % | {100 * relative_max_error(solution.v):.2f} % | {reported:.2f} % |")

lines += ["", "| target | method | true c | maximum of c | error | in the paper |", "| --- " * 6 + "|"]
for name, reported in MAXIMUM_ERRORS.items():
    target = PAPER_TARGETS[name]
    scene = femconvex.Scene(targets=[target])
    scan = femconvex.simulate(scene, noise=0.1)
    methods = {
        "full": femconvex.InversionSettings(),
        "convexified": femconvex.InversionSettings(refine=False),
        "logarithmic": femconvex.InversionSettings(refine=False, method="logarithmic"),
        "paper-settings": femconvex.InversionSettings(refine=False, paper=True),
    }
    if name == "ring":
        methods["logarithmic-no-weight"] = femconvex.InversionSettings(
            refine=False, method="logarithmic", carleman=0
        )
    for method, settings in methods.items():
        result = femconvex.invert(scan, settings)
        femconvex.show(result, folder / f"{name}-{method}.png", truth=scene)
        error = 100 * abs(result.c.max() / target.c - 1)
        quoted = "" if settings.carleman == 0 else f"{reported} %"
        lines.append(
            f"| {name} | {method} | {target.c:g} | {result.c.max():.2f} | {error:.1f} % | {quoted} |"
        )

if MPI.COMM_WORLD.rank == 0:
    (folder / "tables.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    print(*lines, f"\nThe figures and these tables are in {folder}.", sep="\n")
