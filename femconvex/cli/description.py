"""What a scan holds and what it can resolve, in words."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from femconvex.plot.wording import counted
from femconvex.scan.calibration import survey
from femconvex.scan.calibration.direct_wave import beside_shadow, misfit
from femconvex.scan.measurement import Measurement
from femconvex.scan.plane.noise import estimate_noise
from femconvex.scan.traces import Traces, listeners, senders

_FEWEST_FOR_NOISE = 4
# With this share of the power unexplained, it is worth saying whether a shadow is the cause.
_SHADOWED = 0.3


def describe_scan(scan: Measurement | Traces) -> dict[str, str]:
    """A line for each topic."""
    return _traces(scan) if isinstance(scan, Traces) else _geometry(scan) | _prospects(scan)


def _point(vector: ArrayLike | None, unit: str = "") -> str:
    return f"({', '.join(f'{value:g}' for value in np.asarray(vector))}) {unit}".rstrip()


def _span(axis: NDArray, unit: str) -> str:
    steps = axis[1:] - axis[:-1]
    if not steps.size:
        return f"{axis[0]:g} {unit}".rstrip()
    even = steps.max() < 1.01 * steps.min()
    spacing = f"{steps.mean():.4g}" if even else f"{steps.min():.4g} to {steps.max():.4g}"
    return f"{axis[0]:.5g} to {axis[-1]:.5g} {unit}".rstrip() + f", {len(axis)} values in steps of {spacing}"


def _band(scan: Measurement | Traces, missing: int) -> dict[str, str]:
    shortest, longest = (survey.length_text(2 * np.pi / k, scan) for k in scan.k[[-1, 0]])
    return {
        "wavenumbers": _span(scan.k, scan.length_unit and f"rad/{scan.length_unit}"),
        "wavelengths": " to ".join(dict.fromkeys((shortest, longest))),
        "samples": f"{scan.u.size:,}, of which {f'{missing:,}' if missing else 'none'} missing",
    }


def _traces(scan: Traces) -> dict[str, str]:
    def extent(points: NDArray) -> str:
        if len(points) == 1:
            return f"at {_point(points[0], scan.length_unit)}"
        ranges = zip("xyz", points.min(axis=0), points.max(axis=0), strict=False)
        digits = 4 - int(np.ceil(np.log10(abs(points).max() or 1)))
        text = ", ".join(
            f"{a} {round(low, digits):zg} to {round(high, digits):zg}" for a, low, high in ranges
        )
        return f"{text} {scan.length_unit}".rstrip()

    count, dimension = scan.receivers.shape
    sources, receivers = (antennas(scan).distinct()[0] for antennas in (senders, listeners))
    kind = "plane wave" if sources.plane_waves else "line" if dimension == 2 else "point"
    lines = {
        "traces": f"{count:,} in {dimension}D",
        "model": "scalar field" if scan.source_polarisations is None else "electric field",
        "sources": counted(len(sources), kind)
        + ("" if sources.plane_waves else f", {extent(sources.places)}"),
        "receivers": f"{len(receivers):,}, {extent(receivers.places)}",
        **_band(scan, int(np.isnan(scan.u).sum())),
    }
    if (wave := scan.incident()).any():
        left = survey.direct_misfit(scan, constant_gain=True)
        lines["direct wave"] = f"explains {1 - left:.1%} of the power"
        if left > _SHADOWED and not (clear := beside_shadow(scan)).all():
            beside = misfit(np.nan_to_num(scan.u[clear]), (wave * np.isfinite(scan.u))[clear])
            lines["direct wave"] += f", and {1 - beside:.1%} on the outermost rays"
    return lines


def _geometry(scan: Measurement) -> dict[str, str]:
    unit = scan.length_unit
    source = (
        f"plane wave along {_point(scan.direction)}"
        if scan.source is None
        else f"point at {_point(scan.source, unit)}"
    )
    missing = 0 if scan.valid is None else scan.u.size - int(scan.valid.sum())
    return {
        "x": _span(scan.x, unit),
        "y": _span(scan.y, unit),
        "plane": f"z = {scan.z:g} {unit}".rstrip()
        + f", targets at {'larger' if scan.side > 0 else 'smaller'} z",
        "source": source,
        "model": f"electric field along {scan.polarisation}" if scan.polarisation else "scalar field",
        **_band(scan, missing),
        "flux": "not in the file; it will be derived" if scan.du_dn is None else "measured",
    }


def _prospects(scan: Measurement) -> dict[str, str]:
    gain = survey.constant_gain(scan)
    lines = {"constant gain": f"about {abs(gain):.3g} at {np.angle(gain, deg=True):z.0f}°"}
    if min(scan.u.shape) == 1:
        return lines
    per_wavelength = 2 * np.pi / scan.k[-1] / max(survey.widest_step(scan.x), survey.widest_step(scan.y))
    x, y = (survey.length_text(survey.lateral_resolution(scan, axis), scan) for axis in (scan.x, scan.y))
    depth, reach, at = (
        survey.length_text(measure(scan), scan)
        for measure in (survey.depth_resolution, survey.depth_reach, survey.typical_depth)
    )
    enough = min(scan.u.shape) >= _FEWEST_FOR_NOISE
    return lines | {
        "noise": f"{estimate_noise(scan):.2%} of the field, per sample"
        if enough
        else "too few samples to tell",
        "sampling": f"{per_wavelength:.1f} steps per shortest wavelength; depths to {reach} do not alias",
        "resolution": f"about {x} in x, {y} in y and {depth} in z, for targets {at} from the plane",
    }
