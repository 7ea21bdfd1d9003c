"""The steps of a calibration of traces, in their order."""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from femconvex.scan.calibration.convention import settle_convention
from femconvex.scan.calibration.incident_fit import FITS, misfit
from femconvex.scan.calibration.pipeline import ADDED_INCIDENT, SUBTRACTED, warn_of_mismatch
from femconvex.scan.calibration.trace_fit import (
    detect_convention,
    in_beam,
    incident_mismatch,
    measured,
    numbered,
    wavefront_misfit,
)
from femconvex.scan.traces import Traces, senders

logger = logging.getLogger(__name__)


def calibrate_traces(
    scan: Traces,
    reference: Traces | None,
    *,
    total: bool,
    convention: str | None,
    stated: str | None,
    centre: NDArray | None = None,
) -> tuple[Traces, dict[str, str]]:
    """As ``calibrate``, for traces. ``centre`` is where the antennas are aimed, if that is known."""
    findings = {"field": "total" if total else ADDED_INCIDENT}
    if reference is not None:
        from femconvex.scan.calibration.trace_reference import apply_reference, on_common_traces

        scan, reference = on_common_traces(scan, reference)
        if not total and _holds_incident_wave(reference, scan):
            scan, total = replace(scan, u=scan.u + reference.u), True
    lit = in_beam(reference, centre) if reference and total else reference

    def mismatch(conjugate: bool) -> str:
        return incident_mismatch(
            _conjugated(lit or scan) if conjugate else lit or scan, constant_gain=not lit
        )

    conjugate, findings["time convention"] = settle_convention(
        lambda: detect_convention(scan, lit, total),
        lambda conjugate: total and not mismatch(conjugate),
        given=convention,
        stated=stated,
    )
    if total:
        warn_of_mismatch(mismatch(conjugate), convention)
    if conjugate:
        scan, reference = _conjugated(scan), reference and _conjugated(reference)
    if not total:
        if reference is not None:
            scan, findings["reference"] = replace(scan, u=scan.u - reference.u), SUBTRACTED
        incident = scan.incident()
        _check_scattered(*measured(scan.u, incident))
        return replace(scan, u=scan.u + incident), findings
    if reference is not None:
        scan, findings["reference"] = apply_reference(scan, reference, centre)
    return scan, findings


def _conjugated(scan: Traces) -> Traces:
    return replace(scan, u=scan.u.conj())


def _holds_incident_wave(reference: Traces, scan: Traces) -> bool:
    u, wave = measured(reference.u, reference.incident())
    fits = min(wavefront_misfit(trial, wave, numbered(senders(scan))) for trial in (u, u.conj())) < FITS
    return fits and bool(np.linalg.norm(u) > np.linalg.norm(np.nan_to_num(scan.u)))


def _check_scattered(echo: NDArray, incident: NDArray) -> None:
    """A shadow is as strong as the incident wave, but it does not fall on every receiver."""
    size = np.linalg.norm(echo) / (np.linalg.norm(incident) or np.inf)
    if size > 2 or (size > 0.7 and misfit(echo, incident, constant_gain=True) < FITS / 2):
        logger.warning(
            "The scattered field is %.2g times the incident wave, which no target gives. It must be scaled "
            "to sources of strength 1. If it is the total field, give --field total.",
            size,
        )
