"""A coefficient problem's equation, initial state and boundary conditions as UFL, on one space."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

# isort: split
import dolfinx
import ufl
from ufl.algorithms import extract_coefficients

from femconvex.convexify.coefficient.problem import CoefficientProblem
from femconvex.convexify.coefficient.splines import interpolated
from femconvex.convexify.equation import as_coefficient, as_tensor, mean_squares
from femconvex.convexify.jet import Jet, joined
from femconvex.convexify.problem import marked_facets
from femconvex.errors import InputError
from femconvex.fem import boundary
from femconvex.fem.complex_split import components
from femconvex.fem.user_functions import is_function, required_arguments


class Equation:
    """For v on `space` and the function `c`. The expressions may be complex. Collective.

    Attributes:
        order: The highest derivative in t.
        initial: For each derivative below that, what it misses its initial state by, or None if unknown.
        conditions: The owned facets of each boundary condition, and its flux.
    """

    def __init__(
        self, problem: CoefficientProblem, space: dolfinx.fem.FunctionSpace, c: dolfinx.fem.Function
    ) -> None:
        self.problem, self.c, self.jet = problem, c, Jet(space)
        mesh, jet, dim = problem.mesh, self.jet, problem.mesh.geometry.dim
        self.diffusion = as_coefficient(mesh, problem.diffusion, "diffusion", (dim, dim), {"x": jet.x})
        self._c = joined(c) if problem.complex_c else components(c)[0]
        self.G = jet.call(problem.G, "G", x=jet.x, t=jet.t, v=jet.v, grad_v=ufl.grad(jet.v), c=self._c)
        self.conditions = [
            (
                marked_facets(mesh, where, "a condition's boundary"),
                jet.call(flux, "A condition", x=jet.x, t=jet.t, v=jet.v)
                if is_function(flux)
                else as_tensor(flux, "A condition"),
            )
            for where, flux in problem.conditions
            if flux is not None
        ]
        if mesh.comm.allreduce(len(self._fixed) != len(np.unique(self._fixed)), op=MPI.LOR):
            raise InputError("Two of the conditions hold on the same facets. Give each facet one.")
        expressions = [self.G, *(flux for _, flux in self.conditions)]
        self.order = max(order for each in expressions for order in jet.orders_in(jet.rows(each + jet.v)))
        self.initial = self._initial_misses()

    @property
    def takes_c(self) -> bool:
        expressions = [self.G, *(each for each in self.initial if each is not None)]
        return any(self.c in extract_coefficients(self.jet.rows(each)) for each in expressions)

    @cached_property
    def typical_diffusion(self) -> float:
        """The size of A: 1 for Δ. Collective."""
        rows = (self.diffusion.ufl_shape or (1,))[0]
        return float(np.sqrt(mean_squares(self.problem.mesh, self.diffusion, "diffusion").sum() / rows))

    @property
    def residual(self) -> Any:
        return ufl.div(self.current(ufl.grad(self.jet.v))) - self.G

    def current(self, gradient: Any) -> Any:
        """A times a gradient."""
        return ufl.dot(self.diffusion, gradient) if self.diffusion.ufl_shape else self.diffusion * gradient

    @cached_property
    def free_facets(self) -> NDArray:
        """The owned facets of the boundary that have no condition."""
        return np.setdiff1d(boundary.exterior_facets(self.problem.mesh), self._fixed).astype(np.int32)

    @property
    def _fixed(self) -> NDArray:
        return np.concatenate([np.zeros(0, np.int32), *(facets for facets, _ in self.conditions)])

    def _initial_misses(self) -> list[Any]:
        given, jet = self.problem.initial, self.jet
        states = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
        if len(states) > self.order:
            raise InputError(
                f"initial gives {len(states)} state(s), but the equation is of order {self.order} in t. "
                "Leave initial out unless G has ufl.diff(v, t)."
            )
        misses = [None] * self.order
        for order, state in enumerate(states):
            if is_function(state):
                state = self._called(state)
            if state is not None:
                misses[order] = joined(jet.derivatives[order]) - as_tensor(state, "initial")
        return misses

    def _called(self, state: Callable[..., Any]) -> Any:
        """The UFL of an initial state. One that is written with NumPy is interpolated."""
        arguments = dict([("x", self.jet.x), ("c", self._c)][: required_arguments(state)])
        try:
            return self.jet.call(state, "initial", **arguments)
        except (InputError, AttributeError):
            if len(arguments) > 1:
                raise
        return joined(interpolated(self.c.function_space, state, "initial"))
