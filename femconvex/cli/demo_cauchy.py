"""``femconvex demo cauchy``: the 2D test of Le and Nguyen's paper."""

import argparse
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mpi4py import MPI

import femconvex
from femconvex.convexify.paper_example import exact, paper_problem, relative_max_error
from femconvex.fem.parallel import on_root
from femconvex.io.atomic import staged_files
from femconvex.io.results import RESULT_FILES, SUMMARY_FILE, write_summary

PICTURE_FILE = "solution.png"


def deliver_demo(args: argparse.Namespace, comm: MPI.Comm) -> None:
    """Run the test, and only then replace what the result folder holds. Collective."""
    with ExitStack() as staging:
        files = staged_files(args.output, outdated=RESULT_FILES, last=SUMMARY_FILE)
        stage = on_root(comm, lambda: staging.enter_context(files))
        summary = run_demo(stage, args.noise, args.seed, not args.no_plots)

        def finish() -> None:
            write_summary(stage, summary)
            written = ", ".join(sorted(file.name for file in stage.iterdir()))
            staging.close()
            print(f"Relative maximum error {100 * summary['relative_max_error']:.3g} %.")
            print(f"Written to {args.output}: {written}")

        on_root(comm, finish)


def run_demo(directory: Path, noise: float, seed: int, plots: bool) -> dict[str, Any]:
    """Solve the test, draw it into `directory`, and return the summary. Collective."""
    started = time.perf_counter()
    solution = femconvex.solve(paper_problem(noise, seed))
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
