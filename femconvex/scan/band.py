"""The compression of traces over the band: a scattered field is smooth in k once its delay is taken out."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femconvex.scan.sampling import SampledPolynomials, degrees_needed

_FEWEST_NODES, _MOST_NODES = 8, 48
# A node whose samples are mostly missing holds a guess, and not a measurement.
_LEAST_COVERAGE = 0.4


@dataclass(frozen=True, eq=False)
class Band:
    """Traces at fewer wavenumbers. Arrays have the shape (..., traces, nodes), and NaN at gaps.

    Attributes:
        values: ``weights`` times the traces at the nodes. White noise stays white.
        rough: The part of the traces that no target gives, at the samples. None if that cannot be told.
        rough_share: The share of the noise's energy that ``rough`` holds.
    """

    k: NDArray
    values: NDArray
    weights: NDArray
    rough: NDArray | None
    rough_share: float = 0.0

    @classmethod
    def of(cls, k: NDArray, traces: NDArray) -> "Band":
        """With a node at each wavenumber."""
        return cls(k, traces, np.ones(traces.shape[1:]), None)


def over_band(k: NDArray, traces: NDArray, delays: NDArray) -> Band:
    """``traces`` is (2, n, nk): the scattered field, which decides the nodes, and the incident wave."""
    valid = np.isfinite(traces[0])
    most = min(len(k) - 1 - len(k) // 6, _MOST_NODES)
    whole = Band.of(k, traces)
    if most < _FEWEST_NODES:
        return whole
    polynomials = SampledPolynomials(k, most)
    smooth = np.where(valid, traces, 0) * np.exp(-1j * np.outer(delays, k))
    _fill(smooth, valid, polynomials.values)
    coefficients = smooth @ polynomials.values.T
    rough = np.where(valid, smooth - coefficients @ polynomials.values, np.nan)
    share = max(1 - most * len(valid) / valid.sum(), 0.5 * (1 - most / len(k)))
    # In transmission the incident wave is as smooth as the scattered one, and shows nothing of the gain.
    change = change if abs(change := gain_between(*rough)) < 1 else 0
    energies = (abs(coefficients[0] - change * coefficients[1]) ** 2).sum(axis=0)
    left = rough[0] - change * rough[1]
    noise = np.nanmean(abs(left) ** 2) / share * len(valid)
    noise = min(noise, 2 * _white_part(left, len(k) - most))
    above = np.arange(most, 0, -1)
    chance = 4 * noise * np.sqrt(above / len(valid) * (1 + above / (len(k) - most)))
    needed = degrees_needed(energies - noise, chance) + 1
    if needed > most:
        return Band(k, traces, whole.weights, rough, share)
    count = max(needed, _FEWEST_NODES)
    nodes, weights, transform = polynomials.gauss_rule(count)
    coverage = valid @ (transform * transform).T
    values = np.where(coverage > _LEAST_COVERAGE, smooth @ transform.T * np.sqrt(coverage), np.nan)
    rough = np.where(valid, smooth - smooth @ transform.T @ transform, np.nan)
    share = max(1 - count * len(valid) / valid.sum(), 0.5 * (1 - count / len(k)))
    return Band(
        nodes, values, np.sqrt(weights * coverage) * np.exp(-1j * np.outer(delays, nodes)), rough, share
    )


def gain_between(field: NDArray, incident: NDArray) -> complex:
    """The multiple of the incident wave that is nearest to a field. Both are NaN at gaps."""
    return complex(np.nansum(incident.conj() * field) / (np.nansum(abs(incident) ** 2) or np.inf))


def pulse_in(field: NDArray, incident: NDArray) -> NDArray:
    """That multiple at each wavenumber, or 1 where there is none."""
    return np.array([gain_between(*each) or 1 for each in zip(field.T, incident.T, strict=True)])


def _white_part(rough: NDArray, rank: int) -> float:
    """The noise's energy in one of the ``rank`` patterns over the band that ``rough`` spans.

    A sharp resonance is rough too, but has one pattern in all the traces. So the weakest pattern tells.
    """
    if len(rough) < 4 * rank:
        return np.inf
    weakest = np.linalg.svd(np.nan_to_num(rough), compute_uv=False)[rank - 1]
    return float(weakest / (1 - np.sqrt(rank / len(rough)))) ** 2


def _fill(traces: NDArray, valid: NDArray, polynomials: NDArray) -> None:
    """Replace the missing samples by a smooth fit to the others, with high degrees held back."""
    gappy = np.flatnonzero(~valid.all(axis=1))
    damping = np.diag(0.1 * np.linspace(0.1, 1, len(polynomials)) ** 6)
    for rows in np.array_split(gappy, len(gappy) // 1000 + 1):
        normal = (polynomials * valid[rows, None]) @ polynomials.T + damping
        fits = np.linalg.solve(normal, (traces[:, rows] @ polynomials.T).transpose(1, 2, 0))
        traces[:, rows] = np.where(valid[rows], traces[:, rows], fits.transpose(2, 0, 1) @ polynomials)
