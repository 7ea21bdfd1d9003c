"""A fitted medium, and the one score by which two are compared.

The score is minus the logarithm of the evidence, in Laplace's approximation:

    the data's term  +  the prior's penalty  +  the complexity.

The residual is white noise plus an error of the model, which lies in the M directions of the data that a
medium can change. That error has a known least size, and is otherwise as large as the residual shows. With
the excess e of χ² over the noise, the data's term is then M log(v + e/M), where v is the least variance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from femconvex.imaging.misfit import gains_of
from femconvex.models.bodies import Bodies
from femconvex.models.parametrisation import LEAST_ERROR, Parametrisation
from femconvex.scan.experiments import Experiments

FAR = 0.05
"""A fit that leaves more than this share of the scattered field is far from the data."""
# A medium changes about this many combinations of the data of one source at one wavenumber. What it
# gets wrong is alike in many experiments, so their sum has a limit.
_DIRECTIONS, _MOST_DIRECTIONS = 25, 500
# The known errors lie in about this many directions, not in all as noise does: a lattice's, an instrument's.
_LATTICE_DIRECTIONS, _INSTRUMENT_DIRECTIONS = 50, 40
# A resonance too sharp for the nodes in k spoils at most about this share of the scattered field there.
_MOST_ALIASED = 0.045
_PREDICTIVE_SHARE = 0.35


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The data's term, for a forward model that gets the share ``error`` of the scattered field wrong."""

    experiments: Experiments
    error: float

    @cached_property
    def directions(self) -> float:
        """M."""
        counts = (span.stop - span.start for each in self.experiments.soundings for span in each.spans)
        return float(min(sum(min(count, _DIRECTIONS) for count in counts), _MOST_DIRECTIONS))

    @cached_property
    def signal(self) -> float:
        """The energy of the scattered field in the data."""
        experiments = self.experiments
        return max(float(np.linalg.norm(experiments.data) ** 2) - experiments.noise, 0.0)

    @property
    def aliased(self) -> float:
        return min(self.experiments.unresolved, _MOST_ALIASED**2 * self.signal)

    @cached_property
    def least_variance(self) -> float:
        """v. Half of the most that an instrument may get wrong is typical."""
        instrument = (self.experiments.instrument_error / 2) ** 2 * self.signal + self.aliased
        return 1 + self.error**2 * self.signal / _LATTICE_DIRECTIONS + instrument / _INSTRUMENT_DIRECTIONS

    def variance(self, chi2: float) -> float:
        """The inverse of the term's slope, by which a fit weighs χ² against the prior."""
        return self.least_variance + max(chi2 - self.experiments.noise, 0.0) / self.directions

    def __call__(self, chi2: float) -> float:
        below = min(chi2 - self.experiments.noise, 0.0) / self.least_variance
        return below + self.directions * float(np.log(self.variance(chi2) / self.least_variance))


@dataclass(frozen=True, eq=False)
class Fit[Medium: Parametrisation]:
    """A medium and how it fits.

    Attributes:
        cost: The prior's penalty and the complexity.
        fields: The scattered field of each part, at the ``gains`` of the wavenumbers.
        history: χ² a datum at each step that led here.
    """

    experiments: Experiments
    medium: Medium
    chi2: float
    cost: float
    residual: NDArray
    fields: NDArray
    gains: NDArray
    solved: bool = True
    history: tuple[float, ...] = ()

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.experiments, self.medium.error(self.experiments))

    @cached_property
    def shown_likelihood(self) -> Likelihood:
        """With the error that the residual shows, if that is less than was allowed for."""
        shown, allowed = np.sqrt(max(self.excess, 0) / self.signal), self.likelihood.error
        return Likelihood(self.experiments, float(np.clip(shown, LEAST_ERROR / 3, allowed)))

    def score(self, judge: "Fit") -> float:
        """The lower, the better. Fits that are compared share the likelihood of one ``judge``."""
        return judge.likelihood(self.chi2) + self.cost

    def beats(self, other: "Fit") -> bool:
        """Both are judged with one likelihood, so that no two beat each other.

        It has the larger of their errors. But bodies that are no simple answer get no more allowance than a
        map shows to be needed, for their excess is then a feature of the medium.
        """
        maps = [each for each in (self, other) if each.medium.is_distributed]
        judge = max(self.likelihood, other.likelihood, key=lambda each: each.error)
        judge = (
            maps[0].shown_likelihood
            if maps and any(map(_is_intricate, (self.medium, other.medium)))
            else judge
        )
        share = cost_share(self.medium, other.medium)
        return judge(self.chi2) + share * self.cost < judge(other.chi2) + share * other.cost - 1

    def gain(self, fall: float) -> float:
        """How much the score falls if χ² falls so much."""
        return self.likelihood(self.chi2) - self.likelihood(self.chi2 - fall)

    @property
    def excess(self) -> float:
        """The part of χ² that noise does not account for."""
        return self.chi2 - self.experiments.noise

    @property
    def chance(self) -> float:
        """The standard deviation of ``excess`` for pure noise, whose level is itself an estimate."""
        count = len(self.residual)
        return self.experiments.noise * float(1 / count + 1 / min(count, self.experiments.noise_count)) ** 0.5

    @property
    def doubt(self) -> float:
        """The variance of a datum for judging intervals: all that is left counts as an error of the model."""
        # That error differs in part from one source to the next.
        directions = _LATTICE_DIRECTIONS * np.sqrt(len(self.experiments.soundings[0].sources)) / 4
        return float(max(self.likelihood.least_variance, 1 + (self.excess - 2 * self.chance) / directions))

    @cached_property
    def strengths(self) -> NDArray:
        """The norm of each part's scattered field."""
        return np.linalg.norm(self.fields, axis=1)

    @cached_property
    def signal(self) -> float:
        return float(np.linalg.norm(self.fields.sum(axis=0)) ** 2)

    def unexplained(self, share: float = 0.0, deviations: float = 3.0) -> float:
        """The excess beyond chance, the errors of lattice and instrument, and this share of the field."""
        allowed = share**2 + (2 * self.likelihood.error) ** 2 + self.experiments.instrument_error**2
        return self.excess - deviations * self.chance - allowed * self.signal - self.likelihood.aliased

    @property
    def is_far(self) -> bool:
        return self.unexplained(FAR) > 0

    @property
    def room(self) -> float:
        """How much any change could lower the score, by removing what is clearly unexplained."""
        return self.gain(max(self.unexplained(deviations=1.5), 0.0))

    @property
    def most_gain(self) -> float:
        """How much the data's term could fall with the finest model: little, beside an instrument's error."""
        finest = Likelihood(self.experiments, LEAST_ERROR / 3)
        return finest(self.chi2) - finest(min(self.chi2, self.experiments.noise) - 3 * self.chance)


def cost_share(a: Parametrisation, b: Parametrisation) -> float:
    """How much of their costs counts between two media.

    Weak and intricate bodies can mimic any map, and neither prior is then to be believed. So the two are
    compared by how well they would predict new data, for which a parameter costs less than in the evidence.
    """
    weak = [isinstance(each, Bodies) and _is_intricate(each) and each.can_mimic_a_map for each in (a, b)]
    return _PREDICTIVE_SHARE if any(weak) and (a.is_distributed or b.is_distributed) else 1.0


def _is_intricate(medium: Parametrisation) -> bool:
    return isinstance(medium, Bodies) and not medium.are_apart


def empty_fit(experiments: Experiments) -> Fit[Bodies]:
    data, nothing = experiments.data, [0 * each.data for each in experiments.soundings]
    residual = gains_of(experiments, nothing, [each.unit_gain for each in experiments.soundings]).removed(
        data
    )
    chi2, fields = float(np.vdot(data, residual).real), np.zeros((0, len(data)), complex)
    gains = np.ones(len(nothing), complex)
    return Fit(experiments, Bodies(), chi2, 0.0, residual, fields, gains, history=(chi2 / len(data),))
