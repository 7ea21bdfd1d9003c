"""Stage two: change the model, a move at a time, for as long as the data call for it."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from femconvex.imaging.image import Piece
from femconvex.imaging.refine.balls import Ball
from femconvex.imaging.refine.body import Body
from femconvex.imaging.refine.descent import fit_parts
from femconvex.imaging.refine.expansion import expands
from femconvex.imaging.refine.fit import FAR, ROUGH, Fit
from femconvex.imaging.refine.moves import Moves
from femconvex.imaging.refine.part import Model, differ
from femconvex.imaging.refine.problem import Detail, Problem
from femconvex.imaging.refine.trial import fitted, is_passive, is_sound

logger = logging.getLogger(__name__)

_MOST_WAVENUMBERS, _MOST_SOURCES = 8, 9
# Another fit is a rival if its χ² is within this many units of doubt of the best.
_RIVAL = 8
# In shares of the limit of work: what one trial may take; what sketches get before any lattice; what the
# search may take without halving the excess; and where it ends on the finer lattices.
_TRIAL, _HEAD_START, _PATIENCE, _LAST_EFFORT = 0.25, 0.1, 0.6, 1.3
# Each change that was tried on a fit counts against it as this share more of excess.
_AGEING = 0.12
# A fit with so many times the excess of the best is worth no lattice.
_BEHIND = 4.0


@dataclass(frozen=True, eq=False)
class Refined:
    """The best fit, the deviation of each part's c, its rivals, and the best ball in what is left.

    ``exhausted`` says that the search ended with changes still untried.
    """

    fit: Fit
    deviations: list[float]
    rivals: list[Fit]
    leftover: Ball | None
    exhausted: bool

    @property
    def alternatives(self) -> list[Fit]:
        """The rivals with a clearly different material."""
        return [each for each in self.rivals if any(map(differ, each.parts, self.fit.parts))]


def refine(
    problem: Problem, pieces: Sequence[Piece], start: Model | None, save: Callable[[Fit], None]
) -> Refined:
    """From stage one's pieces, or from ``start`` if a run is resumed. Collective."""
    rough = replace(problem, experiments=problem.experiments.thinned(_MOST_WAVENUMBERS, _MOST_SOURCES))
    moves = Moves(rough, pieces)
    fit, others, exhausted = _search(rough, moves, fitted(rough, start or (), ()), save, 1.0)
    rivals = [each for each in others if _is_rival(each, fit)]
    if fit.is_within(FAR):
        # A fine lattice is no use beside a large error of the instrument.
        if problem.experiments.instrument_error < 0.1:
            problem = replace(problem, detail=Detail.FINE)
        moves = Moves(problem, pieces, last=True)
        problem.effort.allow(2 * _TRIAL)
        fit, others, _ = _search(problem, moves, fitted(problem, fit.parts, fit.history), save, _LAST_EFFORT)
        rivals = [a for a in rivals if _is_alike(a, fit)] + [a for a in others if _is_rival(a, fit)]
    deviations = moves.curvature(fit).deviations() if fit.parts else []
    leftover = moves.leftover(fit.residual)
    if fit.experiments is not problem.experiments:
        fit = fit_parts(problem, fit.parts, 0, fit.history)
    logger.debug("%.2g nodes of work", problem.effort.spent())
    return Refined(fit, deviations, rivals, leftover, exhausted)


@dataclass(eq=False)
class _Lead:
    """A fit, and the changes of one kind that have not been tried on it. ``quick`` ones need no lattice."""

    fit: Fit
    changes: Iterator[Model]
    quick: bool
    handicap: int = 0
    tries: int = 0

    @property
    def rank(self) -> float:
        """The lowest is followed first. Starts come before all else, but only one that needs a lattice."""
        if not self.fit.parts and (self.quick or not self.tries):
            return -np.inf
        return self.fit.score + _AGEING * (self.handicap + self.tries)

    def is_open(self, best: Fit, last: bool) -> bool:
        """The nearer the best fit is to the data, the fewer others are followed."""
        if self.fit is best or last or best.is_within(ROUGH):
            return self.fit is best
        if best.is_within(FAR):
            return self.quick and self.fit.excess < _BEHIND * best.excess
        return self.rank == -np.inf or self.fit.excess < _BEHIND ** (1 + self.quick) * best.excess


def _search(
    problem: Problem, moves: Moves, best: Fit, save: Callable[[Fit], None], limit: float
) -> tuple[Fit, list[Fit], bool]:
    """Best first. Gives the best fit, the others that it met, and whether it ran out of work."""

    def leads_from(fit: Fit) -> list[_Lead]:
        quick = expands(problem.sketch, fit.parts)
        # A wide, flat body is more likely a poor outline than in need of other parts.
        thin = any(
            isinstance(a, Body) and np.sort(a.size)[-2] > max(0.6, 3 * a.size.min()) for a in fit.parts
        )
        return [
            _Lead(fit, moves.of_bodies(fit), quick),
            _Lead(fit, moves.of_outlines(fit), False, -3 if thin else 1),
        ]

    fits, leads, tried = [best], leads_from(best), set[str]()
    spent, mark, since = {True: -_HEAD_START, False: 0.0}, np.inf, 0.0
    while followed := [a for a in leads if a.is_open(best, moves.last)]:
        now, far = problem.effort.share(), not best.is_within(FAR)
        if best.excess < mark / 2:
            mark, since = best.excess, now
        if now > min(since + _PATIENCE, limit):
            break
        # Far from the data, sketches and lattices get the same work.
        lead = min(followed, key=lambda a: (far * spent[a.quick], a.rank))
        model = next((each for each in lead.changes if _signature(each) not in tried), None)
        if model is None:
            leads.remove(lead)
        elif far and lead.quick and not expands(problem.sketch, model):
            leads.append(_Lead(lead.fit, iter([model]), False, lead.tries + 1, 1))
        else:
            tried.add(_signature(model))
            lead.tries += 1
            trial, promising = _trial(problem, model, lead.fit)
            better = is_sound(trial, best) and trial.improves_on(best)
            if better or (promising and not any(_is_same(trial, each) for each in fits)):
                leads += leads_from(trial)
            fits.append(trial)
            if better:
                logger.debug("the best so far")
                save(best := trial)
        spent[lead.quick] += problem.effort.share() - now
    return best, [each for each in fits if each is not best], bool(followed)


def _trial(problem: Problem, model: Model, before: Fit) -> tuple[Fit, bool]:
    """The fit of a changed model, and whether it is worth changing further."""
    added = sum(part.price for part in model) - before.complexity
    logger.debug("from an excess of %.0f: %s", before.excess, model)
    problem.effort.allow(_TRIAL if before.parts and not problem.fine else 2 * _TRIAL)
    trial = fitted(problem, model, before.history, before.chi2 + max(-added, 1) * _RIVAL * before.doubt / 4)
    nearer = not before.is_within(FAR) and trial.excess < 0.95 * before.excess
    return trial, is_sound(trial, before) and (added <= 0 or nearer or trial.improves_on(before))


def _signature(model: Model) -> str:
    """About what and where its parts are. Models with the same one would end in the same fit."""
    materials = ["metal" if a.conductor else round(2 * np.log(abs(1 + a.contrast) + 0.1)) for a in model]
    turns = [isinstance(a, Body) and a.is_turned for a in model]
    places = [(a.middle / 0.25).round().astype(int) for a in model]
    return str(sorted(map(str, zip(materials, places, turns, (a.free.sum() for a in model), strict=True))))


def _is_same(fit: Fit, known: Fit) -> bool:
    """Whether it has that one's parts, and is hardly better."""
    twins = (
        any(np.linalg.norm(a.middle - b.middle) < 0.15 and not differ(a, b) for b in known.parts)
        for a in fit.parts
    )
    return len(fit.parts) == len(known.parts) and fit.excess > 0.85 * known.excess and all(twins)


def _is_alike(other: Fit, fit: Fit) -> bool:
    """Whether they have their parts in the same places."""
    return len(other.parts) == len(fit.parts) and all(
        np.linalg.norm(a.middle - b.middle) < 0.4 for a, b in zip(other.parts, fit.parts, strict=True)
    )


def _is_rival(other: Fit, fit: Fit) -> bool:
    return _is_alike(other, fit) and is_passive(other) and other.chi2 < fit.chi2 + _RIVAL * fit.doubt
