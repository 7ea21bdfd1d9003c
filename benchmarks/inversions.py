"""Error against time, beside other codes on the same 2D scans: python -m benchmarks.inversions

A peer is given the box that holds the targets, and its best settings and step, as chosen by the truth.
femconvex has its defaults. The error is the L² norm of that in c, over the norm of the true c - 1.
"""

import argparse
import json
import time
import zipfile
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import scipy.optimize
from matplotlib.figure import Figure
from mpi4py import MPI

from benchmarks.measuring import print_table
from benchmarks.peers.process import HERE, VENV, PeerError, install, run
from femconvex import Box, InversionSettings, Scene, Sphere, Traces, invert, read_measurement, simulate
from femconvex.imaging.intake import take_in
from femconvex.imaging.large.misfit import LatticeMisfit
from femconvex.models.image import Image
from femconvex.scan.frame import Frame
from femconvex.waves.examples import ring_of
from femconvex.waves.lattice import Lattice

SCENES = {
    "a rod and a bar": [
        Sphere(c=3.0, radius=0.3, centre=(-0.4, 0.2)),
        Box(c=2.0, size=(0.4, 0.8), centre=(0.45, -0.2)),
    ],
    "a rod in foam": [
        Sphere(c=1.45, radius=0.8, centre=(0, 0)),
        Sphere(c=3.0, radius=0.3, centre=(-0.2, 0.1)),
    ],
}
OWN, BASELINE = "femconvex", "least squares from zero"
_WIDTH, _RADIUS, _AXIS = 2.0, 4.0, np.linspace(-0.99, 0.99, 100)
# A peer has ended once it is this near to the least error that it ever reaches.
_ENDED = 1.05

type Curve = list[tuple[float, float]]
"""Processor seconds, and the error then."""


@dataclass(frozen=True)
class Case:
    """``for_peers`` holds the same data for their worker, with the true c - 1 on an axis of a square.

    ``spacing``, in shortest wavelengths, is that of the baseline's lattice.
    """

    name: str
    scan: Traces
    peers: tuple[str, ...]
    for_peers: dict
    spacing: float

    def error(self, axes: list[np.ndarray], contrast: np.ndarray) -> float:
        """As for the peers, values of c below 1 count as 1."""
        axis, truth = self.for_peers["axis"], self.for_peers["truth"]
        image = Image(axes, contrast.real).on([axis, axis]).values.clip(0)
        return float(np.linalg.norm(image - truth) / np.linalg.norm(truth))

    def in_its_units(self, axes: list[np.ndarray]) -> list[np.ndarray]:
        frame = Frame.of(self.scan)
        return [
            origin + step * axis for origin, step, axis in zip(frame.origin, frame.steps, axes, strict=True)
        ]


def small(name: str) -> Case:
    antennas = {"directions": ring_of(12, 1.0), "receivers": ring_of(32, _RADIUS)}
    scene = Scene(targets=SCENES[name], wavenumbers=np.linspace(np.pi, 2 * np.pi, 4), **antennas)
    scan, truth = simulate(scene, noise=0.02), scene.dielectric(_AXIS, _AXIS, None) - 1
    given = {"scattered": (scan.u - scan.incident()).reshape(12, 32, -1), "k": scan.k, "radius": _RADIUS}
    given |= {"truth": truth, "axis": _AXIS, "width": _WIDTH}
    return Case(name, scan, ("eispy2d CSI", "eispy2d BIM", "regpy"), given, 0.07)


def cell(archive: Path, folder: str) -> Case:
    """Paul Müller's simulation with Meep. Lengths are in vacuum wavelengths."""
    with zipfile.ZipFile(archive) as files:
        real, imaginary, angles, phantom = (
            np.loadtxt(files.open(f"fdtd_{name}.txt")) for name in ("real", "imag", "angles", "phantom")
        )
        lines = files.read("fdtd_info.txt").decode().splitlines()
    info = {name.strip(): float(value) for name, value in (line.split("=") for line in lines if line)}
    pitch, index, path = 1 / info["res"], info["nm"], Path(folder, "cell.npz")
    sinogram = {"sinogram": real + 1j * imaginary, "angles": angles, "distance": info["lD"]}
    np.savez(path, **sinogram, pitch=pitch, k=2 * np.pi * index, refractive_index=index)
    axis = pitch * (np.arange(len(phantom)) - (len(phantom) - 1) / 2)
    given = {"truth": (phantom.T / index) ** 2 - 1, "axis": axis, "width": pitch * real.shape[1]}
    given |= sinogram | {"pixels": info["res"], "index": index}
    return Case("a cell", read_measurement(path), ("ODTbrain",), given, 0.25)


class _Passes:
    """A checkpoint that notes when each pass of contrast-source inversion ended, and with what error."""

    def __init__(self, case: Case) -> None:
        self._case, self.curve, self.start = case, [], time.process_time()

    def load(self) -> dict:
        return {}

    def save(self, state: dict) -> None:
        if "radiating/image" in state:
            axes = self._case.in_its_units([state[f"radiating/axis {n}"] for n in (0, 1)])
            self.curve.append(
                (time.process_time() - self.start, self._case.error(axes, state["radiating/image"]))
            )


def own_curve(case: Case) -> Curve:
    """The linear image, the passes of stage one alone, and the answer, each timed from its own start."""
    invert(case.scan, InversionSettings(method="linear"))  # It loads and compiles.
    curve = []
    for settings in ({"method": "linear"}, {"refine": False}, {}):
        passes = _Passes(case)
        result = invert(case.scan, InversionSettings(**settings), checkpoint=passes)
        curve += passes.curve[:-1] if settings else []
        curve.append((time.process_time() - passes.start, case.error([result.x, result.y], result.c - 1)))
    return sorted(curve)


def baseline_curve(case: Case, seconds: float) -> Curve:
    """SciPy's L-BFGS-B on the misfit of a map with c ≥ 1, from c = 1, with femconvex's forward solver."""
    start, curve, intake = time.process_time(), [], take_in(case.scan, InversionSettings())
    axis = case.for_peers["axis"]
    lattice = Lattice.centred(*intake.frame.box((axis[0], axis[-1]) * 2), case.spacing)
    misfit, axes = (
        LatticeMisfit(intake.experiments, lattice, MPI.COMM_SELF),
        case.in_its_units(lattice.axes()),
    )
    # So that the first step changes c by little.
    unit = 0.1

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        chi2 = misfit.evaluate(np.array([unit * x, 0 * x]).reshape(2, *lattice.shape))
        return chi2, unit * misfit.gradient()[0].ravel()

    def watch(x: np.ndarray) -> None:
        curve.append((time.process_time() - start, case.error(axes, unit * x.reshape(lattice.shape))))
        if curve[-1][0] > seconds:
            raise StopIteration

    bounds = scipy.optimize.Bounds(0, np.inf)
    scipy.optimize.minimize(objective, np.zeros(lattice.size), jac=True, bounds=bounds, callback=watch)
    return curve


def peer_curve(case: Case, peer: str, folder: str) -> Curve:
    """The least error that any of its settings has reached by each time."""
    venv = VENV.with_name(".venv-peers-inversion")
    install(venv, HERE / "inversion-requirements.txt")
    np.savez(path := Path(folder, "scan.npz"), **case.for_peers)
    curves = json.loads(run(venv / "bin" / "python", HERE / "inversion_worker.py", path, peer))
    times, errors = np.array(sorted(point for curve in curves.values() for point in curve)).T
    return list(zip(times, np.minimum.accumulate(errors), strict=True))


def _row(curve: Curve, own: Curve) -> list[str]:
    least = min(error for _, error in curve)
    seconds, error = next(point for point in curve if point[1] <= _ENDED * least)
    ours = min((t for t, each in own if each <= error), default=None)
    reached = ["never", ""] if ours is None else [f"{ours:.2g}", f"{ours / seconds:.2g}"]
    return [f"{error:.1%}", f"{seconds:.2g}", *reached]


def draw(curves: dict[str, dict[str, Curve]], path: Path) -> None:
    figure = Figure((4 * len(curves), 3.6), layout="constrained")
    codes = list(dict.fromkeys(code for each in curves.values() for code in each))
    panels = np.ravel(figure.subplots(1, len(curves), sharex=True))
    for axes, (name, each) in zip(panels, curves.items(), strict=True):
        for code, curve in each.items():
            times, errors = np.array(curve).T
            marker = "o" if len(curve) < 10 else ""
            axes.plot(times, 100 * errors, marker=marker, color=f"C{codes.index(code)}", label=code)
        axes.set(
            xscale="log", ylim=(0, 110), title=name, xlabel="processor time, s", ylabel="error of c − 1, %"
        )
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    figure.legend(handles=lines.values(), loc="outside lower center", ncols=len(lines))
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cell", type=Path, help="fdtd_2d_sino_A100_R13.zip, from ODTbrain's examples")
    parser.add_argument("--figure", type=Path, help="draw the curves into this file")
    args, rows, curves = parser.parse_args(), [], {}
    with TemporaryDirectory() as folder:
        for case in [*map(small, SCENES), *([cell(args.cell, folder)] if args.cell else [])]:
            own = own_curve(case)
            curves[case.name] = found = {OWN: own, BASELINE: baseline_curve(case, own[-1][0])}
            rows.append([case.name, OWN, f"{own[-1][1]:.1%}", f"{own[-1][0]:.2g}", "", ""])
            for peer in case.peers:
                try:
                    found[peer] = peer_curve(case, peer, folder)
                except PeerError as error:
                    rows.append([case.name, peer, f"did not run: {error}", "", "", ""])
            rows += [[case.name, code, *_row(curve, own)] for code, curve in found.items() if code != OWN]
    print_table(("scan", "code", "least error", "s", "femconvex to that error, s", "ratio"), rows)
    print("\nProcessor time on one core, of one run. Imports and compiling are not counted.")
    if args.figure:
        draw(curves, args.figure)


if __name__ == "__main__":
    main()
