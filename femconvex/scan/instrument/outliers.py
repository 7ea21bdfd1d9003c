"""A robust estimate of a residual's variance, and the samples and channels that stand out from it."""

import numpy as np
from numpy.typing import NDArray

# A fitted medium may be wrong by these shares of its scattered field: at each sample, and on average.
_LOCAL_ERROR, _MEAN_ERROR = 0.1, 0.03
# In variances: the least squared residual of an outlier, and that of most samples of a faulty channel.
_OUTLIER, _FAULTY = 25.0, 6.0
# A channel is dead or loud if its samples are so many times too small or too large, on this share of them.
_LEVEL, _THROUGHOUT = 2.5, 0.6
# A channel has at least so many samples. A frequency has its own variance if it has so many.
FEWEST_OF_A_CHANNEL, _FEWEST_OF_A_FREQUENCY = 4, 50


def robust_variances(residual: NDArray, field: NDArray, scattered: NDArray, error: float) -> NDArray:
    """Of each sample. The noise is even, in proportion to the field, or between the two.

    ``error`` is the share of the ``scattered`` field that the medium is known to miss.
    """
    squares, power = abs(residual) ** 2, abs(field) ** 2 / (np.mean(abs(field) ** 2) + 1e-300)
    axis = 0 if np.isfinite(squares).sum(axis=0).min() >= _FEWEST_OF_A_FREQUENCY else None
    least = 1e-10 * np.mean(abs(field) ** 2)
    shapes = (np.ones(power.shape), power + 1, power + 0.01)
    models = [shape * np.nanmedian(squares / shape, axis=axis) / np.log(2) + least for shape in shapes]
    noise = min(models, key=lambda each: float(np.nansum(np.log(each) + np.minimum(squares / each, 8))))
    return (
        noise
        + abs(max(_LOCAL_ERROR, error) * scattered) ** 2
        + np.mean(abs(_MEAN_ERROR * scattered) ** 2, axis=0)
    )


def is_level(samples: NDArray, field: NDArray) -> NDArray:
    """Whether each sample has about the size of the model's field."""
    return (_LEVEL * abs(samples) >= abs(field)) & (abs(samples) <= _LEVEL * abs(field))


def faulty_channels(scores: NDArray, level: NDArray, channels: NDArray) -> NDArray:
    """Those whose ``scores`` are high throughout, or whose samples are not ``level``.

    A score is a squared residual over its variance.
    """
    counts = np.bincount(channels, np.isfinite(scores).sum(axis=1))
    wrong = (scores > _FAULTY) | ((scores > 1) & ~level)
    high = np.bincount(channels, wrong.sum(axis=1))
    return np.flatnonzero((high > _THROUGHOUT * counts) & (counts >= FEWEST_OF_A_CHANNEL))


def outliers(scores: NDArray) -> NDArray:
    return scores > _OUTLIER
