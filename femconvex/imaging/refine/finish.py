"""The end of stage two: the simplest model on a fine lattice, its uncertainty, and its rivals."""

from dataclasses import dataclass

import numpy as np

from femconvex.imaging.refine import free_form
from femconvex.imaging.refine.complexity import QuadraticModel
from femconvex.imaging.refine.descent import fit_parts
from femconvex.imaging.refine.fit import HOPELESS_ABOVE, Fit
from femconvex.imaging.refine.layout import NEIGHBOURLY_GAP, gap
from femconvex.imaging.refine.problem import Problem
from femconvex.imaging.refine.restarts import with_other_values
from femconvex.imaging.refine.spheres import SphereSearch
from femconvex.imaging.refine.voxels import Medium


@dataclass(frozen=True, eq=False)
class Refined:
    """The best fit, the standard deviation of each part's log(c - 1), and other fits about as good."""

    fit: Fit
    deviations: list[float]
    rivals: list[Fit]


def finish(problem: Problem, spheres: SphereSearch, fit: Fit) -> Refined:
    """Collective."""
    if not fit.parts or any(isinstance(part, Medium) for part in fit.parts):
        if fit.parts and isinstance(fit.parts[-1], Medium):
            fit = min(fit, free_form.finer_voxels(problem, fit), key=lambda each: each.chi2)
        return Refined(fit, [0.0] * len(fit.parts), [])
    if not fit.is_within(HOPELESS_ABOVE) or problem.effort.is_gone():
        return Refined(fit, QuadraticModel(problem, fit, fine=False).log_peak_deviations(), [])

    fit = fit_parts(problem, fit.parts, 15, True, fit.history)
    fit, model = enriched(problem, _pruned(problem, fit))
    if not problem.effort.is_gone() and (plainer := model.plainer()):
        plain = fit_parts(problem, plainer, 12, True, fit.history)
        if not fit.improves_on(plain):
            fit, model = plain, QuadraticModel(problem, plain, fine=True)
    starts = with_other_values(spheres, fit, 0.004, peaks_only=True)
    others = [fit_parts(problem, a, 8, history=fit.history) for a in starts if not problem.effort.is_gone()]
    others = [each for each in others if _differ(each, fit)]
    best = min(others, key=lambda each: each.chi2, default=fit)
    if best.improves_on(fit):
        others = [fit, *(each for each in others if _differ(each, best))]
        fit, model = enriched(problem, fit_parts(problem, best.parts, 12, True, best.history))
    rivals = [each for each in others if each.chi2 < fit.chi2 + 8 * fit.doubt and _differ(each, fit)]
    return Refined(fit, model.log_peak_deviations(), rivals)


def enriched(problem: Problem, fit: Fit) -> tuple[Fit, QuadraticModel]:
    """With the parameters that the data ask for, on the fine lattice. Collective."""
    model = QuadraticModel(problem, fit, fine=True)
    for _ in range(2):
        richer = model.richer()
        if richer is None or problem.effort.is_gone():
            break
        better = fit_parts(problem, richer.parts, 12, True, fit.history)
        if not better.improves_on(fit):
            break
        fit, model = better, QuadraticModel(problem, better, fine=True)
    return fit, model


def _pruned(problem: Problem, fit: Fit) -> Fit:
    """Without faint parts that the others can do without, such as one that mends a neighbour's shape."""
    while len(fit.parts) > 1 and not problem.effort.is_gone():
        energies = np.linalg.norm(fit.echoes.reshape(len(fit.parts), -1), axis=1) ** 2
        number = int(energies.argmin())
        rest = [*fit.parts[:number], *fit.parts[number + 1 :]]
        apart = min(gap(part, fit.parts[number]) for part in rest) > NEIGHBOURLY_GAP / 2
        if apart and energies[number] > 30 * fit.least_gain:
            break
        without = fit_parts(problem, rest, 6, True, fit.history)
        if apart and without.chi2 - fit.chi2 > without.least_gain:
            without = enriched(problem, without)[0]
        if without.chi2 - fit.chi2 > without.least_gain:
            break
        fit = without
    return fit


def _differ(a: Fit, b: Fit) -> bool:
    return any(abs(np.log((1 + p.peak) / (1 + q.peak))) > 0.2 for p, q in zip(a.parts, b.parts, strict=True))
