"""The medium and the layers of a scan, from its file and from the options."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.layers import (
    NUMBERS,
    Layer,
    angular_frequencies,
    checked_layers,
    estimated_in,
    medium_with,
)
from femconvex.errors import InputError
from femconvex.io.meaning.entries import entry_of
from femconvex.io.meaning.quantities import from_wavenumbers
from femconvex.io.options import AUTO, ReadOptions
from femconvex.io.readers.store import Store
from femconvex.scan.band import pulse_in
from femconvex.scan.calibration import ground
from femconvex.scan.checks import checked
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces

NATIVE_ARRAYS = "attenuation", "layers", "estimated", "unknown_pulse"
_USUAL_PERMITTIVITY = 6.0
_MOST_FITS = 256


@dataclass(frozen=True, eq=False)
class Stored:
    """What a file says of its surroundings. ``k`` is complex, with the entry that names its unit."""

    layers: tuple[Layer, ...] = ()
    k: tuple[NDArray, Any] | None = None
    unknown_pulse: bool = False


def taken_from(store: Store) -> Stored:
    """Those arrays leave the store, and a complex k leaves its real part there."""
    is_native = any(
        each.name == "format" and np.ravel(each.values).tolist() == [3]
        for each in store.variables
        if each.size == 1
    )
    own = {each.name: each.values for each in store.variables if is_native and each.name in NATIVE_ARRAYS}
    store.variables = [each for each in store.variables if each.name not in own]
    k = None
    for number, variable in enumerate(store.variables):
        if (variable.kind == "c" or "attenuation" in own) and (entry := entry_of(variable)).role == "k":
            values = variable.values
            loss = (
                checked("attenuation", own["attenuation"].ravel(), (values.size,))
                if "attenuation" in own
                else abs(values.imag).ravel()
            )
            k = values.real.ravel() + 1j * loss, entry
            store.variables[number] = replace(variable, kind="f", load=values.real.copy)
    rows = own.get("layers", np.zeros((0, 3)))
    marks = own.get("estimated", np.zeros(rows.shape))
    if rows.ndim != 2 or rows.shape[1] != 3 or marks.shape != rows.shape or rows.dtype.kind not in "iuf":
        raise InputError(
            "layers must have a row of three numbers for each: its top, permittivity and conductivity"
        )
    layers = (
        Layer(a[0], a[1], a[2], tuple(np.compress(b, NUMBERS).tolist()))
        for a, b in zip(rows, marks != 0, strict=True)
    )
    return Stored(tuple(layers), k, bool(np.any(own.get("unknown_pulse", False))))


def native_arrays(traces: Traces) -> dict[str, Any]:
    """The inverse of ``taken_from``."""
    arrays: dict[str, Any] = {
        "attenuation": traces.attenuation,
        "unknown_pulse": 1 if traces.unknown_pulse else None,
    }
    if traces.layers:
        arrays["layers"] = np.array([[getattr(each, name) for name in NUMBERS] for each in traces.layers])
        arrays["estimated"] = np.array(
            [[name in each.estimated for name in NUMBERS] for each in traces.layers], int
        )
    return {name: value for name, value in arrays.items() if value is not None}


def in_surroundings(
    scan: Measurement | Traces, stored: Stored, options: ReadOptions, by_wavenumber: bool
) -> Measurement | Traces:
    """The scan with what its file and the options say of them. A plane then becomes traces.

    A file ``by_wavenumber`` gives k in the medium. In any other, k was found from the scan's ``speed``.
    """
    is_lossy = stored.k is not None and stored.k[0].imag.any()
    if not (options.medium or options.layers or stored.layers or is_lossy or stored.unknown_pulse):
        return scan
    traces = replace(scan._as_traces(), unknown_pulse=stored.unknown_pulse)
    if stored.k is not None and is_lossy:
        k = np.sort(stored.k[0]) * from_wavenumbers(stored.k[1], traces.length_unit)(np.ones(1))
        traces = replace(traces, attenuation=np.interp(traces.k, k.real, k.imag))
    traces = replace(traces, layers=stored.layers)
    if not (options.medium or options.layers) or wants_attenuation(
        options, by_wavenumber and not stored.layers
    ):
        return traces
    own = traces.layers or checked_layers([medium_with(traces.speed)], traces.length_unit)
    angular = float(angular_frequencies(own[0], traces.k, traces.length_unit).mean())
    lowest = min(each[:, -1].min() for each in (traces.receivers, traces.sources) if each is not None)
    layers = stated_layers(options.medium, options.layers, own[0], angular, lowest, 1 / traces.k.mean())
    layers += () if options.layers else own[1:]
    if by_wavenumber and not stored.layers:
        return replace(traces, layers=layers)
    return replace(traces, layers=own)._with_layers(layers)


def wants_attenuation(options: ReadOptions, by_wavenumber: bool) -> bool:
    """Wavenumbers do not tell a permittivity, so ``--medium auto auto`` then estimates only the loss."""
    if not (by_wavenumber and options.medium and options.medium[0] == AUTO):
        return False
    if options.layers or options.medium[1] != AUTO:
        raise InputError(
            "it holds wavenumbers, which cannot show the medium's permittivity: give --medium a number for it"
        )
    return True


def stated_layers(
    medium: Sequence[Any] | None,
    layers: Sequence[Sequence[Any]] | None,
    default: Layer,
    angular: float,
    lowest: float,
    radian: float,
) -> list[Layer]:
    """From the medium down, with a usual value for each "auto".

    The antennas reach down to the height ``lowest``, and the wave's phase turns by 1 over ``radian``.
    """
    found: list[Layer] = [] if medium else [default]
    for row in [*[(np.inf, *(medium or ()))] * bool(medium), *(layers or ())]:
        above = min(found[-1].top - 2 * radian, lowest) if found else np.inf
        top = above if row[0] == AUTO else row[0]
        permittivity = _USUAL_PERMITTIVITY if row[1] == AUTO else row[1]
        usual = ground.conductivity_at(ground.USUAL_TANGENT, permittivity, angular)
        estimated = tuple(name for name, value in zip(NUMBERS, row, strict=True) if value == AUTO)
        found.append(Layer(top, permittivity, usual if row[2] == AUTO else row[2], estimated))
    return found


def with_first_guesses(
    scan: Traces, reference: Traces | None, options: ReadOptions, by_wavenumber: bool, total: bool
) -> tuple[Traces, Traces | None, dict[str, str]]:
    """Both scans with what their direct wave shows of the surroundings, and the findings."""
    changes: dict[str, Any] = {}
    direct = reference or scan
    if not scan.layers and scan.attenuation is None and total and (reference or options.medium):
        found = _attenuation_in(direct)
        changes["attenuation"] = None if found is None else np.interp(scan.k, direct.k, found)
    own_gains = reference is not None or scan.unknown_pulse
    if (
        estimated_in(scan.layers)
        and (options.medium or options.layers)
        and total
        and not (own_gains and ground.has_one_offset(scan))
    ):
        changes["layers"] = ground.from_direct_wave(direct, own_gains, not by_wavenumber)

    def changed(traces: Traces) -> Traces:
        if changes.get("attenuation") is not None:
            return replace(traces, attenuation=np.interp(traces.k, scan.k, changes["attenuation"]))
        if "layers" in changes:
            return replace(traces, **changes) if by_wavenumber else traces._with_layers(changes["layers"])
        return traces

    new, findings = changed(scan), {}
    if new.attenuation is not None:
        ends = " to ".join(dict.fromkeys(f"{end:.3g}" for end in np.sort(new.attenuation)[[0, -1]]))
        origin = "the file" if not changes else "the reference" if reference else "the direct wave"
        findings["attenuation"] = f"{ends} nepers per {new.length_unit or 'unit of length'}, from {origin}"
    return new, reference and changed(reference), findings


def _attenuation_in(direct: Traces) -> NDArray | None:
    """Each frequency takes a fit of its own, so some of a long band show whether all need one."""
    step = 1 + len(direct.k) // _MOST_FITS
    some = replace(direct, k=direct.k[::step], u=np.nan_to_num(direct.u[:, ::step]), attenuation=None)
    return None if step > 1 and ground.attenuation_in(some) is None else ground.attenuation_in(direct)


def focused(traces: Traces, options: ReadOptions, had_reference: bool) -> Traces:
    """A calibrated scan whose direct wave could not show its layers gets them from its scattered field."""
    if not (estimated_in(traces.layers) and (options.medium or options.layers)):
        return traces
    if not ((had_reference or traces.unknown_pulse) and ground.has_one_offset(traces)):
        return traces
    traces = replace(traces, unknown_pulse=True)
    return without_pulse(traces._with_layers(ground.from_focus(traces)))


def without_pulse(traces: Traces) -> Traces:
    incident = np.where(np.isfinite(traces.u), traces.incident(), np.nan)
    return replace(traces, u=traces.u / pulse_in(traces.u, incident))


def described(layers: Sequence[Layer], unit: str) -> str:
    def number(layer: Layer, name: str) -> str:
        return "about " * (name in layer.estimated) + f"{getattr(layer, name):z.4g}"

    return "; ".join(
        (f"below {number(each, 'top')} {unit}" if n else "around the antennas")
        + f", permittivity {number(each, 'permittivity')} and {number(each, 'conductivity')} S/m"
        for n, each in enumerate(layers)
    )
