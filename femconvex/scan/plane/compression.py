"""The scattered wave of a scan, compressed to a few thousand numbers with white noise.

A wave is smooth across the plane and over the band. Its least-squares polynomial fit, read at Gauss
nodes, keeps the information of all the samples. The work of the inversion then does not grow with them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femconvex.fem.tensor import along_axes
from femconvex.scan.plane.grid import Illumination, Scan
from femconvex.scan.plane.noise import filled, lateral_degree, noise_variance
from femconvex.scan.region import Region
from femconvex.scan.sampling import SampledPolynomials, degrees_needed

# Cleaner data than this are weighted as if they had this noise, relative to the incident wave.
_LEAST_NOISE = 1e-3
_MOST_EXTRA_WAVENUMBERS = 16
# More than this share of the scattered energy between the nodes is a fault of the scan, not a resonance.
_MOST_UNRESOLVED = 0.25


@dataclass(frozen=True, eq=False)
class AtNodes:
    """The scattered field at the Gauss nodes. Arrays there have the shape (k, channels, nx, ny).

    Attributes:
        x, y, k: The nodes.
        data: The scattered field there, in units of its noise.
        from_field: The factor that turns a scattered field or flux into those units.
        unit_gain: What ``data`` gains when the instrument's gain rises by 1.
        rest: The squared norm, in the same units, of what compression left out.
        unresolved: The part of ``rest`` that is a field too sharp in k for the nodes, as at a resonance.
            It counts as noise at the nodes beside it.
        samples: How many complex samples were measured.
        noise: The noise of one sample in each channel, relative to the incident wave.
        noise_level: The same for the field alone, relative to the total field.
        gain: The constant that the scan was divided by.
    """

    x: NDArray
    y: NDArray
    k: NDArray
    data: NDArray
    from_field: NDArray
    unit_gain: NDArray
    rest: float
    unresolved: float
    samples: int
    noise: NDArray
    noise_level: float
    gain: complex
    illumination: Illumination
    _transforms: list[NDArray]
    _roots: NDArray
    _from_ratio: NDArray
    _delay: float
    _sampled_k: NDArray

    @property
    def has_flux(self) -> bool:
        return self.data.shape[1] == 2

    def at_nodes(self, ratios: NDArray) -> tuple[NDArray, NDArray]:
        """A smooth function of the samples at the nodes, and the roots of their weights: each (k, x, y)."""
        roots = self._roots[:, 0]
        return along_axes(self._transforms, ratios).transpose(2, 0, 1) / roots, roots

    def at_samples(self, data: NDArray) -> NDArray:
        """Values in the units of ``data`` as u/u₀ - 1 at the samples: (channels, nx, ny, nk)."""
        return self.interpolate(data / self._from_ratio)

    def interpolate(self, ratios: NDArray, lag: float = 0.0) -> NDArray:
        """From u/u₀ - 1 at the nodes to the samples, for a field that is ``lag`` earlier than the scan's."""
        delay = self._delay - lag
        transposes = [transform.T for transform in self._transforms]
        channels = (ratios * self._roots * np.exp(-1j * delay * self.k)[:, None, None, None]).transpose(
            1, 2, 3, 0
        )
        return np.array([along_axes(transposes, a) for a in channels]) * np.exp(1j * delay * self._sampled_k)


def compress(scan: Scan, box: Region, noise_level: float | None = None) -> AtNodes:
    """Estimate the gain and the noise, and keep as many nodes as the scattered field needs."""
    ratios = np.array([filled(scan, channel) for channel in scan.ratios])
    gain = _rough_gain(ratios)
    ratios /= gain
    power = np.mean(abs(ratios) ** 2, axis=(1, 2, 3))
    estimates = np.array([noise_variance(scan, channel) for channel in ratios])
    variances = noise_level**2 * power if noise_level else estimates
    noise = np.maximum(np.sqrt(variances), _LEAST_NOISE)

    # Taking out the typical delay of a scattered field leaves less variation over the band.
    depth = box.upper[2] - box.lower[2]
    delay = 2 * box.lower[2] + 0.7 * depth
    demodulation = np.exp(-1j * delay * scan.k)
    scattered = (ratios - 1) * demodulation / noise[:, None, None, None]
    fewest_k = int(0.6 * depth * np.ptp(scan.k)) + 5
    fewest = (lateral_degree(scan.x, 1.0, 6), lateral_degree(scan.y, 1.0, 6), fewest_k)
    most = (
        lateral_degree(scan.x, 2.2, 10),
        lateral_degree(scan.y, 2.2, 10),
        fewest_k + _MOST_EXTRA_WAVENUMBERS,
    )
    axes = [SampledPolynomials(a, n) for a, n in zip((scan.x, scan.y, scan.k), most, strict=True)]
    energy = np.sum([abs(along_axes([axis.values for axis in axes], a)) ** 2 for a in scattered], axis=0)
    counts = [max(fewest[a], _needed(np.moveaxis(energy, a, 0), len(scattered))) for a in range(3)]
    (x, y, k), weights, transforms = zip(
        *(a.gauss_rule(n) for a, n in zip(axes, counts, strict=True)), strict=True
    )

    def at_nodes(matrices: Sequence[NDArray], samples: NDArray) -> NDArray:
        return along_axes(matrices, samples).transpose(2, 0, 1)[:, None]

    data = np.concatenate([at_nodes(transforms, channel) for channel in scattered], axis=1)
    rest = max(float(np.vdot(scattered, scattered).real - np.vdot(data, data).real), 0.0)
    # A node in a hole holds a guess, not a measurement.
    trust = (
        1.0
        if scan.valid is None
        else np.maximum(at_nodes([t * t for t in transforms], scan.valid * 1.0), 1e-3)
    )
    unresolved = np.zeros(len(k))
    if counts[2] == most[2]:
        unresolved = _unresolved(scattered, transforms, max(np.mean(estimates / noise**2), 1)) * weights[2]
    if not 0 < unresolved.sum() < _MOST_UNRESOLVED * np.vdot(data, data).real:
        unresolved[:] = 0
    # About this much of it is aliased onto the nodes.
    trust = trust / np.sqrt(1 + 0.6 * unresolved / data[0].size)[:, None, None, None]
    whitening = trust / noise[:, None, None] * np.ones(data.shape)
    field, dz = scan.illumination.wave(x[:, None], y, 0.0, k[:, None, None])
    roots = np.sqrt(np.einsum("k,x,y->kxy", weights[2], *weights[:2]))[:, None]
    from_ratio = whitening * roots * np.exp(-1j * delay * k)[:, None, None, None]
    flat = [transform.sum(axis=1) for transform in transforms[:2]]
    return AtNodes(
        x=x,
        y=y,
        k=k,
        data=data * trust,
        from_field=from_ratio / np.stack([field, -dz], axis=1)[:, : len(scattered)],
        unit_gain=whitening * np.einsum("k,x,y->kxy", transforms[2] @ demodulation, *flat)[:, None],
        rest=rest,
        unresolved=float(unresolved.sum()),
        samples=len(scattered) * int(ratios[0].size if scan.valid is None else scan.valid.sum()),
        noise=noise,
        noise_level=float(np.sqrt(variances[0] / power[0])),
        gain=gain,
        illumination=scan.illumination,
        _transforms=list(transforms),
        _roots=roots,
        _from_ratio=from_ratio,
        _delay=delay,
        _sampled_k=scan.k,
    )


def _unresolved(scattered: NDArray, transforms: Sequence[NDArray], variance: float) -> NDArray:
    """Around each node in k, the energy a sample of what is smooth across the plane but not over the band."""
    along_k = transforms[2]
    lines = np.concatenate([along_axes(transforms[:2], a).reshape(-1, along_k.shape[1]) for a in scattered])
    rough = (abs(lines - lines @ along_k.T @ along_k) ** 2).sum(axis=0)
    noise = variance * len(lines) * (1 - (along_k**2).sum(axis=0))
    return np.maximum(along_k**2 @ (rough - noise) - 3 * variance * np.sqrt(len(lines)), 0)


def _rough_gain(ratios: NDArray) -> complex:
    """Scattered fields mostly cancel in the mean. A gain that they could explain is taken to be 1."""
    mean = complex(ratios.mean())
    spread = float(np.std(ratios.mean(axis=(1, 2))))
    if abs(mean) < 1e-3 * np.sqrt(np.mean(abs(ratios) ** 2)):
        return complex(np.sqrt(np.mean(abs(ratios) ** 2)))
    return 1.0 if abs(mean - 1) < min(0.2, (0.3 if len(ratios) == 2 else 1.0) * spread) else mean


def _needed(energy: NDArray, channels: int) -> int:
    """How many degrees along the first axis stand out from the noise."""
    noise = channels * energy[0].size
    chance = 4 * np.sqrt(noise * np.arange(len(energy), 0, -1))
    return degrees_needed(energy.sum(axis=(1, 2)) - noise, chance)
