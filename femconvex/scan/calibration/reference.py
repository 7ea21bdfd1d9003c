"""Removing the gain and the fixed clutter, with a scan of the empty scene."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dctn, idctn
from scipy.ndimage import uniform_filter
from scipy.spatial import KDTree

from femconvex.scan.calibration.direct_wave import numbered
from femconvex.scan.calibration.dropouts import share
from femconvex.scan.calibration.gain import estimate_gain
from femconvex.scan.calibration.trace_gain import FACING, trace_gains
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces, senders

logger = logging.getLogger(__name__)

_HORN_ERROR = 0.15
"""Taken for ideal sources, the Institut Fresnel's horns get up to this share of the scattered field wrong."""
_NEIGHBOURS = 6
_STANDS_OUT = 5
"""Times the scatter of the neighbours. Normal noise does not reach it in a million samples."""


def apply_reference(scan: Any, reference: Any, centre: NDArray | None) -> tuple[Any, str]:
    """The scan as ideal antennas with a gain of 1 and no clutter would record it, and what was removed.

    ``centre`` is the point at which the antennas are known to be aimed.
    """
    if np.array_equal(scan.u, reference.u, equal_nan=True):
        logger.warning(
            "The reference equals the scan, so no scattered field is left. Give the scan with no target."
        )
    if isinstance(scan, Measurement):
        (scan, gain, clutter), how = _on_grid(scan, reference), ""
    else:
        scan, gain, clutter, how = _in_traces(scan, reference, centre)
    low, high = 20 * np.log10([np.nanmin(abs(gain)), np.nanmax(abs(gain))])
    rest = f"clutter or beam of {clutter:.1%} of the incident wave"
    return scan, f"gain of {low:z.1f} to {high:z.1f} dB, and {rest}, removed" + (how and f"; {how}")


def _on_grid(scan: Measurement, reference: Measurement) -> tuple[Measurement, NDArray, float]:
    valid, gain = scan._recorded(), estimate_gain(reference)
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
    if np.mean(abs(u / incident - 1) ** 2, where=valid) > 0.7:
        logger.warning(
            "The scan differs from its reference by as much as the incident wave. "
            "Check that both were recorded with the same settings and saved the same way."
        )
    return replace(scan, u=u, du_dn=du_dn, reference=empty), gain, clutter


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


def _in_traces(scan: Traces, reference: Traces, centre: NDArray | None) -> tuple[Traces, NDArray, float, str]:
    incident = reference.incident()
    if (leaps := _spikes(scan, scan.u - reference.u)).any():
        logger.warning("%s are spikes, and are left out.", share(leaps))
        scan, reference = (replace(each, u=np.where(leaps, np.nan, each.u)) for each in (scan, reference))
    gain, how, shared = trace_gains(reference, centre)
    if lost := np.count_nonzero(np.isfinite(scan.u) & np.isnan(gain)):
        logger.warning("Samples whose gain the reference does not show are left out: %d.", lost)
    u, clutter = scan.u / gain, reference.u / gain - incident
    if shared and _is_noise(clutter, u - scan.incident()):
        clutter = np.zeros_like(clutter)
    size = np.sqrt(np.nansum(abs(clutter) ** 2) / (np.sum(abs(incident) ** 2) or np.inf))
    error = max(scan.instrument_error, _HORN_ERROR if how == FACING else 0.0)
    return replace(scan, u=u - clutter, instrument_error=error), gain, size, how


def _is_noise(clutter: NDArray, scattered: NDArray) -> bool:
    """Noise neither recurs in the scan nor runs on from one frequency to the next. Subtracting it adds it."""
    clutter, scattered = np.nan_to_num(clutter), np.nan_to_num(scattered)
    power = np.vdot(clutter, clutter).real
    running = abs(np.vdot(clutter[:, 1:], clutter[:, :-1]))
    return bool(clutter.shape[1] > 3 and max(abs(np.vdot(clutter, scattered)), running) < 0.3 * power)


def _spikes(scan: Traces, scattered: NDArray) -> NDArray:
    """Where a scattered field leaps away from those at the nearest receivers of the same source."""
    sources = numbered(senders(scan))
    places = scan.receivers / (np.ptp(scan.receivers) or 1)
    if scan.receiver_polarisations is not None:
        places = np.c_[places, scan.receiver_polarisations]
    places = np.c_[places, 10 * sources]
    found = np.zeros(scattered.shape, bool)
    judged = np.flatnonzero(np.bincount(sources)[sources] > 2 * _NEIGHBOURS)
    near = KDTree(places).query(places[judged], range(2, _NEIGHBOURS + 2))[1]
    for column, values in zip(found.T, scattered.T, strict=True):
        around = np.nan_to_num(values[near])
        middle = np.median(around.real, axis=1) + 1j * np.median(around.imag, axis=1)
        # The second largest, as a neighbour may be a spike too.
        scatter = np.sort(abs(around - middle[:, None]), axis=1)[:, -2]
        if scatter.any():
            floor = max(np.quantile(scatter, 0.75), 0.03 * np.quantile(abs(middle), 0.9))
            column[judged] = abs(values[judged] - middle) > _STANDS_OUT * np.maximum(scatter, floor)
    return found
