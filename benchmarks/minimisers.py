"""Time to equal accuracy on the paper's 2D test without noise: python -m benchmarks.minimisers

The goal is 1.1 times the error at which the paper's own scheme ends. Hermite elements get 20 × 20 cells,
for about as many unknowns as its grid. Times are CPU seconds on one core. Those of the elements include the
set-up, with the forms already compiled, and the default's is that of a whole `solve`, with its verdict.
A descent that misses the goal in its time is extrapolated: its measured time a step, times the steps that
it needs on the functional's quadratic model at the minimiser.
"""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

import femconvex
from benchmarks.minimisers_baseline import FiniteDifferences
from femconvex.convexify.minimisers import Minimiser
from femconvex.convexify.paper_example import paper_problem, relative_max_error
from femconvex.convexify.solver import build_functional
from femconvex.convexify.tao import Reason, Stop

CELLS = 20
ENDLESS = 10**9


@dataclass(frozen=True)
class Run:
    seconds: float
    steps: int
    error: float


def run_elements(minimiser: Minimiser, strength: float, goal: float, allowed: float) -> Run:
    """Run until the goal is met or the time is up. Measuring the error is not timed."""
    started, run = time.process_time(), Run(0.0, 0, math.inf)
    functional, _ = build_functional(
        paper_problem(cells=CELLS, comm=MPI.COMM_SELF), femconvex.PlanarWeight(strength), None
    )

    def watch(step: int, x: object) -> None:
        nonlocal started, run
        now = time.process_time()
        if step >= 1.1 * run.steps or now - started > allowed:
            v = functional.subspace.discretisation.to_function(functional.dofs(x))
            run = Run(now - started, step, relative_max_error(v))
            if run.error <= goal or run.seconds > allowed:
                raise Stop(Reason.TARGET_REACHED)
            started += time.process_time() - now

    minimiser._minimise(functional, functional.subspace.vector(), watch, {})
    return run


def run_baseline(scheme: FiniteDifferences, step: float, goal: float, allowed: float) -> Run:
    u, steps, started = scheme.start(), 0, time.process_time()
    while scheme.error(u) > goal and time.process_time() - started < allowed:
        for _ in range(500):
            u -= step * scheme.gradient(u)
        steps += 500
    return Run(time.process_time() - started, steps, scheme.error(u))


def model_steps(
    spectrum: tuple[NDArray, NDArray], offset: NDArray, step: float, meets_goal: Callable[[NDArray], bool]
) -> float:
    """The steps until the start's `offset` from the minimiser, damped mode by mode, meets the goal."""
    curvatures, modes = spectrum
    amplitudes, steps = np.linalg.solve(modes, offset), 1.0
    while not meets_goal(modes @ (amplitudes * (1 - step * curvatures) ** round(steps))):
        steps *= 1.2
        if steps > 1e18:
            return math.inf
    return steps


def algorithm_1_steps(strength: float, goal: float) -> float:
    functional, _ = build_functional(
        paper_problem(cells=CELLS, comm=MPI.COMM_SELF), femconvex.PlanarWeight(strength), None
    )
    subspace, x = functional.subspace, functional.subspace.vector()
    femconvex.GaussNewton()._minimise(functional, x, None, {})
    best, pair = x.array.copy(), (functional.hessian(x, exact=False), subspace.gram)
    spectrum = scipy.linalg.eigh(*(matrix[:, :] for matrix in pair))

    def meets_goal(offset: NDArray) -> bool:
        x.array[:] = best + offset
        return relative_max_error(subspace.discretisation.to_function(functional.dofs(x))) <= goal

    return model_steps(spectrum, -best, 1.6 / float(spectrum[0][-1]), meets_goal)


def run_default() -> Run:
    started = time.process_time()
    solution = femconvex.solve(paper_problem(cells=CELLS, comm=MPI.COMM_SELF))
    return Run(time.process_time() - started, len(solution.history) - 1, relative_max_error(solution.v))


@threadpool_limits.wrap(1)
def main() -> None:
    if MPI.COMM_WORLD.rank:
        return
    logging.getLogger("femconvex").setLevel(logging.ERROR)  # It warns that fixed steps will be slow.
    scheme = FiniteDifferences()
    best = scheme.minimiser()
    goal, spectrum = 1.1 * scheme.error(best), scipy.linalg.eigh(scheme.hessian(best).toarray())
    run_default()  # Compiles the forms.
    default = sorted((run_default() for _ in range(5)), key=lambda run: run.seconds)[2]
    print(f"| minimiser | λ | steps | seconds | error | time to {goal:.2%} error, over the default's |")
    print("| --- | --- | --- | --- | --- | --- |")

    def report(
        name: str, strength: float | str, run: Run, needed_steps: Callable[[], float] | None = None
    ) -> None:
        ratio = run.seconds / default.seconds
        verdict = f"{ratio:.1f}" if run.error <= goal else f"more than {ratio:.0f}"
        if run.error > goal and needed_steps is not None:
            steps = needed_steps()
            verdict += f"; extrapolated {ratio * steps / run.steps:,.0f} ({steps:.1e} steps)"
        print(
            f"| {name} | {strength} | {run.steps:,} | {run.seconds:.2f} | {run.error:.2%} | {verdict} |",
            flush=True,
        )

    report("Gauss–Newton (the default)", "chosen", default)
    endless = {"tolerance": 0, "max_iterations": ENDLESS}
    for strength in (1.1, 0.25):
        report("L-BFGS", strength, run_elements(femconvex.LBFGS(**endless), strength, goal, 8.0))
        descent = run_elements(femconvex.GradientDescent(**endless), strength, goal, 4.0)
        report("Algorithm 1", strength, descent, partial(algorithm_1_steps, strength, goal))
    step = 1.95 / spectrum[0][-1]
    report(
        "finite differences and gradient descent",
        0,
        run_baseline(scheme, step, goal, 75.0),
        lambda: model_steps(
            spectrum, scheme.start() - best, step, lambda rest: scheme.error(best + rest) <= goal
        ),
    )


if __name__ == "__main__":
    main()
