"""The coefficient inverse problem: python -m benchmarks.coefficients [accuracy] [starts]

`accuracy` recovers random coefficients of the heat equation and of diffuse light. `starts` runs each demo
from random starts, beside its controls. Each core takes its own cases, on one rank.
"""

import argparse
import logging
import multiprocessing
import runpy
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

import femconvex
from benchmarks.measuring import print_table
from femconvex.convexify.coefficient.recovery import Stages
from femconvex.convexify.weights import default_weight

DEMOS = Path(__file__).parents[1] / "demos" / "coefficients"
NAMES = ("helmholtz", "heat", "diffuse_light", "impedance", "initial_state")
DEFAULT, WEIGHTED, UNWEIGHTED, FIT_ALONE = "the default", "λ = 1.1 alone", "λ = 0", "least squares alone"
SAME = 0.01
# A far start spans this many times the range of c, and of the values.
FAR = 10
POINTS = np.stack(np.meshgrid(*[np.linspace(-0.95, 0.95, 39)] * 2), axis=-1).reshape(-1, 2)


@cache
def demo(name):
    logging.getLogger("femconvex").setLevel(logging.ERROR)
    return runpy.run_path(str(DEMOS / f"{name}.py"))


def points_of(name):
    return POINTS[np.hypot(*POINTS.T) < 0.97] if name == "impedance" else POINTS


def random_coefficient(seed):
    """One to three bumps, or for every fourth seed a disc. Those of heat may be negative."""
    random = np.random.default_rng(seed)
    count = 1 if seed % 4 == 3 else 1 + seed % 4
    centres, widths = random.uniform(-0.5, 0.5, (count, 2)), random.uniform(0.25, 0.5, count)
    heights = random.uniform(2, 8, count)

    def truth(x, signs=1):
        distances = np.hypot(x[0][:, None] - centres[:, 0], x[1][:, None] - centres[:, 1]) / widths
        return (distances < 1 if seed % 4 == 3 else np.exp(-(distances**2))) @ (heights * signs)

    return truth, random.choice([-1, 1], count)


def accuracy(name, seed):
    """The relative L² error, the share that is covered, the uncertainty's size, the verdict and the time."""
    own, (shape, signs) = demo(name), random_coefficient(seed)
    larger, noise = (own["plate"], 0.005) if name == "heat" else (own["tissue"], 3.5e-4)

    def truth(x):
        return shape(x, signs if name == "heat" else 0.6)

    values, flux = femconvex.solve_forward(larger, truth, terms=12).samples(
        own["points"], own["normals"], noise=noise, seed=seed
    )
    mesh, started = femconvex.box_mesh((-1, -1), (1, 1), 12), time.process_time()
    found = femconvex.recover(
        replace(own["problem"], mesh=mesh, values=values, flux=flux, bounds=(None, None))
    )
    seconds, true = time.process_time() - started, truth(POINTS.T)
    misses, widths = (
        abs(femconvex.evaluate(found.c, POINTS) - true),
        femconvex.evaluate(found.uncertainty, POINTS),
    )
    error, size = (np.linalg.norm(each) / np.linalg.norm(true) for each in (misses, widths))
    return error, np.mean(misses <= widths), size, found.trusted, seconds


def far_start(name, seed):
    """Smooth random fields for c and for v."""
    own, random = demo(name), np.random.default_rng(seed)
    values = np.ma.asarray(own["problem"].values.values)
    sizes = (
        np.ptp(own["truth"](points_of(name).T)),
        np.ptp(values.real) * (1 + 1j if np.iscomplexobj(values) else 1),
    )
    waves, phases = random.normal(scale=3, size=(2, 4, 3)), random.uniform(0, 2 * np.pi, (2, 4, 1))
    lower, upper = own["problem"].interval

    def field(number, x, t):
        return (
            FAR
            / 2
            * sizes[number]
            * np.cos(waves[number] @ [*x[:2], 0 * x[0] + t] + phases[number]).mean(axis=0)
        )

    return lambda x: field(0, x, 0), lambda x, t: field(1, x, (t - lower) / (upper - lower))


def answer(name, method, seed):
    """c at the points, from a far start or, with no seed, from the default one."""
    problem, (start, start_v) = demo(name)["problem"], (None, None) if seed is None else far_start(name, seed)
    stages = Stages(problem)
    if method == FIT_ALONE:
        weights = stages.background if start is None else stages.start_at(start, None)[1]
        try:
            c = stages.function(stages.fit(stages.system.constant, weights).answer, "c")
        except (femconvex.SolverError, np.linalg.LinAlgError):
            return np.full(len(points_of(name)), np.inf)
    else:
        usual = default_weight(stages.geometry)
        weight = {DEFAULT: None, WEIGHTED: usual, UNWEIGHTED: replace(usual, strength=0.0)}[method]
        c = femconvex.recover(problem, weight=weight, start=start, start_v=start_v).c
    return femconvex.evaluate(c, points_of(name))


def print_accuracy(pool, seeds):
    rows = []
    for name in ("heat", "diffuse_light"):
        results = np.array(list(pool.map(accuracy, [name] * len(seeds), seeds)))
        for kind, chosen in (("bumps", np.array(seeds) % 4 < 3), ("a disc", np.array(seeds) % 4 == 3)):
            error, covered, size, trusted, seconds = results[chosen].T
            rows.append(
                [
                    f"{name}, {kind}",
                    len(error),
                    f"{np.median(error):.1%} ({error.min():.1%} to {error.max():.1%})",
                    f"{covered.min():.0%}",
                    f"{np.median(size / error):.1f}",
                    f"{trusted.sum():.0f}, within {error[trusted > 0].max(initial=0):.1%}",
                    f"{np.median(seconds):.0f} s",
                ]
            )
    print_table(
        ["problem", "cases", "error", "least covered", "uncertainty over error", "trusted", "time"], rows
    )


def print_starts(pool, names, counts):
    rows = []
    for name in names:
        jobs = {
            method: [pool.submit(answer, name, method, seed) for seed in (None, *range(count))]
            for method, count in counts.items()
        }
        true = demo(name)["truth"](points_of(name).T)
        size, usual, cells = np.linalg.norm(true - np.median(true)), jobs[DEFAULT][0].result(), []
        for near, *far in ([job.result() for job in each] for each in jobs.values()):
            same = sum(np.linalg.norm(each - usual) <= SAME * size for each in far)
            cells.append(f"{np.linalg.norm(near - true) / size:.1%}; {same} of {len(far)}")
        rows.append([name, *cells])
        print(*rows[-1], sep=" | ", flush=True)
    print("\nThe error from the default start, and the far starts that end within 1 % of the usual answer.\n")
    print_table(["demo", *counts], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=["accuracy", "starts", []], help="by default both")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first random coefficient")
    parser.add_argument("--cases", type=int, default=12, help="random coefficients for each equation")
    parser.add_argument("--demos", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--starts", type=int, default=20, help="far starts of the default method")
    parser.add_argument("--controls", type=int, default=5, help="far starts of each control")
    args = parser.parse_args()
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        if "accuracy" in (parts := args.parts or ["accuracy", "starts"]):
            print_accuracy(pool, range(args.first, args.first + args.cases))
        if "starts" in parts:
            controls = dict.fromkeys((WEIGHTED, UNWEIGHTED, FIT_ALONE), args.controls)
            print_starts(pool, args.demos, {DEFAULT: args.starts} | controls)


if __name__ == "__main__":
    main()
