"""What an instrument got wrong, and the scan without it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces

_PREFIX = "instrument/"


def along(detours: NDArray, k: NDArray) -> NDArray:
    """The factors (traces, k) by which those ``detours`` of an ``Instrument`` change the scattered wave."""
    return np.exp(1j * np.outer(detours[0], k) - detours[1][:, None])


@dataclass(frozen=True, eq=False)
class Instrument:
    """Each trace is its gain times the field between its antennas, as they are shifted.

    A scan with a known ``instrument_error`` had its direct wave replaced by an ideal one, with the help of a
    reference. Its errors are then in the scattered field alone.

    Attributes:
        log_gains: (traces), complex.
        shifts: (2, traces, d), of the sources and then of the receivers, in the scan's unit.
        detours: (2, traces). How much longer those shifts make the way of the scattered wave, and how much
            they lower the logarithm of its amplitude.
        kept: (traces, wavenumbers). The other samples are set aside.
        error: The share of the scattered field that it may still get wrong.
        of_antennas: The kinds of error that single antennas have.
        notes: All that in words.
    """

    log_gains: NDArray
    shifts: NDArray
    detours: NDArray
    kept: NDArray
    error: float
    of_antennas: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def ideal(cls, traces: Traces) -> "Instrument":
        none, shifts = np.zeros(len(traces.u)), np.zeros((2, *traces.receivers.shape))
        return cls(
            none + 0j, shifts, np.array([none, none]), np.ones(traces.u.shape, bool), traces.instrument_error
        )

    def corrected(self, scan: Measurement | Traces, gain: complex) -> Measurement | Traces:
        """What an ideal instrument with that ``gain`` would have recorded.

        Traces get their true positions. A plane keeps its grid, and its two waves are moved back onto that.
        """
        stated, gains = scan._as_traces(), np.exp(self.log_gains)[:, None]
        sources = None if stated.sources is None else stated.sources + self.shifts[0]
        moved = replace(stated, sources=sources, receivers=stated.receivers + self.shifts[1])
        if isinstance(scan, Traces):
            u = stated.u / gains
            if scan.instrument_error:
                u += gain * (moved.incident() - stated.incident() / gains)
            return replace(moved, u=np.where(self.kept, u, np.nan), instrument_error=self.error)
        direct, gains, changes, kept = (
            np.broadcast_to(each, stated.u.shape).reshape(scan.u.shape)
            for each in (
                moved.incident() / stated.incident(),
                gains,
                along(self.detours, scan.k),
                self.kept,
            )
        )
        valid = scan._recorded() & kept

        def levelled(u: NDArray, empty: NDArray) -> NDArray:
            return gain * empty + valid * (u / gains - gain * direct * empty) / changes

        plane = scan._combined(levelled, scan._empty())
        return replace(plane, valid=valid, reference=scan.reference)

    def stored(self) -> dict[str, NDArray]:
        return {_PREFIX + each.name: np.asarray(getattr(self, each.name)) for each in fields(self)}

    @classmethod
    def restored(cls, state: Mapping[str, NDArray]) -> "Instrument | None":
        if _PREFIX + "kept" not in state:
            return None
        log_gains, shifts, detours, kept, error, own, notes = (
            state[_PREFIX + each.name] for each in fields(cls)
        )
        return cls(log_gains, shifts, detours, kept, float(error), tuple(own.tolist()), tuple(notes.tolist()))


def without_copies(traces: Traces) -> tuple[Traces, tuple[str, ...]]:
    """Without the traces that repeat another to the last digit, whose agreement would pass for no noise."""
    geometry = (traces.sources, traces.directions, traces.source_polarisations, traces.receiver_polarisations)
    samples = np.nan_to_num(traces.u[:, :: len(traces.k) // 8 + 1])
    rows = np.ascontiguousarray(
        np.hstack([traces.receivers, *(a for a in geometry if a is not None), samples.real, samples.imag])
    )
    first = np.unique(rows.view(f"V{rows.strides[0]}"), return_index=True)[1]
    if len(first) == len(rows):
        return traces, ()
    note = f"{len(rows) - len(first):,} of {len(rows):,} traces are duplicates of others, and were set aside."
    return traces._with_rows(np.sort(first)), (note,)
