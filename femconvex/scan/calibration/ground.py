"""First guesses of a medium's or a layer's numbers, before any target is known."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.green import green
from femconvex.backgrounds.layers import Layer, angular_frequencies, estimated_in, with_numbers
from femconvex.backgrounds.material import VACUUM_PERMITTIVITY
from femconvex.scan.band import gain_between, pulse_in
from femconvex.scan.migration import is_line, midpoints, scattered_part, section
from femconvex.scan.sampling import evenly
from femconvex.scan.traces import Traces

USUAL_TANGENT = 0.05
"""The loss tangent of a ground of which nothing is known."""
_MOST_TRACES, _MOST_WAVENUMBERS, _MOST_STARTS = 150, 24, 3
_DENSEST = 90.0
# So large a share of the traces is taken to be undisturbed, at one of these multiples of the best fit.
_UNDISTURBED, _NEARBY = 0.1, np.geomspace(0.8, 1.25, 151)
# In radians, how much the phase of the direct wave changes from one trial value to the next.
_PHASE_STEP = 0.5
# The permittivities at which a line is migrated. A parabola through the best three refines the choice.
_FOCUSING = np.geomspace(2.0, 40.0, 18)
# In wavelengths, how deep the focus is sought.
_FOCUS_DEPTH = 12
# A reference shows absorption if that at least halves what a clear medium leaves, and is so many nepers.
_BETTER, _LEAST_NEPERS = 0.5, 0.05


def conductivity_at(tangent: float, permittivity: float, angular: float) -> float:
    return tangent * permittivity * VACUUM_PERMITTIVITY * angular


def has_one_offset(traces: Traces) -> bool:
    """Whether all the traces have the same direct wave, from which an unknown pulse then takes all news."""
    incident = traces.incident()
    return bool(abs(incident - incident[0]).max() < 0.02 * abs(incident).max())


def from_direct_wave(traces: Traces, own_gains: bool, retuned: bool) -> Sequence[Layer]:
    """The layers, with their estimated numbers fitted to the samples in either time convention.

    With ``own_gains`` each frequency has a gain. If ``retuned``, k follows the medium at fixed frequencies.
    """
    from scipy.optimize import least_squares

    chosen = evenly(len(traces.k), _MOST_WAVENUMBERS)
    part = replace(traces, k=traces.k[chosen], u=traces.u[:, chosen])
    part = part._with_rows(np.sort(np.random.default_rng(0).permutation(len(part.u))[:_MOST_TRACES]))
    weights = 1 / (np.linalg.norm(np.nan_to_num(part.u), axis=1, keepdims=True) + 1e-300)
    unknown, best = estimated_in(traces.layers), list[tuple[float, NDArray]]()
    trials = [_trial_values(part, *each) for each in unknown]

    def wave_at(values: NDArray) -> NDArray:
        layers = with_numbers(part.layers, values)
        wave = (part._with_layers(layers) if retuned else replace(part, layers=layers)).incident()
        return np.where(np.isfinite(part.u), wave, np.nan)

    def residuals(values: NDArray) -> list[NDArray]:
        wave = wave_at(values) * weights
        gain: Callable = pulse_in if own_gains else gain_between
        return [np.nan_to_num(u - gain(u, wave) * wave) for u in (part.u * weights, part.u.conj() * weights)]

    def misfit(values: NDArray) -> float:
        return float(min(map(np.linalg.norm, residuals(values))))

    # One number at a time, from the top down, and then all together from the best few minima.
    values = np.array([getattr(part.layers[n], name) for n, name in unknown])
    for number in [*range(len(unknown))] * min(len(unknown), 2):
        varied = np.tile(values, (len(trials[number]), 1))
        varied[:, number] = trials[number]
        misfits = np.array([np.inf, *map(misfit, varied), np.inf])
        values = varied[misfits.argmin() - 1]
        minima = np.flatnonzero((misfits[1:-1] <= misfits[:-2]) & (misfits[1:-1] < misfits[2:]))
        best += [(misfits[n + 1], varied[n]) for n in minima]
    bounds = np.array([(each.min(), each.max()) for each in trials]).T

    def refined(start: NDArray) -> Any:
        sign = int(np.argmin([*map(np.linalg.norm, residuals(start))]))
        options = {"bounds": bounds, "x_scale": np.ptp(bounds, axis=0), "diff_step": 1e-4, "max_nfev": 25}
        return least_squares(lambda values: residuals(values)[sign].ravel().view(float), start, **options)

    fits = [refined(start) for _, start in sorted(best, key=lambda pair: pair[0])[:_MOST_STARTS]]
    fit = min(fits, key=lambda each: each.cost)
    if unknown[0] == (0, "permittivity") and not own_gains and len(part.k) > 3:
        # A target between the antennas delays many traces. Those that pass it by agree, each with any gain.
        varied = np.tile(fit.x, (len(_NEARBY), 1))
        varied[:, 0] = np.clip(varied[:, 0] * _NEARBY, *bounds[:, 0])
        lefts = np.array([_left_by_trace(part.u, wave_at(values)) for values in varied])
        limits = np.quantile(lefts, _UNDISTURBED, axis=1)
        weights = weights * np.where(lefts[limits.argmin()] < 1.5 * limits.min(), 1, 1e-3)[:, None]
        fit = refined(varied[limits.argmin()])
    return with_numbers(traces.layers, fit.x)


def _left_by_trace(u: NDArray, wave: NDArray) -> NDArray:
    """The share of each trace that no multiple of its wave explains, in either time convention."""
    u, wave = (
        np.nan_to_num(a) / (np.linalg.norm(np.nan_to_num(a), axis=1, keepdims=True) + 1e-300)
        for a in (u, wave)
    )
    likeness = np.maximum(abs(np.vecdot(u, wave)), abs(np.vecdot(u.conj(), wave)))
    return np.sqrt(np.maximum(1 - likeness**2, 0)) + 1e-6


def _trial_values(traces: Traces, number: int, name: str) -> NDArray:
    layers, k = traces.layers, traces._wavenumbers()[:, -1].real
    if name == "conductivity":
        angular = angular_frequencies(layers[0], traces.k, traces.length_unit).mean()
        return (
            conductivity_at(1.0, layers[number].permittivity, angular) * np.r_[0, np.geomspace(0.01, 20, 16)]
        )
    places = traces.receivers if traces.sources is None else np.r_[traces.sources, traces.receivers]
    vacuum = k[0] / layers[0].permittivity ** 0.5
    if name == "top":
        highest = min(
            layers[number - 1].top - 0.1 / k[number - 1], *[places[:, -1].min()] * (number == 1), np.inf
        )
        deepest = np.pi / max(np.median(np.diff(traces._wavenumbers()[number - 1].real)), k[number - 1] / 60)
        lowest = max(
            [
                highest - deepest,
                *(a.top + 0.1 / k[number] for a in layers[number + 1 :] if "top" not in a.estimated),
            ]
        )
        return np.linspace(lowest, highest, int(2 * k[number - 1] * (highest - lowest) / _PHASE_STEP) + 2)
    longest = (
        np.ptp(places, axis=0).max()
        if traces.sources is None
        else np.linalg.norm(traces.receivers - traces.sources, axis=1).max()
    )
    thickness = layers[number].top - layers[number + 1].top if 0 < number < len(layers) - 1 else 0.0
    count = int(np.clip(vacuum * (longest + 2 * thickness) * _DENSEST**0.5 / _PHASE_STEP, 25, 400))
    return np.linspace(1, _DENSEST**0.5, count) ** 2


def from_focus(traces: Traces) -> Sequence[Layer]:
    """The layers, with the first estimated permittivity at which migration focuses the line best."""
    unknown = [n for n, name in estimated_in(traces.layers) if name == "permittivity" and n > 0]
    if not unknown or not is_line(traces) or traces.source_polarisations is not None:
        return traces.layers
    order, number = np.argsort(midpoints(traces)), unknown[0]
    energies = np.linalg.norm(scattered_part(traces), axis=1)[order] ** 2
    first = int(np.convolve(energies, np.hanning(min(_MOST_TRACES, len(order))), "valid").argmax())
    part = traces._with_rows(order[first : first + _MOST_TRACES])

    def having(permittivity: float) -> list[Layer]:
        layer = traces.layers[number]
        conductivity = layer.conductivity * (permittivity / layer.permittivity) ** (
            "conductivity" in layer.estimated
        )
        changed = replace(layer, permittivity=permittivity, conductivity=conductivity)
        return [changed if each is layer else each for each in traces.layers]

    focus = np.array([section(part._with_layers(having(each)), _FOCUS_DEPTH)[2].max() for each in _FOCUSING])
    # A line with no hyperbola has no focus, and ends at a limit.
    if not 0 < focus.argmax() < len(focus) - 1:
        return traces.layers
    near = slice(focus.argmax() - 1, focus.argmax() + 2)
    fine = np.log(np.geomspace(_FOCUSING[near][0], _FOCUSING[near][-1], 21))
    curve = np.polyfit(np.log(_FOCUSING[near]), focus[near], 2)
    return having(float(np.exp(fine[np.polyval(curve, fine).argmax()])))


def _fading_misfit(dimension: int, k: float, distances: NDArray, sizes: NDArray) -> Callable[[float], float]:
    """Of the direct wave's sizes, as a function of the attenuation's share of k."""
    # An array repeats a few distances, but for rounding.
    distinct, which = np.unique(distances.astype(np.float32), return_inverse=True)
    # Noise spoils the logarithm of the faintest samples, so they count for less.
    weights = np.minimum(sizes / np.median(sizes), 1) ** 2

    def misfit(share: float) -> float:
        wave = abs(green(dimension, k * (1 + 1j * share), distinct.astype(float))) + 1e-300
        levels = np.log(sizes / wave[which])
        return float(np.average((levels - np.average(levels, weights=weights)) ** 2, weights=weights))

    return misfit


def attenuation_in(traces: Traces) -> NDArray | None:
    """The imaginary part of each k, from how the direct wave fades with distance. None if it does not.

    Only the magnitudes count, so neither the gain nor the time convention need be known.
    """
    from scipy.optimize import minimize_scalar

    if traces.sources is None or traces.source_polarisations is not None:
        return None
    distances, found, left = np.linalg.norm(traces.receivers - traces.sources, axis=1), [], np.zeros(2)
    for k, sizes in zip(traces.k, abs(traces.u.T), strict=True):
        heard = (sizes > 0) & (k * distances > 1e-3)
        if np.count_nonzero(heard) < 8 or k * np.ptp(distances[heard]) < 2:
            return None
        misfit = _fading_misfit(traces.receivers.shape[1], k, distances[heard], sizes[heard])
        best = minimize_scalar(misfit, bounds=(0, 0.9), method="bounded", options={"xatol": 1e-6})
        found.append(k * best.x)
        left += best.fun, misfit(0.0)
    fades = left[0] < _BETTER**2 * left[1] and np.median(found) * np.ptp(distances) > _LEAST_NEPERS
    return np.array(found) if fades else None
