"""Self-calibration: the instrument that best explains the samples, given the field that a medium scatters."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from femconvex.scan.instrument import families, notes
from femconvex.scan.instrument.families import COMMON, SIDES
from femconvex.scan.instrument.model import Instrument, along
from femconvex.scan.instrument.outliers import faulty_channels, is_level, outliers, robust_variances
from femconvex.scan.instrument.regression import Estimate, Regression
from femconvex.scan.instrument.turntable import REACH, best_shift, turning
from femconvex.scan.traces import Traces, listeners, senders

_PASSES = 4
LEAST_FAULT = 0.03
"""A smaller share of the scattered field is not corrected, and so may remain after a calibration."""
# In shares of what the medium leaves: the least for a kind of error, a drift, and single antennas' errors.
_OF_THE_REST, _MOST, _NEARLY_ALL = 0.5, 0.7, 0.85
# The noise may be this many times its estimate.
_NOISE_MARGIN = 1.2
# Samples are set aside only if they add this share to the residual of the others, and are at most this share.
_HARMFUL, _MOST_SET_ASIDE = 0.15, 0.3
# In χ², the least change of the calibration that is worth another inversion.
_WORTHWHILE = 30.0
# An instrument's error is allowed to be this many times what its calibration typically leaves.
_ALLOWED = 2.0
MOST_SLOPES = 1e7
"""The most numbers in the slopes of a prediction."""


class Scope(IntEnum):
    """What is sought besides faulty samples. A shared error is one of the whole instrument."""

    NO_ERRORS, SHARED_ERRORS, ALL_ERRORS = range(3)


@dataclass(frozen=True, eq=False)
class Prediction:
    """A medium's ``scattered`` field at those ``columns`` of the band. It comes from near ``centre``.

    Attributes:
        left: What its fit leaves beyond the noise, as a share of that field.
        noise_level: Of the samples, as a share of them.
        moved: Whether it is the field at the shifted antennas.
        fitted: If no medium was, a target near the array would pass for outliers, so none are sought.
        slopes: (traces, columns, any). The field's, by the medium's parameters.
    """

    columns: NDArray
    scattered: NDArray
    centre: NDArray
    left: float = 0.0
    noise_level: float = 0.0
    moved: bool = True
    fitted: bool = True
    slopes: NDArray | None = None


@dataclass(frozen=True, eq=False)
class Calibration:
    """An instrument, and how it compares with the one that was applied so far.

    Attributes:
        gain: That of the whole scan.
        left: The share of the residual's energy that remains.
        is_new: Whether the two differ enough to change an answer.
        explains: Whether its gains and shifts take up most of what the medium leaves beyond the noise.
    """

    instrument: Instrument
    gain: complex
    left: float
    is_new: bool
    explains: bool


def calibrated(
    stated: Traces,
    applied: Instrument,
    prediction: Prediction,
    orders: list[NDArray],
    scope: Scope = Scope.ALL_ERRORS,
    tentative: bool = False,
) -> Calibration:
    """The prediction is for the ``applied`` instrument. The traces were taken in one of the ``orders``.

    Unless it is ``tentative``, the scope is narrowed until the calibration ``explains``.
    """
    found = _Fit(stated, applied, prediction, orders, scope).run()
    if found.explains or tentative:
        return found
    narrower = Scope.SHARED_ERRORS if found.instrument.of_antennas else Scope.NO_ERRORS
    return calibrated(stated, applied, prediction, orders, narrower)


def _unfitted(samples: NDArray, field: NDArray) -> float:
    """The energy that the field leaves at its best gain."""
    return float(np.linalg.norm(samples - field * np.vdot(field, samples) / np.vdot(field, field)) ** 2)


class _Fit:
    """By Gauss–Newton steps, in the instrument's errors and the medium's parameters together."""

    def __init__(
        self, stated: Traces, applied: Instrument, prediction: Prediction, orders: list[NDArray], scope: Scope
    ) -> None:
        self._stated, self._applied, self._prediction = stated, applied, prediction
        self._u, self._k = stated.u[:, prediction.columns], stated.k[prediction.columns]
        self._measured, self._antennas = np.isfinite(self._u), (senders(stated), listeners(stated))
        self._channels = [each.distinct()[1] for each in self._antennas]
        offsets = np.array([each.places - prediction.centre for each in self._antennas])
        distances = np.linalg.norm(offsets, axis=2, keepdims=True) + 1e-3 / self._k[-1]
        self._outward = offsets / distances
        self._spreading = (offsets.shape[2] - 1) / 2 * self._outward / distances
        self._referenced, self._scattered = bool(stated.instrument_error), prediction.scattered
        self._of_medium, self._least = (
            self._slopes_of_medium(),
            max(LEAST_FAULT, _OF_THE_REST * prediction.left),
        )
        # Gains and shifts could take up any error of a real antenna, and much of a target with it.
        least = max(self._least, stated.instrument_error)
        self._families = families.of_the_gain(stated, orders, least if scope else np.inf)
        if scope is Scope.ALL_ERRORS:
            at_first = max(least, _NEARLY_ALL * prediction.left)
            for name, family in families.of_the_antennas(stated, self._channels, self._u.size, least).items():
                self._families[name] = (
                    family if name in applied.of_antennas else replace(family, least=at_first)
                )
        self._turning = turning(stated) if self._referenced and self._scattered.any() else None
        if self._turning:
            self._families |= families.of_the_turntable(*self._turning, self._least)

    def _explains(self, instrument: Instrument) -> bool:
        """Whether its gains and shifts take up most of what an ideal one leaves beyond the noise.

        They can also take up a part of what a wrong medium leaves.
        """
        if not (instrument.log_gains.any() or instrument.of_antennas):
            return True
        kept = instrument.kept[:, self._prediction.columns] & self._measured
        noise = (_NOISE_MARGIN * self._prediction.noise_level * np.linalg.norm(self._u[kept])) ** 2
        before, after = (
            _unfitted(self._u[kept], self._fields(each).sum(axis=0)[kept])
            for each in (Instrument.ideal(self._stated), instrument)
        )
        return bool(
            before - after > (_NEARLY_ALL if instrument.of_antennas else _MOST) ** 2 * (before - noise)
        )

    def _slopes_of_medium(self) -> NDArray:
        """Each is as strong as the field. Real antennas give that a gain at each wavenumber too."""
        slopes, field = self._prediction.slopes, self._scattered[..., None]
        slopes = field[..., :0] if slopes is None else slopes
        slopes = slopes * np.linalg.norm(field) / (np.linalg.norm(slopes, axis=(0, 1)) + 1e-300)
        if not self._referenced or field.size * len(self._k) > MOST_SLOPES:
            return slopes
        gains = field * np.eye(len(self._k))
        return np.concatenate([slopes, gains, 1j * gains], axis=2)

    def _direct(self, instrument: Instrument, shifts: NDArray) -> NDArray:
        if self._referenced:
            return self._antennas[0].at(self._k, self._antennas[1])
        sources, receivers = (
            replace(a, places=a.places + b) for a, b in zip(self._antennas, shifts, strict=True)
        )
        return np.exp(instrument.log_gains)[:, None] * sources.at(self._k, receivers)

    def _detours(self, shifts: NDArray) -> NDArray:
        return np.array([(shifts * each).sum(axis=(0, 2)) for each in (self._outward, self._spreading)])

    def _factors(self, instrument: Instrument) -> NDArray:
        """By which it changes the predicted field."""
        longer = self._detours(instrument.shifts - self._applied.shifts * self._prediction.moved)
        return np.exp(instrument.log_gains)[:, None] * along(longer, self._k)

    def _fields(self, instrument: Instrument) -> NDArray:
        """The direct and the scattered wave, at a common gain of 1."""
        direct = self._direct(instrument, instrument.shifts)
        return np.array([direct, self._factors(instrument) * self._scattered])

    def _slopes(self, instrument: Instrument, direct: NDArray, scattered: NDArray) -> NDArray:
        gained, step = scattered + direct * (not self._referenced), 1e-5 / self._k[-1]
        slopes = [direct + scattered, 1j * (direct + scattered), gained, 1j * gained]
        for side, axis in np.ndindex(self._outward.shape[::2]):
            delay, fading = (each[side, :, axis, None] for each in (self._outward, self._spreading))
            slopes.append((1j * delay * self._k - fading) * scattered)
            if f"{SIDES[side]} positions" in self._families and not self._referenced:
                shifts = instrument.shifts.copy()
                shifts[side, :, axis] += step
                slopes[-1] += (self._direct(instrument, shifts) - direct) / step
        return np.stack(slopes, axis=2)

    def _on_axis(self, instrument: Instrument, gain: complex, weights: NDArray) -> Instrument:
        """With the axis of a turntable where it fits best, however far off that is."""
        assert self._turning is not None
        for motion in self._turning[0][:2]:
            direct, scattered = self._fields(instrument)
            model, data = weights * scattered, weights * np.nan_to_num(self._u / gain - direct)
            phases, powers = np.outer(self._detours(motion)[0], self._k), (abs(model) ** 2).sum(axis=0)
            shift, fall = best_shift(model * data.conj(), powers, phases, REACH * self._turning[1])
            if fall > self._least_fall(model):
                instrument = replace(instrument, shifts=instrument.shifts + shift * motion)
        return instrument

    def _screened(self, field: NDArray, variances: NDArray) -> tuple[NDArray, list[NDArray]]:
        """Which samples to keep, and the faulty channels on each side."""
        scores, level = abs(self._u - field) ** 2 / variances, is_level(self._u, field)
        kept, faulty = self._measured.copy(), list[NDArray]()
        for channels in self._channels[::-1]:
            faulty.insert(0, faulty_channels(np.where(kept, scores, np.nan), level, channels))
            kept &= ~np.isin(channels, faulty[0])[:, None]
        kept &= ~(outliers(scores) & self._prediction.fitted)
        aside = self._measured & ~kept
        if scores[aside].sum() < _HARMFUL * scores[kept].sum() or aside.sum() > _MOST_SET_ASIDE * kept.sum():
            return self._measured, [each[:0] for each in faulty]
        return kept, faulty

    def _least_fall(self, weighted: NDArray) -> float:
        return (self._least * (float(np.linalg.norm(weighted)) + 1e-30)) ** 2

    def _step(
        self, instrument: Instrument, gain: complex, weights: NDArray
    ) -> tuple[Instrument, complex, Estimate]:
        (direct, scattered), log_gains = self._fields(instrument), instrument.log_gains
        slopes, factors = self._slopes(instrument, direct, scattered), self._factors(instrument)
        now = np.c_[np.zeros((len(weights), 2)), log_gains.real, log_gains.imag, *instrument.shifts]
        residual = np.nan_to_num(self._u / gain - direct - factors * self._prediction.scattered)
        estimate = Regression(
            slopes * weights[..., None],
            self._of_medium * (factors * weights)[..., None],
            (residual + (slopes @ now[..., None])[..., 0]) * weights,
            self._families,
        ).best(COMMON, float(np.linalg.norm(weights * scattered) + 1e-30) ** 2)
        self._scattered = self._prediction.scattered + self._of_medium @ estimate.changes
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
        missed = min(1.5 * max(self._least, self._stated.instrument_error), 1)
        for number in range(_PASSES):
            direct, scattered = gain * self._fields(instrument)
            variances = robust_variances(self._u - direct - scattered, direct + scattered, scattered, missed)
            kept, faulty = self._screened(direct + scattered, variances)
            weights = kept * abs(gain) / np.sqrt(variances)
            if instrument.shifts.any():
                # The most misplaced antennas pass for faulty ones, and would stay so if they had no weight.
                doubted = self._measured & ~kept & is_level(self._u, direct + scattered)
                weights[doubted] = (
                    abs(gain) / np.sqrt(variances + abs(self._u - direct - scattered) ** 2)[doubted]
                )
            if self._turning and not number:
                instrument = self._on_axis(instrument, gain, kept / np.sqrt(np.median(variances, axis=0)))
            instrument, gain, estimate = self._step(instrument, gain, weights)
            if len(estimate.errors) == 1 and np.array_equal(kept, self._measured):
                break
        before, after = first * self._fields(self._applied).sum(axis=0), gain * self._fields(instrument)
        left, is_new = self._compared(before, after, kept, variances)
        if self._referenced and len(estimate.errors) > 1:
            instrument = replace(instrument, error=self._error_left(after, kept))
        every, words = np.ones(self._stated.u.shape, bool), []
        for side, antennas, channels, numbers in zip(
            SIDES, self._antennas, self._channels, faulty, strict=True
        ):
            every[np.isin(channels, numbers)] = False
            words += notes.of_channels(side, antennas.distinct()[0], numbers)
        words += notes.of_outliers(every[:, :1] & self._measured & ~kept, self._measured)
        errors = {name: each for name, each in estimate.errors.items() if name != COMMON}
        words += notes.of_corrections(errors, self._stated.length_unit)
        every[:, self._prediction.columns] = kept
        own = tuple(name for name in errors if self._families[name].of_antennas)
        instrument = replace(instrument, kept=every, of_antennas=own, notes=tuple(words))
        return Calibration(instrument, gain, left, is_new, self._explains(instrument))

    def _error_left(self, fields: NDArray, kept: NDArray) -> float:
        left, size = (
            np.linalg.norm(np.where(kept, a, 0), axis=0) for a in (self._u - sum(fields), fields[1])
        )
        return min(_ALLOWED * float(np.median(left / (size + 1e-300))), self._stated.instrument_error)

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
        change = _unfitted(weights * after, weights * before)
        # Samples that were set aside too soon come back.
        restored = (kept & ~was_kept).sum() > (self._measured & ~kept & ~was_kept).sum() / 2
        moved = change > max(_WORTHWHILE, self._least_fall(weights * fields[1]))
        return left / (at_first + 1e-300), bool(moved or restored or harm > _HARMFUL * left)
