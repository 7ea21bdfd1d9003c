"""A problem's equation as real UFL. A complex unknown becomes (Re v₀, Im v₀, Re v₁, ...)."""

from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

# isort: split
import basix
import dolfinx
import ufl

from femconvex.convexify.problem import CauchyProblem
from femconvex.errors import InputError
from femconvex.fem.complex_split import components, is_complex, split_complex
from femconvex.fem.fields import evaluate, owned_cells
from femconvex.fem.parallel import on_every_rank
from femconvex.fem.user_functions import call_on_ufl, is_function, required_arguments


class Equation:
    """The user's equation for v = origin + scale · `parts`, with each row divided by its `row_scale`.

    Those three Constants have an entry for each real component. Collective.
    """

    def __init__(self, problem: CauchyProblem, parts: dolfinx.fem.Function) -> None:
        self.problem, mesh = problem, problem.mesh
        self.count = problem.components or 1
        self.shape: tuple[int, ...] = () if problem.components is None else (self.count,)
        self.real_count = len(components(parts))
        self.origin, self.scale, self.row_scale = (
            dolfinx.fem.Constant(mesh, np.full(self.real_count, each)) for each in (0.0, 1.0, 1.0)
        )
        self.viscosity = dolfinx.fem.Constant(mesh, 1.0)
        """A factor of the principal part, which is 1 but in a continuation."""
        self._v, dim = self._join(parts), mesh.geometry.dim
        self._arguments = {"x": ufl.SpatialCoordinate(mesh), "v": self._v, "grad_v": ufl.grad(self._v)}
        self._diffusion = as_coefficient(mesh, problem.diffusion, "diffusion", (dim, dim), self._arguments)
        self._coupling = as_coefficient(
            mesh, problem.coupling, "coupling", self.shape * 2, {"x": self._arguments["x"]}
        )

    @cached_property
    def residual(self) -> Any:
        """M div(A ∇v) - G(x, v, ∇v), as a real vector. Collective."""
        comm, principal = self.problem.mesh.comm, self._coupling * ufl.div(self.current(ufl.grad(self._v)))
        given = call_on_ufl(comm, self.problem.G, "G", **self._arguments)
        return on_every_rank(comm, lambda: self._split(self.viscosity * principal - self._right_side(given)))

    @cached_property
    def normal_flux(self) -> Any:
        """M (A ∇v)·n as a real vector: what must not jump between cells."""
        normal = ufl.FacetNormal(self.problem.mesh)
        return self._split(self._coupling * ufl.dot(self.current(ufl.grad(self._v)), normal))

    def current(self, gradient: Any) -> Any:
        """A times a gradient, or times each of its rows."""
        return (
            ufl.dot(gradient, self._diffusion.T) if self._diffusion.ufl_shape else self._diffusion * gradient
        )

    def squared_diffusion(self) -> float:
        """The typical square of A at the present v: 1 for Δ. Collective."""
        rows = (self._diffusion.ufl_shape or (1,))[0]
        return float(mean_squares(self.problem.mesh, self._diffusion, "diffusion").sum() / rows)

    def squared_coupling(self) -> NDArray:
        """The typical square of each entry of M, as a matrix over the components. Collective."""
        squares = mean_squares(self.problem.mesh, self._coupling, "coupling")
        return squares.reshape(self.count, -1) if len(squares) > 1 else squares * np.eye(self.count)

    def real_data(self, values: NDArray, name: str) -> NDArray:
        """Turn the last axis from v's components into the real ones. Collective."""
        if self.problem.complex_valued:
            return np.ascontiguousarray(values, dtype=complex).view(float)
        if self.problem.mesh.comm.allreduce(bool(values.imag.any()), op=MPI.LOR):
            raise InputError(f"{name} is complex, but the problem is real. Set complex_valued=True.")
        return values.real.astype(float)

    def to_unknown(self, data: NDArray, kind: str = "values") -> NDArray:
        """Real "values" or "flux" of v, as those of the unknown."""
        return (data - self.origin.value if kind == "values" else data) / self.scale.value

    def _right_side(self, given: Any) -> Any:
        right = as_tensor(given, "G")
        if right.ufl_shape != self.shape:
            raise InputError(
                f"G returned shape {right.ufl_shape}, but v has shape {self.shape}. It must return one entry "
                "for each equation; for a system, set components."
            )
        return right

    def _join(self, parts: Any) -> Any:
        entries = [self.origin[n] + self.scale[n] * part for n, part in enumerate(components(parts))]
        if self.problem.complex_valued:
            entries = [
                real + 1j * imaginary for real, imaginary in zip(entries[::2], entries[1::2], strict=True)
            ]
        return ufl.as_vector(entries) if self.shape else entries[0]

    def _split(self, expression: Any) -> Any:
        if self.problem.complex_valued:
            expression = split_complex(expression)
        elif is_complex(expression):
            raise InputError("The equation is complex, but the problem is real. Set complex_valued=True.")
        return ufl.as_vector([row / self.row_scale[n] for n, row in enumerate(components(expression))])


def as_coefficient(
    mesh: dolfinx.mesh.Mesh, given: Any, name: str, shape: tuple[int, ...], arguments: dict[str, Any]
) -> Any:
    """A coefficient as UFL. Numbers become Constants, so that changing them compiles nothing. Collective."""
    if given is None:
        return ufl.as_ufl(1)
    if is_function(given):
        wanted = dict(list(arguments.items())[: required_arguments(given)])
        given = call_on_ufl(mesh.comm, given, name, **wanted)

    def checked() -> Any:
        try:
            numbers = None if _has_ufl(given) else np.asarray(given, dtype=complex)
        except (ValueError, TypeError) as error:
            raise InputError(f"{name} must be numbers, UFL or a function that returns them.") from error
        if numbers is None:
            coefficient = as_tensor(given, name)
        else:
            coefficient = dolfinx.fem.Constant(mesh, numbers.real.copy())
            if numbers.imag.any():
                coefficient = coefficient + 1j * dolfinx.fem.Constant(mesh, numbers.imag.copy())
        if coefficient.ufl_shape not in ((), shape):
            raise InputError(
                f"{name} has shape {coefficient.ufl_shape}. It must be a scalar or have shape {shape}."
            )
        return coefficient

    return on_every_rank(mesh.comm, checked)


def mean_squares(mesh: dolfinx.mesh.Mesh, expression: Any, name: str) -> NDArray:
    """|entry|² for each entry, averaged over the cells at whose centre it is finite. Collective."""
    if isinstance(expression, dolfinx.fem.Constant):
        return np.ravel(expression.value) ** 2
    size = int(np.prod(expression.ufl_shape))
    centre = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
    values = evaluate(expression, mesh, owned_cells(mesh), centre, size, name, finite=False)[:, 0]
    finite = np.isfinite(values)
    total = mesh.comm.allreduce(np.sum(np.abs(np.where(finite, values, 0.0)) ** 2, axis=0))
    return total / np.maximum(mesh.comm.allreduce(finite.sum(axis=0)), 1)


def as_tensor(given: Any, name: str) -> Any:
    """What the user's function `name` returned, which may be nested lists, as UFL."""
    try:
        return ufl.as_tensor(given) if isinstance(given, list | tuple) else ufl.as_ufl(given)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{name} must return UFL, not {type(given).__name__}. Use ufl's functions."
        ) from error


def _has_ufl(given: Any) -> bool:
    return (
        any(map(_has_ufl, given))
        if isinstance(given, list | tuple)
        else isinstance(given, ufl.core.expr.Expr)
    )
