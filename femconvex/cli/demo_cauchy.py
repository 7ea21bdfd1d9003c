"""``femconvex demo cauchy``: the paper's 2D test."""

import time
from pathlib import Path
from typing import Any

import femconvex

PICTURE_FILE = "solution.png"


def run_demo(directory: Path, noise: float, seed: int, plots: bool) -> dict[str, Any]:
    """Solve the test, draw it into `directory`, and return the summary. Collective."""
    solve = femconvex.solve  # First, to say what to install if FEniCSx is missing.
    from femconvex.convexify.paper_example import exact, paper_problem, relative_max_error

    started = time.perf_counter()
    solution = solve(paper_problem(noise, seed))
    seconds = time.perf_counter() - started
    if not solution.converged:
        raise femconvex.SolverError(f"The minimiser did not converge: {solution.reason}.")
    if plots:
        femconvex.show(solution, directory / PICTURE_FILE, truth=exact)
    return {
        "relative_max_error": relative_max_error(solution.v),
        "trusted": solution.trusted,
        "reason": str(solution.reason),
        "iterations": len(solution.history) - 1,
        "seconds": seconds,
        "settings": {
            "noise": noise,
            "seed": seed,
            "carleman": solution.weight.strength,
            "regularization": solution.regularization,
        },
    }
