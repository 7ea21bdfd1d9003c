"""The steps of a calibration, in their order."""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from femconvex.scan.acquisition import Acquisition
from femconvex.scan.calibration.aim import in_beam
from femconvex.scan.calibration.convention import detect_convention, settle_convention
from femconvex.scan.calibration.direct_wave import FITS, DirectWave
from femconvex.scan.calibration.dropouts import without_empty_slices
from femconvex.scan.calibration.mismatch import incident_mismatch
from femconvex.scan.calibration.survey import constant_gain
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces

logger = logging.getLogger(__name__)


def calibrate[Scan: (Measurement, Traces)](
    scan: Scan,
    reference: Scan | None,
    *,
    total: bool,
    convention: str | None,
    stated: str | None,
    centre: NDArray | None = None,
) -> tuple[Scan, dict[str, str]]:
    """The total field with time dependence exp(-iωt), and what was done to get it, by topic.

    Args:
        scan: The samples as recorded.
        reference: The same with no target.
        total: Whether ``scan`` includes the incident wave.
        convention: "physics" or "engineering", or None to detect it.
        stated: The convention of the file's format, which only plain evidence overrules.
        centre: Where the antennas are aimed, if that is known.
    """
    findings = {"field": "total" if total else "scattered; the incident wave was added"}
    if reference is not None:
        # Imported here, as SciPy's optimisers take longer to load than a plain scan takes to read.
        from femconvex.scan.calibration.matching import on_common_samples
        from femconvex.scan.calibration.reference import apply_reference

        scan, reference = on_common_samples(scan, reference)
        if not total and _holds_incident_wave(reference, scan):
            scan, total = scan._combined(np.add, reference), True
    elif isinstance(scan, Measurement):
        scan = without_empty_slices(scan)
    lit = in_beam(reference, centre) if total and isinstance(reference, Traces) else reference

    def mismatch(conjugate: bool) -> str:
        direct = lit or scan
        return incident_mismatch(
            direct._combined(np.conj) if conjugate else direct, constant_gain=lit is None
        )

    conjugate, findings["time convention"] = settle_convention(
        lambda: detect_convention(scan, lit, total),
        # With no direct wave, the spreading across a plane is plain evidence, but a delay is not.
        lambda conjugate: not mismatch(conjugate) if total else isinstance(scan, Measurement),
        given=convention,
        stated=stated,
    )
    if total and (advice := mismatch(conjugate)):
        logger.warning("%s", advice + (" Check --time-convention too." if convention else ""))
    if conjugate:
        scan, reference = scan._combined(np.conj), reference and reference._combined(np.conj)
    if not total:
        if reference is not None:
            scan = scan._combined(np.subtract, reference)
            findings["reference"] = "subtracted; it holds no incident wave, so the gain is taken to be 1"
        _check_scattered(scan)
        scan = scan._combined(np.add, scan._empty())
    elif reference is not None:
        scan, findings["reference"] = apply_reference(scan, reference, centre)
    return _with_gaps_filled(scan) if isinstance(scan, Measurement) else scan, findings


def _holds_incident_wave(reference: Acquisition, scan: Acquisition) -> bool:
    """Whether the reference is a total field, which the user has already subtracted from the scan."""
    direct = replace(DirectWave.of(reference, True, 500, 32), any_beam=True)
    size = np.linalg.norm(DirectWave.of(scan, False, 500, 32).u) * (1 if direct.shadowed else 1.5)
    return direct.least_misfit(constant_gain=False) < FITS and bool(np.linalg.norm(direct.u) > size)


def _check_scattered(scan: Acquisition) -> None:
    direct = DirectWave.of(scan, False, 500, 32)
    size = np.linalg.norm(direct.u) / (np.linalg.norm(direct.wave) or np.inf)
    # A shadow is as strong as the incident wave, but it does not fall on every receiver.
    is_shadow = direct.shadowed and size <= 2 and direct.misfit(direct.u, constant_gain=True) >= FITS / 2
    if size > 0.7 and not is_shadow:
        logger.warning(
            "The scattered field is %.2g times the incident wave, which no target gives. It must be scaled "
            "to sources of strength 1: exp(ikr)/4πr, (i/4)H₀(kr) in 2D, or a plane wave of size 1. "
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
