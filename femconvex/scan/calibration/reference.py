"""Removing gain and fixed clutter with a scan of the empty scene."""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dctn, idctn
from scipy.ndimage import uniform_filter

from femconvex.errors import InputError
from femconvex.limits import require_memory
from femconvex.scan.calibration.dropouts import valid_samples, without_empty_slices
from femconvex.scan.calibration.gain import estimate_gain
from femconvex.scan.measurement import Measurement

logger = logging.getLogger(__name__)


def matching(wanted: NDArray, given: NDArray, noun: str) -> tuple[NDArray, NDArray]:
    """For each value on the scan's axis, the nearest on the reference's, and whether it is the same."""
    index = np.searchsorted((given[1:] + given[:-1]) / 2, wanted)
    step = np.diff(wanted).min() if len(wanted) > 1 else 0.01 * abs(wanted[0])
    close = abs(given[index] - wanted) <= (0.01 if noun == "frequencies" else 0.05) * step
    require_most(close, noun)
    return index, close


def require_most(found: NDArray, noun: str) -> None:
    """Refuse a reference that lacks much of the scan."""
    if found.mean() < 0.75:
        raise InputError(
            f"the reference has only {found.sum()} of the scan's {len(found)} {noun}: "
            "record it with the same settings"
        )


def what_was_removed(gain: NDArray, clutter: float) -> str:
    """The outcome of a calibration, in words."""
    low, high = 20 * np.log10([np.nanmin(abs(gain)), np.nanmax(abs(gain))])
    rest = f"clutter or beam of {clutter:.1%} of the incident wave"
    return f"gain of {low:z.1f} to {high:z.1f} dB, and {rest}, removed"


def on_common_grid(scan: Measurement, reference: Measurement) -> tuple[Measurement, Measurement]:
    """Both on the scan's grid and with its geometry, valid only where both are."""
    require_memory(16 * scan.u.nbytes, "the calibration by a reference")
    nouns = {"x": "x positions", "y": "y positions", "k": "frequencies"}
    pairs = [matching(getattr(scan, name), getattr(reference, name), noun) for name, noun in nouns.items()]
    nearest, matched = zip(*pairs, strict=True)
    window, (x, y, k) = np.ix_(*nearest), np.meshgrid(*matched, indexing="ij", sparse=True)
    valid = valid_samples(scan) & valid_samples(reference)[window] & x & y & k
    if lost := np.count_nonzero(valid_samples(scan) & ~valid):
        logger.warning("Samples that the reference lacks are left out of the scan: %d.", lost)
    du_dn = None if reference.du_dn is None else reference.du_dn[window]
    scan, reference = (
        replace(scan, valid=valid, reference=None),
        replace(scan, u=reference.u[window], du_dn=du_dn, valid=valid, reference=None),
    )
    return without_empty_slices(scan), without_empty_slices(reference)


def apply_reference(scan: Measurement, reference: Measurement) -> tuple[Measurement, str]:
    """The scan as an instrument with a gain of 1 and no clutter would see it, and what was removed."""
    valid, gain = valid_samples(scan), estimate_gain(reference)
    incident, incident_flux = scan.incident()
    empty = reference.u / gain
    u, clutter = _without_clutter(scan.u / gain, empty, incident, valid)
    du_dn = None
    if scan.du_dn is not None and reference.du_dn is not None:
        du_dn = _without_clutter(scan.du_dn / gain, reference.du_dn / gain, incident_flux, valid)[0]
    elif scan.du_dn is not None and clutter < 0.01:
        du_dn = scan.du_dn / gain
    elif scan.du_dn is not None:
        logger.warning(
            "The reference has no du_dn to remove the clutter from the scan's, so that is not used."
        )
    if np.array_equal(scan.u, reference.u):
        logger.warning("The reference equals the scan, so no echo is left. Give the scan with no target.")
    elif np.mean(abs(u / incident - 1) ** 2, where=valid) > 0.7:
        logger.warning(
            "The scan differs from its reference by as much as the incident wave. "
            "Check that both were recorded with the same settings and saved the same way."
        )
    return replace(scan, u=u, du_dn=du_dn, reference=empty), what_was_removed(gain, clutter)


def _without_clutter(
    field: NDArray, empty: NDArray, incident: NDArray, valid: NDArray
) -> tuple[NDArray, float]:
    """``field`` less the clutter in ``empty``, and the clutter's size.

    Subtracting ``empty`` whole would add its noise to the scan's. Clutter gathers in few cosine modes and
    noise fills them all, so only the modes that stand out are subtracted.
    """
    modes = dctn(np.where(valid, empty / incident - 1, 0), norm="ortho")
    power = abs(modes) ** 2
    floor = np.median(power) / np.log(2)
    stands_out = (power > 10 * floor) | (uniform_filter(power, 3) > 2 * floor)
    # The mean over the plane holds the error of the gain, which the scan shares.
    stands_out[0, 0] = True
    # Clutter that is rough everywhere looks like noise, but unlike noise it recurs in the scan.
    recurring = 1.0
    if (quiet_power := power.sum(where=~stands_out)) > 0:
        scan_modes = dctn(np.where(valid, field / incident - 1, 0), norm="ortho")
        recurring = np.clip((scan_modes * modes.conj()).real.sum(where=~stands_out) / quiet_power, 0, 1)
    clutter = idctn(np.where(stands_out, modes, recurring * modes), norm="ortho")
    return field - incident * clutter, float(np.sqrt(np.mean(abs(clutter) ** 2, where=valid)))
