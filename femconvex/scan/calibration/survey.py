"""What a scan's geometry and band allow: resolution, and whether its sampling is fine enough."""

import numpy as np
from numpy.typing import NDArray

from femconvex.scan.calibration.direct_wave import excerpt, misfit
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces


def constant_gain(scan: Measurement) -> complex:
    """The mean ratio of the field to the incident wave."""
    return complex(np.mean(scan.u / scan.incident()[0], where=scan._recorded())) or 1.0


def direct_misfit(scan: Measurement | Traces, *, constant_gain: bool) -> float:
    """The share of the power that the incident wave does not explain, in either time convention."""
    if isinstance(scan, Traces):
        u, wave = np.nan_to_num(scan.u), np.isfinite(scan.u) * scan.incident()
    else:
        part = excerpt(scan, 2000, 64)
        u, wave = part.u, part.incident
    together = None if constant_gain else np.zeros(len(u), int)
    return min(misfit(trial, wave, together) for trial in (u, u.conj()))


def widest_step(axis: NDArray) -> float:
    """The largest gap between neighbours; infinite for a single value."""
    return float(np.diff(axis).max()) if len(axis) > 1 else np.inf


def length_text(value: float, scan: Measurement | Traces) -> str:
    """A length with three digits and the scan's unit."""
    return f"{float(f'{value:.3g}'):g} {scan.length_unit}".rstrip()


def typical_depth(scan: Measurement) -> float:
    """Where resolution is quoted: a quarter of the aperture's width from the plane."""
    return float(max(np.ptp(scan.x), np.ptp(scan.y)) / 4)


def lateral_resolution(scan: Measurement, axis: NDArray) -> float:
    """Abbe's limit λ / 2 sin θ at the shortest wavelength, where the aperture spans ±θ from a target."""
    sine = np.sin(np.arctan2(np.ptp(axis) / 2, typical_depth(scan)))
    return float(np.pi / scan.k[-1] / sine) if sine else np.inf


def depth_resolution(scan: Measurement) -> float:
    """Speed over twice the bandwidth."""
    return float(np.pi / np.ptp(scan.k)) if len(scan.k) > 1 else np.inf


def depth_reach(scan: Measurement) -> float:
    """The depth from which a scattered field's phase turns by half a circle between two frequencies."""
    return np.pi / 2 / widest_step(scan.k)


def sampling_warnings(scan: Measurement | Traces) -> list[str]:
    """A sentence for each axis of a plane that is sampled too coarsely for the band."""
    if isinstance(scan, Traces):  # Many views make up for coarse steps, so no one step is too large.
        return []
    warnings, half_wavelength = [], np.pi / scan.k[-1]
    for name, axis in (("x", scan.x), ("y", scan.y)):
        if len(axis) == 1:
            warnings.append(f"There is one {name} position. A 3D image needs a scan of a plane.")
        elif (step := widest_step(axis)) > 1.001 * half_wavelength:
            warnings.append(
                f"The sampling in {name} is too coarse for the band: steps of {length_text(step, scan)} "
                f"exceed half the shortest wavelength, {length_text(half_wavelength, scan)}, so oblique "
                "scattered waves alias. Use finer steps, or drop the highest frequencies."
            )
    if len(scan.k) == 1:
        warnings.append("There is one frequency. Depth can only be told from a band.")
    elif depth_reach(scan) < 2 * typical_depth(scan):
        warnings.append(
            "The frequency sampling is too coarse: scattered waves from deeper than "
            f"{length_text(depth_reach(scan), scan)} alias. Record more frequencies in the band."
        )
    return warnings
