"""An instrument's own error, measured without a model of the targets.

Whatever the targets are, source t hears of source s what s hears of t. Where the receivers of each can
stand in for the other source, the two can be compared. Errors of position and of gain set them apart.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from femconvex.scan.experiments import Experiments, Sounding

NEAREST = 0.05
"""A stand-in is tested this near the antennas. It fails there first, and a target may reach that far."""
# The receivers stand in for a source if their waves give its wave in the region to within this share.
_STAND_IN = 0.01
# At a target, the error of a stand-in may be this many times its mean over the region.
_LOCAL_ERROR = 4
_FEWEST_PAIRS = 20
_MOST_SOURCES = 40
# More than this is a fault of the scan, and not of the instrument.
_MOST_ERROR = 0.25


def measured_error(experiments: Experiments, points: NDArray, known: float) -> float:
    """The share of the scattered field that the instrument may get wrong, including the ``known`` share.

    Most of an antenna's errors are reciprocal, and do not show. On the Institut Fresnel's scans, the true
    targets leave 1 to 3 times the error that does.
    """
    shown = broken_reciprocity(experiments, points)
    return max(
        min(5 * shown, 0.1 + 1.5 * shown, _MOST_ERROR), known + min(shown, max(_MOST_ERROR - known, 0))
    )


def broken_reciprocity(experiments: Experiments, points: NDArray) -> float:
    """The error of one datum beyond its noise, as a share of the scattered field. 0 if none shows."""
    pairs = [_pairs(each, points) for each in experiments.soundings]
    difference, noise, size = np.concatenate(pairs, axis=1)
    if len(size) < _FEWEST_PAIRS:
        return 0.0
    excess = difference.sum() - noise.sum() - 4 * np.linalg.norm(noise)
    return float(np.sqrt(max(excess / size.sum() - _STAND_IN**2, 0)))


def _pairs(sounding: Sounding, points: NDArray) -> NDArray:
    """For each pair of sources: their squared difference, its noise, and their squared size.

    Shape (3, pairs).
    """
    sounding = sounding.with_sources(
        np.arange(0, len(sounding.sources), len(sounding.sources) // _MOST_SOURCES + 1)
    ).without_idle_receivers()
    count = len(sounding.sources)
    heard, variances = np.full((count, count), np.nan, complex), np.zeros((count, count))
    if count > 1 and len(sounding.data) > count:
        sent = sounding.incident(list(points.T)).reshape(count, -1)
        waves = sounding.receivers.waves(sounding.k, list(points.T)).reshape(len(sounding.receivers), -1)
        basis, triangle = np.linalg.qr(waves.T.astype(complex))
        wanted, sizes = basis.conj().T @ sent.T, np.linalg.norm(sent, axis=1)
        for s, (mix, span) in enumerate(zip(sounding.mixes, sounding.spans, strict=True)):
            if mix.shape[0] > 1:
                matrix = triangle @ mix.T
                shares = np.linalg.lstsq(matrix, wanted, rcond=2e-3)[0]
                errors = np.linalg.norm(basis @ (matrix @ shares) - sent.T, axis=0) / sizes
                good = errors < _STAND_IN
                heard[s, good] = (sounding.data[span] @ shares)[good]
                variances[s] = sounding.variance * (abs(shares) ** 2).sum(axis=0)
                variances[s] += (_LOCAL_ERROR * errors) ** 2 * np.mean(
                    abs(heard[s, good]) ** 2 if good.any() else 0
                )
    chosen = np.triu(np.isfinite(heard + heard.T), 1)
    figures = abs(heard - heard.T) ** 2, variances + variances.T, abs(heard) ** 2 + abs(heard.T) ** 2
    pairs = np.array([each[chosen] for each in figures])
    # Each wavenumber counts alike.
    return pairs / (pairs[2].mean() if chosen.any() else 1)


def allowing_for(experiments: Experiments, error: float) -> Experiments:
    """With the data at each wavenumber weighed by their noise and their error together.

    ``error`` is the most that the instrument may get wrong, and half of it is typical.
    """
    soundings = []
    for each in experiments.soundings:
        scattered = max(np.mean(abs(each.data) ** 2) - each.variance, 0.0)
        soundings.append(each.weighted((1 + (error / 2) ** 2 * scattered) ** -0.5))
    least = min(each.variance for each in soundings)
    return replace(
        experiments,
        soundings=soundings,
        instrument_error=error,
        gain_precision=experiments.gain_precision * least,
    )
