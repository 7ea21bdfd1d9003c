"""How the general solver's cost grows in 3D: python -m benchmarks.cauchy_growth (5 minutes, 5 GB)"""

import json
import sys
import time
from typing import Any

from benchmarks.measuring import launch, print_table

CELLS = (15, 34)
"""Along each side of the cube: 32,768 and 343,000 unknowns."""


def _solve(cells: int) -> dict[str, Any]:
    """A whole `solve` with its defaults, the verdict included."""
    import numpy as np
    import ufl

    import femconvex

    mesh = femconvex.box_mesh((0, 0, 0), (1, 1, 1), cells)
    x, normal = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    kink = 4 * ufl.atan(ufl.exp(x[0] + 2 * x[1] + 2 * x[2] - 2.5))
    problem = femconvex.CauchyProblem(
        mesh,
        lambda x, v, grad_v: 9 * ufl.sin(v),
        values=kink,
        flux=ufl.dot(ufl.grad(kink), normal),
        gamma=lambda x: np.isclose(x[2], 0),
    )
    started = time.process_time()
    solution = femconvex.solve(problem)
    seconds = time.process_time() - started

    from femconvex.fem.fields import evaluate, owned_cells

    centre = np.full((1, 3), 0.5)
    found, true = (evaluate(each, mesh, owned_cells(mesh), centre, 1, "v") for each in (solution.v, kink))
    return {
        "unknowns": solution.v.function_space.dofmap.index_map.size_global,
        "seconds": seconds,
        "iterations": ", ".join(str(each.inner_iterations) for each in solution.history[1:]),
        "error": float(np.abs(found - true).max() / np.abs(true).max()),
    }


def main() -> None:
    launch(1, "benchmarks.cauchy_growth", 5)  # Compiles the forms.
    runs = [launch(1, "benchmarks.cauchy_growth", cells) for cells in CELLS]
    costs = [(run.report["unknowns"], run.report["seconds"], run.megabytes) for run in runs]
    rows = [
        (
            f"{cells}³",
            *(f"{amount:,.0f} (× {amount / base:.1f})" for amount, base in zip(cost, costs[0], strict=True)),
            run.report["iterations"],
            f"{run.report['error']:.1e}",
        )
        for cells, cost, run in zip(CELLS, costs, runs, strict=True)
    ]
    print_table(("cells", "unknowns", "seconds", "peak MB", "CG iterations of each step", "error"), rows)
    print("\nProcessor time and resident memory on 1 rank.")


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(_solve(int(sys.argv[1]))))
    else:
        main()
