"""The seam between the inversion and a kind of medium: its parameters, and their prior."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal, Protocol, Self

from numpy.typing import NDArray

from femconvex.scan.experiments import Experiments
from femconvex.waves.t_matrices import Compact
from femconvex.waves.volume import Paintable

LEAST_ERROR = 4.5e-3
"""The share of the scattered field that any forward model may miss, so that media compete evenly."""


@dataclass(frozen=True, eq=False)
class Linearised:
    """The data's term after a step δ of the parameters is about ½ ‖``residual`` − ``jacobian`` δ‖².

    Both are real, and in units of the error of the data.
    """

    jacobian: NDArray
    residual: NDArray


@dataclass(frozen=True, eq=False)
class Prior:
    """The prior over the steps δ = ``directions`` @ x that a fit may take.

    Its penalty is ½ (x − ``mean``)ᵀ ``precision`` (x − ``mean``), and x lies within ``lower`` and ``upper``.
    The scattered field is about linear over steps with ‖x‖ ≤ 1.

    Attributes:
        complexity: Minus the logarithm of the Occam factor, which is ½ log det(posterior precision / prior
            precision).
        work: What choosing it took, in the units of ``Work``.
    """

    directions: NDArray
    precision: NDArray
    mean: NDArray
    lower: NDArray
    upper: NDArray
    complexity: float
    work: float = 0.0

    def penalty(self, x: NDArray) -> float:
        return float((x - self.mean) @ self.precision @ (x - self.mean) / 2)


class Parametrisation(Paintable, Compact, Protocol):
    """A medium as a vector of free parameters, with a prior."""

    @property
    def kind(self) -> Literal["map", "bodies"]: ...

    @property
    def parameters(self) -> NDArray: ...

    def moved_to(self, parameters: NDArray) -> Self: ...

    def prior(self, data: Linearised) -> Prior:
        """Around these parameters. It may choose its weights from the data."""

    @property
    def rarity(self) -> float:
        """Minus the logarithm of the prior probability of its structure, such as the number of bodies."""

    @property
    def is_passive(self) -> bool:
        """Whether a fit that has come here may still end in materials that exist."""

    @property
    def signature(self) -> Hashable:
        """Candidates with the same one would end in the same fit."""

    def error(self, experiments: Experiments) -> float:
        """The share of its scattered field that the forward model may get wrong."""
