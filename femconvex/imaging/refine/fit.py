"""A fitted medium, and the one criterion by which two are compared."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from femconvex.imaging.refine.part import Part
from femconvex.imaging.refine.waveform import fit_gains
from femconvex.scan.experiments import Experiments

ROUGH, FAR = 0.012, 0.05
"""Shares of the echo. A fit that leaves more is rough, or far from the data."""
_LEAST_MODEL_ERROR, _CONDUCTOR_ERROR = 4.5e-3, 7e-3
# By the number of components.
_MOST_MODEL_ERROR = {1: 0.012, 2: 0.025, 3: 0.04}
# An error of the lattice lies in about this many directions of the data, not in all as noise does, and
# an instrument's in this many.
_MODEL_ERROR_DIRECTIONS, _INSTRUMENT_ERROR_DIRECTIONS = 25, 80
# A resonance too sharp for the nodes in k spoils at most about this share of the echo there.
_MOST_ALIASED = 0.045
# Far above the noise, a parameter must lower the excess by about log(data)/this of itself.
_EXCESS_DIRECTIONS = 400


@dataclass(frozen=True, eq=False)
class Fit:
    """A medium and how it fits.

    Attributes:
        echoes: The modelled echo of each part, at the ``gains`` of the wavenumbers.
        history: χ² a datum at each step that led here.
    """

    experiments: Experiments
    parts: tuple[Part, ...]
    chi2: float
    residual: NDArray
    echoes: NDArray
    gains: NDArray
    solved: bool = True
    history: tuple[float, ...] = ()

    @classmethod
    def empty(cls, experiments: Experiments) -> "Fit":
        gains, residual, chi2 = fit_gains(experiments, 0 * experiments.data)
        nothing = np.zeros((0, len(residual)), complex)
        return cls(experiments, (), chi2, residual, nothing, gains, history=(chi2 / len(residual),))

    @property
    def complexity(self) -> int:
        return sum(part.price for part in self.parts)

    @property
    def excess(self) -> float:
        """The part of χ² that noise does not account for."""
        return self.chi2 - self.experiments.noise

    @property
    def chance(self) -> float:
        """The standard deviation of ``excess`` for pure noise, whose level is itself an estimate."""
        count = len(self.residual)
        return self.experiments.noise * float(1 / count + 1 / min(count, self.experiments.noise_count)) ** 0.5

    @cached_property
    def strengths(self) -> NDArray:
        """The norm of each part's echo."""
        return np.linalg.norm(self.echoes, axis=1)

    @cached_property
    def signal(self) -> float:
        return float(np.linalg.norm(self.echoes.sum(axis=0)) ** 2)

    @cached_property
    def unit(self) -> float:
        return chi2_unit(self.experiments, self.parts)

    @property
    def doubt(self) -> float:
        """As ``unit``, if all that is left unexplained is an error of the model."""
        # It differs in part from one source to the next.
        directions = _MODEL_ERROR_DIRECTIONS * np.sqrt(len(self.experiments.soundings[0].sources))
        return float(max(self.unit, 0.5 + (self.excess - 2 * self.chance) / directions))

    @property
    def score(self) -> float:
        """The criterion of ``worth``, as the logarithm of an excess. The lower, the better."""
        floor = _EXCESS_DIRECTIONS * self.unit
        price = np.log(2 * len(self.residual)) * self.complexity / _EXCESS_DIRECTIONS
        return float(np.log(floor + max(self.excess, 0)) + price)

    def worth(self, fall: float, parameters: float) -> float:
        """What a fall of χ² at the cost of so many parameters gains, by the Bayesian information criterion.

        What is left above the noise counts as an error of unknown size. So a change must remove a share of
        it.
        """
        floor = _EXCESS_DIRECTIONS * self.unit
        before = max(self.excess - 2 * self.chance, 0.0)
        after = max(before - fall, 0.0)
        within_noise = fall - (before - after)
        gain = _EXCESS_DIRECTIONS * np.log((floor + before) / (floor + after)) + within_noise / self.unit
        return float(gain - np.log(2 * len(self.residual)) * parameters)

    def improves_on(self, other: "Fit") -> bool:
        # Judged from the side of the plainer fit, so that no two improve on each other.
        if (other.complexity, other.chi2) > (self.complexity, self.chi2):
            return self.worth(self.chi2 - other.chi2, other.complexity - self.complexity) < -1
        return other.worth(other.chi2 - self.chi2, self.complexity - other.complexity) > 1

    def is_within(self, share: float) -> bool:
        """Whether only noise, the errors of lattice and instrument, and this share of the echo are left."""
        known = 4 * model_error(self.experiments, self.parts) ** 2 + self.experiments.instrument_error**2
        aliased = min(self.experiments.unresolved, _MOST_ALIASED**2 * self.signal)
        return self.excess <= 3 * self.chance + (share**2 + known) * self.signal + aliased


def model_error(experiments: Experiments, parts: Sequence[Part]) -> float:
    """The share of an echo that the lattice misses.

    It grows with a target's size and c, as resonances sharpen.
    """
    # In wavelengths inside it. A weak target rings little, however large.
    sizes = [a.size.min() * abs(1 + a.contrast) ** 0.5 * min(abs(a.contrast) / 2, 1) for a in parts]
    least = _CONDUCTOR_ERROR if any(part.conductor for part in parts) else _LEAST_MODEL_ERROR
    error = _LEAST_MODEL_ERROR * experiments.components * (max(sizes, default=0) / 0.9) ** 3
    return float(np.clip(error, least, _MOST_MODEL_ERROR[experiments.components]))


def chi2_unit(experiments: Experiments, parts: Sequence[Part]) -> float:
    """The fall of χ² that one needless parameter may bring, from noise and from errors."""
    signal = max(float(np.linalg.norm(experiments.data) ** 2) - experiments.noise, 0.0) if parts else 0.0
    # The lattice's error is mostly the strongest part's, and the others' parameters can take up little of it.
    lattice = model_error(experiments, parts) ** 2 / _MODEL_ERROR_DIRECTIONS / (1 if len(parts) < 2 else 4)
    lattice += min(experiments.unresolved / (signal or 1), _MOST_ALIASED**2) / _INSTRUMENT_ERROR_DIRECTIONS
    return 0.5 + (lattice + (experiments.instrument_error / 2) ** 2 / _INSTRUMENT_ERROR_DIRECTIONS) * signal
