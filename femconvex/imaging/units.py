"""From a result against the host of its targets to one against the medium around the antennas, and back."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from femconvex.backgrounds.material import Material
from femconvex.imaging.result import Result, Target
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces

type Conversion = Callable[[Any, Any], tuple[Any, Any]]
"""From c and the loss to those of another convention. It is affine, and takes arrays."""


def in_units_of(scan: Measurement | Traces, result: Result, layer: int = 0) -> Result:
    """As a user gets it, with the targets' physical values if the scan knows its medium.

    The solver's c is relative to the host's real part. Its loss is the excess over the host's, at the top of
    the band. The user's c + i loss is the ratio to the medium around the antennas, in the middle of the band.
    """
    own, conducts = (
        (scan._wavenumbers(), scan._conducts) if isinstance(scan, Traces) else (scan.k[None], False)
    )
    squares = own.astype(complex) ** 2
    lossless = np.sqrt(squares[layer].real)
    middle = (lossless[0] + lossless[-1]) / 2
    media = [
        complex(np.interp(middle, lossless, a.real + 1j * a.imag * lossless / middle))
        for a in squares / lossless**2
    ]
    factor, least = (
        lossless[-1] / middle if conducts else 1.0,
        -squares[layer, -1].imag / lossless[-1] ** 2 + 0.0,
    )

    def to_host(c: Any, loss: Any) -> tuple[Any, Any]:
        excess = np.maximum(loss, least)
        if not least:
            return c, factor * excess
        ratio = 1 + (c - 1 + 1j * factor * excess) / media[layer]
        return ratio.real, ratio.imag

    result = _converted(replace(result, length_unit=scan.length_unit), to_host)
    if len(media) > 1:
        result = _among_layers(result, media[layer] / media[0], scan, layer)
    elif least:
        result = replace(
            result, background=result.background | {"kind": "lossy", "loss_tangent": media[0].imag}
        )
    if isinstance(scan, Traces) and scan.layers:
        described = [vars(each) | {"estimated": list(each.estimated)} for each in scan.layers]
        described[0]["top"] = None
        result = replace(result, background=result.background | {"layers": described})
    if scan.speed is None:
        return result
    # A stated medium has the speed that it would have with no loss. Otherwise it is the true phase speed.
    k = middle * media[0] ** 0.5
    speed = scan.speed * (1 if getattr(scan, "layers", ()) else k.real / (k * k).real ** 0.5)
    material = Material.at(speed, k, scan.length_unit)

    def with_values(target: Target) -> Target:
        if target.kind != "dielectric":
            return target
        values = (each(float(target.c), float(target.loss)) for each in (material.value, material.damping))
        if material.wave == "sound" and target.c <= 0:
            return target
        # A lossless target leaves rounding error in its loss.
        return replace(
            target, **{a: b and round(b, 12) + 0.0 for a, b in zip(material.names, values, strict=True)}
        )

    return _with_targets(replace(result, background=result.background | material.described()), with_values)


def host_ratio(result: Result) -> complex:
    """The c + i loss of the layer that was searched."""
    host = result.background.get("host", {})
    return complex(host.get("c", 1.0), host.get("loss", 0.0))


def against_host(result: Result) -> Result:
    """With c = 1 around the targets again, as the pictures need it."""
    if "host" not in result.background:
        return result
    ratio, medium = host_ratio(result), Material.of(result.background)
    assert medium is not None
    square = ratio * (1 + 1j * medium.tangent)
    host = Material(medium.speed / square.real**0.5, medium.frequency, square.imag / square.real)
    background = {name: value for name, value in result.background.items() if name != "host"}
    background |= {"loss_tangent": 0.0} | host.described()
    return replace(_converted(result, _times(1 / ratio), 1 / ratio.real), background=background)


def _among_layers(result: Result, ratio: complex, scan: Any, layer: int) -> Result:
    host = {"layer": layer, "c": ratio.real, "loss": ratio.imag}
    result = _with_targets(result, lambda each: replace(each, depth=scan.layers[1].top - each.centre[-1]))
    return replace(
        _converted(result, _times(ratio), ratio.real), background={"kind": "layered", "host": host}
    )


def _times(ratio: complex) -> Conversion:
    return lambda c, loss: (ratio.real * c - ratio.imag * loss, ratio.real * loss + ratio.imag * c)


def _converted(result: Result, convert: Conversion, first: float = 1.0) -> Result:
    """Stage one's image has no loss, and is multiplied by ``first``."""

    def converted(target: Target) -> Target:
        if target.kind != "dielectric":
            return target
        c, loss = map(float, convert(target.c, target.loss))
        peak, *ends = (
            max(float(convert(a, target.loss)[0]), 0.0) for a in (target.c_max, *(target.c_interval or ()))
        )
        return replace(target, c=c, loss=loss, c_max=peak, c_interval=(ends[0], ends[1]) if ends else None)

    metal, scale = np.isinf(result.c), abs(convert(2.0, 0.0)[0] - convert(1.0, 0.0)[0])
    c, loss = convert(np.where(metal, 1, result.c), result.loss)
    return replace(
        _with_targets(result, converted),
        c=np.where(metal, np.inf, c),
        loss=np.where(metal, 0.0, loss),
        c_convexified=result.c_convexified * first if result.verdict != "not checked" else c,
        c_uncertainty=None if result.c_uncertainty is None else result.c_uncertainty * scale,
    )


def _with_targets(result: Result, change: Callable[[Target], Target]) -> Result:
    alternatives = tuple(replace(a, targets=tuple(map(change, a.targets))) for a in result.alternatives)
    return replace(result, targets=tuple(map(change, result.targets)), alternatives=alternatives)
