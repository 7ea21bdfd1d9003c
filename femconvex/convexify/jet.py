"""An equation with a parameter t, written once in UFL for one t, and summed over the t of a series.

The compiled code knows neither the number of terms nor the interval. It is run for each t in turn.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI  # noqa: F401  (DOLFINx needs MPI loaded first)
from numpy.typing import NDArray

# isort: split
import dolfinx
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from femconvex.convexify.equation import as_tensor
from femconvex.errors import InputError
from femconvex.fem.complex_split import components, is_complex, split_complex
from femconvex.fem.forms import compile_expression
from femconvex.fem.parallel import on_every_rank
from femconvex.fem.user_functions import call_on_ufl

HIGHEST_DERIVATIVE = 4
"""In t, that an equation may take."""

_ENTRIES_PER_BATCH = 4_000_000


@dataclass(frozen=True, eq=False)
class Series:
    """v(t) = Σ vₙ Ψₙ(t), and equations that are sums of the residual over some `t`.

    Attributes:
        trial: The derivatives of the Ψₙ at those t: (order, t, term).
        test: The weight of each t in each equation: (equation, t).
    """

    t: NDArray
    trial: NDArray
    test: NDArray


def joined(parts: Any) -> Any:
    """The scalar whose real part, and imaginary part if there are two, are the entries of a function."""
    entries = components(parts)
    return entries[0] if len(entries) == 1 else entries[0] + 1j * entries[1]


class Jet:
    """v and its derivatives in t at one t, as functions on a `space` of one real part or two. Collective.

    `t` and `v` are the symbols for a user's function: v is its Taylor series about the present t.
    """

    def __init__(self, space: dolfinx.fem.FunctionSpace) -> None:
        self.space, self.parts = space, space.dofmap.bs
        self.derivatives = [dolfinx.fem.Function(space) for _ in range(HIGHEST_DERIVATIVE + 1)]
        self._now = dolfinx.fem.Constant(space.mesh, 0.0)
        self.x, self.t = ufl.SpatialCoordinate(space.mesh), ufl.variable(self._now)
        self._offset = self.t - self._now
        self.v = sum(
            math.prod([self._offset] * order) * joined(each) / math.factorial(order)
            for order, each in enumerate(self.derivatives)
        )

    def call(self, function: Callable[..., Any], name: str, **arguments: Any) -> Any:
        """The scalar that a user's function returns. Collective."""
        given = call_on_ufl(self.space.mesh.comm, function, name, **arguments)

        def scalar() -> Any:
            if (result := as_tensor(given, name)).ufl_shape:
                raise InputError(f"{name} returned shape {result.ufl_shape}, but v is a scalar.")
            return result

        return on_every_rank(self.space.mesh.comm, scalar)

    def rows(self, expression: Any) -> Any:
        """At the present t, as a real vector. Only the derivatives that it takes remain."""
        expression = ufl.replace(expand_derivatives(expression), {self._offset: ufl.zero()})
        if self.parts == 2:
            return split_complex(expression)
        if is_complex(expression):
            raise InputError("The equation is complex, but the problem is real. Set complex_valued=True.")
        return ufl.as_vector(components(expression))

    def substituted(self, rows: Any, t: float, derivatives: list[Any]) -> Any:
        """Those rows at another t, with any scalars in place of v and its derivatives there."""
        parts = [split_complex(each) if self.parts == 2 else each for each in derivatives]
        return ufl.replace(rows, {self.t: ufl.as_ufl(t), **dict(zip(self.derivatives, parts, strict=True))})

    def orders_in(self, expression: Any) -> list[int]:
        """Those of the derivatives in t that occur in rows, or in a form of them."""
        present = extract_coefficients(expression)
        return [order for order, each in enumerate(self.derivatives) if each in present]

    def visit(self, series: Series, dofs: NDArray) -> Iterator[int]:
        """Go to each t of the series in turn, for dofs (node, term, part) that include the ghosts."""
        values = np.einsum("dqn,inr->qdir", series.trial, dofs, optimize=True)
        for number, t in enumerate(series.t):
            self._now.value = t
            for function, own in zip(self.derivatives, values[number], strict=False):
                function.x.array[:] = own.ravel()
            yield number


class Tabulated:
    """Real UFL `rows` of a jet, and their derivatives, at the same reference `points` of cells or facets.

    With a `coefficient`, they are differentiated by that function too. Collective to make. The methods take
    this rank's entities: cells, or pairs of a cell and a local facet.
    """

    def __init__(
        self, jet: Jet, rows: Any, points: NDArray, coefficient: dolfinx.fem.Function | None = None
    ) -> None:
        self._jet, self._mesh, self._orders = jet, jet.space.mesh, jet.orders_in(rows) or [0]
        self._shape = len(points), rows.ufl_shape[0]

        def derivatives(functions: list[dolfinx.fem.Function]) -> dolfinx.fem.Expression:
            change = ufl.TestFunction(functions[0].function_space)
            each = [expand_derivatives(ufl.derivative(rows, function, change)) for function in functions]
            stacked = ufl.as_vector([entry for vector in each for entry in components(vector)])
            return compile_expression(stacked, points, self._mesh.comm)

        self._rows = compile_expression(rows, points, self._mesh.comm)
        self._by_v = derivatives([jet.derivatives[order] for order in self._orders])
        takes = coefficient is not None and coefficient in extract_coefficients(rows)
        self._by_coefficient = derivatives([coefficient]) if takes and coefficient is not None else None

    def values(self, series: Series, dofs: NDArray, entities: NDArray) -> NDArray:
        """Of the series' equations: (entity, point, equation, row)."""
        at_t = [self._eval(self._rows, entities) for _ in self._jet.visit(series, dofs)]
        return np.einsum("mq,qepr->epmr", series.test, np.array(at_t), optimize=True)

    def changes(self, series: Series, dofs: NDArray, entities: NDArray, direction: NDArray) -> NDArray:
        """The derivative of the values along a direction, which is like the dofs."""
        by_cell = direction[self._jet.space.dofmap.list[entities if entities.ndim == 1 else entities[:, 0]]]
        along = np.einsum("dqn,einr->qedir", series.trial[self._orders], by_cell, optimize=True)
        at_t = [
            (self._of_v(entities) @ along[number].reshape(len(entities), 1, len(self._orders), -1, 1)).sum(
                axis=(2, 4)
            )
            for number in self._jet.visit(series, dofs)
        ]
        return np.einsum("mq,qepr->epmr", series.test, np.array(at_t), optimize=True)

    def transposed(
        self, series: Series, dofs: NDArray, entities: NDArray, weights: NDArray
    ) -> tuple[NDArray, NDArray | None]:
        """The derivatives of weights · values, by v (entity, node, term, part) and by c (entity, dof)."""
        at_t, by_v, by_c = np.einsum("mq,epmr->qepr", series.test, weights, optimize=True), [], []
        for number in self._jet.visit(series, dofs):
            by_v.append(np.einsum("epr,epdri->dei", at_t[number], self._of_v(entities), optimize=True))
            if self._by_coefficient:
                by_c.append(
                    np.einsum("epr,epri->ei", at_t[number], self._eval(self._by_coefficient, entities))
                )
        by_nodes = np.reshape(by_v, (len(series.t), len(self._orders), len(entities), *self._nodes_and_parts))
        total = np.einsum("dqn,qdeis->eins", series.trial[self._orders], by_nodes, optimize=True)
        return total, np.sum(by_c, axis=0) if by_c else None

    def jacobians(
        self, series: Series, dofs: NDArray, entities: NDArray
    ) -> Iterator[tuple[slice, NDArray, NDArray | None]]:
        """For batches of the entities, the derivatives of the values by v's dofs and by the coefficient's.

        Each has the shape (entity, point and equation and row, dof).
        """
        (equations, count), terms = series.test.shape, series.trial.shape[2]
        nodes, parts = self._nodes_and_parts
        height, width = math.prod(self._shape) * equations, nodes * terms * parts
        batch = max(1, _ENTRIES_PER_BATCH // (width * max(width, height)))
        mix = np.einsum("mq,dqn->qdmn", series.test, series.trial[self._orders])
        for first in range(0, len(entities), batch):
            some, of_v, of_c = entities[first : first + batch], [], []
            for _ in self._jet.visit(series, dofs):
                of_v.append(self._of_v(some))
                if self._by_coefficient:
                    of_c.append(self._eval(self._by_coefficient, some))
            tables = np.reshape(of_v, (count, len(some), self._shape[0], -1, self._shape[1], nodes, parts))
            by_v = np.einsum("qdmn,qepdris->epmrins", mix, tables, optimize=True)
            by_c = np.einsum("mq,qepri->epmri", series.test, np.array(of_c), optimize=True) if of_c else None
            yield (
                slice(first, first + len(some)),
                by_v.reshape(len(some), height, width),
                None if by_c is None else by_c.reshape(len(some), height, -1),
            )

    @property
    def _nodes_and_parts(self) -> tuple[int, int]:
        return self._jet.space.dofmap.list.shape[1], self._jet.parts

    def _of_v(self, entities: NDArray) -> NDArray:
        """(entity, point, order, row, dof)."""
        points, rows = self._shape
        shape = len(entities), points, len(self._orders), rows, math.prod(self._nodes_and_parts)
        return self._eval(self._by_v, entities).reshape(shape)

    def _eval(self, expression: dolfinx.fem.Expression, entities: NDArray) -> NDArray:
        return expression.eval(self._mesh, entities)
