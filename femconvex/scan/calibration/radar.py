"""From the traces of a radar line, as they were recorded, to the pulse and the scattered field in them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy import ndimage

from femconvex.errors import InputError

# A trace is dead below this share of the size of the stronger ones.
_DEAD = 0.05
# The first lobe of the direct wave is the first that reaches this share of its peak.
_FIRST_LOBE = 0.4
# The direct wave is steady if the start of most traces is so like their median.
_STEADY = 0.9
# In periods of the pulse after its first lobe: the end of the part that gives time zero, and of all of it.
_EARLY, _LATE = 0.5, (0.65, 1.15)
# The band ends where the pulse is this share of its peak. The traces end where they have fallen to the other.
_BAND_EDGE, _DIED_OUT = 0.12, 0.004
# In shares of the frequency at that peak. Far below it an antenna hardly radiates into the ground.
_LOWEST = 0.55
_MOST_FREQUENCIES = 64


@dataclass(frozen=True, eq=False)
class Radargram:
    """The samples (traces, times) as they were recorded. Positions are in metres, and times in seconds."""

    positions: NDArray
    times: NDArray
    samples: NDArray


@dataclass(frozen=True, eq=False)
class Line:
    """The live traces of a line, with their baseline removed and their direct waves made to coincide.

    Attributes:
        live: Which of the recorded traces those are.
        times: In seconds, from the first lobe of the direct wave.
        start: The time of that lobe in the recording.
        period: At the peak of the spectrum.
        drift: By how much that time varied along the line. None if the direct wave is not steady.
        pulse: The direct wave.
        scattered: The traces, less their mean.
    """

    live: NDArray
    times: NDArray
    start: float
    period: float
    drift: float | None
    pulse: NDArray
    scattered: NDArray

    def ratios(
        self, direct_delay: float, spreads_in_3d: bool, band: Sequence[float] | None
    ) -> tuple[NDArray, NDArray]:
        """Frequencies in hertz, and at each the scattered field over the direct wave, for exp(-iωt).

        A real antenna's wave also spreads along a long target, by the root of the time that it has travelled.
        Without that, it is as a line source's.
        """
        scattered = self.scattered
        if spreads_in_3d:
            least = max(direct_delay, self.period / 2)
            scattered = scattered * np.sqrt(np.maximum(self.times + direct_delay, least) / least)
        hertz = scipy.fft.rfftfreq(len(self.times), self.times[1] - self.times[0])
        pulse, spectra = scipy.fft.rfft(self.pulse), scipy.fft.rfft(scattered)
        if band is None:
            runs = ndimage.label(abs(pulse) > _BAND_EDGE * abs(pulse).max())[0]
            chosen = np.flatnonzero((runs == runs[abs(pulse).argmax()]) & (hertz * self.period > _LOWEST))
        else:
            chosen = np.flatnonzero((hertz > 0) & (band[0] <= hertz) & (hertz <= band[1]))
        if len(chosen) < 3:
            raise InputError(
                f"its pulse peaks at {1 / self.period:.3g} Hz, and the band holds only {len(chosen)} of its "
                "frequencies: record for longer, or give a wider --band in hertz"
            )
        return hertz[chosen], (spectra[:, chosen] / pulse[chosen]).conj()


def conditioned(samples: NDArray, interval: float, is_measured: bool) -> Line:
    """``samples`` is (traces, times). A simulation has no drift, and its whole mean trace is its pulse."""
    traces = samples - np.median(samples, axis=1, keepdims=True)
    sizes = np.linalg.norm(traces, axis=1)
    live = (
        sizes > _DEAD * np.quantile(sizes[np.isfinite(sizes)], 0.7) if np.isfinite(sizes).any() else sizes > 0
    )
    if np.count_nonzero(live) < 2:
        raise InputError("fewer than two of its traces hold a signal: check the recording")
    traces = traces[live]
    period = _period(traces)
    if is_measured:
        traces = traces - ndimage.gaussian_filter1d(traces, period, mode="reflect", truncate=3)
    direct = np.median(traces, axis=0)
    drift: float | None = 0.0
    first = _first_lobe(direct)
    if is_measured:
        early = _gate((np.arange(traces.shape[1]) - first) / period, _EARLY - 0.25, _EARLY + 0.25)
        basis = np.array([direct, np.gradient(direct)]) * early
        # The amplitude and the delay of the direct wave, to first order, three times over.
        delays, moved = np.zeros(len(traces)), traces
        for _ in range(3):
            amplitudes, slopes = np.linalg.lstsq(basis.T, (moved * early).T)[0]
            steps = np.clip(-slopes / np.maximum(amplitudes, 0.2), -period / 4, period / 4)
            moved = _advanced(traces, delays := delays + steps)
        likeness = (
            (moved * early) @ basis[0] / np.linalg.norm(moved * early, axis=1) / np.linalg.norm(basis[0])
        )
        if np.quantile(likeness, 0.2) > _STEADY:
            traces, drift = moved / np.maximum(amplitudes, 0.2)[:, None], float(np.ptp(delays) * interval)
            direct = np.median(traces, axis=0)
        else:
            direct, drift = traces[sizes[live].argmax()], None
            first = _first_lobe(direct)
    level = ndimage.uniform_filter1d((traces**2).mean(axis=0), round(2 * period))
    heard = np.flatnonzero(level > max(_DIED_OUT**2 * level.max(), 1.5 * level[first:].min()))
    end = int(
        np.clip(heard.max(initial=0) + 2 * period, first + 8 * period, _MOST_FREQUENCIES / 1.5 * period)
    )
    traces, direct = traces[:, :end], direct[:end]
    periods = (np.arange(len(direct)) - first) / period
    window = _gate(periods, periods[-1] - 0.75, periods[-1])
    if is_measured:
        # Before the direct wave's peak, all that differs between traces is the instrument.
        pulse, window = direct * _gate(periods, *_LATE), window * (1 - _gate(periods, 0.0, _EARLY))
    else:
        pulse = traces.mean(axis=0)
    scattered = (traces - traces.mean(axis=0)) * window
    return Line(
        live, periods * period * interval, first * interval, period * interval, drift, pulse, scattered
    )


def _period(traces: NDArray) -> float:
    """In samples, at the peak of the spectrum. A drifting baseline has no peak, and so the slope is taken."""
    count = 4 * traces.shape[1]
    slopes = np.diff(traces[:: len(traces) // 200 + 1], axis=1)
    spectrum = (abs(scipy.fft.rfft(slopes, count)) ** 2).mean(axis=0)
    spectrum = ndimage.gaussian_filter1d(spectrum / np.maximum(np.arange(len(spectrum)), 16), 4)
    return count / max(8 + int(spectrum[8 : count // 5].argmax()), 1)


def _first_lobe(trace: NDArray) -> int:
    first = int(np.argmax(abs(trace) >= _FIRST_LOBE * abs(trace).max()))
    return first + int(np.argmax(np.r_[np.diff(abs(trace[first:])) < 0, True]))


def _gate(times: NDArray, begin: float, end: float) -> NDArray:
    """1 up to ``begin``, and 0 from ``end`` on."""
    return np.cos(np.pi / 2 * np.clip((times - begin) / (end - begin), 0, 1)) ** 2


def _advanced(traces: NDArray, delays: NDArray) -> NDArray:
    count = 2 * traces.shape[1]
    turns = np.exp(2j * np.pi * np.outer(delays, scipy.fft.rfftfreq(count)))
    return scipy.fft.irfft(scipy.fft.rfft(traces, count) * turns)[:, : traces.shape[1]]
