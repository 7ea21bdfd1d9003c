"""The convexified functional for a coefficient that many separate experiments share.

    J = mean over t of  ∫ μ |Δv - G(x, t, v, ∇v, c)|² + ‖data - R v‖² + ε ‖∇v‖²,  plus  β ‖∇c‖²

Each t is an experiment with its own complex field and its own Cauchy data, and G is holomorphic in v and c.
Every rank holds the whole mesh, and the fields of its own experiments. A Gauss–Newton step eliminates those
by banded factorisations, and solves the Schur complement for c by conjugate gradients.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, cg, splu

# isort: split
import basix
import dolfinx
import ufl

from femconvex.convexify.coefficient.equation import Equation
from femconvex.convexify.coefficient.problem import CoefficientProblem
from femconvex.convexify.jet import Series, Tabulated
from femconvex.fem import spaces
from femconvex.fem.direct import summed
from femconvex.fem.fields import cell_nodes, cell_quadrature
from femconvex.fem.forms import compile_form
from femconvex.fem.hermite import hermite_space
from femconvex.fem.matrices import from_blocks
from femconvex.fem.parallel import on_every_rank

_CG_TOLERANCE, _MOST_CG_STEPS = 0.02, 60
# Of what a change of c does to the equation, the fields typically cannot make up for this share.
_LEFT_TO_C = 0.1


@dataclass(frozen=True, eq=False)
class Experiment:
    """One t.

    Attributes:
        select: Sets the constants of G that belong to it.
        weight: μ at points (..., d).
        data, precisions: One for each row of R. The misfit is Σ precisions |data - R v|².
    """

    select: Callable[[], None]
    weight: Callable[[NDArray], NDArray]
    data: NDArray
    precisions: NDArray


@dataclass(frozen=True)
class Penalties:
    """ε, and β for the real and the imaginary part of c."""

    on_v: float
    on_c: tuple[float, float]


@dataclass(frozen=True, eq=False)
class _Linearised:
    """One experiment's weighted residuals (cell, point), and their derivatives by the dofs of each cell."""

    rows: NDArray
    by_v: NDArray
    by_c: NDArray


class SharedCoefficient:
    """J as an `Objective`, on the Hermite elements of a problem whose mesh is on this rank alone.

    Its vector holds this rank's fields and, on rank 0, c. ``inside`` says at which points the equation holds,
    and ``readings`` makes R from the space. All methods are collective over ``comm``.
    """

    def __init__(
        self,
        problem: CoefficientProblem,
        experiments: Sequence[Experiment],
        readings: Callable[[dolfinx.fem.FunctionSpace], sparse.csr_array],
        inside: Callable[[NDArray], NDArray],
        penalties: Penalties,
        comm: MPI.Comm,
    ) -> None:
        self._experiments, self._penalties, self._comm = experiments, penalties, comm
        self._count = comm.allreduce(len(experiments))
        on_every_rank(comm, lambda: self._discretise(problem, readings, inside))

    def _discretise(
        self,
        problem: CoefficientProblem,
        readings: Callable[[dolfinx.fem.FunctionSpace], sparse.csr_array],
        inside: Callable[[NDArray], NDArray],
    ) -> None:
        mesh, self.space = problem.mesh, hermite_space(problem.mesh, (2,))
        self._c = dolfinx.fem.Function(self.space)
        equation = Equation(problem, self.space, self._c)
        reference = basix.make_quadrature(mesh.basix_cell(), spaces.QUADRATURE_DEGREE)[0]
        self._rows = Tabulated(equation.jet, equation.jet.rows(equation.residual), reference, self._c)
        points, volumes = cell_quadrature(mesh, spaces.QUADRATURE_DEGREE)
        volumes = volumes * inside(points.reshape(-1, points.shape[2])).reshape(volumes.shape)
        self._cells = np.flatnonzero(volumes.any(axis=1)).astype(np.int32)
        self._points, self._volumes = points[self._cells], volumes[self._cells]
        # Numbered along one axis after another, the dofs give banded matrices.
        dofs, self.size = self.space.dofmap.list, self.space.dofmap.index_map.size_local
        centres = np.zeros((self.size, 3))
        np.add.at(centres, dofs, cell_nodes(mesh, np.arange(len(dofs))).mean(axis=1)[:, None])
        centres /= np.bincount(dofs.ravel())[:, None] * spaces.half_width(mesh)
        self._order = np.lexsort(centres.round(6).T[np.argsort(np.ptp(mesh.geometry.x, axis=0))])
        self._ranks = np.argsort(self._order)
        self._dofs, self._bandwidth = (
            self._ranks[dofs[self._cells]],
            int(np.ptp(self._ranks[dofs], axis=1).max()),
        )
        places = self._dofs.ravel(), np.arange(self._dofs.size)
        self._gather = sparse.csr_array((np.ones(self._dofs.size), places), (self.size, self._dofs.size))
        self._readings = sparse.csr_array(readings(self.space))[:, self._order]
        self._smoothing = _h1_product(self.space)[np.ix_(self._order, self._order)]

    @cached_property
    def _to_bands(self) -> sparse.csc_array:
        """From the entries of the cells' matrices to those of the lower band, column by column."""
        below, height = self._dofs[:, :, None] - self._dofs[:, None], self._bandwidth + 1
        places = (self._dofs[:, None] * height + below)[below >= 0], np.flatnonzero(below >= 0)
        return sparse.csc_array((np.ones(len(places[0]), complex), places), (height * self.size, below.size))

    @cached_property
    def _first_guesses(self) -> list[SuperLU]:
        """Factors of about the Schur complement, for each part of c."""
        blocks = np.zeros((*self._dofs.shape, self._dofs.shape[1]))
        for part in self._parts:
            blocks += (part.by_c.conj().mT @ part.by_c).real
        pull = from_blocks([(self._dofs, summed(self._comm, blocks) * _LEFT_TO_C / self._count)], self.size)
        return [splu(sparse.csc_array(pull + beta * self._smoothing)) for beta in self._penalties.on_c]

    def vector(self, start: Callable[[int | None], NDArray] | None = None) -> PETSc.Vec:
        """Zero, or with the space's dofs that ``start`` gives for each experiment and, given None, for c."""
        owners = [*range(len(self._experiments)), *[None] * (self._comm.rank == 0)]
        x = PETSc.Vec().createMPI((2 * self.size * len(owners), None), comm=self._comm)
        x.set(0.0)
        for row, owner in zip(self._blocks(x.array), owners if start else (), strict=False):
            row[:] = start(owner)[self._order]  # type: ignore[misc]
        return x

    def c(self, x: PETSc.Vec) -> NDArray:
        """Its complex dofs on the space."""
        return self._split(x)[1][self._ranks]

    def value_and_gradient(self, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        fields, c = self._split(x)
        self._c.x.array.view(complex)[:] = c[self._ranks]
        # The old tables go first, lest the memory hold both.
        self._parts: list[_Linearised] = []
        self._parts += map(self._linearised, self._experiments, fields)
        data = [each.data for each in self._experiments]
        self.value = self._slopes(fields, c, [each.rows for each in self._parts], data, gradient)
        return self.value

    def linearise(self, x: PETSc.Vec) -> None:
        """At the point of the last gradient, which is where TAO asks."""
        self._factors: list[NDArray] = []
        self._factors += on_every_rank(
            self._comm,
            lambda: [self._factor(*each) for each in zip(self._experiments, self._parts, strict=True)],
        )

    def hessian_action(self, direction: PETSc.Vec, out: PETSc.Vec) -> None:
        fields, c = self._split(direction)
        rows = [
            self._forth(a.by_v, v) + self._forth(a.by_c, c) for a, v in zip(self._parts, fields, strict=True)
        ]
        self._slopes(fields, c, rows, [0.0] * len(rows), out)

    def precondition(self, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        """A whole solve with the Gauss–Newton Hessian."""
        loads, load = self._split(residual)
        triples = list(zip(self._parts, self._factors, loads * self._count / 2, strict=True))

        def field(part: _Linearised, factor: NDArray, own: NDArray | float, rows: NDArray | None) -> NDArray:
            right = own if rows is None else own - self._back(part.by_v, rows)
            return scipy.linalg.cho_solve_banded((factor, True), right, check_finite=False)

        def mean(terms: list[NDArray]) -> NDArray:
            return summed(self._comm, sum(terms, np.zeros(self.size, complex))) / self._count

        def schur(flat: NDArray) -> NDArray:
            c, terms = flat.view(complex), []
            for part, factor, _ in triples:
                rows = self._forth(part.by_c, c)
                terms.append(
                    self._back(part.by_c, rows + self._forth(part.by_v, field(part, factor, 0, rows)))
                )
            return (mean(terms) + self._penalty_on(c)).view(float)

        def guess(flat: NDArray) -> NDArray:
            return np.c_[
                *(a.solve(b) for a, b in zip(self._first_guesses, flat.reshape(-1, 2).T, strict=True))
            ].ravel()

        load = load / 2 - mean(
            [self._back(a.by_c, self._forth(a.by_v, field(a, b, own, None))) for a, b, own in triples]
        )
        operator, first = (LinearOperator((2 * self.size,) * 2, each, dtype=float) for each in (schur, guess))
        c = cg(operator, load.view(float), rtol=_CG_TOLERANCE, maxiter=_MOST_CG_STEPS, M=first)[0].view(
            complex
        )
        self._fill(out, [field(a, b, own, self._forth(a.by_c, c)) for a, b, own in triples], c)

    def _linearised(self, experiment: Experiment, field: NDArray) -> _Linearised:
        experiment.select()
        one, roots = np.ones((1, 1)), np.sqrt(self._volumes * experiment.weight(self._points))
        at = (
            Series(np.zeros(1), one[None], one),
            field[self._ranks].view(float).reshape(-1, 1, 2),
            self._cells,
        )
        rows = self._rows.values(*at)[:, :, 0] @ [1, 1j]
        # The derivatives by the real parts are the complex ones.
        tables = [
            np.concatenate([a[:, 0::2, 0::2] + 1j * a[:, 1::2, 0::2] for a in each]) * roots[..., None]
            for each in list(zip(*self._rows.jacobians(*at), strict=True))[1:]
        ]
        return _Linearised(rows * roots, *tables)

    def _factor(self, experiment: Experiment, part: _Linearised) -> NDArray:
        rest = self._readings.T @ (self._readings * experiment.precisions[:, None])
        rest = sparse.coo_array(sparse.tril(rest + self._penalties.on_v * self._smoothing))
        bands = np.zeros((self._bandwidth + 1, self.size), complex, order="F")
        # A point where cells meet adds zeros beyond the band.
        within = rest.row - rest.col <= self._bandwidth
        bands[(rest.row - rest.col)[within], rest.col[within]] = rest.data[within]
        bands.T.ravel()[:] += self._to_bands @ (part.by_v.conj().mT @ part.by_v).ravel()
        return scipy.linalg.cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)

    def _slopes(self, fields: NDArray, c: NDArray, rows: list[NDArray], data: list, out: PETSc.Vec) -> float:
        """J for those residuals of the equation and those data. Its gradient goes into ``out``."""
        value, by_v, by_c = 0.0, [], np.zeros(self.size, complex)
        for each, part, v, own, given in zip(self._experiments, self._parts, fields, rows, data, strict=True):
            miss, smooth = self._readings @ v - given, self._penalties.on_v * (self._smoothing @ v)
            value += (np.vdot(own, own) + np.vdot(miss, each.precisions * miss) + np.vdot(v, smooth)).real
            by_v.append(self._back(part.by_v, own) + self._readings.T @ (each.precisions * miss) + smooth)
            by_c += self._back(part.by_c, own)
        penalty = self._penalty_on(c)
        self._fill(
            out, [2 * a / self._count for a in by_v], 2 * (summed(self._comm, by_c) / self._count + penalty)
        )
        return float(self._comm.allreduce(value) / self._count + np.vdot(c, penalty).real)

    def _penalty_on(self, c: NDArray) -> NDArray:
        smooth, (of_real, of_imaginary) = self._smoothing @ c, self._penalties.on_c
        return of_real * smooth.real + 1j * of_imaginary * smooth.imag

    def _forth(self, table: NDArray, dofs: NDArray) -> NDArray:
        return (table @ dofs[self._dofs, None])[..., 0]

    def _back(self, table: NDArray, rows: NDArray) -> NDArray:
        return (self._gather @ (rows.conj()[:, None] @ table).ravel()).conj()

    def _blocks(self, array: NDArray) -> NDArray:
        return array.view(complex).reshape(-1, self.size)

    def _split(self, x: PETSc.Vec) -> tuple[NDArray, NDArray]:
        blocks, count = self._blocks(x.array_r.copy()), len(self._experiments)
        return blocks[:count], self._comm.bcast(blocks[-1] if self._comm.rank == 0 else None)

    def _fill(self, out: PETSc.Vec, fields: list[NDArray], c: NDArray) -> None:
        self._blocks(out.array)[:] = np.reshape([*fields, *[c] * (self._comm.rank == 0)], (-1, self.size))


def _h1_product(space: dolfinx.fem.FunctionSpace) -> sparse.csr_array:
    """For one part of a function on the space, with the mesh's half-width for the unit of length."""
    scalar, scale = hermite_space(space.mesh), dolfinx.fem.Constant(space.mesh, spaces.half_width(space.mesh))
    u, w, nodes = ufl.TrialFunction(scalar), ufl.TestFunction(scalar), spaces.matching_nodes(scalar, space)
    form = compile_form((ufl.inner(ufl.grad(u), ufl.grad(w)) + u * w / scale**2) * spaces.dx)
    return sparse.csr_array(dolfinx.fem.assemble_matrix(form).to_scipy())[np.ix_(nodes, nodes)]
