"""What the curvature of the misfit says: which parameters a part needs, and how well c is known."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from femconvex.imaging.refine.body import SOFTNESS, Body
from femconvex.imaging.refine.descent import Objective
from femconvex.imaging.refine.fit import FAR, ROUGH, Fit
from femconvex.imaging.refine.part import LOSS, PHASE, Part
from femconvex.imaging.refine.patch import host_of
from femconvex.imaging.refine.problem import Problem

type Group = slice | NDArray


def _groups(part: Part, soft: bool) -> list[Group]:
    """The groups of parameters that a part may have or lack. Corners need the stretch before them."""
    groups: list[Group] = [part.stretch, part.corners] if isinstance(part, Body) else []
    return (
        groups
        if part.conductor
        else [LOSS, *groups, *([SOFTNESS] if groups and (soft or part.has(SOFTNESS)) else [])]
    )


class Curvature:
    """The misfit around a fit as a quadratic, with every parameter set free. Collective to make."""

    def __init__(self, problem: Problem, fit: Fit) -> None:
        # Softness needs a lattice, which is dear for a strong part, and that would ring if it were sharp.
        wanted = problem.fine or (fit.is_within(FAR) and not fit.is_within(ROUGH))
        self._fit, self._soft = fit, wanted and all(0 < abs(a.contrast) < 4 for a in fit.parts)
        self._parts = tuple(part.aligned() if isinstance(part, Body) else part for part in fit.parts)
        self._freed = [part.freeing(*_groups(part, self._soft)) for part in self._parts]
        objective = Objective(problem, self._freed)
        objective.evaluate(objective.start)
        self._gradient, self._values = objective.gradient / 2, objective.start
        self._data, self._prior = objective.curvature(), objective.precision
        self._hessian = self._data + self._prior
        self._hessian[np.diag_indices(len(self._values))] *= 1 + 1e-9
        self._hessian[np.diag_indices(len(self._values))] += 1e-9

    def _mask(self, parts: tuple[Part, ...]) -> NDArray:
        return np.concatenate([part.free[freed.free] for part, freed in zip(parts, self._freed, strict=True)])

    def _least(self, parts: tuple[Part, ...]) -> tuple[float, NDArray]:
        """The least change of χ² that the free parameters of those parts can reach, and the step."""
        free = self._mask(parts)
        step = (
            np.concatenate([a.parameters[b.free] for a, b in zip(parts, self._freed, strict=True)])
            - self._values
        )
        step[free] = 0
        step[free] = -np.linalg.solve(
            self._hessian[np.ix_(free, free)], (self._gradient + self._hessian @ step)[free]
        )
        return float(2 * self._gradient @ step + step @ self._hessian @ step), step

    def reshaped(self) -> tuple[Part, ...]:
        """The parts with groups of parameters added or taken away, for as long as that is expected to pay."""
        parts = self._parts
        for _ in range(2 * len(parts)):
            worth, changed = max(self._changes(parts), key=lambda pair: pair[0], default=(0, parts))
            parts = changed if worth > 1 else parts
        return parts

    def _changes(self, parts: tuple[Part, ...]) -> Iterator[tuple[float, tuple[Part, ...]]]:
        baseline, present = self._least(parts)[0], self._mask(parts)
        for number, part in enumerate(parts):
            for group in _groups(part, self._soft):
                changed = part.without(group) if part.has(group) else part.freeing(group)
                if isinstance(changed, Body) and changed.has(changed.corners):
                    changed = changed.freeing(changed.stretch)
                if np.array_equal(changed.free, part.free):
                    continue
                model = (*parts[:number], changed, *parts[number + 1 :])
                least, step = self._least(model)
                rise = step[self._mask(model) & ~present].sum()
                # Loss and softness can only rise from 0.
                rise *= np.cos(part.parameters[PHASE]) if group is LOSS else 1
                if rise >= 0 or not (group is LOSS or group is SOFTNESS):
                    yield self._fit.worth(baseline - least, changed.price - part.price), model

    def deviations(self) -> list[float]:
        """Of each part's c, allowing for loss and for shapes that the data cannot see."""
        sharp = [isinstance(part, Body) and not part.has(SOFTNESS) for part in self._parts]
        shaped = tuple(
            part.without(SOFTNESS) if flag else part for part, flag in zip(self._freed, sharp, strict=True)
        )
        mask = self._mask(shaped)
        # A level set's prior holds it to where it started, which steadies the fit but is little knowledge.
        trust = np.concatenate(
            [np.full(a.free.sum(), 1 if isinstance(a, Body) else 0.3) for a in self._freed]
        )
        precision = self._data / self._fit.doubt + trust * self._prior / self._fit.unit
        covariance = np.linalg.pinv(precision[np.ix_(mask, mask)], hermitian=True)
        deviations = []
        for part in shaped:
            counted = [part]
            while host := host_of(counted[-1], shaped):
                counted.append(host)
            slopes = np.concatenate([each.contrast_slopes().real * (each in counted) for each in shaped])
            deviations.append(float(np.sqrt(slopes @ covariance @ slopes)))
        return deviations
