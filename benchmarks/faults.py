"""Random scans from an imperfect instrument, against the same scans from an ideal one."""

import sys
import time
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

import femconvex
from benchmarks.measuring import print_table
from benchmarks.scenes import FOUND_WITHIN, apart, behind_the_plane
from femconvex import Ellipsoid, Scene, Sphere
from femconvex.scan.antennas import Antennas
from femconvex.waves.examples import ring_of

GEOMETRIES = ("ring", "line", "ring", "line", "plane")
FAULTS = ("outliers", "dead", "loud", "clipped", "duplicates", "gains", "positions", "drift")
C_WITHIN = 0.15
_NOTED = ("set aside", "Self-calibration")


def _scene(rng, geometry):
    d = 3 if geometry == "plane" else 2

    def draw():
        c = rng.choice([np.inf, rng.uniform(0.4, 0.7), *np.exp(rng.uniform(np.log(1.3), np.log(6), 4))])
        common = {"c": float(c), "centre": (*rng.uniform(-0.5, 0.5, 2), rng.uniform(-0.6, -0.3))[:d]}
        sizes = rng.uniform(0.17, 0.27, d)
        return (
            Sphere(radius=sizes[0], **common)
            if rng.random() < 0.6
            else Ellipsoid(radii=tuple(sizes), **common)
        )

    fits = behind_the_plane if d == 3 else lambda lower, upper: max(*-lower, *upper) < 0.8
    axis, line = np.linspace(-1, 1, 17), np.c_[np.linspace(-1.6, 1.6, 24), np.full(24, -1.1)]
    set_up = {
        "ring": {"sources": ring_of(6, 2.6, rng.uniform(0, 1)), "receivers": ring_of(28, 2.0)},
        "line": {"sources": line[1::4] - [0, 0.4], "receivers": line},
        "plane": {"x": axis, "y": axis},
    }[geometry]
    band = np.linspace(np.pi, 2 * np.pi, 21 if d == 3 else 7)
    return Scene(targets=apart(rng.integers(1, 3), draw, fits), wavenumbers=band, **set_up)


def _recorded(scene, faults, noise, seed):
    """The same seed gives the same noise, whatever the faults."""
    rng, scan = np.random.default_rng([seed, 8]), _without_flux(femconvex.simulate(scene, comm=MPI.COMM_SELF))
    stated = scan._as_traces()
    (places, heard), u = Antennas(stated.receivers).distinct(), stated.u
    white = rng.normal(size=(*u.shape, 2)) @ [1, 1j] / 2**0.5
    if "positions" in faults:
        shifts = rng.normal(size=places.places.shape) * rng.uniform(0.015, 0.035)
        sources = {"sources": stated.sources, "receivers": stated.receivers + shifts[heard], "paired": True}
        moved = Scene(targets=scene.targets, wavenumbers=scene.wavenumbers, **sources)
        u = femconvex.simulate(moved, comm=MPI.COMM_SELF).u
    u = u * (1 + noise * white)
    for fault in faults:
        chosen = np.isin(heard, rng.choice(len(places), 1 + len(places) // 60, replace=False))
        match fault:
            case "outliers":
                wild = rng.random(u.shape) < rng.uniform(0.005, 0.02)
                u = np.where(wild, u * rng.uniform(2, 8, u.shape) * np.exp(7j * rng.random(u.shape)), u)
            case "dead":
                u[chosen] = 0.01 * abs(u).mean() * white[chosen]
            case "loud":
                u[chosen] += rng.uniform(0.5, 2) * abs(u).mean() * white[chosen]
            case "clipped":
                limit = 0.5 * abs(u[chosen]).mean()
                u[chosen] = np.clip(u[chosen].real, -limit, limit) + 1j * np.clip(
                    u[chosen].imag, -limit, limit
                )
            case "gains":
                u = (
                    u
                    * np.exp(rng.normal(size=(len(places), 2)) @ [1, 1j] * rng.uniform(0.03, 0.1))[
                        heard, None
                    ]
                )
            case "drift":
                drift = (
                    rng.uniform(0.05, 0.2)
                    * np.exp(7j * rng.random())
                    * np.linspace(0, 1, len(u)) ** rng.uniform(1, 2)
                )
                u = u * np.exp(drift)[:, None]
    scan = replace(scan, u=u.reshape(scan.u.shape))
    return (
        scan._with_rows(np.r_[: len(u), : len(u) // rng.integers(1, 4)]) if "duplicates" in faults else scan
    )


def _without_flux(scan):
    return replace(scan, du_dn=None) if isinstance(scan, femconvex.Measurement) else scan


@dataclass(frozen=True)
class Outcome:
    """``same`` is whether the faulty scan gives the clean one's targets. ``seconds`` are of both."""

    seed: int
    geometry: str
    faults: list[str]
    verdict: str
    same: bool
    false_note: bool
    seconds: list[float]

    @property
    def row(self):
        times = "{:.1f} s, {:.1f} s".format(*self.seconds)
        return [
            self.seed,
            self.geometry,
            ", ".join(self.faults),
            self.verdict,
            "yes" if self.same else "no",
            times,
        ]


def _is_like(found, clean):
    near = np.linalg.norm(np.subtract(found.centre, clean.centre)) <= FOUND_WITHIN
    return near and (found.c == clean.c or abs(found.c / clean.c - 1) <= C_WITHIN)


def scans(seed):
    rng, geometry = np.random.default_rng([seed, 7]), GEOMETRIES[seed % len(GEOMETRIES)]
    scene, noise = _scene(rng, geometry), rng.uniform(0.005, 0.02)
    kinds = [each for each in FAULTS if (geometry, each) != ("plane", "duplicates")]
    faults = rng.choice(kinds, rng.integers(1, 3), replace=False).tolist()
    return geometry, faults, [_recorded(scene, each, noise, seed) for each in ([], faults)]


def outcome(seed):
    (geometry, faults, pair), results, seconds = scans(seed), [], []
    for scan in pair:
        started = time.process_time()
        results.append(femconvex.invert(scan, comm=MPI.COMM_SELF))
        seconds.append(time.process_time() - started)
    clean, faulty = results
    same = len(clean.targets) == len(faulty.targets) and all(
        any(_is_like(a, b) for a in faulty.targets) for b in clean.targets
    )
    noted = any(word in note for note in clean.notes for word in _NOTED)
    scored = Outcome(seed, geometry, faults, faulty.verdict, same, noted, seconds)
    print(*scored.row, "a false note" * noted, sep=" | ", file=sys.stderr, flush=True)
    return scored


def report(outcomes):
    rows = []
    for name in (*dict.fromkeys(GEOMETRIES), *FAULTS, "all"):
        if own := [each for each in outcomes if name in (each.geometry, *each.faults, "all")]:
            ratios = np.array([each.seconds[1] / each.seconds[0] for each in own])
            wrong = sum(not each.same and each.verdict != "unexplained" for each in own)
            counts = sum(a.same for a in own), wrong, sum(a.false_note for a in own)
            rows.append([name, len(own), *counts, f"{np.median(ratios):.1f}", np.count_nonzero(ratios > 3)])
    header = [
        "",
        "scans",
        "with the clean scan's targets",
        "wrong, yet not unexplained",
        "clean ones with a note",
    ]
    print_table([*header, "median time over the clean scan's", "over 3 times"], rows)
    print()
    print_table(
        ["seed", "geometry", "faults", "verdict", "same targets", "time"], [each.row for each in outcomes]
    )
