"""Stage two: change the model, a move at a time, for as long as the data call for it."""

import itertools
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from femconvex.imaging.image import Piece
from femconvex.imaging.refine.balls import Ball
from femconvex.imaging.refine.descent import fit_parts
from femconvex.imaging.refine.fit import Fit
from femconvex.imaging.refine.level_set import LevelSet
from femconvex.imaging.refine.moves import FAR, RESHAPE, Model, Moves, differ, gap, outlined
from femconvex.imaging.refine.part import LOSS, Part
from femconvex.imaging.refine.patch import whole_contrast
from femconvex.imaging.refine.problem import Problem

logger = logging.getLogger(__name__)

_STEPS, _RENEWALS = 12, 3
_MOST_WAVENUMBERS, _MOST_SOURCES = 8, 9
# Another fit is a rival if its χ² is within this many units of doubt of the best.
_RIVAL = 8
# Far from the data, the search gives up after this share of its limit of work, unless the excess has halved.
_PATIENCE = 0.25
# A start that leaves less than this share of the echo needs no other beside it.
_GOOD_START = 0.2
# A part that touches another, with less than this share of that one's echo, only mends it.
_MENDING_SHARE = 0.06
# The share of the limit of work that the finer lattices may reach.
_LAST_EFFORT = 1.3
# A void of unsure size may come out a little below 0.
_LEAST_C = -0.5


@dataclass(frozen=True, eq=False)
class Refined:
    """The best fit, the deviation of each part's c, its rivals, and the best ball in what is left."""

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
    moves, fit, tried = Moves(rough, pieces), Fit.empty(rough.experiments), set[str]()
    for model in moves.starts(fit) if start is None else [start]:
        if not (fit.parts and fit.is_within(_GOOD_START)):
            trial = _fitted(rough, model, (), fit.chi2)
            fit = trial if _is_better(trial, fit) else fit
    if start is None:
        save(fit)
    fit, others = _improved(rough, moves, fit, tried, save, 1.0)
    rivals = [each for each in others if _is_rival(each, fit)]

    # A fine lattice is no use beside a large error of the model or the instrument.
    hopeless = not fit.is_within(FAR)
    problem = replace(problem, fine=problem.experiments.instrument_error < 0.1 and not hopeless)
    moves = Moves(problem, pieces)
    fit = (
        fit_parts(problem, fit.parts, 0, fit.history)
        if hopeless
        else _fitted(problem, fit.parts, fit.history)
    )
    # What the curvature promises may differ on the finer lattices. The other changes need no second try.
    tried = {name for name in tried if not name.startswith(RESHAPE)}
    fit, others = _improved(problem, moves, fit, tried, save, 0 if hopeless else _LAST_EFFORT)
    rivals = [each for each in rivals if _is_alike(each, fit)] + [a for a in others if _is_rival(a, fit)]
    deviations = moves.curvature(fit).deviations() if fit.parts else []
    logger.debug("%.2g nodes of work", problem.effort.spent())
    return Refined(fit, deviations, rivals, moves.leftover(fit.residual), problem.effort.share() > 1.0)


def _improved(
    problem: Problem, moves: Moves, fit: Fit, tried: set[str], save: Callable[[Fit], None], effort: float
) -> tuple[Fit, list[Fit]]:
    """The fit that no change improves on, and the others that were met on the way."""
    others, mark, since = list[Fit](), np.inf, 0.0
    while problem.effort.share() < effort:
        for name, model in moves.changes(fit):
            if name in tried:
                continue
            if fit.excess < mark / 2 or fit.is_within(FAR):
                mark, since = fit.excess, problem.effort.share()
            if problem.effort.share() > min(effort, since + _PATIENCE):
                return fit, others
            tried.add(name)
            added = sum(part.price for part in model) - fit.complexity
            trial = _fitted(problem, model, fit.history, fit.chi2 + max(-added, 1) * _RIVAL * fit.doubt / 4)
            better = _is_better(trial, fit)
            logger.debug("%s: %s", name, "taken" if better else "not taken")
            others.append(fit if better else trial)
            if better:
                save(fit := trial)
                break
        else:
            break
    return fit, others


def _fitted(problem: Problem, model: Model, history: Sequence[float], goal: float = np.inf) -> Fit:
    """A level set moves only so far from where it began, so it is begun again while that helps."""
    outlines = any(isinstance(part, LevelSet) for part in model)
    fit = fit_parts(
        problem,
        model,
        _STEPS,
        history,
        np.inf if outlines and goal > problem.experiments.noise * 1.5 else goal,
    )
    for _ in range(_RENEWALS):
        renew = fit.excess > fit.chance + 10 * fit.unit
        parts = [
            outlined(a) if renew and isinstance(a, LevelSet) and a.has_strayed else _passive(a, fit.parts)
            for a in fit.parts
        ]
        parts = [a for a in parts if whole_contrast(a, parts).real > _LEAST_C - 1] or parts
        if parts == list(fit.parts) or fit.chi2 > goal + 3 * abs(goal - fit.experiments.noise):
            break
        before, fit = fit, fit_parts(problem, parts, _STEPS, fit.history)
        if fit.chi2 > before.chi2 - _RIVAL * before.doubt / 4 or not _is_passive(fit):
            return fit if fit.chi2 < before.chi2 or not _is_passive(before) else before
    return fit


def _passive(part: Part, parts: Model) -> Part:
    """As a conductor if it only mimics one, and without its loss if that has come out negative."""
    if part.mimics_metal:
        return part.made_of(complex(np.inf))
    return part.without(LOSS) if part.has(LOSS) and whole_contrast(part, parts).imag < 0 else part


def _is_better(trial: Fit, fit: Fit) -> bool:
    return _is_passive(trial) and _mender(trial) <= _mender(fit) and trial.improves_on(fit)


def _mender(fit: Fit) -> bool:
    """Whether a faint part leans on another. It only mends that one's shape, or the lattice's error."""
    sizes = np.linalg.norm(fit.echoes, axis=1)
    pairs = itertools.permutations(zip(fit.parts, sizes, strict=True), 2)
    return any(own < _MENDING_SHARE * other and gap(a, b) < 0.05 for (a, own), (b, other) in pairs)


def _is_passive(fit: Fit) -> bool:
    """Whether every part is a material that exists: c is positive, and it does not amplify."""
    values = [1 + whole_contrast(part, fit.parts) for part in fit.parts]
    exist = all(c.real > _LEAST_C and c.imag > -0.01 * abs(c) for c in values)
    return exist and not any(part.mimics_metal for part in fit.parts)


def _is_alike(other: Fit, fit: Fit) -> bool:
    """Whether they have their parts in the same places."""
    return len(other.parts) == len(fit.parts) and all(
        np.linalg.norm(a.middle - b.middle) < 0.4 for a, b in zip(other.parts, fit.parts, strict=True)
    )


def _is_rival(other: Fit, fit: Fit) -> bool:
    return _is_alike(other, fit) and _is_passive(other) and other.chi2 < fit.chi2 + _RIVAL * fit.doubt
