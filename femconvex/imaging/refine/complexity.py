"""What the curvature of the misfit says: which parameters a body needs, and how well c is known."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femconvex.imaging.refine.body import CORNERS, SOFTNESS, STRETCH, Body
from femconvex.imaging.refine.descent import Objective
from femconvex.imaging.refine.fit import Fit
from femconvex.imaging.refine.part import Part
from femconvex.imaging.refine.problem import Problem, spacing_for

# Prices in parameters. A shape needs about four of the corners' seven. Soft targets are rare.
_GROUPS = ((STRETCH, 4), (CORNERS, 4), (SOFTNESS, 8))


@dataclass(frozen=True, eq=False)
class Change:
    """Parts with other parameters free, and how much lower χ² is expected to be with them."""

    gain: float
    parts: tuple[Part, ...]


class QuadraticModel:
    """The misfit around a fit, with every parameter of every body set free. Collective to make."""

    def __init__(self, problem: Problem, fit: Fit, fine: bool) -> None:
        self._fit = fit
        self._parts = tuple(
            p.aligned() if isinstance(p, Body) and not p.has(CORNERS) else p for p in fit.parts
        )
        self._freed = [
            p.freeing(STRETCH, CORNERS, SOFTNESS) if isinstance(p, Body) else p for p in self._parts
        ]
        objective = Objective(problem, self._freed, spacing_for(fit.parts, fine))
        objective.evaluate(objective.start)
        self._gradient, self._values = objective.gradient / 2, objective.start
        self._data, self._prior = objective.curvature(), objective.precision
        self._hessian = self._data + self._prior
        self._hessian[np.diag_indices(len(self._values))] *= 1 + 1e-9

    def _mask(self, parts: tuple[Part, ...]) -> NDArray:
        return np.concatenate([part.free[freed.free] for part, freed in zip(parts, self._freed, strict=True)])

    def _with(self, number: int, part: Part) -> tuple[Part, ...]:
        return (*self._parts[:number], part, *self._parts[number + 1 :])

    def _newton(self, mask: NDArray) -> tuple[float, NDArray]:
        step = np.zeros(len(mask))
        step[mask] = -np.linalg.solve(self._hessian[np.ix_(mask, mask)], self._gradient[mask])
        return float(-self._gradient @ step), step

    def _bodies(self) -> Iterator[tuple[int, Body]]:
        return ((number, part) for number, part in enumerate(self._parts) if isinstance(part, Body))

    def richer(self) -> Change | None:
        """Each body with the group of parameters that it most needs, if one is worth its price."""
        present = self._mask(self._parts)
        baseline, parts = self._newton(present)[0], list(self._parts)
        for number, body in self._bodies():
            best = 0.0
            for group, price in _GROUPS:
                if body.has(group):
                    continue
                # Corners and a soft surface on a mere sphere would stand in for its stretch.
                richer = body.freeing(STRETCH, group) if group is CORNERS else body.freeing(group)
                mask = self._mask(self._with(number, richer))
                gain, step = self._newton(mask)
                if group is CORNERS:
                    gain -= self._newton(self._mask(self._with(number, body.freeing(STRETCH))))[0] - baseline
                worth = gain - baseline - max(self._fit.penalty(price), 0.03 * self._fit.excess)
                if worth > best and (group is not SOFTNESS or step[mask & ~present][0] > 0):
                    best, parts[number] = worth, richer
        if all(a is b for a, b in zip(parts, self._parts, strict=True)):
            return None
        return Change(self._newton(self._mask(tuple(parts)))[0] - baseline, tuple(parts))

    def plainer(self) -> tuple[Part, ...] | None:
        """The bodies without those groups that the data do not ask for."""
        present = self._mask(self._parts)
        covariance = np.linalg.inv(self._hessian[np.ix_(present, present)])
        parts = list(self._parts)
        for number, body in self._bodies():
            for group, price in reversed(_GROUPS):
                if not body.has(group) or (group is STRETCH and body.has(CORNERS)):
                    continue
                dropped = (
                    self._mask(self._with(number, body))
                    & ~self._mask(self._with(number, body.without(group)))
                )[present]
                values = self._values[present][dropped]
                loss = values @ np.linalg.solve(covariance[np.ix_(dropped, dropped)], values)
                if loss < self._fit.penalty(price) / 2 or (group is SOFTNESS and values[0] <= 0):
                    parts[number] = body = body.without(group)
        return None if all(a is b for a, b in zip(parts, self._parts, strict=True)) else tuple(parts)

    def log_peak_deviations(self) -> list[float]:
        """The standard deviation of each part's log(c - 1), allowing for shapes that the data cannot see."""
        shaped = tuple(p.freeing(STRETCH, CORNERS) if isinstance(p, Body) else p for p in self._parts)
        mask = self._mask(shaped)
        # A level set's prior holds it to where it started, which steadies the fit but is no knowledge.
        trust = np.concatenate(
            [np.full(p.free.sum(), 1 if isinstance(p, Body) else 0.05) for p in self._freed]
        )
        precision = self._data / self._fit.doubt + trust * self._prior / self._fit.unit
        covariance = np.linalg.pinv(precision[np.ix_(mask, mask)], hermitian=True)
        ends = np.cumsum([part.free.sum() for part in shaped])
        deviations = []
        for part, end in zip(shaped, ends, strict=True):
            weights = part.log_peak_weights()[part.free]
            own = slice(end - len(weights), end)
            deviations.append(float(np.sqrt(weights @ covariance[own, own] @ weights)))
        return deviations
