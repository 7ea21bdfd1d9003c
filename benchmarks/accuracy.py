"""The accuracy of the inversion and of four controls, on the paper's tests and on random scenes.

Run: python -m benchmarks.accuracy. Each core inverts its own cases, on one rank.
"""

import argparse
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

import femconvex
from benchmarks.conventional import from_background
from benchmarks.scenes import Match, dice, match, random_scene
from femconvex.waves.scene import PAPER_TARGETS
from femconvex.waves.simulate import with_noise

FULL, FROM_BACKGROUND = "full method", "waveform fit from c = 1"
CONTROLS = {
    "stage one alone": femconvex.InversionSettings(refine=False),
    "the paper's settings": femconvex.InversionSettings(refine=False, paper=True),
    "full method, λ = 0": femconvex.InversionSettings(carleman=0),
}
METHODS = (FULL, *CONTROLS, FROM_BACKGROUND)
RIGHT_WITHIN = 0.15


@dataclass(frozen=True)
class Score:
    matches: list[Match]
    spurious: int
    dice: float
    maximum_error: float
    seconds: float
    verdict: str

    @property
    def right(self):
        return sum(each.error <= RIGHT_WITHIN for each in self.matches)


def scores(scene, measurement, controls):
    """By method."""
    full = femconvex.invert(measurement, comm=MPI.COMM_SELF)
    truth = scene.dielectric(full.x, full.y, full.z)

    def score(c, targets, seconds, verdict):
        matches = match(scene, targets)
        spurious = len(targets) - sum(each.found is not None for each in matches)
        error = abs(c.max() / truth.max() - 1)
        return Score(matches, spurious, dice(c - 1, truth - 1), error, seconds, verdict)

    results = {FULL: full}
    if controls:
        results |= {
            name: femconvex.invert(measurement, each, comm=MPI.COMM_SELF) for name, each in CONTROLS.items()
        }
    scored = {name: score(each.c, each.targets, each.seconds, each.verdict) for name, each in results.items()}
    if controls:
        started = time.perf_counter()
        image = from_background(measurement, full)
        scored[FROM_BACKGROUND] = score(*image, time.perf_counter() - started, "not checked")
    return scored


def paper_test(name, seeds, controls):
    """The controls get the first noise draw only."""
    scene = femconvex.Scene(targets=[PAPER_TARGETS[name]])
    clean = femconvex.simulate(scene, comm=MPI.COMM_SELF)
    return [scores(scene, with_noise(clean, 0.1, seed), controls and seed == 0) for seed in range(seeds)]


def random_test(seed, controls):
    scene, noise = random_scene(seed)
    scored = scores(scene, femconvex.simulate(scene, noise=noise, seed=seed, comm=MPI.COMM_SELF), controls)
    print(f"scene {seed} done", file=sys.stderr, flush=True)
    return scored


def empty_test(seed):
    measurement = femconvex.simulate(femconvex.Scene(), noise=0.1, seed=seed, comm=MPI.COMM_SELF)
    return femconvex.invert(measurement, comm=MPI.COMM_SELF).verdict


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print()


def summary_row(method, paper, random):
    row = [method]
    for runs in paper.values():
        error, overlap = np.median(
            [(run[method].maximum_error, run[method].dice) for run in runs if method in run], axis=0
        )
        row.append(f"{100 * error:.1f} %, {overlap:.2f}")
    runs = [run[method] for run in random.values()]
    matches = [each for run in runs for each in run.matches]
    return [
        *row,
        f"{sum(each.found is not None for each in matches)} of {len(matches)}",
        f"{sum(run.right for run in runs)} of {len(matches)}",
        sum(run.spurious for run in runs),
        f"{np.median([run.seconds for run in runs]):.1f} s",
    ]


def scene_row(seed, scored):
    full = scored[FULL]
    targets = (
        f"{type(each.shape).__name__.lower()} {np.max(each.shape.c):.2f} → "
        + (f"{each.found.c:.2f}" if each.found else "lost")
        for each in full.matches
    )
    right = ", ".join(str(each.right) for each in scored.values())
    return [
        seed,
        f"{100 * random_scene(seed)[1]:.0f} %",
        "; ".join(targets),
        full.verdict,
        right,
        f"{full.seconds:.0f} s",
    ]


def print_honesty(runs):
    """Whether the verdicts and the intervals can be trusted."""
    for verdict in ("explained", "unexplained", "no target"):
        chosen = [run for run in runs if run.verdict == verdict]
        matches = [each for run in chosen for each in run.matches]
        if chosen:
            located, covered = (
                sum(bool(each.found) for each in matches),
                sum(each.covered for each in matches),
            )
            print(
                f"- `{verdict}`: {len(chosen)} scenes. {sum(run.right for run in chosen)} of their "
                f"{len(matches)} targets are right, and {covered} of {located} intervals hold the truth."
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=20, help="the seed of the first random scene")
    parser.add_argument("--scenes", type=int, default=20, help="how many random scenes, and empty scans")
    parser.add_argument("--seeds", type=int, default=5, help="noise draws for each of the paper's tests")
    parser.add_argument("--no-controls", dest="controls", action="store_false")
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.scenes)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        paper = {name: pool.submit(paper_test, name, args.seeds, args.controls) for name in PAPER_TARGETS}
        random = {seed: pool.submit(random_test, seed, args.controls) for seed in seeds}
        empty = list(pool.map(empty_test, seeds))
        paper, random = ({key: job.result() for key, job in jobs.items()} for jobs in (paper, random))

    methods = METHODS if args.controls else (FULL,)
    header = ["method", *paper, "random targets located", "with c within 15 %", "spurious", "median time"]
    print_table(header, [summary_row(method, paper, random) for method in methods])
    print_honesty([run[FULL] for run in random.values()])
    print(f"- `no target` for {empty.count('no target')} of {len(empty)} empty scans.\n")
    header = ["seed", "noise", "true c → found c", "verdict", "right, by method", "time"]
    print_table(header, [scene_row(seed, scored) for seed, scored in random.items()])


if __name__ == "__main__":
    main()
