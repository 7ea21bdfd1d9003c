"""Telling exp(-iωt), the physics convention, from exp(+jωt), whose data are the complex conjugate."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.scan.acquisition import Acquisition
from femconvex.scan.calibration.direct_wave import FITS, DirectWave
from femconvex.scan.calibration.survey import constant_gain
from femconvex.scan.measurement import Measurement
from femconvex.scan.sampling import evenly
from femconvex.scan.traces import Traces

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


def detect_convention(scan: Acquisition, reference: Acquisition | None, total: bool) -> Convention | None:
    """The convention of a scan, and of its reference with the same samples. None if both are possible."""
    direct = DirectWave.of(reference or scan, reference is not None) if total else None
    if direct is None or not direct.wave.any():
        return _by_scattered_field(scan, scan.u if reference is None else scan.u - reference.u)
    if reference is None and (found := _by_direct_wave(direct, constant_gain=True)):
        chosen = direct.u.conj() if found.conjugate else direct.u
        own, other = (direct.misfit(u, constant_gain=False) for u in (chosen, chosen.conj()))
        # Frequencies listed backward mimic the other convention across the band, but not across the array.
        if own > 2 * other + 0.05:
            doubt = "the band and the wavefront disagree; check the order of the frequencies and --source"
            return Convention(False, f"assumed, as {doubt}")
        return found
    if found := _by_direct_wave(direct, constant_gain=False):
        return found
    if direct.least_misfit(constant_gain=reference is None) > FITS:
        return Convention(False, "assumed, as the incident wave fits neither; --time-convention sets it")
    # The incident wave is its own conjugate here, up to the gain.
    if isinstance(scan, Measurement):
        empty = constant_gain(scan) * scan.incident()[0] if reference is None else reference.u
        return _by_spreading(scan, scan.u - empty)
    if reference is None:
        return None
    return _by_delay(scan._as_traces(), (scan.u - reference.u) * reference.u.conj())


def _by_direct_wave(direct: DirectWave, constant_gain: bool) -> Convention | None:
    """From how badly the incident wave fits the samples, their conjugate, and its own conjugate."""
    count = np.count_nonzero(direct.wave)
    trials = (direct.u, direct.u.conj(), direct.expected(constant_gain).conj())
    physics, engineering, separation = (direct.misfit(u, constant_gain=constant_gain) for u in trials)
    best = min(physics, engineering)
    above_noise = count > 4 and separation > max(0.01, 50 * best / count)
    if above_noise and best < FITS and abs(physics - engineering) > 0.4 * separation:
        sign = "phase of the incident wave" if constant_gain else "shape of the incident wavefront"
        return Convention(engineering < physics, f"from the {sign}")
    return None


def _by_scattered_field(scan: Acquisition, scattered: NDArray) -> Convention | None:
    if isinstance(scan, Measurement):
        return _by_spreading(scan, scattered)
    traces = scan._as_traces()
    return None if traces.sources is None else _by_delay(traces, scattered)


def _by_delay(scan: Traces, scattered: NDArray) -> Convention | None:
    """A scattered field comes late, so with exp(-iωt) its phase grows with the frequency."""
    places = scan.receivers if scan.sources is None else np.vstack([scan.receivers, scan.sources])
    # A path there and back across the whole layout must not turn the phase past half a circle in a step.
    if len(scan.k) < 3 or np.diff(scan.k).max() * 2 * np.ptp(places, axis=0).max() > np.pi:
        return None
    steps = np.nan_to_num(scattered[:, 1:] * scattered[:, :-1].conj())
    turn, coherent = np.angle(steps.sum()), abs(steps.sum()) > 0.5 * abs(steps).sum()
    if coherent and 0.02 < abs(turn) < 0.75 * np.pi:
        return Convention(bool(turn < 0), "from the delay of the scattered field")
    return None


def _by_spreading(scan: Measurement, scattered: NDArray) -> Convention | None:
    """A scattered field spreads on its way, so with exp(-iωt) its phase is convex across the plane.

    No gain changes that. Each frequency gives the covariance of position and phase slope.
    """
    from scipy.ndimage import uniform_filter

    if min(scan.u.shape) < 3:
        return None
    chosen = evenly(len(scan.k), 128)
    valid = scan._recorded()[..., chosen]
    scattered = np.where(valid, scattered[..., chosen], 0)
    if abs(scattered).max() <= 1e-6 * abs(scan.u).max():
        return None
    # Averaging over a quarter of a wavelength lifts a weak scattered field out of the noise.
    quarter = np.pi / 2 / scan.k[-1]
    lags = [int(np.clip(quarter / np.diff(a).max(), 1, max(len(a) // 4, 1))) for a in (scan.x, scan.y)]
    scattered = uniform_filter(scattered / abs(scattered).max(), (*lags, 1))
    spreading = np.zeros(len(chosen))
    for axis, lag in enumerate(lags):
        lines = np.moveaxis(scattered, axis, 0)
        flow = lines[lag:] * lines[:-lag].conj()
        weight = abs(flow).sum(axis=1)
        total = np.maximum(weight.sum(axis=0), 1e-300)
        position = np.linspace(-1, 1, len(flow))[:, None]
        offset = position - (position * weight).sum(axis=0) / total
        spreading += (offset * flow.imag.sum(axis=1)).sum(axis=0) / total
    error = spreading.std(ddof=1) / np.sqrt(len(spreading))
    if abs(spreading.mean()) < max(6 * error, 0.005):
        return None
    return Convention(bool(spreading.mean() < 0), "from the spreading of the scattered field")
