"""A scan that inverts in a few seconds. Run as a script, this writes its files into tests/formats.

Do that only for a format that is not yet released: the files of a released one must stay as they are.
"""

from pathlib import Path

import numpy as np
from exact_scans import ring_scene
from mpi4py import MPI

import femconvex
from femconvex.io import checkpoints, results

FORMATS = Path(__file__).with_name("formats")
SPHERE = femconvex.Sphere(c=3, centre=(0.1, 0, -0.7), radius=0.15)
LOSSY = femconvex.Sphere(c=2.5, loss=0.5, centre=(0.3, -0.1), radius=0.2)
METAL = femconvex.Sphere(c=np.inf, centre=(-0.3, 0.2), radius=0.15)


def small_scan():
    axis = np.linspace(-0.5, 0.5, 11)
    scene = femconvex.Scene(targets=[SPHERE], x=axis, y=axis, wavenumbers=np.linspace(4, 6, 11))
    return femconvex.simulate(scene, noise=0.05)


def small_traces():
    return femconvex.simulate(ring_scene([LOSSY, METAL], wavenumbers=np.linspace(3, 6, 4)), noise=0.03)


def small_medium():
    """A scene that only a map explains."""
    x, y = np.ix_(*[np.linspace(-0.8, 0.8, 81)] * 2)
    ripple = 1 + 0.6 * np.sin(7 * x) * np.cos(6 * y)
    contrast = 0.4 * ripple * np.exp(-((np.hypot(x, y) / 0.55) ** 4))
    medium = femconvex.Voxels(c=1 + contrast, centre=(0, 0), size=(1.6, 1.6))
    return ring_scene([medium], wavenumbers=np.linspace(3, 6, 4))


if __name__ == "__main__":
    # A checkpoint is refused without the very numbers that it came from, so the scan is kept too.
    stored = FORMATS / f"checkpoint-{checkpoints.FORMAT}"
    femconvex.write_measurement(stored / "scan.npz", femconvex.simulate(small_medium(), noise=0.005))
    scan = femconvex.read_measurement(stored / "scan.npz")
    checkpoint = checkpoints.FileCheckpoint(
        stored / checkpoints.CHECKPOINT_FILE,
        MPI.COMM_SELF,
        data=checkpoints.fingerprint(scan),
        settings=femconvex.InversionSettings(),
        resume=False,
    )
    result = femconvex.invert(scan, checkpoint=checkpoint)
    femconvex.save_result(result, FORMATS / f"result-{results.FORMAT}", overwrite=True)
