"""Stage one: the Carleman-weighted least-squares functional of the Fourier-coefficient system.

    J = mean over t of  ∫ μ |Δv - G(x, t, v, ∇v, c)|² + the misfits of the data + ε ‖v‖² + β ‖∇c‖²

c is eliminated by minimising over it too. Where it enters G additively, as in the paper's equation, that
takes from the residual its mean over t, as the paper's derivative in t does.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401  (PETSc needs MPI loaded first)
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

# isort: split
import basix
import dolfinx
import ufl

from femconvex.convexify.coefficient.data import Data
from femconvex.convexify.coefficient.equation import Equation
from femconvex.convexify.coefficient.splines import Splines
from femconvex.convexify.coefficient.terms import Group, Terms
from femconvex.convexify.jet import Series, Tabulated
from femconvex.convexify.minimise import gauss_newton
from femconvex.convexify.tao import Minimisation
from femconvex.convexify.weights import WeightGeometry
from femconvex.errors import InputError
from femconvex.fem import boundary, spaces
from femconvex.fem.direct import DirectSolver, global_nodes, scatter, summed, whole
from femconvex.fem.fields import owned_cells, unit_dofs
from femconvex.fem.matrices import SquaredOnEach, blocked, from_blocks
from femconvex.fem.parallel import share
from femconvex.fem.points import locate

type Start = Sequence[Any]
"""A field and c's weights, either of which may be None."""

# The weights of J's terms, with the domain's half-width for the unit of length.
_ON_VALUES, _ON_FLUX, _ON_INITIAL, _EPSILON, _BETA = 1e3, 1e2, 1e3, 1e-5, 3e-4
_MOST_STEPS = 60


@dataclass(frozen=True, eq=False)
class _Squares:
    """∫ |rows|² over some cells or facets, for the equations of a group's `series` of that number."""

    rows: Tabulated
    entities: NDArray
    weights: NDArray
    series: int

    @property
    def cells(self) -> NDArray:
        return self.entities if self.entities.ndim == 1 else self.entities[:, 0]


class System:
    """J as an `Objective`, on the H² elements. All methods are collective.

    Its vector holds each group's terms, as (node, term, part), and then the weights of c's splines.
    """

    def __init__(
        self, equation: Equation, splines: Splines, geometry: WeightGeometry, data: Data, terms: Terms
    ) -> None:
        self._equation, self._splines, self._data, self.terms = equation, splines, data, terms
        self.space, self._geometry = equation.jet.space, geometry
        self._comm, self._length = geometry.comm, spaces.half_width(self.space.mesh)
        self._nodes, self._log_weight = global_nodes(self.space), dolfinx.fem.Function(geometry.space)
        self._root = ufl.exp(ufl.min_value(self._log_weight, 0.0) / 2)
        self._shape = self.space.dofmap.index_map.size_global, len(terms.groups[0].nodes), equation.jet.parts
        self._fields = len(terms.groups) * int(np.prod(self._shape))
        self._size = self._fields + splines.parts * len(splines)
        self._own = share(self._size, self._comm)
        self._scale = 1 / equation.typical_diffusion
        self._squares = list(self._integrals())
        constant = whole(self.space, unit_dofs(self.space))[:, None, None] * data.origin
        self.constant = [np.broadcast_to(constant, self._shape)] * len(terms.groups)
        """The field that is the data's origin everywhere."""

    def minimise(
        self, log_weight: NDArray, background: NDArray, start: Start, tolerance: float
    ) -> tuple[list[NDArray], NDArray, Minimisation]:
        """The field and c's weights. `start` has either or neither, and J does not depend on it.

        The minimisation ends when a step lowers J by less than the share `tolerance`.
        """
        self._log_weight.x.array[:], self._c_is_free = log_weight, False
        self._centre = self._joined(self.constant, background)
        self._quadratic, self._load, self._offset = self._quadratic_terms()
        x = PETSc.Vec().createMPI((len(self._own), self._size), comm=self._comm)
        x.array[:] = self._centre[self._own.start : self._own.stop]
        # β is relative to how much the equation depends on c, which takes a field to say.
        self._run(x, 4, 1e-2)
        field, weights = self._split(self._whole(x))
        self._quadratic = self._quadratic + self._smoothing_of_c(self._whole(x))
        self._c_is_free = True
        first = self._joined(start[0] or field, weights if start[1] is None else start[1])
        x.array[:] = first[self._own.start : self._own.stop]
        run = self._run(x, _MOST_STEPS, tolerance)
        return *self._split(self._whole(x)), run

    def is_finite(self, weights: NDArray) -> bool:
        """Whether the residuals and their derivatives are, for a constant field and this c."""
        with np.errstate(all="ignore"):
            matrix = self._gauss_newton(self._joined(self.constant, weights))
        return self._comm.allreduce(bool(np.isfinite(matrix.data).all()), op=MPI.LAND)

    def value_and_gradient(self, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        vector = self._whole(x)
        change = vector - self._centre
        slope = self._quadratic @ change - self._load
        value, by_c = change @ (slope - self._load) + self._offset, np.zeros(self._splines.to_dofs.shape[0])
        for squares, series, dofs, first in self._visits(vector):
            rows = squares.rows.values(series, dofs, squares.entities)
            weighted = rows * squares.weights[..., None, None] / len(self.terms)
            value += np.vdot(rows, weighted)
            of_v, of_c = squares.rows.transposed(series, dofs, squares.entities, weighted)
            np.add.at(slope, first + self._dofs_of(squares.cells), of_v.reshape(len(of_v), -1))
            if of_c is not None:
                np.add.at(by_c, self._c_dofs_of(squares.cells), of_c)
        slope[self._fields :] += self._splines.to_dofs.T @ by_c
        slope[self._fields :] *= self._c_is_free
        gradient.array[:] = 2 * summed(self._comm, slope)[self._own.start : self._own.stop]
        return self._comm.allreduce(float(value))

    def linearise(self, x: PETSc.Vec) -> None:
        self._hessian = 2 * (self._quadratic + self._gauss_newton(self._whole(x)))
        if not self._c_is_free:
            held = sparse.eye_array(self._size - self._fields)
            self._hessian = sparse.block_diag([self._hessian[: self._fields, : self._fields], held], "csr")
        self._solver = DirectSolver(self._comm, self._hessian, definite=True)

    def hessian_action(self, direction: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = summed(self._comm, self._hessian @ self._whole(direction))[
            self._own.start : self._own.stop
        ]

    def precondition(self, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._solver.solve(self._whole(residual))[self._own.start : self._own.stop]

    def _run(self, x: PETSc.Vec, steps: int, tolerance: float) -> Minimisation:
        return gauss_newton(
            self,
            x,
            max_iterations=steps,
            decrease_tolerance=tolerance,
            cg_tolerance=1e-6,
            max_cg_iterations=1,
            # The preconditioner is a whole solve.
            petsc_options={"tao_nls_ksp_type": "preonly", "tao_nls_ksp_norm_type": "none"},
        )

    def _integrals(self) -> Iterator[_Squares]:
        """The residuals of the equation, of the initial states and of the boundary conditions."""
        equation, jet, mesh, length = self._equation, self._equation.jet, self.space.mesh, self._length
        points, weights = basix.make_quadrature(mesh.basix_cell(), spaces.QUADRATURE_DEGREE)
        cells, volume = owned_cells(mesh), ufl.sqrt(abs(ufl.JacobianDeterminant(mesh)))

        def tabulated(expression: Any, factor: Any, points: NDArray) -> Tabulated:
            return Tabulated(jet, self._root * factor * jet.rows(expression), points, equation.c)

        yield _Squares(tabulated(equation.residual, volume, points), cells, self._scale**2 * weights[None], 0)
        for order, miss in enumerate(equation.initial):
            if miss is not None:
                factor = _ON_INITIAL * np.ptp(self._data.interval) ** (2 * order) / length**4
                yield _Squares(tabulated(miss, volume, points), cells, factor * weights[None], 1 + order)
        for facets, flux in equation.conditions:
            entities, points, areas = boundary.facet_quadrature(mesh, facets)
            miss = ufl.dot(ufl.grad(jet.v), ufl.FacetNormal(mesh)) - flux
            yield _Squares(tabulated(miss, 1, points), entities, _ON_FLUX / length * areas, 0)

    def _visits(self, vector: NDArray) -> Iterator[tuple[_Squares, Series, NDArray, int]]:
        """Each integral of each group, with its series, the group's own dofs and its place in the vector."""
        field, weights = self._split(vector)
        self._splines.load(weights)
        for number, (group, dofs) in enumerate(zip(self.terms.groups, field, strict=True)):
            for squares in self._squares:
                if len(squares.entities):
                    yield squares, group.series[squares.series], dofs[self._nodes], number * dofs.size

    def _gauss_newton(self, vector: NDArray) -> sparse.csr_array:
        """This rank's part of half the integrals' Hessian."""
        blocks, size = [], self._fields + self._splines.to_dofs.shape[0]
        for squares, series, dofs, first in self._visits(vector):
            roots = np.sqrt(
                np.broadcast_to(squares.weights, (len(squares.cells), squares.weights.shape[1]))
                / len(self.terms)
            )
            for some, table, of_c in squares.rows.jacobians(series, dofs, squares.entities):
                places = first + self._dofs_of(squares.cells[some])
                if of_c is not None:
                    table = np.concatenate([table, of_c], axis=2)
                    places = np.c_[places, self._fields + self._c_dofs_of(squares.cells[some])]
                table *= np.repeat(roots[some], table.shape[1] // roots.shape[1], axis=1)[..., None]
                blocks.append((places, table.mT @ table))
        to_dofs = sparse.block_diag([sparse.eye_array(self._fields), self._splines.to_dofs], "csr")
        return to_dofs.T.tocsr() @ from_blocks(blocks, size) @ to_dofs

    def _quadratic_terms(self) -> tuple[sparse.csr_array, NDArray, float]:
        """This rank's share of the misfits and v's regulariser, as xᵀQx - 2bᵀx + r about the centre."""
        data, space, length = self._data, self.space, self._length
        (_, count, parts), to_local = self._shape, scatter(space)
        regulariser = to_local.T @ self._regulariser() @ to_local / len(self.terms)
        blocks = [sparse.kron(regulariser, sparse.eye_array(count)) for _ in self.terms.groups]
        loads, offset = np.zeros((len(blocks), *self._shape)), 0.0
        for readings in data.readings:
            found = locate(space.mesh, readings.points, "the samples' points")
            trace = self._comm.allreduce(found.trace(space, readings.normals) @ to_local)
            mu = np.exp(self._comm.allreduce(found.trace(self._geometry.space) @ self._log_weight.x.array))
            of_kind = _ON_VALUES / length**3 if readings.normals is None else _ON_FLUX / length
            trust = np.minimum(readings.precision / np.median(readings.precision[readings.precision > 0]), 1)
            area = self._area / self._comm.size
            weights = of_kind * area * mu[:, None] * trust / trust.size
            misses = readings.data - data.origin * (readings.normals is None)
            offset += float(np.sum(weights[..., None] * misses**2))
            for number, group in enumerate(self.terms.groups):
                grams, moments = _by_terms(group, data.t, weights, misses)
                wide = sparse.kron(trace, sparse.eye_array(count), "csr")
                diagonal = sparse.bsr_array((grams, np.arange(len(grams)), np.arange(len(grams) + 1)))
                blocks[number] = blocks[number] + wide.T @ diagonal @ wide
                loads[number] += (trace.T @ moments.reshape(len(moments), -1)).reshape(self._shape)
        of_c = self._size - self._fields
        matrix = sparse.block_diag(
            [
                *(sparse.kron(each, sparse.eye_array(parts)) for each in blocks),
                sparse.csr_array((of_c, of_c)),
            ],
            "csr",
        )
        return sparse.csr_array(matrix), np.r_[loads.ravel(), np.zeros(of_c)], offset

    @cached_property
    def _area(self) -> float:
        mesh = self.space.mesh
        return self._comm.allreduce(boundary.quadrature(mesh, boundary.exterior_facets(mesh))[1].sum())

    def _regulariser(self) -> sparse.csr_array:
        """For one real part on this rank's nodes: ε times the weighted H² product, and the flux's jumps."""
        space, mesh = self.space, self.space.mesh
        terms = spaces.h2_terms(
            ufl.TestFunction(spaces.h2_space(mesh)), mesh, ufl.Identity(mesh.geometry.dim)
        )
        matrix = _EPSILON * SquaredOnEach(self._root * terms, space, spaces.QUADRATURE_DEGREE).as_sparse()
        if spaces.is_conforming(space):
            return matrix
        return matrix + self._scale**2 * spaces.jump_matrix(space, self._equation.current, self._root**2)

    def _smoothing_of_c(self, vector: NDArray) -> sparse.csr_array:
        """This rank's part of the matrix of β ‖∇c‖², weighted by how much the equation depends on c there."""
        splines = self._splines
        pulls = summed(self._comm, self._gauss_newton(vector).diagonal()[self._fields :])
        if not pulls.max() > 0:
            raise InputError(
                "The data cannot see c: the equation does not change with c for a field that has these data. "
                "Check that c's term in G does not vanish, and that the data are not all zero."
            )
        pulls = pulls.reshape(len(splines), -1).mean(axis=1)
        # A spline that hardly reaches into the domain has hardly any mass.
        mass = splines.mass + 1e-6 * splines.mass.max() * np.eye(len(splines))
        density = np.sqrt((pulls + 1e-12 * pulls.max()) / mass.diagonal())
        links = mass * np.outer(density, density) * (self._length / splines.spacing) ** 2
        matrix = _BETA * (np.diag((1 + 1e-4) * links.sum(axis=1)) - links) / self._comm.size
        of_c = sparse.kron(sparse.csr_array(matrix), sparse.eye_array(splines.parts))
        return sparse.csr_array(sparse.block_diag([sparse.csr_array((self._fields,) * 2), of_c]))

    def _dofs_of(self, cells: NDArray) -> NDArray:
        return blocked(self._nodes[self.space.dofmap.list[cells]], self._shape[1] * self._shape[2])

    def _c_dofs_of(self, cells: NDArray) -> NDArray:
        return blocked(self._splines.space.dofmap.list[cells], self._shape[2])

    def _whole(self, x: PETSc.Vec) -> NDArray:
        return np.concatenate(self._comm.allgather(x.array_r.copy()))

    def _split(self, vector: NDArray) -> tuple[list[NDArray], NDArray]:
        field = list(vector[: self._fields].reshape(-1, *self._shape))
        return field, vector[self._fields :].reshape(len(self._splines), -1)

    @staticmethod
    def _joined(field: Sequence[NDArray], weights: NDArray) -> NDArray:
        return np.concatenate([each.ravel() for each in (*field, weights)])


def _by_terms(group: Group, t: NDArray, weights: NDArray, data: NDArray) -> tuple[NDArray, NDArray]:
    """The normal equations of each point's samples in the group's terms."""
    basis = group.basis(t[group.columns])
    weighted = basis.T * weights[:, None, group.columns]
    return weighted @ basis, weighted @ data[:, group.columns]
