"""What the curvature of the score says of bodies: which parameters they need, and how well c is known."""

import numpy as np
from numpy.typing import NDArray

from femconvex.imaging.evidence import Fit
from femconvex.imaging.fit import Objective
from femconvex.models.bodies import Bodies
from femconvex.models.body import SOFTNESS, Body
from femconvex.models.part import LOSS, Part, host_of
from femconvex.waves.model import Problem

type Group = slice | NDArray

# A level set's prior holds it to where it started, which steadies the fit but is only this share knowledge.
_OUTLINE_TRUST = 0.3
# A fall of the score that moves some parameter by over two standard deviations.
_WORTH_A_LEAP = 3.0


class Curvature:
    """The score around a fit as a quadratic, with every parameter set free. Collective to make."""

    def __init__(self, problem: Problem, fit: Fit[Bodies]) -> None:
        self._fit, self._parts = fit, [a.aligned() if isinstance(a, Body) else a for a in fit.medium]
        wanted = problem.fine or (fit.room > 0 and not fit.is_far)
        self._soft = wanted and all(part.may_be_soft for part in fit.medium)
        self._freed = Bodies(tuple(part.freeing(*self._groups(part)) for part in self._parts))
        objective = Objective(problem, self._freed, fit.likelihood.error)
        self._gradient, self._hessian, self._prior = (
            objective.gradient(),
            objective.hessian(),
            objective.prior,
        )
        self._variance = objective.likelihood.variance(objective.chi2)

    def _groups(self, part: Part) -> list[Group]:
        """The groups of parameters that a part may have or lack."""
        groups: list[Group] = [] if part.conductor else [LOSS]
        if isinstance(part, Body):
            groups += [part.stretch, part.corners] + [SOFTNESS] * (self._soft or part.has(SOFTNESS))
        return groups

    def _mask(self, parts: list[Part]) -> NDArray:
        return np.concatenate([part.free[freed.free] for part, freed in zip(parts, self._freed, strict=True)])

    def _least_score(self, parts: list[Part]) -> float:
        """The change of the score that the free parameters of those parts can reach."""
        free, prior = self._mask(parts), self._prior
        values = np.concatenate([a.parameters[b.free] for a, b in zip(parts, self._freed, strict=True)])
        step = np.linalg.solve(prior.directions, values - self._freed.parameters) * ~free
        hessian, precision = (each[np.ix_(free, free)] for each in (self._hessian, prior.precision))
        step[free] = -np.linalg.solve(hessian, (self._gradient + self._hessian @ step)[free])
        # Loss and softness can only rise from 0.
        if ((step < prior.lower) | (step > prior.upper))[free & ~self._mask(self._parts)].any():
            return np.inf
        occam = (np.linalg.slogdet(hessian)[1] - np.linalg.slogdet(precision)[1]) / 2
        rarity = sum(part.rarity for part in parts)
        return float(self._gradient @ step + step @ self._hessian @ step / 2 + occam + rarity)

    def reshaped(self) -> Bodies:
        """With groups of parameters added or taken away, for as long as that is expected to pay."""
        parts = self._parts
        while parts:
            others = [
                [*parts[:number], _toggled(part, group), *parts[number + 1 :]]
                for number, part in enumerate(parts)
                for group in self._groups(part)
            ]
            best = min(others, key=self._least_score, default=parts)
            if self._least_score(best) > self._least_score(parts) - 1:
                break
            parts = best
        return Bodies(tuple(parts))

    def leap(self) -> Bodies | None:
        """After a whole Gauss–Newton step, if that is expected to pay.

        Size, corners and c can trade off along a curved valley, in which a trust region shrinks to nothing.
        """
        free, prior = self._mask(self._parts), self._prior
        step = np.zeros(len(free))
        step[free] = -np.linalg.solve(self._hessian[np.ix_(free, free)], self._gradient[free])
        if -self._gradient @ step / 2 < _WORTH_A_LEAP:
            return None
        moved = self._freed.parameters + prior.directions @ np.clip(step, prior.lower, prior.upper)
        return Bodies(tuple(self._parts)).moved_to(moved[free])

    def deviations(self) -> list[NDArray]:
        """Of each part's c and of the logarithm of its density.

        They allow for loss, for shapes that the data cannot see and for the misfit.
        """
        parts = [
            freed.without(SOFTNESS) if isinstance(part, Body) and not part.has(SOFTNESS) else freed
            for part, freed in zip(self._parts, self._freed, strict=True)
        ]
        free, prior = self._mask(parts), self._prior
        trust = [np.full(a.free.sum(), 1 if isinstance(a, Body) else _OUTLINE_TRUST) for a in self._freed]
        precision = (self._hessian - prior.precision) * self._variance / self._fit.doubt
        precision = (precision + np.concatenate(trust) * prior.precision)[np.ix_(free, free)]
        deviations = []
        for part in parts:
            counted = [part]
            while host := host_of(counted[-1], parts):
                counted.append(host)
            slopes = np.hstack(
                [np.array([a.contrast_slopes().real, a.density_slopes()]) * (a in counted) for a in parts]
            )
            slopes = slopes @ prior.directions[np.ix_(free, free)]
            deviations.append(np.sqrt(np.diag(slopes @ np.linalg.solve(precision, slopes.T))))
        return deviations


def _toggled(part: Part, group: Group) -> Part:
    """Corners need the stretch before them."""
    changed = part.without(group) if part.has(group) else part.freeing(group)
    return changed.freeing(changed.stretch) if isinstance(changed, Body) and changed.has_corners else changed
