"""Fit one model, as cheaply as shows whether it is worth more, and tell if the fit could be real."""

import itertools
from collections.abc import Sequence

import numpy as np

from femconvex.imaging.refine.descent import fit_parts
from femconvex.imaging.refine.expansion import expands
from femconvex.imaging.refine.fit import FAR, ROUGH, Fit
from femconvex.imaging.refine.level_set import LevelSet
from femconvex.imaging.refine.outlines import outlined
from femconvex.imaging.refine.part import LOSS, Model, Part, gap
from femconvex.imaging.refine.patch import whole_contrast
from femconvex.imaging.refine.problem import Detail, Problem

_STEPS, _RENEWALS = 12, 3
# The share of the echo that a sketch may get wrong.
_SKETCH_ERROR = 0.03
# A part that touches another, with less than this share of that one's echo, only mends it.
_MENDING_SHARE = 0.06
# Near the data, so does one anywhere that is no larger than this, with less than this share.
_SPECK, _SPECK_SHARE = 0.12, 0.02
# A void of unsure size may come out a little below 0.
_LEAST_C = -0.5


def fitted(problem: Problem, model: Model, history: Sequence[float], goal: float = np.inf) -> Fit:
    """As a sketch first, if it can be one. That is all, if it ends far from the data or the goal for χ²."""
    if problem.detail is Detail.ROUGH and expands(problem.sketch, model):
        fit = _settled(problem.sketch, model, history, goal + 0.5 * (goal - problem.experiments.noise))
        if not fit.is_within(FAR) or fit.chi2 > goal + _SKETCH_ERROR**2 * fit.signal:
            return fit
        model, history = fit.parts if is_passive(fit) else _renewed(fit), fit.history
    return _settled(problem, model, history, goal)


def _settled(problem: Problem, model: Model, history: Sequence[float], goal: float) -> Fit:
    """A level set is held near where it began, which biases c. So it is begun again while that helps."""
    noise = problem.experiments.noise
    slow_to_start = goal > 1.5 * noise and any(isinstance(part, LevelSet) for part in model)
    fit = fit_parts(problem, model, _STEPS, history, np.inf if slow_to_start else goal)
    for _ in range(_RENEWALS):
        parts = _renewed(fit)
        if parts == fit.parts or problem.effort.is_overdue() or fit.chi2 > goal + 3 * abs(goal - noise):
            break
        if problem.detail is Detail.SKETCH and not expands(problem, parts):
            break
        before, fit = fit, fit_parts(problem, parts, _STEPS, fit.history)
        if fit.chi2 > before.chi2 - 2 * before.doubt or not is_passive(fit):
            return fit if fit.chi2 < before.chi2 or not is_passive(before) else before
    return fit


def _renewed(fit: Fit) -> Model:
    unfinished = fit.excess > fit.chance + 10 * fit.unit
    parts = [
        outlined(a) if unfinished and isinstance(a, LevelSet) else _passive(a, fit.parts) for a in fit.parts
    ]
    return tuple([a for a in parts if whole_contrast(a, parts).real > _LEAST_C - 1] or parts)


def _passive(part: Part, parts: Model) -> Part:
    """As a conductor if it only mimics one, and without its loss if that has come out negative."""
    if part.mimics_metal:
        return part.made_of(complex(np.inf))
    amplifies = part.has(LOSS) and whole_contrast(part, parts).imag < -0.005 * abs(part.contrast)
    return part.without(LOSS) if amplifies else part


def is_passive(fit: Fit) -> bool:
    """Whether every part is a material that exists: c is positive, and it does not amplify."""
    values = [1 + whole_contrast(part, fit.parts) for part in fit.parts]
    exist = all(c.real > _LEAST_C and c.imag > -0.01 * abs(c) for c in values)
    return exist and not any(part.mimics_metal for part in fit.parts)


def is_sound(trial: Fit, before: Fit) -> bool:
    return is_passive(trial) and _has_mender(trial) <= _has_mender(before)


def _has_mender(fit: Fit) -> bool:
    """Whether a faint part leans on another, or is a speck. It only mends a shape, or the model's error."""
    pairs = itertools.permutations(zip(fit.parts, fit.strengths, strict=True), 2)
    speck = _SPECK if fit.is_within(ROUGH) else 0.0
    return any(
        (own < _MENDING_SHARE * other and gap(a, b) < 0.05)
        or (own < _SPECK_SHARE * other and a.size.max() < speck)
        for (a, own), (b, other) in pairs
    )
