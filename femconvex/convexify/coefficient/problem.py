"""The statement of a coefficient inverse problem: physics and data, and nothing about how it is solved."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Complex, Number
from typing import Any, Literal

import numpy as np
from mpi4py import MPI  # noqa: F401  (DOLFINx needs MPI loaded first)
from numpy.typing import ArrayLike, NDArray

# isort: split
import dolfinx

from femconvex.convexify.problem import Samples, check_mesh, marked_facets
from femconvex.errors import InputError
from femconvex.fem.boundary import exterior_facets
from femconvex.fem.points import checked_points
from femconvex.fem.user_functions import is_function, required_arguments


@dataclass(frozen=True, eq=False)
class CoefficientProblem:
    """Δv = G(x, t, v, ∇v, c) for t in an `interval`, with c(x) unknown and the same at every t. Collective.

    G: returns UFL. It may take `ufl.diff(v, t)` and the like, up to the fourth, and `ufl.grad(c)`.
    values, flux: v, and its derivative along the outward normal on Γ. Each is Samples with a column for each
        t in `sampled_at`, a number, a callable of (points, t), or None if it was not measured. Samples of
        the values may lie inside the domain too.
    gamma: Γ, as for CauchyProblem. By default it is the whole boundary.
    values_on: "gamma" if values that are a number or a callable hold on Γ alone.
    initial: v at the start of the interval, if G has derivatives in t. It is any field, or a function of
        (x) or (x, c) that returns UFL. A list gives v and then its derivatives. What is left out is unknown.
    conditions: pairs of a part of the boundary, given like `gamma`, and the flux there: a number, or a
        function of (x, t, v) that returns UFL. Elsewhere the condition is unknown.
    background: the mean of c along the boundary, if that is known.
    bounds: the least and the greatest c. Either may be None.
    complex_valued, complex_c: whether v, and whether c, may be complex.
    diffusion: A of the principal part div(A ∇v), as for CauchyProblem, but depending on x alone.
    """

    mesh: dolfinx.mesh.Mesh
    G: Callable[[Any, Any, Any, Any, Any], Any]
    _: KW_ONLY
    interval: tuple[float, float]
    sampled_at: ArrayLike | None = None
    values: Any = None
    flux: Any = None
    gamma: Any = None
    values_on: Literal["boundary", "gamma"] = "boundary"
    initial: Any = None
    conditions: Sequence[tuple[Any, Any]] = ()
    background: complex | None = None
    bounds: tuple[float | None, float | None] = (None, None)
    complex_valued: bool = False
    complex_c: bool = False
    diffusion: Any = None

    def __post_init__(self) -> None:
        check_mesh(self.mesh)
        if not is_function(self.G) or required_arguments(self.G) not in (1, 5):
            raise InputError("G must be a function of (x, t, v, grad_v, c) that returns UFL.")
        if np.shape(self.interval) != (2,) or not -math.inf < self.interval[0] < self.interval[1] < math.inf:
            raise InputError(f"interval must be two finite numbers, the lower first, not {self.interval!r}.")
        if self.values_on not in ("boundary", "gamma"):
            raise InputError(f'values_on must be "boundary" or "gamma", not {self.values_on!r}.')
        if is_function(self.diffusion) and required_arguments(self.diffusion) > 1:
            raise InputError(
                "diffusion may depend on x alone. For div(exp(c) ∇v) = 0, let G be -dot(grad(c), grad_v)."
            )
        if self.complex_c and not self.complex_valued:
            raise InputError("A complex c makes v complex. Set complex_valued=True too.")
        if np.shape(np.array(self.bounds, object)) != (2,) or not limits_of(self)[0] < limits_of(self)[1]:
            raise InputError(f"bounds must be two numbers or None, the lower first, not {self.bounds!r}.")
        if self.background is not None and not (
            isinstance(self.background, Complex)
            and limits_of(self)[0] <= self.background.real <= limits_of(self)[1]
        ):
            raise InputError(
                f"background must be a number within the bounds, or None, not {self.background!r}."
            )
        self._check_parameters()
        for kind in ("values", "flux"):
            self._check_data(kind)
        gamma_of(self)
        for condition in self.conditions:
            if not (isinstance(condition, tuple | list) and len(condition) == 2):
                raise InputError("conditions must be a list of pairs (part of the boundary, flux).")
            marked_facets(self.mesh, condition[0], "a condition's boundary")

    def _check_parameters(self) -> None:
        if self.sampled_at is None:
            return
        t, (lower, upper) = np.asarray(self.sampled_at, dtype=float), self.interval
        if t.ndim != 1 or not len(t) or not np.isfinite(t).all():
            raise InputError(f"sampled_at must be a list of finite numbers, not of shape {t.shape}.")
        if abs(t - (lower + upper) / 2).max() > (0.5 + 1e-9) * (upper - lower):
            raise InputError(f"sampled_at runs from {t.min():g} to {t.max():g}, outside {self.interval}.")

    def _check_data(self, kind: str) -> None:
        data = getattr(self, kind)
        if not isinstance(data, Samples):
            if not (
                data is None
                or isinstance(data, Number)
                or (is_function(data) and required_arguments(data) == 2)
            ):
                raise InputError(f"{kind} must be Samples, a number, a callable of (points, t), or None.")
            return
        checked_points(self.mesh, np.ma.filled(data.points, 0.0), f"The points of {kind}")
        shape = np.shape(data.values)
        if self.sampled_at is None:
            raise InputError(f"sampled_at must give the t of each column of the samples of {kind}.")
        if (*shape, 1)[1] != (count := np.size(self.sampled_at)):
            raise InputError(
                f"The samples of {kind} have the shape {shape}, but sampled_at has {count} entries. They "
                "need a row for each point and a column for each t."
            )
        if np.iscomplexobj(data.values) and np.imag(data.values).any() and not self.complex_valued:
            raise InputError(f"{kind} is complex, but the problem is real. Set complex_valued=True.")


def limits_of(problem: CoefficientProblem) -> tuple[float, float]:
    """The bounds as numbers."""
    lower, upper = problem.bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def gamma_of(problem: CoefficientProblem) -> NDArray:
    """The facets of Γ that this rank owns. Collective."""
    return (
        exterior_facets(problem.mesh) if problem.gamma is None else marked_facets(problem.mesh, problem.gamma)
    )
