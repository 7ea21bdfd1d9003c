"""The inversion with an imperfect instrument: the medium and the instrument's faults in turn."""

import logging
from dataclasses import replace

import numpy as np

from femconvex.fem.parallel import on_root
from femconvex.imaging.evidence import Fit
from femconvex.imaging.result import Comparison, Result
from femconvex.imaging.settings import InversionSettings
from femconvex.imaging.stages import Compare, Run, both_stages
from femconvex.imaging.verdict import CAUSES
from femconvex.models.bodies import Bodies
from femconvex.scan.frame import Frame
from femconvex.scan.instrument.calibration import Calibration, Prediction, calibrated
from femconvex.scan.instrument.model import Instrument, without_copies
from femconvex.scan.instrument.pattern import likeliest_cause
from femconvex.scan.measurement import Measurement
from femconvex.scan.sampling import evenly
from femconvex.scan.traces import Traces, listeners, senders

logger = logging.getLogger(__name__)

_MOST_ROUNDS, _MOST_TRACES = 4, 20_000
# An error of the instrument counts if it is this share of the scattered field, and of what the fit leaves.
# The first to be found must be nearly all of that, since shifts and gains can also mend a wrong medium.
_OF_THE_FIELD, _OF_THE_REST, _OF_THE_REST_AT_FIRST = 0.03, 0.5, 0.85
# With no medium at all, a drift counts if it leaves at most this share of the residual, at so many k.
_PLAIN, _PLAIN_WAVENUMBERS = 0.4, 12


class _Miscalibrated(Exception):
    """Ends a search that only fits the instrument's errors."""

    def __init__(self, found: Calibration) -> None:
        self.found = found


def invert_with_faults(scan: Measurement | Traces, settings: InversionSettings, run: Run) -> Result:
    """Against the host of the targets. Collective."""
    scan, notes = without_copies(scan) if isinstance(scan, Traces) else (scan, ())
    first = _MOST_ROUNDS if not settings.refine or scan.u[..., 0].size > _MOST_TRACES else 0
    if not (run.state or first) and (plain := on_root(run.comm, lambda: _plain_faults(scan))):
        _keep(plain, 0, run)
    while True:
        number, applied = int(run.state.get("instrument/round", first)), Instrument.restored(run.state)
        try:
            result = _round(scan, applied, settings, run, number < _MOST_ROUNDS)
        except _Miscalibrated as error:
            logger.debug("Round %d leads to %s", number, error.found.instrument.notes)
            # Later rounds start from the last image and answer, as a resumed run does.
            if not number:
                run.state.clear()
            _keep(error.found, number + 1, run)
        else:
            own = _with_likeliest_cause(scan._as_traces(), result) if CAUSES in result.notes else result.notes
            return replace(result, notes=(*notes, *(applied.notes if applied else ()), *own))


def _with_likeliest_cause(traces: Traces, result: Result) -> tuple[str, ...]:
    """Its notes, with one cause in place of the list of all if the residual points to it."""
    comparison = result.comparison
    assert comparison is not None
    fields = (each.reshape(len(traces.u), -1) for each in (comparison.measured, comparison.predicted))
    cause = likeliest_cause(traces, comparison.k, *fields) or CAUSES
    return tuple(cause if note == CAUSES else note for note in result.notes)


def _round(
    scan: Measurement | Traces,
    applied: Instrument | None,
    settings: InversionSettings,
    run: Run,
    audited: bool,
) -> Result:
    corrected = scan if applied is None else applied.corrected(scan, run.state["instrument/gain"].item())
    if not audited:
        return both_stages(corrected, settings, run).result

    def audit(best: Fit | None, compare: Compare, some: Comparison | None = None) -> None:
        """A part of the band is tried first."""
        part = some or compare(False)
        found = on_root(run.comm, lambda: _new_calibration(scan, applied, best, part))
        if found and len(part.k) < len(scan.k):
            whole = compare(True)
            found = on_root(run.comm, lambda: _new_calibration(scan, applied, best, whole))
        if found:
            raise _Miscalibrated(found)

    outcome = both_stages(corrected, settings, replace(run, audit=audit))
    if outcome.compare:
        audit(outcome.best, outcome.compare, outcome.result.comparison)
    return outcome.result


def _keep(found: Calibration, number: int, run: Run) -> None:
    run.save(
        {
            **found.instrument.stored(),
            "instrument/gain": np.array(found.gain),
            "instrument/round": np.array(number),
        }
    )


def _orders(scan: Measurement | Traces) -> list[np.ndarray]:
    """Traces were taken in the order of the file, and a plane by rows or by columns."""
    numbers = np.arange(scan.u[..., 0].size)
    return [numbers] if isinstance(scan, Traces) else [numbers, numbers.reshape(len(scan.y), -1).T.ravel()]


def _plain_faults(scan: Measurement | Traces) -> Calibration | None:
    """A drift that outweighs any target, or dead channels. They show if sources share the receivers."""
    if isinstance(scan, Measurement) or not (incident := scan.incident())[np.isfinite(scan.u)].any():
        return None
    if len(scan.u) < 3 * max(len(each.distinct()[0]) for each in (senders(scan), listeners(scan))):
        return None
    columns = evenly(len(scan.k), _PLAIN_WAVENUMBERS)
    nothing = Prediction(columns, 0 * incident[:, columns], scan.receivers.mean(axis=0), 0.0, fitted=False)
    found = calibrated(scan, Instrument.ideal(scan), nothing, _orders(scan))
    if found.left < _PLAIN:
        return found
    found = calibrated(scan, Instrument.ideal(scan), replace(nothing, least=np.inf), _orders(scan))
    return found if found.instrument.notes else None


def _new_calibration(
    scan: Measurement | Traces, applied: Instrument | None, best: Fit | None, comparison: Comparison
) -> Calibration | None:
    """If the residual calls for one."""
    stated, columns = scan._as_traces(), np.searchsorted(scan.k, comparison.k)
    scattered = np.nan_to_num(comparison.predicted).reshape(-1, len(columns))
    if isinstance(scan, Measurement):
        scattered = scattered * senders(stated).at(comparison.k, listeners(stated))
    elif not (scattered.any() or stated.incident().any()):
        return None
    left, centre = 0.0, stated.receivers.mean(axis=0)
    if best is not None:
        left, medium = min(np.sqrt(max(best.excess, 0) / (best.likelihood.signal + 1)), 1), best.medium
        bodies = isinstance(medium, Bodies) and medium.parts
        centre = Frame.of(scan).to_user(
            bodies[best.strengths.argmax()].middle if bodies else best.experiments.region.middle
        )
    share = _OF_THE_REST if applied else _OF_THE_REST_AT_FIRST
    prediction = Prediction(
        columns,
        scattered,
        centre,
        max(_OF_THE_FIELD, share * left, stated.instrument_error),
        isinstance(scan, Traces),
    )
    found = calibrated(stated, applied or Instrument.ideal(stated), prediction, _orders(scan))
    return found if found.is_new else None
