"""Stage two: fit candidates, score them by their evidence, and make new ones from the best few."""

import itertools
import logging
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from femconvex.errors import InputError
from femconvex.imaging.evidence import Fit, empty_fit
from femconvex.imaging.fit import fit, sharpened
from femconvex.imaging.moves import BODY_COMPLEXITY, INTRICACY, LIKE_METAL, Moves
from femconvex.imaging.trial import is_alike, repeats, trial, without_menders
from femconvex.models.bodies import Bodies
from femconvex.models.image import Image
from femconvex.models.map import Map
from femconvex.models.material import CONDUCTOR
from femconvex.models.parametrisation import Parametrisation
from femconvex.waves.model import Detail, Problem
from femconvex.waves.t_matrices import has_t_matrices

logger = logging.getLogger(__name__)

# The search sees at most so many wavenumbers, and so many pairs of a source and a wavenumber.
_MOST_WAVENUMBERS, _MOST_EXPERIMENTS = 8, 48
_KEPT = 3
# The limit of the work, in lattice nodes for each component of the field.
_WORK = 3e8
# Rough data never come near the noise, and so always take all that they are given.
_ROUGH_WORK = 0.4
# In shares of that limit: what a trial of bodies may take, and each effort without halving the excess.
_TRIAL, _PATIENCE = 0.3, 0.6
# The share of that limit after which the instrument is first suspected, and the factor to each next time.
_FIRST_AUDIT, _AUDITS_APART = 0.03, 2.5
# Each move that was tried on a fit counts against it as this share more of excess.
_AGEING = 0.12
# A fit whose χ² is within so many variances of the best is a rival.
_RIVAL = 4.0
# The score of a map is unsure by about this share of its cost.
_RIVAL_MAP = 0.1
# A part that explains this share of the scattered energy does more than mend an error of the layers.
_STRONG_SHARE = 0.03


class _Effort(IntEnum):
    """What a candidate takes to fit. Each kind gets the same work, once the cheaper ones had a head start."""

    T_MATRIX, LATTICE, MAP = range(3)


# By effort: the head start, in shares of the limit of work, and how many starts come before any move.
_HEAD_STARTS, _FIRST_STARTS = (0.1, 0.0, -0.15), (3, 1, 1)
# A fit that leaves over this share of the scattered field is likely of the wrong kind.
_VERY_FAR = 0.4


@dataclass(frozen=True, eq=False)
class Selection:
    """The best fit, and the problem and the moves on all the data.

    Attributes:
        rivals: Bodies in the same places as the best, or maps with the other prior, that fit about as well.
        exhausted: Whether the search ended at its limit of work.
    """

    problem: Problem
    moves: Moves
    best: Fit
    rivals: list[Fit]
    exhausted: bool


def select(
    problem: Problem,
    image: Image,
    kind: str | None,
    resumed: Parametrisation | None,
    save: Callable[[Fit], None],
    audit: Callable[[Fit], None] = lambda best: None,
) -> Selection:
    """Search with a part of the data, then polish the best with all of them. Collective.

    ``kind`` restricts the answer to a "map" or to "bodies". ``audit`` sees the best fit now and then while
    much is left unexplained, and may end the search by an exception.
    """
    experiments, thinned = problem.experiments, _thinned(problem)
    search = _Search(thinned, image, kind, save)
    search.explore(resumed, audit)
    found = search.best
    if not found.medium.parameters.size:
        return Selection(problem, Moves(problem, image), empty_fit(experiments), [], search.exhausted)
    if found.is_far:
        best = fit(problem, _metal_where_it_serves(thinned, found).medium, found.history, steps=0)
        return Selection(problem, Moves(problem, image), best, search.rivals(found.medium), search.exhausted)
    # A fine lattice is no use beside a large error of the instrument.
    problem = replace(problem, detail=Detail.FINE if experiments.instrument_error < 0.1 else Detail.MEDIUM)
    polish = _Search(problem, image, kind, save)
    polish.polish(found, search.best_of("map"))
    rivals = search.rivals(polish.best.medium) + polish.rivals(polish.best.medium)
    best = _metal_where_it_serves(problem, polish.best)
    rivals += [polish.best] * (best is not polish.best)
    return Selection(problem, polish.moves, sharpened(problem, best), rivals, search.exhausted)


def strongest_bodies(problem: Problem, image: Image, start: Bodies, compact: bool = False) -> Iterator[Fit]:
    """The fits of the ``start`` and then of one more body at a time, while each explains much. Collective.

    If none does, there is only the empty fit. If they must be ``compact``, they all have T-matrices, and
    a body may also split in two.
    """
    problem = _thinned(problem)
    moves, found = Moves(problem, image), (nothing := empty_fit(problem.experiments))
    much = _STRONG_SHARE * abs(nothing.excess)

    def serves(medium: Parametrisation) -> bool:
        return not compact or has_t_matrices(problem.coarse, medium)

    def first(candidates: Iterable[Bodies]) -> Fit | None:
        fits = (trial(problem.coarse, each, found.history) for each in candidates if serves(each))
        more = next((each for each in fits if serves(each.medium)), None)
        return more if more and more.chi2 <= found.chi2 - much else None

    more = first([start] if start.parts else moves.additions(found))
    while more:
        yield (found := more)
        # Compact bodies that cross stand for a target of another kind, which more of them will not mend.
        if found.excess <= much or (
            compact and not found.medium.are_apart and found.unexplained(_VERY_FAR) > 0
        ):
            break
        more = first(moves.additions(found)) or first(moves.splits(found) if compact else ())
    if found is nothing:
        yield nothing


def _thinned(problem: Problem) -> Problem:
    sources = _MOST_EXPERIMENTS // min(len(problem.experiments.k), _MOST_WAVENUMBERS)
    return replace(problem, experiments=problem.experiments.thinned(_MOST_WAVENUMBERS, sources))


def _metal_where_it_serves(problem: Problem, best: Fit) -> Fit:
    """With metal for each strong dielectric that the data cannot tell from it.

    In the ground that is far likelier, and a dielectric's resonance can pass for the errors of an antenna.
    """
    if not problem.experiments.background.interfaces or not isinstance(best.medium, Bodies):
        return best
    for number in range(len(best.medium)):
        parts = list(best.medium.parts)
        if number < len(parts) and abs(parts[number].contrast) > LIKE_METAL:
            parts[number] = parts[number].made_of(CONDUCTOR)
            other = trial(problem, Bodies(tuple(parts)), best.history)
            best = other if other.chi2 < best.chi2 + _RIVAL * best.doubt else best
    return best


@dataclass(eq=False)
class _Lead:
    """The untried candidates of one effort that come from one fit, or from none if they are starts."""

    parent: Fit | None
    effort: _Effort
    candidates: Iterator[Parametrisation]
    tries: int = 0


def _move(parent: Parametrisation, candidate: Parametrisation) -> Hashable:
    """The parts that go and the parts that come, whatever the others are."""
    if not (isinstance(parent, Bodies) and isinstance(candidate, Bodies)):
        return parent.signature, candidate.signature
    before, after = ({part.signature for part in each} for each in (parent, candidate))
    return frozenset(before - after), frozenset(after - before)


class _Search:
    """The loop, on one set of data. The methods are collective."""

    def __init__(self, problem: Problem, image: Image, kind: str | None, save: Callable[[Fit], None]) -> None:
        self._problem, self.moves, self._save = problem, Moves(problem, image), save
        self._efforts = [
            each for each in _Effort if kind in (None, "map" if each is _Effort.MAP else "bodies")
        ]
        if problem.experiments.are_rough and kind is None:
            # Such data show no more of a shape than T-matrices can hold.
            self._efforts = [_Effort.T_MATRIX]
        self.best: Fit = empty_fit(problem.experiments)
        self._nothing, self._fits, self._leads, self._tried = (
            self.best,
            list[Fit](),
            list[_Lead](),
            set[Hashable](),
        )
        self._limit, self._spent = _WORK * problem.experiments.components, np.zeros(len(_Effort))
        self._limit *= _ROUGH_WORK if problem.experiments.are_rough else 1
        self._exploring, self.exhausted, self._failed = True, False, dict[Hashable, float]()

    def explore(self, resumed: Parametrisation | None, audit: Callable[[Fit], None]) -> None:
        self._fits.append(self._nothing)
        if resumed is not None and resumed.parameters.size and self._effort_of(resumed) in self._efforts:
            self._try(resumed, self._nothing)
        self._follow(None, self.moves.starts(self._nothing))
        # The map is made when its turn comes, from the best bodies then.
        self._leads.append(_Lead(None, _Effort.MAP, self.moves.free_map(lambda: self._bodies)))
        self._run(audit)

    def polish(self, found: Fit, best_map: Fit | None) -> None:
        """The map gets another turn if more data show that the bodies leave enough unexplained."""
        self._exploring, self.best = (
            False,
            trial(self._problem, found.medium, found.history, None, self._deadline(found.medium)),
        )
        self._keep(self.best, follow=True)
        if best_map and 0 < best_map.score(found) - found.score(found) < self.best.room:
            self._leads.append(_Lead(None, _Effort.MAP, iter([best_map.medium])))
        self._run()
        cheap = self.best.medium.parameters.size and has_t_matrices(self._problem, self.best.medium)
        if cheap and (further := self.moves.curvature(self.best).leap()):
            # It lands beside the valley, so its first steps say nothing of where it will end.
            landed = fit(self._problem, further, self.best.history)
            if landed.medium.is_passive and landed.beats(self.best):
                self.best = landed

    def best_of(self, kind: str) -> Fit | None:
        if self.best.medium.kind == kind:
            return self.best
        fits = (each for each in self._fits if each.medium.kind == kind)
        return min(fits, key=lambda each: each.score(self.best), default=None)

    def rivals(self, medium: Parametrisation) -> list[Fit]:
        """Other versions of that medium that are about as good as the best. Of maps, the best comes last."""
        best, fits = self.best, [each for each in self._fits if each is not self.best]
        if isinstance(medium, Map):
            reach = best.score(best) + _RIVAL_MAP * best.cost
            fits = [a for a in fits if isinstance(a.medium, Map) and a.medium.edges != medium.edges]
            return sorted((a for a in fits if a.score(best) < reach), key=lambda a: -a.score(best))
        return [a for a in fits if is_alike(a.medium, medium) and a.chi2 < best.chi2 + _RIVAL * best.doubt]

    @property
    def _bodies(self) -> Fit[Bodies]:
        return self.best_of("bodies") or self._nothing

    def _run(self, audit: Callable[[Fit], None] = lambda best: None) -> None:
        mark, since, audit_at = np.inf, self._spent.copy(), _FIRST_AUDIT
        while True:
            if self._spent.sum() > audit_at and self.best.room > BODY_COMPLEXITY:
                audit_at = _AUDITS_APART * self._spent.sum()
                audit(self.best)
            if (bodies := self._bodies).excess < mark / 2:
                mark, since = bodies.excess, self._spent.copy()
            # Bodies get less time once a map has explained the data.
            patience = _PATIENCE / (1 if self.best.room or self.best is bodies else 4)
            tired = [
                *(self._spent > np.minimum(since + patience, 1))[: _Effort.MAP],
                self._spent[_Effort.MAP] > 1,
            ]
            leads = [lead for effort in self._efforts for lead in self._open_leads(effort)]
            self.exhausted = self.best is bodies and any(tired[lead.effort] for lead in leads)
            if not (leads := [lead for lead in leads if not tired[lead.effort]]):
                return
            lead = min(leads, key=lambda a: (self._spent[a.effort] - self._head_start(a), self._rank(a)))
            before = self._problem.work.spent()
            candidate = next((each for each in lead.candidates if self._is_new(each, lead.parent)), None)
            if candidate is None:
                self._leads.remove(lead)
            else:
                lead.tries, best = lead.tries + 1, self.best
                self._try(candidate, lead.parent or self._nothing)
                if lead.parent and self.best is best:
                    self._failed[_move(lead.parent.medium, candidate)] = lead.parent.excess
                if self.best is not best:
                    self._save(self.best)
            self._spent[lead.effort] += (self._problem.work.spent() - before) / self._limit

    def _head_start(self, lead: _Lead) -> float:
        """Stage one's outlines need not wait, if they are already far nearer to the data than any fit."""
        waits = lead.effort is _Effort.LATTICE and not (lead.parent or lead.tries)
        if waits and self.best is not self._nothing and self.best.unexplained(_VERY_FAR) > 0:
            with suppress(InputError):
                if self.moves.chi2_of_outlines < self.best.chi2 - self.best.excess / 2:
                    return np.inf
        return _HEAD_STARTS[lead.effort]

    def _is_new(self, candidate: Parametrisation, parent: Fit | None) -> bool:
        """A move that failed is made again only once much of what was then unexplained is gone."""
        failed_at = self._failed.get(_move(parent.medium, candidate), np.inf) if parent else np.inf
        return candidate.signature not in self._tried and (not parent or parent.excess < failed_at / 2)

    def _rank(self, lead: _Lead) -> float:
        """The lowest is followed first.

        Many wrong parts may fit better than a few nearly right ones. So while much is unexplained, the best
        fit of each smaller number of parts ranks with the front.
        """
        best, parent = self.best, lead.parent
        if parent is None and lead.tries < _FIRST_STARTS[lead.effort]:
            return -np.inf
        if parent and lead.effort is not _Effort.MAP and (front := self._bodies).room > BODY_COMPLEXITY:
            others = (a.parent for a in self._leads if a.parent and a.effort is lead.effort)
            peers = [a for a in others if len(a.fields) <= len(parent.fields)]
            parent = front if parent is min(peers, key=lambda each: each.score(best)) else parent
        return (parent or best).score(best) + _AGEING * best.likelihood.directions * lead.tries

    def _open_leads(self, effort: _Effort) -> list[_Lead]:
        """Those of the best few fits that are no further behind the front than that is from the noise.

        Starts stay open while the front leaves room. A map also starts if the bodies are no simple answer.
        """
        best, front = self.best, self.best if effort is _Effort.MAP else self._bodies
        reach, own = front.score(best) + 2 * front.room, [a for a in self._leads if a.effort is effort]
        moves = [a for a in own if a.parent and (a.parent is best or a.parent.score(best) <= reach)]
        intricate = not self._bodies.medium.are_apart and self._bodies.most_gain > INTRICACY
        unsettled = intricate if effort is _Effort.MAP else best is self._nothing
        starts = [a for a in own if not a.parent and (front.room > 0 or unsettled)]
        return sorted(moves, key=self._rank)[:_KEPT] + starts

    def _effort_of(self, medium: Parametrisation) -> _Effort:
        if medium.is_distributed:
            return _Effort.MAP
        return _Effort.T_MATRIX if has_t_matrices(self._problem.coarse, medium) else _Effort.LATTICE

    def _follow(self, parent: Fit | None, candidates: Iterable[Parametrisation]) -> None:
        def taking(effort: _Effort, candidates: Iterator[Parametrisation]) -> Iterator[Parametrisation]:
            return (each for each in candidates if self._effort_of(each) is effort)

        for effort, copy in zip(_Effort, itertools.tee(candidates, len(_Effort)), strict=True):
            if effort is not _Effort.MAP or (parent and parent.medium.is_distributed):
                self._leads.append(_Lead(parent, effort, taking(effort, copy)))

    def _deadline(self, medium: Parametrisation) -> float:
        return self._problem.work.spent() + (1 if medium.is_distributed else _TRIAL) * self._limit

    def _try(self, candidate: Parametrisation, parent: Fit) -> None:
        self._tried.add(candidate.signature)
        logger.debug("at %s, from %.0f: %s", self._spent.round(2), parent.score(self.best), candidate)
        # Between bodies, a candidate has to beat only the fit that it comes from.
        rival = self.best if candidate.is_distributed or parent.medium.is_distributed else parent
        try:
            found = trial(self._problem, candidate, parent.history, rival, self._deadline(candidate))
        except InputError:
            # A candidate that is too large for the memory must not cost the answer in hand.
            if not self.best.medium.parameters.size:
                raise
            logger.debug("too large to fit")
            return
        if not found.medium.is_passive:
            return
        if (plainer := without_menders(found)) is not found.medium:
            if plainer.signature not in self._tried or found.beats(self.best):
                self._try(plainer, parent)
            return
        better, new = found.beats(self.best), not any(repeats(found, each) for each in self._fits)
        plainer_than_parent = found.medium.parameters.size < parent.medium.parameters.size
        # A plainer shape of metal has mostly lost a cavity.
        plainer_than_parent &= not (
            isinstance(parent.medium, Bodies) and any(a.conductor for a in parent.medium)
        )
        sideways = (
            plainer_than_parent or len(found.fields) <= len(parent.fields)
        ) and not candidate.is_distributed
        self._keep(found, follow=better or (new and (sideways or found.beats(parent))))
        if better:
            logger.debug("the best so far")
            self.best = found

    def _keep(self, found: Fit, follow: bool) -> None:
        self._fits.append(found)
        self._tried.add(found.medium.signature)
        if follow:
            self._follow(found, self.moves.of(found, self._exploring))
