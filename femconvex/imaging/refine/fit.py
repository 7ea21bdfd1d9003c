"""A fitted medium, and how to compare two."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femconvex.imaging.refine.part import Part
from femconvex.imaging.refine.waveform import fit_gain
from femconvex.scan.echo import Echo

DETECTION = 35.0
"""The least fall of χ² that shows a target. The best sphere in pure noise gives about 10."""
HOPELESS_ABOVE = 0.3
"""A model that leaves this share of the echo is not worth refining."""
_LEAST_MODEL_ERROR, _MOST_MODEL_ERROR = 3e-3, 0.02
# The model's error lies in about this many directions of the data, not in all as noise does.
_MODEL_ERROR_DIRECTIONS = 25


@dataclass(frozen=True, eq=False)
class Fit:
    """A medium and how it fits.

    Attributes:
        chi2: The squared norm of ``residual``; about the number of data for pure noise.
        echoes: The modelled echo of each part.
        complexity: The number of parameters that the data determine.
        history: χ² at each step that led here.
    """

    parts: tuple[Part, ...]
    chi2: float
    residual: NDArray
    echoes: NDArray
    gain: complex
    complexity: float = 0.0
    solved: bool = True
    history: tuple[float, ...] = ()

    @classmethod
    def empty(cls, echo: Echo) -> "Fit":
        gain, residual = fit_gain(echo, np.zeros_like(echo.data))
        chi2 = float(np.vdot(residual, residual).real)
        return cls((), chi2, residual, np.zeros((0, *residual.shape), complex), gain, history=(chi2,))

    @property
    def excess(self) -> float:
        """The part of χ² that noise does not account for."""
        return self.chi2 - self.residual.size

    @property
    def chance(self) -> float:
        """The standard deviation of ``excess`` for pure noise."""
        return float(np.sqrt(2 * self.residual.size))

    @property
    def signal(self) -> float:
        return float(np.linalg.norm(self.echoes.sum(axis=0)) ** 2)

    @property
    def unit(self) -> float:
        """The fall of χ² that one needless parameter may bring, from noise and from the model's error."""
        return chi2_unit(self.signal, self.parts)

    @property
    def doubt(self) -> float:
        """The same, if all that is left unexplained is an error of the model."""
        return max(self.unit, 0.5 + (self.excess - 2 * self.chance) / _MODEL_ERROR_DIRECTIONS)

    @property
    def least_gain(self) -> float:
        """How much a new target must lower χ², to be neither noise nor an error in the others' shapes."""
        return max(DETECTION, model_error(self.parts) ** 2 * self.signal / 4, 0.12 * self.excess)

    def penalty(self, parameters: float) -> float:
        """What the Bayesian information criterion charges for them, in χ²."""
        return float(self.unit * np.log(2 * self.residual.size) * parameters)

    def improves_on(self, other: "Fit") -> bool:
        return self.chi2 + self.penalty(self.complexity - other.complexity) < other.chi2

    def is_within(self, share: float) -> bool:
        """Whether only noise, the model's error and this share of the echo are left."""
        return self.excess <= 3 * self.chance + (share**2 + 4 * model_error(self.parts) ** 2) * self.signal


def model_error(parts: Sequence[Part]) -> float:
    """The share of an echo that the lattice misses. It grows with c, as resonances sharpen."""
    c = 1 + max((part.peak for part in parts), default=0.0)
    return float(np.clip(_LEAST_MODEL_ERROR * (c / 4.5) ** 2.2, _LEAST_MODEL_ERROR, _MOST_MODEL_ERROR))


def chi2_unit(signal: float, parts: Sequence[Part]) -> float:
    # The error is mostly the strongest part's, and the others' parameters can take up little of it.
    share = 1.0 if len(parts) < 2 else 0.25
    return 0.5 + share * model_error(parts) ** 2 * signal / _MODEL_ERROR_DIRECTIONS
