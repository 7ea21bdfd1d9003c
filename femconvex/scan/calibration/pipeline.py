"""The steps of a calibration, in their order."""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from femconvex.scan.calibration.convention import detect_convention, settle_convention
from femconvex.scan.calibration.dropouts import without_empty_slices
from femconvex.scan.calibration.incident_fit import FITS, excerpt, incident_mismatch, misfit, with_pattern_of
from femconvex.scan.calibration.survey import constant_gain
from femconvex.scan.measurement import Measurement

logger = logging.getLogger(__name__)

ADDED_INCIDENT = "scattered; the incident wave was added"
SUBTRACTED = "subtracted; it holds no incident wave, so the gain is taken to be 1"


def calibrate(
    scan: Measurement,
    reference: Measurement | None,
    *,
    total: bool,
    convention: str | None,
    stated: str | None,
) -> tuple[Measurement, dict[str, str]]:
    """The total field with time dependence exp(-iωt), and what was done to get it, by topic.

    Args:
        scan: The samples as recorded.
        reference: The same with no target.
        total: Whether ``scan`` includes the incident wave.
        convention: "physics" or "engineering", or None to detect it.
        stated: The convention of the file's format, which only plain evidence overrules.
    """
    findings = {"field": "total" if total else ADDED_INCIDENT}
    if reference is None:
        scan = without_empty_slices(scan)
    else:
        # Imported here, as SciPy's optimisers take longer to load than a plain scan takes to read.
        from femconvex.scan.calibration.reference import apply_reference, on_common_grid

        scan, reference = on_common_grid(scan, reference)
        if not total and _holds_incident_wave(reference, scan):
            scan, total = _plus(scan, reference.u, reference.du_dn), True

    def fits(conjugate: bool) -> bool:
        lit = reference or scan
        lit = _conjugated(lit) if conjugate else lit
        return not total or not incident_mismatch(lit, constant_gain=reference is None)

    conjugate, findings["time convention"] = settle_convention(
        lambda: detect_convention(scan, reference, total), fits, given=convention, stated=stated
    )
    if conjugate:
        scan, reference = _conjugated(scan), reference and _conjugated(reference)

    if not total:
        if reference is not None:
            scan = _plus(scan, -reference.u, None if reference.du_dn is None else -reference.du_dn)
            findings["reference"] = SUBTRACTED
        _check_scattered(scan)
        scan = _plus(scan, *scan.incident())
    else:
        warn_of_mismatch(incident_mismatch(reference or scan, constant_gain=reference is None), convention)
    if total and reference is not None:
        scan, findings["reference"] = apply_reference(scan, reference)
    return _with_gaps_filled(scan), findings


def warn_of_mismatch(mismatch: str, convention: str | None) -> None:
    """Log why a scan does not look lit by its source, if it does not. The user gave ``convention``."""
    if mismatch:
        logger.warning("%s", mismatch + (" Check --time-convention too." if convention else ""))


def _conjugated(scan: Measurement) -> Measurement:
    fields = {name: getattr(scan, name) for name in ("u", "du_dn", "reference")}
    return replace(scan, **{name: values.conj() for name, values in fields.items() if values is not None})


def _plus(scan: Measurement, u: NDArray, du_dn: NDArray | None) -> Measurement:
    flux = None if scan.du_dn is None or du_dn is None else scan.du_dn + du_dn
    return replace(scan, u=scan.u + u, du_dn=flux)


def _holds_incident_wave(reference: Measurement, scan: Measurement) -> bool:
    """Whether the reference is a total field, which the user has already subtracted from the scan."""
    part = excerpt(reference, 500, 32)
    wave = with_pattern_of(part.u, part.incident)
    fits = min(misfit(u, wave, constant_gain=False) for u in (part.u, part.u.conj())) < FITS
    return fits and bool(np.linalg.norm(part.u) > 1.5 * np.linalg.norm(excerpt(scan, 500, 32).u))


def _check_scattered(scan: Measurement) -> None:
    part = excerpt(scan, 500, 32)
    size = np.linalg.norm(part.u) / (np.linalg.norm(part.incident) or 1)
    if size > 0.7:
        logger.warning(
            "The scattered field is %.2g times the incident wave, which no target gives. It must be scaled "
            "to an incident wave of exp(ikr)/4πr, or of 1 for a plane wave. "
            "If it is the total field, give --field total.",
            size,
        )


def _with_gaps_filled(scan: Measurement) -> Measurement:
    """Put the incident wave at missing samples, so that a logarithm or a picture of them does no harm."""
    if scan.valid is None:
        return scan
    valid, (incident, flux) = scan.valid, scan.incident()
    gain = constant_gain(scan)
    du_dn = None if scan.du_dn is None else np.where(valid, scan.du_dn, gain * flux)
    reference = None if scan.reference is None else np.where(valid, scan.reference, gain * incident)
    return replace(scan, u=np.where(valid, scan.u, gain * incident), du_dn=du_dn, reference=reference)
