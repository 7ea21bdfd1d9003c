"""Telling exp(-iωt), the physics convention, from exp(+jωt), whose data are the complex conjugate."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.scan.calibration import survey
from femconvex.scan.calibration.dropouts import valid_samples
from femconvex.scan.calibration.incident_fit import (
    FITS,
    Excerpt,
    excerpt,
    misfit,
    shows_beam,
    with_pattern_of,
)
from femconvex.scan.measurement import Measurement

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Convention:
    """Whether the data must be conjugated, and how that is known."""

    conjugate: bool
    reason: str


def settle_convention(
    detect: Callable[[], Convention | None],
    fits: Callable[[bool], bool],
    *,
    given: str | None,
    stated: str | None,
) -> tuple[bool, str]:
    """Whether to conjugate, and that in words. Warns of a choice that neither user nor format made.

    Args:
        detect: What the data say.
        fits: Whether the stated source explains the data, conjugated or not.
        given: The user's choice.
        stated: The format's own convention, which only plain evidence overrules.
    """
    found = Convention(given == "engineering", "set by --time-convention") if given else detect()
    expected = bool(given)
    if stated and not given:
        usual = stated == "engineering"
        expected = not (found and found.conjugate != usual and fits(found.conjugate))
        found = Convention(usual, "the format's own") if expected else found
    if found is None:
        raise InputError(
            "its time convention cannot be told from the data: give --time-convention engineering for "
            "exp(+jωt), as from a network analyser or an FFT, or --time-convention physics for exp(-iωt)"
        )
    name = "engineering, exp(+jωt), so the data were conjugated" if found.conjugate else "physics, exp(-iωt)"
    finding = f"{name} ({found.reason})"
    if not expected and (stated or found.conjugate or found.reason.startswith("assumed")):
        logger.warning("Time convention: %s.", finding)
    return found.conjugate, finding


def likelier_convention(misfits: Sequence[float], count: int, reason: str) -> Convention | None:
    """From how badly the incident wave fits ``count`` samples, their conjugate, and its own conjugate."""
    physics, engineering, separation = misfits
    best = min(physics, engineering)
    above_noise = count > 4 and separation > max(0.01, 50 * best / count)
    if above_noise and best < FITS and abs(physics - engineering) > 0.4 * separation:
        return Convention(engineering < physics, reason)
    return None


def detect_convention(scan: Measurement, reference: Measurement | None, total: bool) -> Convention | None:
    """The convention of a scan, and of its reference on the same grid. None if both are possible."""
    if not total:
        return _by_spreading(scan, scan.u if reference is None else scan.u - reference.u)
    constant_gain = reference is None
    part = excerpt(scan if reference is None else reference, 2000, 64)
    wave = part.incident
    if reference is not None and shows_beam(part):
        wave = with_pattern_of(part.u, wave)
    if constant_gain and (
        found := _by_incident_wave(part, wave, True, "from the phase of the incident wave")
    ):
        chosen = part.u.conj() if found.conjugate else part.u
        own, other = (misfit(u, part.incident, constant_gain=False) for u in (chosen, chosen.conj()))
        # Frequencies listed backward mimic the other convention across the band, but not across the plane.
        if own > 2 * other + 0.05:
            doubt = "the band and the wavefront disagree; check the order of the frequencies and --source"
            return Convention(False, f"assumed, as {doubt}")
        return found
    if found := _by_incident_wave(part, wave, False, "from the shape of the incident wavefront"):
        return found
    if min(misfit(u, wave, constant_gain=constant_gain) for u in (part.u, part.u.conj())) > FITS:
        return Convention(False, "assumed, as the incident wave fits neither; --time-convention sets it")
    if reference is not None:
        return _by_spreading(scan, scan.u - reference.u)
    # The incident wave is its own conjugate here, up to a constant.
    return _by_spreading(scan, scan.u - survey.constant_gain(scan) * scan.incident()[0])


def _by_incident_wave(part: Excerpt, wave: NDArray, constant_gain: bool, reason: str) -> Convention | None:
    misfits = [misfit(u, wave, constant_gain=constant_gain) for u in (part.u, part.u.conj(), wave.conj())]
    return likelier_convention(misfits, part.valid.sum(), reason)


def _by_spreading(scan: Measurement, echo: NDArray) -> Convention | None:
    """An echo spreads as it leaves its targets, so with exp(-iωt) its phase is convex across the plane.

    No gain changes that. Each frequency gives the covariance of position and phase slope.
    """
    from scipy.ndimage import uniform_filter

    if min(scan.u.shape) < 3:
        return None
    chosen = np.unique(np.linspace(0, len(scan.k) - 1, 128).round().astype(int))
    valid = valid_samples(scan)[..., chosen]
    echo = np.where(valid, echo[..., chosen], 0)
    if abs(echo).max() <= 1e-6 * abs(scan.u).max():
        return None
    # Averaging over a quarter of a wavelength lifts a weak echo out of the noise.
    quarter = np.pi / 2 / scan.k[-1]
    lags = [int(np.clip(quarter / np.diff(a).max(), 1, max(len(a) // 4, 1))) for a in (scan.x, scan.y)]
    echo = uniform_filter(echo / abs(echo).max(), (*lags, 1))
    spreading = np.zeros(len(chosen))
    for axis, lag in enumerate(lags):
        lines = np.moveaxis(echo, axis, 0)
        flow = lines[lag:] * lines[:-lag].conj()
        weight = abs(flow).sum(axis=1)
        total = np.maximum(weight.sum(axis=0), 1e-300)
        position = np.linspace(-1, 1, len(flow))[:, None]
        offset = position - (position * weight).sum(axis=0) / total
        spreading += (offset * flow.imag.sum(axis=1)).sum(axis=0) / total
    error = spreading.std(ddof=1) / np.sqrt(len(spreading))
    if abs(spreading.mean()) < max(6 * error, 0.005):
        return None
    return Convention(bool(spreading.mean() < 0), "from the spreading of the echo")
