"""The noise of a scan, from what is too rough to be a wave."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, cg

from femconvex.fem.tensor import along_axes
from femconvex.scan.measurement import Measurement
from femconvex.scan.plane.grid import Scan
from femconvex.scan.sampling import SampledPolynomials

_LONGEST_SMOOTH_BAND = 32


def estimate_noise(measurement: Measurement) -> float:
    """The root-mean-square noise of one sample of the field, relative to the field."""
    scan = Scan.of(measurement)
    field = filled(scan, scan.ratios[0])
    return float(np.sqrt(noise_variance(scan, field) / np.mean(abs(field) ** 2)))


def lateral_degree(axis: NDArray, per_radian: float, margin: int) -> int:
    """A count of polynomials for waves across an aperture, in proportion to its width."""
    return min(len(axis), int(per_radian * np.pi * np.ptp(axis)) + margin)


def noise_variance(scan: Scan, samples: NDArray) -> float:
    """The variance of one of the ``filled`` samples.

    Whatever a fit along one axis leaves over is noise, plus signal if that axis is sampled too coarsely.
    So only the axes that agree with the least count, and shuffled frequencies are not taken for noise.
    """
    limits = (lateral_degree(scan.x, 2.5, 14), lateral_degree(scan.y, 2.5, 14), _LONGEST_SMOOTH_BAND)
    energies, counts = np.zeros((2, 3))
    for number, (axis, limit) in enumerate(zip((scan.x, scan.y, scan.k), limits, strict=True)):
        smooth = SampledPolynomials(axis, min(limit, len(axis) - 1 - len(axis) // 8)).values
        lines = np.ascontiguousarray(np.moveaxis(samples, number, 0)).reshape(len(axis), -1).view(float)
        rough = lines - smooth.T @ (smooth @ lines)
        energies[number], counts[number] = np.vdot(rough, rough), samples.size * (1 - len(smooth) / len(axis))
    estimates = energies / counts
    # Chance alone sets the estimates this far apart, so the least of them would be too low.
    agree = estimates <= estimates.min() * (1 + 3 * np.sqrt(2 / counts + 2 / counts[estimates.argmin()]))
    return float(
        energies[agree].sum() / counts[agree].sum() / (1 if scan.valid is None else scan.valid.mean())
    )


def filled(scan: Scan, samples: NDArray) -> NDArray:
    """One channel, with missing samples replaced by a smooth fit to the others."""
    valid = scan.valid
    if valid is None or valid.all():
        return samples
    counts = (lateral_degree(scan.x, 1.6, 10), lateral_degree(scan.y, 1.6, 10), 20)
    bases = [SampledPolynomials(a, n).values for a, n in zip((scan.x, scan.y, scan.k), counts, strict=True)]
    transposes = [basis.T for basis in bases]
    # High degrees are held back, or they would swing freely inside a hole.
    x, y, k = np.ix_(*(np.linspace(0.2, 1, len(basis)) ** 6 for basis in bases))
    damping = 0.03 * (x + y + k)

    def normal_equations(flat: NDArray) -> NDArray:
        weights = flat.reshape(damping.shape)
        return (along_axes(bases, valid * along_axes(transposes, weights)) + damping * weights).ravel()

    mean = samples[valid].mean()
    operator = LinearOperator((damping.size,) * 2, normal_equations, dtype=complex)
    weights = cg(operator, along_axes(bases, valid * (samples - mean)).ravel(), rtol=1e-5, maxiter=60)[0]
    return np.where(valid, samples, mean + along_axes(transposes, weights.reshape(damping.shape)))
