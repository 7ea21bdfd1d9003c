"""Advice for a scan that does not look lit by its stated sources."""

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.green import green
from femconvex.scan.acquisition import Acquisition
from femconvex.scan.calibration.direct_wave import FITS, DirectWave, Excerpt, beside_shadow, excerpt, misfit
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces

_MOST_SCATTERED = 0.7
"""The share of the power that a large target may scatter. Shuffled traces lose over 0.9."""
_UNDISTURBED = 0.1
"""The share that it may scatter of the waves that pass it by."""


def incident_mismatch(scan: Acquisition, *, constant_gain: bool) -> str:
    """A sentence on what may be wrong, or empty if nothing is. A reference has no ``constant_gain``."""
    direct = DirectWave.of(scan, not constant_gain, 300, 40)
    if direct.shadowed and not direct.wave.any():
        return ""
    left, shape = (direct.misfit(direct.u, constant_gain=each) for each in (constant_gain, False))
    if not isinstance(scan, Measurement):
        advice = _lines_fit_better(scan._as_traces(), direct)
    else:
        advice = "" if direct.any_beam else _misplaced_source(excerpt(scan, 300, 40), left, constant_gain)
    if advice or left < FITS or (direct.shadowed and left < min(_MOST_SCATTERED, shape + 0.2)):
        return advice
    if isinstance(scan, Traces) and constant_gain:
        clear = beside_shadow(scan)
        if misfit(direct.u[clear], direct.wave[clear]) < _UNDISTURBED:
            return ""
    if shape < FITS:
        return (
            "The direct wave does not vary with frequency and source as it should. Check the order and unit "
            "of the frequencies, --speed and where the sources are; give --reference if the gain varies."
        )
    subject, check = (
        ("source explains", "--source and --plane")
        if isinstance(scan, Measurement)
        else (
            "sources explain",
            "that the samples are in the order of their sources, receivers and frequencies",
        )
    )
    return (
        f"The stated {subject} only {1 - left:.0%} of the signal. Check {check}, and check the units and "
        "--speed; give --field scattered if the incident wave was subtracted."
    )


def _misplaced_source(part: Excerpt, left: float, constant_gain: bool) -> str:
    if part.scan.source is None or left <= 0.02 or part.valid.sum() <= 100:
        return ""
    source, better = _apparent_source(part, constant_gain)
    if better >= min(left / 2, left - 0.02, FITS / 2):
        return ""
    digits = int(np.ceil(np.log10(10 * part.scan.k[-1])))
    where = ", ".join(f"{value + 0:g}" for value in source.round(digits))
    cable = " A cable's delay looks the same; --reference removes it." if constant_gain else ""
    return (
        f"The direct wave fits a source near ({where}) better than the stated one. Check --source "
        f"and --plane.{cable}"
    )


def _apparent_source(part: Excerpt, constant_gain: bool) -> tuple[NDArray, float]:
    """The point source that fits best: first by the wavefront's shape, which has no false minima nearby."""
    from scipy.optimize import minimize

    stated, plane = np.asarray(part.scan.source), part.scan.z
    distance = stated[2] - plane

    def position(shift: NDArray) -> NDArray:
        x, y = stated[:2] + abs(distance) * shift[:2]
        return np.array([x, y, plane + distance * np.exp(np.clip(shift[2], -3, 3))])

    def left(shift: NDArray, constant: bool) -> float:
        return misfit(part.u, part.wave(position(shift)), None if constant else np.zeros(len(part.u), int))

    shift = np.zeros(3)
    for constant in (False, True) if constant_gain else (False,):
        simplex = shift + 0.05 * np.eye(4, 3, -1)
        options = {"initial_simplex": simplex, "xatol": 3e-3, "fatol": 1e-3, "maxfev": 150}
        shift = minimize(left, shift, (constant,), method="Nelder-Mead", options=options).x
    return position(shift), left(shift, constant_gain)


def _lines_fit_better(scan: Traces, direct: DirectWave) -> str:
    """A 2D scan that was saved with z = 0 fits points well enough to pass, and would give a wrong image."""
    if scan.sources is None or scan.source_polarisations is not None or scan.receivers.shape[1] == 2:
        return ""
    kept = np.ptp(np.vstack([scan.sources, scan.receivers]), axis=0) > 0
    if kept.all():
        return ""
    lines = green(2, scan.k, np.linalg.norm(scan.receivers - scan.sources, axis=1)[:, None] + 1e-300)
    waves, together = (direct.wave, np.where(direct.wave != 0, lines, 0)), np.zeros(len(lines), int)
    points_left, lines_left = (misfit(direct.u, each, together) for each in waves)
    if lines_left < 0.8 * points_left - 1e-3:
        return (
            "The direct wave fits line sources better than points. If the scan is 2D, leave out the "
            "coordinate that all its antennas share."
        )
    return ""
