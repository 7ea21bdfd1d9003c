"""The definition of the Carleman-weighted residual, in UFL on the Hermite elements.

One compiled form serves every experiment, and each rank assembles its own.
"""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femconvex.fem.forms import compile_form, integrate
from femconvex.fem.hermite_grid import HermiteGrid
from femconvex.imaging.starts.contrast_source.functional import Material
from femconvex.imaging.starts.contrast_source.system import System

# isort: split
import basix.ufl
import dolfinx
import ufl

type Expression = ufl.core.expr.Expr

# Two Gauss points a direction.
_DEGREE = 3


def weighted_residual(
    a: Expression, incident: Expression, r: Expression, weight: Expression, k: Expression, beta: Expression
) -> ufl.Form:
    """∫ weight |w - R (u + βw)|², where w = -(Δa + k²a)/k² and u = u₀ + the wave of a.

    Complex fields are matrices, with a row for each component and the real and imaginary parts as columns.
    """
    w, wave = -ufl.div(ufl.grad(a)) / k**2 - a, a
    if a.ufl_shape[0] > 1:
        wave = a + ufl.grad(ufl.div(a.T)).T / k**2
    times_r = ufl.as_matrix([[r[0], r[1]], [-r[1], r[0]]])
    residual = w - (incident + wave + beta * w) * times_r
    return weight * ufl.inner(residual, residual) * ufl.dx(metadata={"quadrature_degree": _DEGREE})


class FormAssembly:
    """As ``TunedAssembly``, from the compiled form."""

    def __init__(self, system: System, material: Material) -> None:
        self._system, components = system, system.experiments.components
        self._grid = grid = HermiteGrid(system.lines, components, MPI.COMM_SELF)
        self._a = dolfinx.fem.Function(grid.space)
        self._incident, self._r, self._weight = (self._at_points(n) for n in (2 * components, 2, 1))
        self._k, beta = (
            dolfinx.fem.Constant(grid.mesh, value) for value in (1.0, float(material.contraction))
        )
        a, incident = (
            ufl.as_matrix([[f[2 * i], f[2 * i + 1]] for i in range(components)])
            for f in (self._a, self._incident)
        )
        form = weighted_residual(a, incident, self._r, self._weight[0], self._k, beta)
        self._value = compile_form(form)
        self._gradient = compile_form(ufl.derivative(form, self._a, ufl.TestFunction(grid.space)))
        places = self._r.function_space.tabulate_dof_coordinates().T
        indices = [
            abs(x[:, None] - axis).argmin(axis=1) for x, axis in zip(places, system.axes, strict=False)
        ]
        self._order = np.ravel_multi_index(indices, [len(axis) for axis in system.axes])

    def _at_points(self, size: int) -> dolfinx.fem.Function:
        element = basix.ufl.quadrature_element(self._grid.mesh.basix_cell(), (size,), degree=_DEGREE)
        return dolfinx.fem.Function(dolfinx.fem.functionspace(self._grid.mesh, element))

    def residual(self, y: NDArray, u: NDArray, r: NDArray) -> tuple[float, NDArray]:
        system, dofs = self._system, tuple(self._grid.dof_index)
        total, gradient = 0.0, system.like_fields()
        self._r.x.array.view(complex)[:] = r[self._order]
        for each, values, out in zip(system.mine, y, gradient, strict=True):
            self._k.value = each.sounding.k
            potentials = each.waves.dofs(values * each.scale)
            for source, a in enumerate(potentials):
                self._a.x.array.view(complex)[:] = a[:, *dofs].T.ravel()
                self._incident.x.array.view(complex)[:] = (each.incident * each.scale)[source][
                    :, self._order
                ].T.ravel()
                # μ/|u₀|², over the volume that a point stands for.
                self._weight.x.array[:] = abs(each.unscale[source, 0, self._order]) ** 2 / system.cell
                total += integrate(self._value)
                derivative = dolfinx.fem.assemble_vector(self._gradient).array.view(complex)
                a[:, *dofs] = derivative.reshape(-1, len(a)).T / 2
            out[:] = each.waves.dofs_adjoint(potentials) * each.scale.conj()
        return total, gradient
