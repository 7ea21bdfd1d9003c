"""One candidate's trial: a fit no dearer than it must be, and whether its outcome is new."""

import itertools
from collections.abc import Sequence

import numpy as np

from femconvex.imaging import outlines
from femconvex.imaging.evidence import Fit
from femconvex.imaging.fit import fit
from femconvex.imaging.moves import ROUGH_RESOLUTION, SAME_PLACE
from femconvex.models.bodies import Bodies
from femconvex.models.parametrisation import Parametrisation
from femconvex.models.part import TOUCHING, differ, gap
from femconvex.waves.model import Detail, Problem
from femconvex.waves.t_matrices import has_t_matrices

_RENEWALS = 3
# A renewal that lowers the score by less than this is the last: in the search, and on fine lattices.
_WORTH_RENEWING = {False: 15.0, True: 1.0}
# A part that touches another, with less than this share of that one's field, only mends its shape.
_MENDING_SHARE = 0.06


def trial(
    problem: Problem,
    medium: Parametrisation,
    history: Sequence[float],
    rival: Fit | None = None,
    deadline: float = np.inf,
) -> Fit:
    """With coarse T-matrices first. That is all, if it ends far from the data or from its ``rival``.

    Collective.
    """
    if problem.experiments.sound and isinstance(medium, Bodies):
        medium = medium.as_fluids()
    if problem.detail is Detail.MEDIUM and has_t_matrices(problem.coarse, medium):
        found = _fit_and_renew(problem.coarse, medium, history, rival, deadline)
        if found.is_far or _is_behind(found, rival):
            return found
        medium, history = found.medium, found.history
    return _fit_and_renew(problem, medium, history, rival, deadline)


def _fit_and_renew(
    problem: Problem, medium: Parametrisation, history: Sequence[float], rival: Fit | None, deadline: float
) -> Fit:
    found = fit(problem, medium, history, rival, deadline)
    for _ in range(_RENEWALS):
        if not isinstance(found.medium, Bodies) or problem.work.spent() > deadline:
            break
        medium, passive = outlines.renewed(found.medium), found.medium.is_passive
        if medium is found.medium or (passive and _is_behind(found, rival)):
            break
        if problem.detail is Detail.COARSE and not has_t_matrices(problem, medium):
            break
        before, found = found, fit(problem, medium, found.history, rival, deadline)
        # An outline of metal creeps into a cavity by small gains.
        worth = _WORTH_RENEWING[problem.fine or any(part.conductor for part in medium)]
        if passive and found.score(before) > before.score(before) - worth:
            return min(before, found, key=lambda each: each.score(before))
    return found


def _is_behind(found: Fit, rival: Fit | None) -> bool:
    """Whether no finer model of the same medium would catch up."""
    return bool(rival and found.excess > 2 * max(rival.excess, rival.chance) + 1e-3 * found.signal)


def without_menders(found: Fit) -> Parametrisation:
    """Its medium, less the faint parts that only mend a shape or the model's error.

    It is the very same object if there are none.
    """
    if not isinstance(found.medium, Bodies):
        return found.medium
    pairs = itertools.permutations(zip(found.medium, found.strengths, strict=True), 2)
    # A bump stands for a medium of any profile, whose mismatch may pass for a part anywhere.
    faint = [(a, b) for (a, own), (b, other) in pairs if own < _MENDING_SHARE * other]
    menders = [a for a, b in faint if gap(a, b) < TOUCHING or b.model == "smooth bump"]
    if found.experiments.are_rough:
        pairs = itertools.permutations(zip(found.medium, found.strengths, strict=True), 2)
        menders += [a for (a, own), (b, other) in pairs if own < other and gap(a, b) < ROUGH_RESOLUTION]
    # Within the error of the model, a part hardly stronger than what it leaves may be that error.
    least = min(5 * (found.excess - 2 * found.chance), (2 * found.likelihood.error) ** 2 * found.signal)
    menders += [a for a, own in zip(found.medium, found.strengths, strict=True) if own**2 < least]
    return found.medium.changed(menders) if menders else found.medium


def is_alike(a: Parametrisation, b: Parametrisation, materials: bool = False) -> bool:
    """Whether both are bodies, with their parts in the same places, and if asked of the same materials."""
    if not (isinstance(a, Bodies) and isinstance(b, Bodies) and len(a) == len(b)):
        return False
    return all(
        any(np.linalg.norm(p.middle - q.middle) < SAME_PLACE and not (materials and differ(p, q)) for q in b)
        for p in a
    )


def repeats(found: Fit, known: Fit) -> bool:
    """Whether it has that one's parts, and is hardly better."""
    return is_alike(found.medium, known.medium, materials=True) and found.excess > 0.85 * known.excess
