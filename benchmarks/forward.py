"""The forward solver against wavesim and j-Wave: time to the same error from the Mie series.

    python -m benchmarks.forward            # installs the peers in .venv-peers the first time
    python -m benchmarks.forward --search   # first tunes the peers anew, which takes minutes

One sphere in the paper's geometry, one wavenumber at a time, on one core, in single precision. The
peers are timed for their solve alone (see peers/worker.py). femconvex is timed for its whole call:
sampling the sphere, the solve, and both the field and its flux on the detectors.
"""

import argparse
import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from statistics import median
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from benchmarks.peers.process import HERE, PeerError, PeerProcess, install
from benchmarks.peers.search import Settings, quickest
from femconvex.waves.scene import Scene
from femconvex.waves.series import sphere_field
from femconvex.waves.shapes import Sphere
from femconvex.waves.simulate import scattered_field

GOAL = 0.01
REPEATS = 5
PEERS = ("j-Wave", "wavesim")
SPHERE = Sphere(c=5, centre=(0, 0, -0.7), radius=0.2)
SCENES = {
    name: Scene(targets=[SPHERE], wavenumbers=np.array([np.pi * factor]))
    for name, factor in {"π": 1, "1.5π": 1.5, "2π": 2}.items()
}
SETTINGS_FILE = HERE / "settings.json"
_OWN_SPACINGS = (0.025, 0.033, 0.04, 0.05, 0.057, 0.067, 0.08)

Trial = Callable[[], tuple[float, float]]
"""Solves once, and returns the error and the seconds."""


class Row(NamedTuple):
    grid: str
    error: float
    seconds: list[float]


def _error(field: NDArray, scene: Scene) -> float:
    exact = sphere_field(scene)[0]
    return float(np.linalg.norm(field - exact) / np.linalg.norm(exact))


def _own_trial(scene: Scene, spacing: float) -> tuple[float, float]:
    start = time.process_time()
    field = scattered_field(scene, MPI.COMM_SELF, spacing=spacing)[0]
    seconds = time.process_time() - start
    return _error(field, scene), seconds


def _peer_trial(process: PeerProcess, scene: Scene, settings: Settings) -> tuple[float, float]:
    field, seconds = process.solve(scene, settings)
    return _error(field, scene), seconds


def _own_spacing(scene: Scene) -> float:
    """The coarsest spacing that reaches the goal along with all finer ones, so that luck plays no part."""
    chosen = _OWN_SPACINGS[0]
    for spacing in _OWN_SPACINGS:
        if _own_trial(scene, spacing)[0] > GOAL:
            break
        chosen = spacing
    return chosen


@contextmanager
def _one_core() -> Iterator[None]:
    """The peers' processes inherit the core."""
    with ExitStack() as restore:
        restore.enter_context(threadpool_limits(1))
        if hasattr(os, "sched_setaffinity"):
            cores = os.sched_getaffinity(0)
            restore.callback(os.sched_setaffinity, 0, cores)
            os.sched_setaffinity(0, {max(cores)})
        yield


def _contestants(name: str, processes: dict[str, PeerProcess]) -> dict[str, tuple[str, Trial]]:
    """Each solver's grid and trial at that wavenumber. A peer that fails is dropped from ``processes``."""
    scene, tuned = SCENES[name], json.loads(SETTINGS_FILE.read_text(encoding="utf-8"))
    spacing = _own_spacing(scene)
    ready: dict[str, tuple[str, Trial]] = {
        "femconvex": (f"spacing {spacing}", partial(_own_trial, scene, spacing))
    }
    for peer, process in list(processes.items()):
        choices, trial = tuned[peer][name], partial(_peer_trial, process, scene)
        try:
            settings = next((choice for choice in choices if trial(choice)[0] <= GOAL), choices[-1])
            ready[peer] = "spacing {}, {}³ with a layer of {}".format(*settings), partial(trial, settings)
        except PeerError as error:
            print(f"{peer} failed at k = {name}, and is left out: {error}\n")
            del processes[peer]
    return ready


def _measure(contestants: dict[str, tuple[str, Trial]]) -> dict[str, Row]:
    """The solvers take turns, so that a slow spell of the machine meets them all."""
    runs = np.array([[trial() for _, trial in contestants.values()] for _ in range(REPEATS)])
    return {
        solver: Row(grid, errors.max(), seconds.tolist())
        for (solver, (grid, _)), (errors, seconds) in zip(
            contestants.items(), runs.transpose(1, 2, 0), strict=True
        )
    }


def _print_table(results: dict[str, dict[str, Row]]) -> None:
    print(f"| k | solver | grid | error | ms, median (range) of {REPEATS} | time over femconvex's |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, rows in results.items():
        for solver, (grid, error, seconds) in rows.items():
            ratio = median(seconds) / median(rows["femconvex"].seconds)
            print(
                f"| {name} | {solver} | {grid} | {100 * error:.2f} %{'' if error <= GOAL else ', missed'} "
                f"| {1e3 * median(seconds):.1f} ({1e3 * min(seconds):.1f} to {1e3 * max(seconds):.1f}) "
                f"| {ratio:.1f} |"
            )
    print()


def _print_ratios(results: dict[str, dict[str, Row]], peers: list[str]) -> None:
    def total(solver: str) -> float:
        return sum(median(rows[solver].seconds) for rows in results.values())

    goal = f"{100 * GOAL:g} %"
    missed = [s for s in ("femconvex", *peers) if not all(rows[s].error <= GOAL for rows in results.values())]
    for solver in missed:
        print(f"{solver} did not reach an error of {goal} at every wavenumber, so there is no ratio for it.")
    for peer in peers:
        if not {"femconvex", peer} & set(missed):
            ratio = total(peer) / total("femconvex")
            print(f"To an error of {goal}, {peer} takes {ratio:.1f} times as long as femconvex.")


def main() -> None:
    print(f"A sphere with c = {SPHERE.c}, against the Mie series. Processor time on one core.\n")
    try:
        install()
        peers = list(PEERS)
    except PeerError as error:
        print(f"The peers did not install, so there is no ratio: {error}\n")
        peers = []
    with _one_core(), ExitStack() as stack:
        processes = {peer: stack.enter_context(PeerProcess(peer)) for peer in peers}
        results = {name: _measure(_contestants(name, processes)) for name in SCENES}
    _print_table(results)
    _print_ratios(results, list(processes))


def search() -> None:
    """Tune each peer at each wavenumber, and store what was found."""
    install()
    found: dict[str, dict[str, list[Settings]]] = {peer: {} for peer in PEERS}
    for peer in PEERS:
        with _one_core(), PeerProcess(peer) as process:
            for name, scene in SCENES.items():
                wavelength = 2 * np.pi / scene.wavenumbers[0] / np.sqrt(SPHERE.c)
                trial = partial(_peer_trial, process, scene)
                found[peer][name] = quickest(peer, trial, GOAL, 2 * SPHERE.radius, wavelength)
    text = json.dumps(found, ensure_ascii=False)
    SETTINGS_FILE.write_text(text.replace("]], ", "]],\n  ").replace("}, ", "},\n ") + "\n", encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--search", action="store_true", help="tune the peers before timing them")
    if parser.parse_args().search:
        search()
    main()
