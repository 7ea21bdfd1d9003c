"""The instrument's gain at each frequency, from a plane's scan with no target.

The scan is gain × (incident wave + clutter). Clutter that resembles the incident wave across the plane
would pass for gain, so the two usual kinds are fitted beside it: cross-talk, which is the same at every
detector, and reflections from a few fixed points. Each has a free amplitude at each frequency.
"""

from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dctn

from femconvex.scan.calibration.direct_wave import Excerpt, excerpt
from femconvex.scan.measurement import Measurement
from femconvex.scan.sampling import evenly

_MOST_REFLECTORS = 3
_MOST_CLUTTER = 0.5
_USUAL_CLUTTER = 0.3
"""Prior size of one clutter wave beside the incident one. It bounds waves that the data cannot tell apart."""
_NARROW_BEAM = 0.6
"""With less of the power in the mean, the edges are dark or cancel, and the bright part sets the gain."""

Model = tuple[bool, NDArray]
"""Whether there is cross-talk, and the reflectors: rows of x, y and log distance, in half apertures."""


def estimate_gain(reference: Measurement) -> NDArray:
    """The complex gain at each frequency. Every frequency needs a valid sample."""
    valid = reference._recorded()
    ratio = np.where(valid, reference.u / reference.incident()[0], 0)
    plain = ratio.sum(axis=(0, 1)) / valid.sum(axis=(0, 1))
    power = abs(ratio) ** 2
    if np.mean(abs(plain) ** 2 * valid.sum(axis=(0, 1)) / power.sum(axis=(0, 1))) < _NARROW_BEAM:
        return (power * ratio).sum(axis=(0, 1)) / power.sum(axis=(0, 1))
    if min(ratio.shape[:2]) < 5:
        return plain
    sampled = evenly(len(plain), 64)
    ripple = valid[..., sampled] * (ratio[..., sampled] / plain[sampled] - 1)
    # Noise fills the transform evenly, and a wave only a corner of it.
    noise = float(np.median(abs(dctn(ripple, axes=(0, 1), norm="ortho")) ** 2) / np.log(2))
    coherent = np.mean(abs(ripple) ** 2) - noise
    if coherent < max(0.05 * noise, 1e-8):
        return plain
    # What arrives with the direct wave is an antenna's pattern or a misplaced source, not a reflection.
    simultaneous = np.mean(abs(ripple.mean(axis=2)) ** 2) > 0.9 * coherent + noise / len(sampled)
    model = _choose_model(excerpt(reference, 400, 12), noise, 0 if simultaneous else _MOST_REFLECTORS)
    if model is None:
        return plain
    whole = excerpt(reference, 4000, len(plain))
    unexplained = max(_power(_fit(whole, model, noise)[1], whole) - noise, 0)
    # An unexplained wave does not average out over the detectors as noise does.
    gain = _fit(whole, model, noise + 0.1 * unexplained * len(whole.x))[0]
    gain = np.where(whole.valid.sum(axis=0) > 20, gain, plain)
    # Waves near the source's own can explain a faint ripple by cancelling each other, with any gain.
    correction = np.sqrt(np.mean(abs(plain / gain - 1) ** 2))
    return gain if correction < min(_MOST_CLUTTER, 6 * np.sqrt(coherent)) else plain


def _power(residual: NDArray, part: Excerpt) -> float:
    return float((abs(residual) ** 2).sum() / max(part.valid.sum(), 1))


def _patterns(part: Excerpt, model: Model) -> list[NDArray]:
    """The clutter waves at the excerpt's samples."""
    scan = part.scan
    half = max(np.ptp(scan.x), np.ptp(scan.y)) / 2
    patterns = [np.ones(part.u.shape)] if model[0] else []
    for x, y, log_distance in model[1]:
        across = np.hypot(part.x - scan.x.mean() - half * x, part.y - scan.y.mean() - half * y)
        distance = np.hypot(across, half * np.exp(np.clip(log_distance, -3, 6)))
        patterns.append(np.exp(1j * part.k * distance) / distance)
    return patterns


def _fit(part: Excerpt, model: Model, noise: float) -> tuple[NDArray, NDArray]:
    """The gain at each frequency of the excerpt, and the residual relative to the field."""
    incident = np.where(part.valid, part.incident, 1)
    clutter = [pattern / incident for pattern in _patterns(part, model)]
    columns = [np.ones(part.u.shape), *(c / np.sqrt(np.mean(abs(c) ** 2 * part.valid) or 1) for c in clutter)]
    basis = np.stack([(column * part.valid).T for column in columns], axis=2)
    ratio = (part.u / incident).T[..., None]
    adjoint = basis.conj().transpose(0, 2, 1)
    ridge = np.diag([0, *[noise / _USUAL_CLUTTER**2] * len(clutter)]) + 1e-9 * np.eye(len(columns))
    amplitudes = np.linalg.solve(adjoint @ basis + ridge, adjoint @ ratio)
    level = np.sqrt((abs(ratio) ** 2).sum(axis=1) / np.maximum(part.valid.sum(axis=0), 1)[:, None])
    return amplitudes[:, 0, 0], (ratio - basis @ amplitudes)[..., 0] / np.maximum(level, 1e-300)


def _choose_model(part: Excerpt, noise: float, most_reflectors: int) -> Model | None:
    """The fewest waves that explain the clutter. None if these kinds of wave do not."""

    def left(model: Model) -> float:
        return _power(_fit(part, model, noise)[1], part)

    def refined(crosstalk: bool, reflectors: NDArray) -> Model:
        from scipy.optimize import least_squares

        def residual(flat: NDArray) -> NDArray:
            return np.ravel(_fit(part, (crosstalk, flat.reshape(-1, 3)), noise)[1]).view(float)

        return crosstalk, least_squares(residual, reflectors.ravel(), max_nfev=15, ftol=1e-4).x.reshape(-1, 3)

    across = (-3, -1.5, -0.7, 0, 0.7, 1.5, 3)
    starts = np.array(list(product(across, across, np.log([0.5, 2]))))
    model: Model = (True, np.empty((0, 3)))
    at_first = left((False, model[1]))
    for _ in range(most_reflectors):
        now = left(model)
        if now - noise < 1e-3 * (at_first - noise):
            break
        trials = [np.vstack([model[1], start]) for start in starts]
        larger = refined(True, min(trials, key=lambda reflectors: left((True, reflectors))))
        # One more wave always takes a little of the noise.
        if now - left(larger) < max(0.1 * (now - noise), 3 * now / len(part.x)):
            break
        model = larger
    if len(model[1]):
        simpler = refined(False, model[1])
        model = simpler if left(simpler) < left(model) * (1 + 3 / len(part.x)) else model
    return model if left(model) - noise < 0.1 * (at_first - noise) + 0.05 * noise else None
