"""From time traces to the frequencies of their pulse."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.io.meaning.quantities import Remarks

_BAND_EDGE = 0.1
"""The band ends where the spectrum falls to this share of its peak, which is -20 dB."""
_FEWEST_TIMES = 8
_STILL_RINGING = 0.1


class Bins(NamedTuple):
    """Frequencies of an FFT: these ``numbers`` times a ``spacing`` in hertz."""

    numbers: NDArray
    spacing: float

    @property
    def hertz(self) -> NDArray:
        return self.numbers * self.spacing


def spectra(
    traces: NDArray, times: NDArray, remarks: Remarks, band: Sequence[float] | None, wanted: Bins | None
) -> tuple[Bins, NDArray]:
    """Frequencies, and ∫ u(t) exp(+iωt) dt of each row, which has time dependence exp(-iωt).

    The frequencies are those ``wanted``, or else those of the FFT in ``band``, or else in the pulse.
    """
    order = np.argsort(times)
    times, traces = times[order], traces[:, order]
    step = np.ptp(times) / max(len(times) - 1, 1)
    even = times[0] + step * np.arange(len(times))
    if len(times) < _FEWEST_TIMES or not abs(times - even).max() < 0.05 * step:
        raise InputError(
            f"its {len(times)} times are too few or unevenly spaced: sample the traces at one rate, "
            "and save the times with enough digits"
        )
    bins = Bins(np.arange(1, len(times) // 2 + 1), 1 / (len(times) * step))
    if gaps := np.count_nonzero(~np.isfinite(traces).all(axis=1)):
        remarks.warnings.append(
            f"{gaps:,} of {len(traces):,} time traces have a gap, and are left out whole."
        )
    # An offset has no part in the FFT's own frequencies, but it would leak into others.
    traces = traces - traces.mean(axis=1, keepdims=True)
    if wanted is None:
        transform = np.fft.rfft(traces)[:, 1:]
        chosen = _in_pulse(np.nan_to_num(transform)) if band is None else within(bins.hertz, band, "Hz")
        bins, transform = Bins(bins.numbers[chosen], bins.spacing), transform[:, chosen]
    else:
        bins = Bins(wanted.numbers[wanted.hertz < (1 + 1e-6) * bins.hertz[-1]], wanted.spacing)
        transform = _transform_at(bins, traces, step)
    how = (
        "from --band" if band is not None else "where the pulse is within 20 dB of its peak (--band sets it)"
    )
    remarks.findings["time traces"] = f"{len(times)} samples, {step:.4g} s apart; the band is {how}"
    envelope = np.sqrt(np.mean(np.nan_to_num(traces) ** 2, axis=0))
    if envelope[-1 - len(times) // 50 :].mean() > _STILL_RINGING * envelope.max():
        remarks.warnings.append("The traces end before their signal has died away. Record them for longer.")
    return bins, step * transform.conj() * np.exp(2j * np.pi * bins.hertz * times[0])


def _transform_at(bins: Bins, traces: NDArray, step: float) -> NDArray:
    if not len(bins.numbers):
        raise InputError("its time step is too long for the scan's band: record both at one rate")
    if abs(bins.spacing * step * traces.shape[1] - 1) < 1e-6:
        return np.fft.rfft(traces)[:, bins.numbers]
    from scipy.signal import zoom_fft  # It takes longer to load than a small scan to read.

    count = int(bins.numbers[-1]) + 1
    return zoom_fft(traces, count * bins.spacing, count, fs=1 / step)[:, bins.numbers]


def within(values: NDArray, band: Sequence[float], unit: str) -> NDArray:
    """Which of them lie in the band, ends included. At least one must."""
    inside = (values >= band[0] * (1 - 1e-6)) & (values <= band[1] * (1 + 1e-6))
    if not inside.any():
        raise InputError(
            f"--band {band[0]:g} {band[1]:g} holds none of its frequencies, which run from {values.min():g} "
            f"to {values.max():g} {unit}".rstrip()
            + ": give the band in that unit"
        )
    return inside


def _in_pulse(transform: NDArray) -> NDArray:
    level = np.sqrt(np.mean(abs(transform) ** 2, axis=0))
    if not level.any():
        raise InputError("every trace is constant, or has a gap: check the export")
    above_noise = min(3 * np.quantile(level, 0.1), level.max() / 2)
    return level >= max(_BAND_EDGE * level.max(), above_noise)
