"""Runs in the peers' venv: inverts a 2D scan with each of a peer's settings, and prints the errors over time.

python inversion_worker.py SCAN.npz PEER
"""

import contextlib
import json
import logging
import sys
import time
from itertools import product

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.linalg import lu_factor, lu_solve
from scipy.special import hankel1, j1

SECONDS_A_SETTING = 8


class OutOfTime(Exception):
    pass


class Watch:
    """Processor time and error after each step. Its own time is not counted."""

    def __init__(self, scan):
        self.scan, self.curve, self._start = scan, [], time.process_time()

    def __call__(self, contrast):
        """``contrast`` has x along its first axis."""
        seconds, truth, axis = time.process_time() - self._start, self.scan["truth"], self.scan["axis"]
        centres = voxel_centres(self.scan, len(contrast))
        # The peers are told that the targets are lossless and denser than the background.
        image = RectBivariateSpline(centres, centres, np.nan_to_num(contrast.real))(axis, axis).clip(0)
        self.curve.append((seconds, float(np.linalg.norm(image - truth) / np.linalg.norm(truth))))
        self._start = time.process_time() - seconds
        if seconds > SECONDS_A_SETTING:
            raise OutOfTime


def voxel_centres(scan, count):
    return scan["width"] * ((np.arange(count) + 0.5) / count - 0.5)


def eispy2d(scan, watch, method, voxels, frequency):
    """It takes one frequency, with time dependence exp(+iωt), and y along the first axis."""
    from eispy2d.core import configuration, inputdata, result
    from eispy2d.discretization.richmond import Richmond
    from eispy2d.solvers.forward.mom_cg_fft import MoM_CG_FFT
    from eispy2d.solvers.inverse import bim, csi, regularization
    from eispy2d.utils.stopcriteria import StopCriteria

    scattered = scan["scattered"][..., frequency]
    set_up = configuration.Configuration(
        name="ring",
        number_measurements=scattered.shape[1],
        number_sources=scattered.shape[0],
        observation_radius=float(scan["radius"]),
        wavelength=2 * np.pi / scan["k"][frequency],
        image_size=[float(scan["width"])] * 2,
        wavelength_unit=False,
        perfect_dielectric=True,
    )
    shape, field = (voxels, voxels), np.ascontiguousarray(scattered.T.conj())
    data = inputdata.InputData("scan", set_up, resolution=shape, scattered_field=field, indicators=[])
    result.Result.update_error = lambda *_, contrast, **__: watch(contrast.T)
    if method == "CSI":
        solver = csi.ContrastSourceInversion(StopCriteria(max_iterations=4000))
    else:
        forward = MoM_CG_FFT(tolerance=1e-2, maximum_iterations=100, parallelization=False)
        solver = bim.BornIterativeMethod(
            forward, regularization.ConjugatedGradient(50), StopCriteria(max_iterations=12)
        )
    solver.solve(data, Richmond(set_up, shape, state=False), print_info=False)


def regpy(scan, watch, voxels, steps, decay):
    """Gauss–Newton up the band. regpy has no scattering operator, so this gives it one, by direct solves."""
    from regpy.hilbert import L2
    from regpy.operators import Operator
    from regpy.solvers import Setting
    from regpy.solvers.nonlinear.irgnm import IrgnmCG
    from regpy.vecsps import NumPyVectorSpace

    axis = voxel_centres(scan, voxels)
    points, radius = (axis[:, None] + 1j * axis).ravel(), (axis[1] - axis[0]) / np.sqrt(np.pi)
    sources, receivers = (np.exp(2j * np.pi * np.arange(n) / n) for n in scan["scattered"].shape[:2])
    offsets = abs(points - points[0]).reshape(voxels, voxels)
    pairs = tuple(abs(a[:, None] - a) for a in np.indices(offsets.shape).reshape(2, -1))

    class Scattering(Operator):
        def __init__(self, k):
            super().__init__(
                NumPyVectorSpace(len(points)), NumPyVectorSpace(scan["scattered"].shape[:2], complex)
            )
            size = 0.5j * np.pi * k * radius
            kernel = size * j1(k * radius) * hankel1(0, k * offsets + (offsets == 0))
            kernel[0, 0] = size * hankel1(1, k * radius) - 1
            self.green = kernel.astype(np.complex64)[pairs]
            self.heard = (
                size * j1(k * radius) * hankel1(0, k * abs(scan["radius"] * receivers - points[:, None]))
            )
            self.waves = np.c_[np.exp(1j * k * (sources.conj() * points[:, None]).real), self.heard]

        def _eval(self, x, differentiate=False):
            factors = lu_factor(np.eye(len(x), dtype=np.complex64) - self.green * x.astype(np.float32))
            fields = lu_solve(factors, self.waves.astype(np.complex64)).astype(complex)
            self.total, self.adjoints = np.split(fields, [len(sources)], axis=1)
            return (self.total.T * x) @ self.heard

        def _derivative(self, x):
            return (self.total.T * x) @ self.adjoints

        def _adjoint(self, y):
            return ((self.total @ y.conj()) * self.adjoints).sum(axis=1).real

    contrast = np.zeros(len(points))
    for k, scattered in zip(scan["k"], np.moveaxis(scan["scattered"], 2, 0), strict=True):
        operator = Scattering(k)
        scale = np.linalg.norm(operator.heard) ** 2 * len(sources) / len(points)
        solver = IrgnmCG(
            Setting(operator, L2, L2), scattered, regpar=float(3 * scale), regpar_step=decay, init=contrast
        )
        for _ in range(steps):
            solver.next()
            watch(solver.x.reshape(voxels, voxels))
        contrast = solver.x.clip(0)


def odtbrain(scan, watch, step, padding):
    """Backpropagation in Rytov's approximation, from every so manyth view."""
    import odtbrain

    sinogram, angles = scan["sinogram"][::step], scan["angles"][::step]
    pixels, index = float(scan["pixels"]), float(scan["index"])
    potential = odtbrain.backpropagate_2d(
        odtbrain.sinogram_as_rytov(sinogram),
        angles,
        pixels,
        index,
        scan["distance"] * pixels,
        padding=padding,
    )
    watch((odtbrain.odt_to_ri(potential, pixels, index).real.T / index) ** 2 - 1)


SETTINGS = {
    "ODTbrain": [(odtbrain, *each) for each in product((1, 2, 4), (True, False))],
    "eispy2d CSI": [(eispy2d, "CSI", *each) for each in ((20, 0), (20, 1), (20, 2), (28, 1))],
    "eispy2d BIM": [(eispy2d, "BIM", *each) for each in ((20, 0), (20, 1))],
    "regpy": [(regpy, *each) for each in product((20, 28, 36), (2, 4), (0.5, 0.2))],
}


def main():
    logging.disable(logging.INFO)
    scan, curves = dict(np.load(sys.argv[1])), {}
    with contextlib.redirect_stdout(sys.stderr):
        for number, (method, *settings) in enumerate([SETTINGS[sys.argv[2]][0], *SETTINGS[sys.argv[2]]]):
            watch = Watch(scan)
            with contextlib.suppress(OutOfTime):
                # The first run only loads and compiles.
                method(scan, watch if number else _stop, *settings)
            curves[str(settings)] = watch.curve
    print(json.dumps(curves))


def _stop(contrast):
    raise OutOfTime


if __name__ == "__main__":
    main()
