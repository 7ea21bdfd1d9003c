"""The inversion with an imperfect instrument: the medium and the instrument's faults in turn."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice

import numpy as np

from femconvex.fem.parallel import on_every_rank, on_root
from femconvex.imaging.audit import is_compact, new_calibration, plain_faults
from femconvex.imaging.evidence import Fit, empty_fit
from femconvex.imaging.image import blank_image
from femconvex.imaging.intake import Intake, take_in
from femconvex.imaging.result import Comparison, Result
from femconvex.imaging.selection import strongest_bodies
from femconvex.imaging.settings import InversionSettings
from femconvex.imaging.stages import Compare, Run, both_stages, comparing
from femconvex.imaging.state import stored
from femconvex.imaging.verdict import CAUSES
from femconvex.models.bodies import Bodies
from femconvex.scan.instrument.calibration import LEAST_FAULT, Calibration
from femconvex.scan.instrument.model import Instrument, without_copies
from femconvex.scan.instrument.pattern import likeliest_cause
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces
from femconvex.waves.model import Detail, Problem, Work

logger = logging.getLogger(__name__)

_MOST_ROUNDS, _MOST_TRACES = 4, 20_000
# Before a round, the instrument is improved at most so often, with at most so many bodies.
_MOST_STEPS, _MOST_BODIES = 6, 3
# Those bodies are near the data if they leave less than this share of the scattered field.
_NEAR = 0.2
# Any others may change a calibration only if the new one leaves at most this share of the residual's energy.
_CLEARLY_BETTER = 0.5
# A plane's waves are moved back onto its grid as if they came from one place, which misses this share.
_OFF_CENTRE = 0.3


class _Miscalibrated(Exception):
    """Ends a search that only fits the instrument's errors."""

    def __init__(self, found: Calibration, best: Fit | None) -> None:
        self.found, self.best = found, best


def invert_with_faults(scan: Measurement | Traces, settings: InversionSettings, run: Run) -> Result:
    """Against the host of the targets. Collective."""
    scan, notes = without_copies(scan) if isinstance(scan, Traces) else (scan, ())
    first = _MOST_ROUNDS if not settings.refine or scan.u[..., 0].size > _MOST_TRACES else 0
    number, now = int(run.state.get("instrument/round", first)), _Corrected(scan, settings, run)
    if applied := Instrument.restored(run.state):
        now = replace(now, applied=applied, gain=run.state["instrument/gain"].item())
    elif not (run.state or first):
        now, bodies = now.by(on_root(run.comm, lambda: plain_faults(scan))).settled(Bodies())
        now.save(number, bodies)
    while True:
        try:
            result = now.inverted(audited=number < _MOST_ROUNDS)
        except _Miscalibrated as error:
            logger.debug("Round %d leads to %s", number, error.found.instrument.notes)
            before, now, best, bodies = now, now.by(error.found), error.best, Bodies()
            if best and best.medium.parameters.size and is_compact(best):
                now, bodies = now.settled(best.medium, (before, best))
            elif not _is_near(best):
                now, bodies = now.settled(Bodies())
            # After a small change, a round starts from the last image and answer, as a resumed run does.
            if now is before:
                number = _MOST_ROUNDS
            elif error.found.left < _CLEARLY_BETTER or now.applied is not error.found.instrument:
                run.state.clear()
            now.save(number := number + 1, bodies)
        else:
            own = _with_likeliest_cause(scan._as_traces(), result) if CAUSES in result.notes else result.notes
            return replace(result, notes=(*notes, *(now.applied.notes if now.applied else ()), *own))


def _with_likeliest_cause(traces: Traces, result: Result) -> tuple[str, ...]:
    """Its notes, with one cause in place of the list of all if the residual points to it."""
    comparison = result.comparison
    assert comparison is not None
    fields = (each.reshape(len(traces.u), -1) for each in (comparison.measured, comparison.predicted))
    cause = likeliest_cause(traces, comparison.k, *fields) or CAUSES
    return tuple(cause if note == CAUSES else note for note in result.notes)


def _is_near(fit: Fit | None) -> bool:
    return fit is not None and fit.unexplained(_NEAR) < 0


def _is_no_better(fit: Fit, before: Fit) -> bool:
    """Each scan has its own estimate of the noise, so the shares of the scattered field are compared."""
    return (
        _is_near(before) and (fit.excess - 3 * fit.chance) * before.signal > abs(before.excess) * fit.signal
    )


@dataclass(frozen=True, eq=False)
class _Corrected:
    """The ``stated`` scan without the errors of the ``applied`` instrument. The methods are collective."""

    stated: Measurement | Traces
    settings: InversionSettings
    run: Run
    applied: Instrument | None = None
    gain: complex = 1.0

    @cached_property
    def scan(self) -> Measurement | Traces:
        return self.applied.corrected(self.stated, self.gain) if self.applied else self.stated

    @cached_property
    def intake(self) -> Intake:
        settings, moved = self.settings, self.applied and self.applied.detours[0].std()
        if isinstance(self.stated, Measurement) and moved and settings.instrument_error is None:
            error = np.clip(_OFF_CENTRE * self.stated.k[-1] * moved, LEAST_FAULT, _NEAR)
            settings = replace(settings, instrument_error=float(error))
        return on_every_rank(self.run.comm, lambda: take_in(self.scan, settings, 0))

    def by(self, found: Calibration | None) -> "_Corrected":
        return replace(self, applied=found.instrument, gain=found.gain) if found else self

    def save(self, number: int, bodies: Bodies) -> None:
        """A search starts from those bodies, lest a poorer medium undo the calibration."""
        if self.applied:
            own = {"instrument/gain": np.array(self.gain), "instrument/round": np.array(number)}
            self.run.save(self.applied.stored() | own | (stored(bodies) if bodies.parts else {}))

    def inverted(self, audited: bool) -> Result:
        """One round of both stages."""
        if not audited:
            return both_stages(self.scan, self.settings, self.run, intake=self.intake).result

        def audit(best: Fit, compare: Compare) -> None:
            if (found := self._audited(best, compare)) and (self._is_clear(found) or _is_near(best)):
                raise _Miscalibrated(found, best)

        outcome = both_stages(self.scan, self.settings, replace(self.run, audit=audit), intake=self.intake)
        if outcome.compare and (
            found := self._audited(outcome.best, outcome.compare, outcome.result.comparison)
        ):
            raise _Miscalibrated(found, outcome.best)
        return outcome.result

    def settled(
        self, bodies: Bodies, last: tuple["_Corrected", Fit] | None = None
    ) -> tuple["_Corrected", Bodies]:
        """Improved in turn with those bodies and the strongest others, which take far less than a round.

        Errors of single antennas are kept only if the bodies end near the data, since they mend wrong ones.
        Only such bodies are returned. A step is undone if they then fit no better than the ``last`` time:
        it was predicted as if all waves came from one place, and such steps can move the whole array.
        """
        if self.intake.is_large or self.intake.experiments.components > 1:
            return self, Bodies()
        now = sure = self
        for _ in range(_MOST_STEPS):
            best, found = now._audited_with(bodies)
            if last and now.applied and now.applied.of_antennas and _is_no_better(best, last[1]):
                now, best = last
                break
            if found is None:
                break
            last = now, best
            now, bodies = now.by(found), best.medium if _is_near(best) else Bodies()
            sure = sure if found.instrument.of_antennas else now
        return (now, best.medium) if _is_near(best) else self._from_direct_wave() or (sure, Bodies())

    def _from_direct_wave(self) -> tuple["_Corrected", Bodies] | None:
        """Where faults outweigh the targets, the first bodies only stand for faults, and so does the region.

        So all that the instrument can take up is first put down to it, and the bodies win their part back.
        """
        now, best = self, empty_fit(self.intake.experiments)
        found = now._tentative(best)
        if found is None or found.left > _CLEARLY_BETTER:
            return None
        for _ in range(_MOST_STEPS):
            now = now.by(found)
            *_, best = now._fits(best.medium if _is_near(best) else Bodies())
            if (found := now._tentative(best)) is None or not found.is_new:
                break
        return (now, best.medium) if found and found.explains and _is_near(best) else None

    def _tentative(self, best: Fit) -> Calibration | None:
        found = self._audited(
            best, comparing(self.intake, best, self.run.comm, Detail.COARSE), tentative=True
        )
        logger.debug("%s may lead to %s", best.medium, found and found.instrument.notes)
        return found

    def _fits(self, bodies: Bodies) -> Iterator[Fit]:
        experiments, comm = self.intake.experiments, self.run.comm
        problem, blank = Problem(experiments, comm, Work(comm)), blank_image(experiments.region)
        return islice(strongest_bodies(problem, blank, bodies, compact=True), _MOST_BODIES)

    def _audited_with(self, bodies: Bodies) -> tuple[Fit, Calibration | None]:
        """After each body that is added, since the next may only stand for a fault.

        But once single antennas are corrected, they would take up the targets that are still missing.
        """
        fits = self._fits(bodies)
        for best in [*fits][-1:] if self.applied and self.applied.of_antennas else fits:
            found = self._audited(best, comparing(self.intake, best, self.run.comm, Detail.COARSE))
            logger.debug("%s leads to %s", best.medium, found and found.instrument.notes)
            if found and self._is_clear(found):
                return best, found
        return best, found if found and found.left < 1 and _is_near(best) else None

    def _is_clear(self, found: Calibration) -> bool:
        """Whether it counts although its medium may still lack a target, which it would mend."""
        return found.left < (_CLEARLY_BETTER if self.applied else 1)

    def _audited(
        self, best: Fit | None, compare: Compare, part: Comparison | None = None, tentative: bool = False
    ) -> Calibration | None:
        """A ``part`` of the band is tried first."""
        noise_level = self.intake.experiments.noise_level
        examine = partial(new_calibration, self.stated, self.applied, self.scan, noise_level, best, tentative)
        found = on_root(self.run.comm, partial(examine, part := part or compare(False)))
        if found and len(part.k) < len(self.stated.k):
            return on_root(self.run.comm, partial(examine, compare(True)))
        return found
