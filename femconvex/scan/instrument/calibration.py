"""Self-calibration: the instrument that best explains the samples, given the field that a medium scatters."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from numpy.polynomial import legendre
from numpy.typing import NDArray

from femconvex.scan.instrument import notes
from femconvex.scan.instrument.model import Instrument
from femconvex.scan.instrument.outliers import (
    FEWEST_OF_A_CHANNEL,
    faulty_channels,
    outliers,
    robust_variances,
)
from femconvex.scan.instrument.regression import Estimate, Family, Regression
from femconvex.scan.traces import Traces, listeners, senders

_PASSES, _DRIFT_DEGREE = 4, 3
# The largest standard deviations: of the logarithm of a gain, and of a shift in shortest wavelengths.
_GAIN_SPREAD, _SHIFT_SPREAD = 0.2, 0.06
# Samples are set aside only if they add this share to the residual of the others, and are at most this share.
_HARMFUL, _MOST_SET_ASIDE = 0.15, 0.3
# In χ², the least change of the calibration that is worth another inversion.
_WORTHWHILE = 30.0
_SIDES, _COMMON = ("source", "receiver"), "common gain"


@dataclass(frozen=True, eq=False)
class Prediction:
    """A medium's ``scattered`` field at those ``columns`` of the band. It comes from near ``centre``.

    A kind of error counts only if it changes the samples by the share ``least`` of that field. If that is
    infinite, only faulty channels are sought. ``moved`` is whether it is the field at the shifted antennas.
    Unless a medium was ``fitted``, a target near the array would pass for outliers or for errors of single
    antennas, so neither is sought.
    """

    columns: NDArray
    scattered: NDArray
    centre: NDArray
    least: float
    moved: bool = True
    fitted: bool = True


@dataclass(frozen=True, eq=False)
class Calibration:
    """An instrument, and how it compares with the one that was applied so far.

    Attributes:
        gain: That of the whole scan.
        left: The share of the residual's energy that remains.
        is_new: Whether the two differ enough to change an answer.
    """

    instrument: Instrument
    gain: complex
    left: float
    is_new: bool


def calibrated(
    stated: Traces, applied: Instrument, prediction: Prediction, orders: list[NDArray]
) -> Calibration:
    """The prediction is for the ``applied`` instrument. The traces were taken in one of the ``orders``."""
    return _Fit(stated, applied, prediction, orders).run()


class _Fit:
    """By Gauss–Newton steps. A trace's errors are the common gain, its own, and its antennas' shifts."""

    def __init__(
        self, stated: Traces, applied: Instrument, prediction: Prediction, orders: list[NDArray]
    ) -> None:
        self._stated, self._applied, self._prediction = stated, applied, prediction
        self._u, self._k = stated.u[:, prediction.columns], stated.k[prediction.columns]
        self._measured, self._antennas = np.isfinite(self._u), (senders(stated), listeners(stated))
        self._channels = [each.distinct()[1] for each in self._antennas]
        self._wavelength, d = 2 * np.pi / stated.k[-1], stated.receivers.shape[1]
        offsets = np.array([each.places - prediction.centre for each in self._antennas])
        self._outward = offsets / (np.linalg.norm(offsets, axis=2, keepdims=True) + 1e-300)
        count, rows = 4 + 2 * d, np.arange(len(self._u))
        drift = np.hstack([legendre.legvander(2 * a / len(a) - 1, _DRIFT_DEGREE)[:, 1:] for a in orders])
        self._families = {
            _COMMON: Family.of(np.ones((len(rows), 1)), range(2), count, 1.0),
            "drift of the gain": Family.of(drift, range(2, 4), count, _GAIN_SPREAD),
        }
        # An antenna that hears its own echo has no direct wave, but would get one from a shift.
        in_one_place = bool((np.linalg.norm(offsets[0] - offsets[1], axis=1) < 1e-3 * self._wavelength).any())
        for side, (name, channels) in enumerate(zip(_SIDES, self._channels, strict=True)):
            if (
                prediction.fitted
                and channels.any()
                and self._u.size >= FEWEST_OF_A_CHANNEL * (channels.max() + 1)
            ):
                members = scipy.sparse.csr_array((np.ones(len(rows)), (rows, channels)))
                self._families[f"{name} gains"] = Family.of(members, range(2, 4), count, _GAIN_SPREAD)
                if not self._antennas[side].plane_waves and not in_one_place:
                    own, spread = range(4 + side * d, 4 + side * d + d), _SHIFT_SPREAD * self._wavelength
                    self._families[f"{name} positions"] = Family.of(members, own, count, spread)

    def _direct(self, instrument: Instrument, shifts: NDArray) -> NDArray:
        sources, receivers = (
            replace(a, places=a.places + b) for a, b in zip(self._antennas, shifts, strict=True)
        )
        return np.exp(instrument.log_gains)[:, None] * sources.at(self._k, receivers)

    def _detours(self, shifts: NDArray) -> NDArray:
        return (shifts * self._outward).sum(axis=(0, 2))

    def _fields(self, instrument: Instrument) -> NDArray:
        """The direct and the scattered wave, at a common gain of 1."""
        longer = self._detours(instrument.shifts - self._applied.shifts * self._prediction.moved)
        changes = np.exp(instrument.log_gains[:, None] + 1j * np.outer(longer, self._k))
        return np.array([self._direct(instrument, instrument.shifts), changes * self._prediction.scattered])

    def _slopes(self, instrument: Instrument, direct: NDArray, scattered: NDArray) -> NDArray:
        slopes, step = [direct + scattered, 1j * (direct + scattered)] * 2, 1e-6 * self._wavelength
        for side, axis in np.ndindex(self._outward.shape[::2]):
            slopes.append(1j * np.outer(self._outward[side, :, axis], self._k) * scattered)
            if f"{_SIDES[side]} positions" in self._families:
                shifts = instrument.shifts.copy()
                shifts[side, :, axis] += step
                slopes[-1] += (self._direct(instrument, shifts) - direct) / step
        return np.stack(slopes, axis=2)

    def _screened(self, field: NDArray, variances: NDArray) -> tuple[NDArray, list[NDArray]]:
        """Which samples to keep, and the faulty channels on each side."""
        scores, levels = abs(self._u - field) ** 2 / variances, abs(self._u) / (abs(field) + 1e-300)
        kept, faulty = self._measured.copy(), list[NDArray]()
        for channels in self._channels[::-1]:
            faulty.insert(0, faulty_channels(np.where(kept, scores, np.nan), levels, channels))
            kept &= ~np.isin(channels, faulty[0])[:, None]
        kept &= ~(outliers(scores) & self._prediction.fitted)
        aside = self._measured & ~kept
        if scores[aside].sum() < _HARMFUL * scores[kept].sum() or aside.sum() > _MOST_SET_ASIDE * kept.sum():
            return self._measured, [each[:0] for each in faulty]
        return kept, faulty

    def _least_fall(self, weighted: NDArray) -> float:
        return (self._prediction.least * (float(np.linalg.norm(weighted)) + 1e-30)) ** 2

    def _step(
        self, instrument: Instrument, gain: complex, weights: NDArray
    ) -> tuple[Instrument, complex, Estimate]:
        (direct, scattered), log_gains = self._fields(instrument), instrument.log_gains
        slopes = self._slopes(instrument, direct, scattered) * weights[..., None]
        now = np.c_[np.zeros((len(weights), 2)), log_gains.real, log_gains.imag, *instrument.shifts]
        residual = (
            np.nan_to_num(self._u / gain - direct - scattered) * weights + (slopes @ now[..., None])[..., 0]
        )
        estimate = Regression(slopes, residual, self._families).best(
            _COMMON, self._least_fall(weights * scattered)
        )
        errors = np.sum(list(estimate.errors.values()), axis=0)
        shifts = np.array(np.hsplit(errors[:, 4:], 2))
        found = replace(
            instrument, log_gains=errors[:, 2:4] @ [1, 1j], shifts=shifts, detours=self._detours(shifts)
        )
        return found, gain * (1 + errors[0, :2] @ [1, 1j]), estimate

    def run(self) -> Calibration:
        instrument, before = self._applied, self._fields(self._applied).sum(axis=0)
        strong = self._measured & (abs(before) >= np.median(abs(before[self._measured]))) & (before != 0)
        ratios = self._u[strong] / before[strong]
        first = gain = complex(np.median(ratios.real), np.median(ratios.imag))
        missed = min(1.5 * self._prediction.least, 1)
        for _ in range(_PASSES):
            direct, scattered = gain * self._fields(instrument)
            variances = robust_variances(self._u - direct - scattered, direct + scattered, scattered, missed)
            kept, faulty = self._screened(direct + scattered, variances)
            instrument, gain, estimate = self._step(instrument, gain, kept * abs(gain) / np.sqrt(variances))
            if len(estimate.errors) == 1 and np.array_equal(kept, self._measured):
                break
        left, is_new = self._compared(first * before, gain * self._fields(instrument), kept, variances)
        every, words = np.ones(self._stated.u.shape, bool), []
        for side, antennas, channels, numbers in zip(
            _SIDES, self._antennas, self._channels, faulty, strict=True
        ):
            every[np.isin(channels, numbers)] = False
            words += notes.of_channels(side, antennas.distinct()[0], numbers)
        words += notes.of_outliers(every[:, :1] & self._measured & ~kept, self._measured)
        errors = {name: each for name, each in estimate.errors.items() if name != _COMMON}
        words += notes.of_corrections(errors, self._stated.length_unit)
        every[:, self._prediction.columns] = kept
        return Calibration(replace(instrument, kept=every, notes=tuple(words)), gain, left, is_new)

    def _compared(
        self, before: NDArray, fields: NDArray, kept: NDArray, variances: NDArray
    ) -> tuple[float, bool]:
        """The ``left`` and ``is_new`` of a ``Calibration``."""
        after, weights = fields.sum(axis=0), kept / np.sqrt(variances)
        was_kept = self._applied.kept[:, self._prediction.columns] & self._measured
        left, at_first, harm = (
            float(np.nansum(abs(self._u - field) ** 2 / variances, where=where))
            for field, where in ((after, kept), (before, was_kept), (after, was_kept & ~kept))
        )
        old, new = weights * before, weights * after
        change = np.linalg.norm(new - old * np.vdot(old, new) / np.vdot(old, old)) ** 2
        # Samples that were set aside too soon come back.
        restored = (kept & ~was_kept).sum() > (self._measured & ~kept & ~was_kept).sum() / 2
        moved = change > max(_WORTHWHILE, self._least_fall(weights * fields[1]))
        return left / (at_first + 1e-300), bool(moved or restored or harm > _HARMFUL * left)
