"""From a radar line's samples and its header to traces over the ground."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.layers import Layer
from femconvex.backgrounds.material import FREQUENCY_UNITS, SPEED_OF_LIGHT
from femconvex.errors import InputError
from femconvex.io.meaning.quantities import Remarks
from femconvex.io.meaning.surroundings import described, stated_layers
from femconvex.io.options import TIME_UNITS, ReadOptions
from femconvex.io.readers.store import Store
from femconvex.scan.calibration.ground import USUAL_TANGENT, conductivity_at, from_focus
from femconvex.scan.calibration.radar import Radargram, conditioned
from femconvex.scan.checks import checked
from femconvex.scan.traces import Traces

# In wavelengths in air at the pulse's peak: the offset of a shielded pair of antennas, and a usual step.
_USUAL_OFFSET, _USUAL_STEP = 0.2, 0.04
ANTENNA_ERROR = 0.3
"""The share of the scattered field that a real antenna may get wrong, as against an ideal line source."""
_FEWEST_SAMPLES = 32
# Focusing finds a permittivity to about this factor.
_CLEARLY_OTHER = 1.25
_NOT_FOR_A_LINE = "source", "direction", "plane", "reference", "field", "polarisation", "length_unit", "speed"


def is_radar_line(store: Store) -> bool:
    return any(each.name == "radargram" for each in store.variables)


def read_radar_line(store: Store, options: ReadOptions) -> tuple[Traces, Remarks, Radargram]:
    """The antennas are at y = 0, and the middle between them starts at x = 0."""
    if given := [name for name in _NOT_FOR_A_LINE if getattr(options, name) is not None]:
        raise InputError(
            f"--{given[0].replace('_', '-')} is not for a radar line, which is in metres and needs no "
            "empty survey: drop it"
        )
    stated = {each.name: each.values for each in store.variables if each.kind in "iuf"}
    samples, remarks = (
        stated.get("radargram", np.zeros(0)).astype(float),
        Remarks(warnings=list(store.warnings)),
    )
    if samples.ndim != 2 or samples.shape[1] < _FEWEST_SAMPLES or "dt" not in stated:
        raise InputError(
            f"a radargram needs a row of {_FEWEST_SAMPLES} or more samples for each trace, and dt"
        )
    interval = float(checked("dt", stated["dt"].squeeze(), positive=True))
    if options.time_unit:
        interval *= TIME_UNITS[options.time_unit] / (TIME_UNITS["ps"] if store.kind == "SEG-Y" else 1)
    is_measured = "simulated" not in stated
    line = conditioned(samples, interval, is_measured)
    wavelength, findings = SPEED_OF_LIGHT * line.period, remarks.findings
    findings |= {"format": store.kind, **store.findings}
    findings["radar line"] = (
        f"{len(samples)} traces of {samples.shape[1]} samples, {1e9 * interval:.4g} ns apart"
    )
    positions = _positions(
        stated, len(samples), options, _USUAL_STEP * wavelength if is_measured else None, remarks
    )
    offset = (
        float(stated.get("offset", _USUAL_OFFSET * wavelength)) if options.offset is None else options.offset
    )
    origin = (
        "--offset"
        if options.offset is not None
        else "the file"
        if "offset" in stated
        else "the pulse's wavelength; --offset sets it"
    )
    findings["offset"] = f"{offset:.3g} m between the antennas, from {origin}"
    if dead := np.count_nonzero(~line.live):
        remarks.warnings.append(f"{dead} of the {len(samples)} traces hold no signal, and are left out.")
    findings["time zero"] = f"the direct wave peaks at {1e9 * line.start:.3g} ns"
    if line.drift:
        findings["time zero"] += (
            f"; a drift of {1e9 * line.drift:.2g} ns and that of the baseline are removed"
        )
    elif line.drift is None:
        remarks.warnings.append(
            "The direct wave changes along the line, as in a wide-angle gather or over rough ground. The "
            "line is read as if the antennas kept their offset and lay on flat ground."
        )

    layers = _layers(stated, options, 2 * np.pi / line.period, findings)
    band = options.band and [end * FREQUENCY_UNITS[options.frequency_unit or "Hz"] for end in options.band]
    delay = offset / SPEED_OF_LIGHT * (1 + layers[1].permittivity ** 0.5) / 2
    hertz, ratios = line.ratios(delay, not stated.get("in_2d", False), band or None)
    findings["pulse"] = f"the direct wave, which peaks at {1e-6 / line.period:.4g} MHz"
    findings["frequencies"] = f"{hertz[0] / 1e6:.4g} to {hertz[-1] / 1e6:.4g} MHz (--band sets them)"
    middles = np.c_[positions[line.live], np.zeros(len(ratios))]
    traces = Traces(
        sources=middles - [offset / 2, 0],
        receivers=middles + [offset / 2, 0],
        k=2 * np.pi * hertz / SPEED_OF_LIGHT,
        u=1 + ratios,
        length_unit="m",
        layers=[Layer(np.inf, 1.0)],
        instrument_error=0.0 if stated.get("in_2d", False) else ANTENNA_ERROR,
        unknown_pulse=True,
    )._with_layers(layers)
    traces = traces._with_layers(from_focus(replace(traces, u=traces.u * traces.incident())))
    if not options.layers and "permittivity" in stated:
        remarks.warnings += _doubt_of_header(replace(traces, u=traces.u * traces.incident()))
    findings["layers"] = described(traces.layers, "m") + findings.pop("layers", "")
    if traces.instrument_error:
        findings["antennas"] = (
            f"point sources over long targets, which may get {ANTENNA_ERROR:.0%} of the scattered field wrong"
        )
    radargram = Radargram(positions, interval * np.arange(samples.shape[1]) - line.start, samples)
    return replace(traces, u=traces.u * traces.incident()), remarks, radargram


def _doubt_of_header(traces: Traces) -> list[str]:
    """A header's permittivity is whatever the operator typed."""
    air, ground = traces.layers
    found = from_focus(replace(traces, layers=[air, replace(ground, estimated=("permittivity",))]))[
        1
    ].permittivity
    if abs(np.log(found / ground.permittivity)) < np.log(_CLEARLY_OTHER):
        return []
    return [
        f"The header's permittivity, {ground.permittivity:.3g}, is used, but the line focuses best at about "
        f"{found:.2g}. Depths would then be {(ground.permittivity / found) ** 0.5:.0%} of those given. "
        "'--layer 0 auto auto' estimates it."
    ]


def _positions(
    stated: dict[str, NDArray], count: int, options: ReadOptions, usual: float | None, remarks: Remarks
) -> NDArray:
    if options.step is None and "positions" in stated:
        positions = checked("positions", stated["positions"].ravel(), (count,))
        return positions - positions[0]
    if (step := options.step or usual) is None:
        raise InputError(
            "merged output of gprMax has no positions: give --step and --offset in metres, or the folder "
            "with the separate runs"
        )
    if options.step is None:
        remarks.warnings.append(
            f"The file does not say how far apart its traces are, so {step:.2g} m is assumed, and lengths "
            "along the line and the shapes of targets are a guess. Give --step."
        )
    return step * np.arange(count)


def _layers(
    stated: dict[str, NDArray], options: ReadOptions, angular: float, findings: dict[str, str]
) -> list[Layer]:
    given = options.layers
    if not given:
        permittivity = float(stated.get("permittivity", 9.0))
        conductivity = float(f"{conductivity_at(USUAL_TANGENT, permittivity, angular):.2g}")
        given = [(0.0, permittivity if "permittivity" in stated else "auto", conductivity)]
        header = "the permittivity is the header's, and " * ("permittivity" in stated)
        findings["layers"] = f" ({header}the conductivity is a usual one; --layer replaces them)"
    return stated_layers(options.medium, given, Layer(np.inf, 1.0), angular, 0.0, SPEED_OF_LIGHT / angular)
