"""The forward model: the equation's weak form, assembled by DOLFINx at each t of a group of terms.

Where the boundary has no condition, it takes an input h = ∂v/∂ν + κ (v - origin).
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401  (DOLFINx needs MPI loaded first)
from numpy.typing import NDArray
from scipy import sparse

# isort: split
import dolfinx
import ufl
from ufl.algorithms import expand_derivatives

from femconvex.convexify.coefficient.equation import Equation
from femconvex.convexify.coefficient.problem import CoefficientProblem
from femconvex.convexify.coefficient.terms import Group
from femconvex.convexify.jet import joined
from femconvex.fem import boundary, spaces
from femconvex.fem.complex_split import components
from femconvex.fem.direct import DirectSolver, global_nodes, scatter, summed, whole
from femconvex.fem.fields import interpolate, owned_cells
from femconvex.fem.forms import compile_form


class _Derivative:
    """The matrix of a form's derivative by a function, with this rank's rows and global columns."""

    def __init__(self, form: ufl.Form, function: dolfinx.fem.Function) -> None:
        self._form = compile_form(expand_derivatives(ufl.derivative(form, function)))
        self._matrix = matrix = dolfinx.fem.create_matrix(self._form)
        self.starts, self.columns = matrix.indptr, matrix.index_map(1).local_to_global(matrix.indices)

    def blocks(self) -> NDArray:
        """(entry, part of the row, part of the column)."""
        self._matrix.data[:] = 0.0
        dolfinx.fem.assemble_matrix(self._matrix, self._form)
        return self._matrix.data.reshape(-1, *self._matrix.block_size).copy()


class _Weak:
    """One linear form of the jet. It is compiled when first needed."""

    def __init__(self, equation: Equation, form: ufl.Form) -> None:
        self._equation, self._form = equation, form

    @cached_property
    def residual(self) -> dolfinx.fem.Form:
        return compile_form(self._form)

    @cached_property
    def by_v(self) -> dict[int, _Derivative]:
        jet = self._equation.jet
        return {order: _Derivative(self._form, jet.derivatives[order]) for order in jet.orders_in(self._form)}

    @cached_property
    def by_c(self) -> _Derivative | None:
        c = self._equation.c
        return _Derivative(self._form, c) if c in self._form.coefficients() else None


class Galerkin:
    """On Lagrange elements of a `degree`. Fields and residuals are whole: (node, term, part).

    The methods act at the present value of the function `c`, and are collective.
    """

    def __init__(
        self, problem: CoefficientProblem, c: dolfinx.fem.Function, degree: int, kappa: float, origin: NDArray
    ) -> None:
        mesh, self.kappa, self.origin = problem.mesh, kappa, origin
        self.space = dolfinx.fem.functionspace(mesh, ("Lagrange", degree, (2,) * problem.complex_valued))
        self.comm, self._nodes = mesh.comm, global_nodes(self.space)
        self.equation = Equation(problem, self.space, c)
        self._test = components(ufl.TestFunction(self.space))
        self._origin = joined(dolfinx.fem.Constant(mesh, origin.astype(float)))
        self._weak = [
            _Weak(self.equation, form) for form in (self._of_equation(), *self._of_initial_states())
        ]

    def residual(self, group: Group, field: NDArray) -> NDArray:
        """With no input."""
        total, local = np.zeros_like(field), field[self._nodes]
        for weak, series in zip(self._weak, group.series, strict=True):
            at_t = np.zeros((len(series.t), local[:, 0].size))
            for number in self.equation.jet.visit(series, local):
                dolfinx.fem.assemble_vector(at_t[number], weak.residual)
            total[self._nodes] += (series.test @ at_t).reshape(-1, *local[:, 0].shape).swapaxes(0, 1)
        return summed(self.comm, total)

    def transposed_jacobian(self, group: Group, field: NDArray) -> DirectSolver:
        """The factorised transpose of the residual's derivative by the field."""
        parts = [
            self._over_t(weak.by_v[order], series, field, series.trial[order], len(field))
            for weak, series in zip(self._weak, group.series, strict=True)
            for order in weak.by_v
        ]
        return DirectSolver(self.comm, self._to_whole(sum(parts[1:], parts[0]), field).T)

    def by_coefficient(self, group: Group, field: NDArray) -> sparse.csr_array:
        """This rank's part of the residual's derivative by all the dofs of c."""
        count = self.equation.c.function_space.dofmap.index_map.size_global
        parts = [
            self._over_t(weak.by_c, series, field, np.ones((len(series.t), 1)), count)
            for weak, series in zip(self._weak, group.series, strict=True)
            if weak.by_c
        ]
        return self._to_whole(sum(parts[1:], parts[0]), field)

    def boundary_load(self, inputs: Callable[[NDArray, NDArray], NDArray]) -> NDArray:
        """What each column of `inputs(points, normals)`, as h, takes from the residual: (node, column)."""
        mesh, facets, normal = self.space.mesh, self.equation.free_facets, ufl.FacetNormal(self.space.mesh)
        points, areas = boundary.quadrature(mesh, facets)
        if self.equation.problem.diffusion is not None:
            across = ufl.dot(self.equation.current(normal), normal)
            areas = areas * boundary.evaluate_at_quadrature(across, mesh, facets, 1, "diffusion")[:, 0].real
        trace = points.trace(self.space) @ scatter(self.space)
        return summed(self.comm, trace.T @ (areas[:, None] * inputs(points.positions, points.normals)))

    def initial_load(self, states: Callable[[NDArray], NDArray]) -> NDArray:
        """The same for each column of `states(points)`, taken as an initial state."""
        space, parts = self.space, self.space.dofmap.bs
        form = compile_form(ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * spaces.dx)
        mass = sparse.csr_array(dolfinx.fem.assemble_matrix(form).to_scipy(ghosted=True))
        values = states(space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim])
        local = mass[::parts, : parts * len(values) : parts] @ values * self._per_area
        return summed(self.comm, scatter(space).T @ local)

    def taking(self, space: dolfinx.fem.FunctionSpace, field: NDArray) -> NDArray:
        """A field on another space of the same mesh, interpolated."""
        basis = space.element.basix_element.tabulate(0, self.space.element.interpolation_points)[0, ..., 0]
        by_cell = field.reshape(len(field), -1)[
            global_nodes(space)[space.dofmap.list[owned_cells(space.mesh)]]
        ]
        return whole(self.space, interpolate(self.space, basis @ by_cell).reshape(-1, *field.shape[1:]))

    @cached_property
    def _per_area(self) -> float:
        """Gives an initial state's equation the size of the others."""
        return self.equation.typical_diffusion / spaces.half_width(self.space.mesh) ** 2

    def _tested(self, expression: Any, tests: list[Any] | None = None) -> Any:
        return ufl.dot(self.equation.jet.rows(expression), ufl.as_vector(tests or self._test))

    def _of_equation(self) -> ufl.Form:
        equation, mesh, v = self.equation, self.space.mesh, self.equation.jet.v
        normal, dim = ufl.FacetNormal(mesh), mesh.geometry.dim
        slopes = [each.dx(axis) for axis in range(dim) for each in self._test]
        form = (self._tested(equation.current(ufl.grad(v)), slopes) + self._tested(equation.G)) * spaces.dx
        free = equation.free_facets, -dolfinx.fem.Constant(mesh, self.kappa) * (v - self._origin)
        conditions = [free, *equation.conditions]
        facets = np.concatenate([each for each, _ in conditions])
        numbers = np.repeat(np.arange(len(conditions), dtype=np.int32), [len(each) for each, _ in conditions])
        tags = dolfinx.mesh.meshtags(mesh, dim - 1, np.sort(facets), numbers[np.argsort(facets)])
        ds = ufl.Measure(
            "ds", mesh, subdomain_data=tags, metadata={"quadrature_degree": spaces.QUADRATURE_DEGREE}
        )
        along = (ufl.grad(v) - ufl.dot(ufl.grad(v), normal) * normal) * bool(equation.diffusion.ufl_shape)
        for number, (_, flux) in enumerate(conditions):
            form -= self._tested(ufl.dot(equation.current(along + flux * normal), normal)) * ds(number)
        return form

    def _of_initial_states(self) -> list[ufl.Form]:
        """One that is unknown is an input, too."""
        factor, derivatives = (
            dolfinx.fem.Constant(self.space.mesh, self._per_area),
            self.equation.jet.derivatives,
        )
        return [
            factor
            * self._tested(joined(derivatives[n]) - self._origin * (n == 0) if miss is None else miss)
            * spaces.dx
            for n, miss in enumerate(self.equation.initial)
        ]

    def _over_t(
        self, derivative: _Derivative, series: Any, field: NDArray, trial: NDArray, nodes: int
    ) -> Any:
        """The sum over t of test ⊗ trial ⊗ the derivative there."""
        at_t = np.array([derivative.blocks() for _ in self.equation.jet.visit(series, field[self._nodes])])
        blocks = np.einsum("qmn,qers->emrns", series.test.T[..., None] * trial[:, None], at_t, optimize=True)
        height, width = blocks.shape[1] * blocks.shape[2], blocks.shape[3] * blocks.shape[4]
        shape = len(self._nodes) * height, nodes * width
        matrix = sparse.bsr_array(
            (blocks.reshape(-1, height, width), derivative.columns, derivative.starts), shape
        )
        return matrix.tocsr()

    def _to_whole(self, local: sparse.csr_array, field: NDArray) -> sparse.csr_array:
        return local if self.comm.size == 1 else scatter(self.space, field[0].size).T.tocsr() @ local
