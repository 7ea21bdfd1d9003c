"""The accuracy of the inversion and of its controls, on the paper's tests and on random scenes.

Run: python -m benchmarks.accuracy. Each job inverts its own cases, on one rank.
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
from benchmarks import buried, faults, media, sound
from benchmarks.measuring import print_table
from benchmarks.scenes import Match, dice, match, mixed_scene, random_scene, random_set_up
from femconvex.imaging.intake import take_in
from femconvex.imaging.inversion import without_stage_one
from femconvex.waves.scene import PAPER_TARGETS
from femconvex.waves.simulate import with_noise

FULL, STAGE_ONE = "full method", "stage one alone"
UNWEIGHTED, LOGARITHMIC, NO_STAGE_ONE = (
    "stage one alone, λ = 0",
    "logarithmic stage one alone",
    "stage two alone",
)
CONTROLS = {
    UNWEIGHTED: femconvex.InversionSettings(refine=False, carleman=0),
    LOGARITHMIC: femconvex.InversionSettings(refine=False, method="logarithmic"),
}
RIGHT_WITHIN = 0.15
ALONE = MPI.COMM_SELF
PARTS = {
    "paper": "the paper's three tests",
    "electric": "the same as electric fields",
    "lossless": "random scenes in the paper's set-up",
    "mixed": "random scenes of every material and geometry",
    "media": "random continuous media",
    "buried": "random scenes among layers",
    "sound": "random scenes of sound, with density and rigid bodies",
    "faults": "random scans from an imperfect instrument",
    "empty": "scans with no target",
}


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

    @property
    def misleads(self):
        """Whether it is `explained` with a target lost, false or outside its interval."""
        return self.verdict == "explained" and bool(
            self.spurious or not all(each.covered for each in self.matches)
        )


def results(scan, controls):
    """By method, each with its processor time."""
    methods = {STAGE_ONE: femconvex.InversionSettings(refine=False), FULL: femconvex.InversionSettings()}
    if controls:
        methods |= {NO_STAGE_ONE: None, **CONTROLS}
        intake = take_in(scan, methods[FULL])
        if not intake.planar or intake.experiments.components > 1:
            del methods[LOGARITHMIC]
    for name, settings in methods.items():
        started = time.process_time()
        result = femconvex.invert(scan, settings, comm=ALONE) if settings else without_stage_one(scan, ALONE)
        yield name, result, time.process_time() - started


def scores(scene, scan, controls):
    scored = {}
    for name, result, seconds in results(scan, controls):
        truth, c = (np.minimum(a, 100) for a in (scene.dielectric(result.x, result.y, result.z), result.c))
        matches = match(scene, result.targets)
        spurious = len(result.targets) - sum(each.found is not None for each in matches)
        overlap, error = dice(abs(c - 1), abs(truth - 1)), abs(c.max() / truth.max() - 1)
        scored[name] = Score(matches, spurious, overlap, error, seconds, result.verdict)
    return scored


def paper_test(name, polarisation, seed, controls):
    scene = femconvex.Scene(targets=[PAPER_TARGETS[name]], polarisation=polarisation)
    return scores(scene, femconvex.simulate(scene, noise=0.1, seed=seed, comm=ALONE), controls)


def random_test(draw, seed, controls):
    scene, noise = draw(seed)
    scored = scores(scene, femconvex.simulate(scene, noise=noise, seed=seed, comm=ALONE), controls)
    print(*scene_row(draw, seed, scored), sep=" | ", file=sys.stderr, flush=True)
    return scored


def empty_test(seed):
    scan = femconvex.simulate(femconvex.Scene(**random_set_up(seed)[1]), comm=ALONE)
    noise = np.exp(np.random.default_rng(seed).uniform(np.log(0.002), np.log(0.2)))
    return femconvex.invert(with_noise(scan, noise, seed), comm=ALONE).verdict


def scene_row(draw, seed, scored):
    def described(each):
        found = f"{each.found.c:.2f}" if each.found else "lost"
        loss = f" + {each.shape.loss:.2f}i" if np.any(each.shape.loss) else ""
        return f"{type(each.shape).__name__.lower()} {np.max(each.shape.c):.2f}{loss} → {found}" + "*" * (
            each.found is not None and not each.covered
        )

    full, geometry = scored[FULL], "plane" if draw is random_scene else random_set_up(seed)[0]
    targets = "; ".join([*map(described, full.matches), *["false"] * full.spurious])
    located = sum(each.found is not None for each in scored[STAGE_ONE].matches)
    return [
        seed,
        geometry,
        f"{100 * draw(seed)[1]:.1f} %",
        targets,
        full.verdict,
        located,
        f"{full.seconds:.0f} s",
    ]


def by_method(runs):
    methods = dict.fromkeys(name for run in runs for name in run)
    return {name: [run[name] for run in runs if name in run] for name in methods}


def print_paper(runs):
    """The worst over the noise draws."""
    cells = {name: by_method(each) for name, each in runs.items()}
    rows = [
        [
            method,
            *(
                f"{100 * max(a.maximum_error for a in each[method]):.1f} %, "
                f"{min(a.dice for a in each[method]):.2f}"
                for each in cells.values()
            ),
        ]
        for method in next(iter(cells.values()))
    ]
    print_table(["method", *runs], rows)


def print_random(draw, runs):
    rows = []
    for method, each in by_method(list(runs.values())).items():
        matches = [a for run in each for a in run.matches]
        counts = sum(a.found is not None for a in matches), sum(run.right for run in each)
        spurious, seconds = sum(run.spurious for run in each), np.median([run.seconds for run in each])
        rows.append(
            [method, len(each), *(f"{n} of {len(matches)}" for n in counts), spurious, f"{seconds:.0f} s"]
        )
    print_table(
        ["method", "scenes", "targets located", "with c within 15 %", "false targets", "median time"], rows
    )
    full = [run[FULL] for run in runs.values()]
    bounded = [a for run in full for a in run.matches if a.found and a.found.c_interval]
    width = np.median([np.ptp(a.found.c_interval) / a.found.c for a in bounded])
    print(
        f"\n- {sum(a.covered for a in bounded)} of {len(bounded)} intervals hold the truth. Their median "
        f"width is {width:.0%} of c."
    )
    explained = sum(run.verdict == "explained" for run in full)
    print(
        f"- {explained} scenes are `explained`, {sum(run.misleads for run in full)} of them with a target "
        "lost, false or outside its interval.\n"
    )
    header = [
        "seed",
        "geometry",
        "noise",
        "true c → found c (* outside its interval)",
        "verdict",
        "located by stage one",
        "time",
    ]
    print_table(header, [scene_row(draw, seed, scored) for seed, scored in runs.items()])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--first", type=int, default=600, help="the seed of the first random scene")
    parser.add_argument(
        "--scenes",
        type=int,
        help="how many (default: 20 lossless, 100 with faults, 100 empty, and 40 of each other part)",
    )
    parser.add_argument("--draws", type=int, default=3, help="of the noise, for each of the paper's tests")
    parser.add_argument(
        "--controls", type=int, default=20, help="how many random scenes get the controls too"
    )
    parser.add_argument("--jobs", type=int, help="how many cases run at once (default: one a core)")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}: choose from {', '.join(PARTS)}")
    with ProcessPoolExecutor(args.jobs, mp_context=multiprocessing.get_context("spawn")) as pool:
        for part in args.parts or PARTS:
            print(f"\n## {PARTS[part].capitalize()}\n", flush=True)
            seeds = range(
                args.first,
                args.first + (args.scenes or {"lossless": 20, "faults": 100, "empty": 100}.get(part, 40)),
            )
            if part == "empty":
                verdicts = list(pool.map(empty_test, seeds))
                print(f"`no target` for {verdicts.count('no target')} of {len(verdicts)}.")
            elif module := {"media": media, "buried": buried, "sound": sound, "faults": faults}.get(part):
                module.report(list(pool.map(module.outcome, seeds)))
            elif part in ("paper", "electric"):
                polarisation, draws = (None, args.draws) if part == "paper" else ("x", 1)
                jobs = {
                    name: [
                        pool.submit(
                            paper_test,
                            name,
                            polarisation,
                            n,
                            args.controls > 0 and n == 0 and part == "paper",
                        )
                        for n in range(draws)
                    ]
                    for name in PAPER_TARGETS
                }
                print_paper({name: [job.result() for job in each] for name, each in jobs.items()})
            else:
                draw = random_scene if part == "lossless" else mixed_scene
                controlled = seeds[: args.controls if part == "lossless" else args.controls // 2]
                jobs = {seed: pool.submit(random_test, draw, seed, seed in controlled) for seed in seeds}
                print_random(draw, {seed: job.result() for seed, job in jobs.items()})


if __name__ == "__main__":
    main()
