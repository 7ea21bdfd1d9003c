"""The whole inversion against eispy2d and regpy, on the same 2D scans: python -m benchmarks.inversions

A peer is given the box that holds the targets, and its best settings and step, as chosen by the truth.
femconvex has its defaults. The error is the L² norm of that in c, over the norm of the true c - 1.
"""

import json
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.measuring import print_table
from benchmarks.peers.process import HERE, VENV, PeerError, install, run
from femconvex import Box, Scene, Sphere, invert, simulate
from femconvex.imaging.image import Image
from femconvex.scan.frame import Frame
from femconvex.waves.examples import ring_of

PEERS = ("eispy2d CSI", "eispy2d BIM", "regpy")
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
_WIDTH, _RADIUS, _AXIS = 2.0, 4.0, np.linspace(-0.99, 0.99, 100)
# A peer has ended once it is this near to the least error that it ever reaches.
_ENDED = 1.05


class _Passes:
    """A checkpoint that notes when each of stage one's images came."""

    def __init__(self, frame: Frame) -> None:
        self.frame, self.images, self.start = frame, [], time.process_time()

    def load(self) -> dict:
        return {}

    def save(self, state: dict) -> None:
        if "model/kinds" not in state:
            axes = [self.frame.origin[n] + self.frame.steps[n] * state[f"radiating/axis {n}"] for n in (0, 1)]
            self.images.append((time.process_time() - self.start, Image(axes, state["radiating/image"].real)))


def _own_curve(scan, truth: np.ndarray) -> list[tuple[float, float]]:
    passes = _Passes(Frame.of(scan))
    result = invert(scan, checkpoint=passes)
    images = [*passes.images, (time.process_time() - passes.start, Image([result.x, result.y], result.c - 1))]
    return [
        (t, np.linalg.norm(a.on([_AXIS, _AXIS]).values - truth) / np.linalg.norm(truth)) for t, a in images
    ]


def _best(curves: dict[str, list]) -> tuple[float, float, str]:
    """The soonest that any setting comes near the least error of them all."""
    least = min(error for curve in curves.values() for _, error in curve)
    return min(
        (t, error, name) for name, curve in curves.items() for t, error in curve if error <= _ENDED * least
    )


def main() -> None:
    venv, rows = VENV.with_name(".venv-peers-inversion"), []
    for name, targets in SCENES.items():
        antennas = {"directions": ring_of(12, 1.0), "receivers": ring_of(32, _RADIUS)}
        scene = Scene(targets=targets, wavenumbers=np.linspace(np.pi, 2 * np.pi, 4), **antennas)
        scan, truth = simulate(scene, noise=0.02), scene.dielectric(_AXIS, _AXIS, None) - 1
        own = _own_curve(scan, truth)
        rows.append((name, "femconvex", "defaults", f"{own[-1][1]:.0%}", f"{own[-1][0]:.1f}", "", ""))
        with TemporaryDirectory() as folder:
            scattered, path = (scan.u - scan.incident()).reshape(12, 32, -1), Path(folder, "scan.npz")
            np.savez(
                path, scattered=scattered, k=scan.k, truth=truth, axis=_AXIS, width=_WIDTH, radius=_RADIUS
            )
            for peer in PEERS:
                try:
                    install(venv, HERE / "inversion-requirements.txt")
                    output = run(venv / "bin" / "python", HERE / "inversion_worker.py", path, peer)
                except PeerError as error:
                    rows.append((name, peer, f"did not run: {error}", "", "", "", ""))
                    continue
                seconds, error, settings = _best(json.loads(output))
                ours = min((t for t, each in own if each <= error), default=np.inf)
                rows.append(
                    (
                        name,
                        peer,
                        settings,
                        f"{error:.0%}",
                        f"{seconds:.1f}",
                        f"{ours:.1f}",
                        f"{seconds / ours:.1f}",
                    )
                )
    print_table(("scene", "code", "settings", "error", "s", "femconvex to that error, s", "ratio"), rows)
    print("\nProcessor time on one core, of one run. Imports and compiling are not counted.")


if __name__ == "__main__":
    main()
