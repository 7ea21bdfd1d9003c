"""How far v may be from the truth, by what it responds to.

At a minimum of J its terms balance. If v is right, each is small and none matters. So each term is weighted
anew by smooth random factors, and the linearised minimiser's response is measured (a wild bootstrap):

- The part of the residual that varies within the cells is the mesh's fault. Where v is barely determined,
  it decides v, and the response is large.
- The cells' mean residual is what v fails to solve.
- The regulariser pulls v toward the lift.

Samples add the spread of the posterior that their fit belongs to.
"""

from dataclasses import replace
from enum import Enum, auto

import numpy as np
from mpi4py import MPI  # noqa: F401  (PETSc needs MPI loaded first)
from numpy.typing import NDArray
from petsc4py import PETSc

from femconvex.convexify.discretisation import Discretisation
from femconvex.convexify.functional import Functional
from femconvex.convexify.lift import Fit
from femconvex.fem.fields import at_cell_points, value_range

_WAVENUMBERS = (0.0, 1.0, 2.0, 3.0, 4.0, 6.0, 8.0, 11.0)
"""Those of the random factors, times the domain's half-width."""

_WAVES = 3
_POSTERIOR_DRAWS = 24
_TOLERANCE = 1e-2
"""That of an iterative solver: an estimate of an error needs no more."""

_NEGLIGIBLE = 1e-4
"""A step below this share of v is not worth a new linearisation."""

_CELL_ERROR = 0.07
"""The error of a cubic within a cell, over its residual and the square of the cell's size: 12 √5 / 384."""

_NUDGE = 1e-3
"""The change in log μ by which the gradient is differentiated."""


class Source(Enum):
    """What an error may come from."""

    UNFINISHED = auto()
    BIAS = auto()
    MESH = auto()
    RESIDUAL = auto()
    REGULARISER = auto()
    NOISE = auto()
    SMOOTHING = auto()
    TRUNCATION = auto()


type Responses = dict[Source, NDArray]
"""For each source, rows of dofs whose squares add up to its share of the squared error."""


def remaining_step(functional: Functional, x: PETSc.Vec) -> tuple[NDArray, PETSc.Vec]:
    """The Gauss-Newton step from `x`, as one row of dofs, and the better of its two ends. Collective."""
    gradient = x.duplicate()
    value = functional.value_and_gradient(x, gradient)
    functional.linearise(x)
    step = functional.inverse.solve(gradient, tolerance=_TOLERANCE)
    moves = functional.subspace.norm(step) > _NEGLIGIBLE * functional.size(x)
    return functional.subspace.dofs(step)[None], x - step if moves and functional.value(
        x - step
    ) < value else x


def responses(functional: Functional, x: PETSc.Vec) -> Responses:
    """Those of the minimiser `x` to the terms of its functional. Collective."""
    factors = _random_factors(functional.subspace.discretisation)
    smooth = _mean_residual_loads(functional, x, factors)
    loads = {
        Source.MESH: [a - b for a, b in zip(_residual_loads(functional, x, factors), smooth, strict=True)],
        Source.RESIDUAL: smooth,
        Source.REGULARISER: _regulariser_loads(functional, x, factors),
    }
    functional.linearise(x)
    return {source: _respond(functional, each) for source, each in loads.items()}


def responses_of_fit(fit: Fit) -> Responses:
    """Those of a fit to samples: draws from its posterior, and its response to the mesh. Collective."""
    functional, x = fit.functional, fit.x
    subspace, discretisation = functional.subspace, functional.subspace.discretisation
    factors = _random_factors(discretisation)
    exact = replace(functional, misfits=functional.misfits[: -len(fit.samples)])
    pairs = zip(_residual_loads(exact, x, factors), _mean_residual_loads(exact, x, factors), strict=True)
    rough = [total - smooth for total, smooth in pairs]

    cell_names = discretisation.problem.mesh.topology.original_cell_index

    def white_noise(cells: NDArray, table: NDArray) -> NDArray:
        return _signs(cell_names[cells], (table.shape[1], _POSTERIOR_DRAWS))

    prior = discretisation.h2_operator(fit.stretch).transposed(_POSTERIOR_DRAWS, white_noise)
    prior *= 2 * np.sqrt(fit.variance * functional.regularization)
    random, zero, draws = np.random.default_rng(0), np.zeros_like(functional.lift), []
    for load in _vectors(functional, prior):
        noises = [
            each.misfit(random.normal(size=each.data.shape) * each.variance**0.5) for each in fit.samples
        ]
        draws.append(load + subspace.misfit_gradient(noises, zero) * fit.variance)
    functional.linearise(x)
    return {Source.MESH: _respond(functional, rough), Source.NOISE: _respond(functional, draws)}


def split_residual(functional: Functional, x: PETSc.Vec) -> tuple[NDArray, float]:
    """The error that the residual's variation within each cell stands for: (cell, component). Collective.

    With it comes the share of the squared residual that lies in the cells' means instead.
    """
    discretisation = functional.load(x)
    residual, volumes = discretisation.residual_at_quadrature()
    volume, count = volumes.sum(axis=1), discretisation.equation.count
    means = np.sum(volumes * residual, axis=1) / volume
    rough = np.sum(volumes * (residual - means[:, None]) ** 2, axis=1)
    smooth, rest = discretisation.comm.allreduce(np.array([np.sum(volume * means**2), rough.sum()]))
    squares = rough.reshape(-1, count, discretisation.block // count).sum(axis=2) / volume
    # A simplex is as long as the brick on its edges.
    squared_sizes = (volume / discretisation.linearised.weights.sum()) ** (
        2 / discretisation.problem.mesh.geometry.dim
    )
    errors = _CELL_ERROR * squared_sizes * np.sqrt(squares / discretisation.squared_size)
    return errors, smooth / (smooth + rest or 1.0)


def truncation(functional: Functional, x: PETSc.Vec, longer: NDArray | None) -> NDArray:
    """What a series lacks: its difference from the terms (node, component) of a `longer` one. Collective.

    Without those, its last term stands for the ones left out.
    """
    discretisation = functional.subspace.discretisation
    parts = discretisation.block // discretisation.equation.count
    terms = discretisation.unscaled(functional.dofs(x)).reshape(-1, discretisation.equation.count, parts)
    count = terms.shape[1]
    if longer is None:
        terms[:, :-1] = 0.0
        return terms.reshape(1, -1) / 4
    change = longer.reshape(len(terms), -1, parts).copy()
    change[:, :count] -= terms
    orders, rows = np.arange(count - 1, change.shape[1]), np.array([change[:, :count]] * 2)
    # The terms beyond are put into the last, so that they count rightly at either end of the interval.
    for row, sign in zip(rows, (1, -1), strict=True):
        row[:, -1] = (
            sign ** (orders - orders[0]) * np.sqrt((2 * orders + 1) / (2 * count - 1)) @ change[:, orders]
        )
    return rows.reshape(2, -1)


def _respond(functional: Functional, loads: list[PETSc.Vec]) -> NDArray:
    changes = [functional.inverse.solve(each, tolerance=_TOLERANCE) for each in loads]
    return np.array([functional.subspace.dofs(each) for each in changes]) / np.sqrt(len(loads))


def _random_factors(discretisation: Discretisation) -> NDArray:
    """Smooth functions with a mean square of 1, as rows of dofs like log μ. The first is constant."""
    nodes, random = discretisation.geometry.nodes, np.random.default_rng(0)
    corner = [value_range(discretisation.comm, along)[0] for along in nodes.T]
    places, factors = (nodes - corner) / discretisation.length, [np.ones(len(nodes))]
    for wavenumber in _WAVENUMBERS[1:]:
        directions = random.normal(size=(nodes.shape[1], _WAVES))
        phases = wavenumber * places @ (directions / np.linalg.norm(directions, axis=0))
        factors.append(
            np.cos(phases + random.uniform(0, 2 * np.pi, _WAVES)).sum(axis=1) * np.sqrt(2 / _WAVES)
        )
    return np.array(factors)


def _residual_loads(functional: Functional, x: PETSc.Vec, factors: NDArray) -> list[PETSc.Vec]:
    """The gradients of J less its regulariser, with μ multiplied by each factor."""
    # Lowered, since the forms cap log μ at 0.
    lowered, dofs = functional.log_weight - 1.0, functional.dofs(x)

    def gradient_under(log_weight: NDArray) -> PETSc.Vec:
        gradient = x.duplicate()
        replace(functional, log_weight=log_weight, regularization=0.0, misfits=()).gradient(x, gradient)
        return gradient

    loads, plain = [], gradient_under(lowered)
    for factor in factors:
        misfits = [each.scaled((each.weight_trace @ factor)[:, None]) for each in functional.misfits]
        change = (gradient_under(lowered + np.log1p(_NUDGE * factor)) - plain) * (np.e / _NUDGE)
        loads.append(change + functional.subspace.misfit_gradient(misfits, dofs))
    return loads


def _mean_residual_loads(functional: Functional, x: PETSc.Vec, factors: NDArray) -> list[PETSc.Vec]:
    """The part of those gradients that comes from each cell's mean residual."""
    discretisation = functional.load(x)
    operator, space = discretisation.linearised, discretisation.geometry.space
    residual, volumes = discretisation.residual_at_quadrature()
    means = np.sum(volumes * residual, axis=1, keepdims=True) / volumes.sum(axis=1, keepdims=True)
    log_weight = np.minimum(at_cell_points(space, functional.log_weight, operator.points), 0.0)
    weighted = 2 * means * np.sqrt(volumes * np.exp(log_weight))
    at_points = _at_points(discretisation, factors)

    def loads(cells: NDArray, table: NDArray) -> NDArray:
        return (weighted[cells, :, :, None] * at_points[cells]).reshape(len(cells), -1, len(factors))

    return _vectors(functional, operator.transposed(len(factors), loads))


def _regulariser_loads(functional: Functional, x: PETSc.Vec, factors: NDArray) -> list[PETSc.Vec]:
    """The gradients of the regulariser, with its integrand multiplied by each factor."""
    discretisation = functional.subspace.discretisation
    operator = discretisation.h2_operator(np.eye(discretisation.problem.mesh.geometry.dim))
    by_node = functional.subspace.dofs(x).reshape(-1, discretisation.block) * 2 * functional.regularization
    at_points = _at_points(discretisation, factors)

    def loads(cells: NDArray, table: NDArray) -> NDArray:
        terms = table @ by_node[discretisation.space.dofmap.list[cells]].reshape(len(cells), -1, 1)
        products = terms.reshape(len(cells), -1, operator.rows, 1) * at_points[cells]
        return products.reshape(len(cells), -1, len(factors))

    return _vectors(functional, operator.transposed(len(factors), loads))


def _at_points(discretisation: Discretisation, factors: NDArray) -> NDArray:
    """The factors at the quadrature points: (cell, point, 1, factor)."""
    space, points = discretisation.geometry.space, discretisation.linearised.points
    return np.stack([at_cell_points(space, each, points) for each in factors], axis=-1)


def _vectors(functional: Functional, local: NDArray) -> list[PETSc.Vec]:
    subspace = functional.subspace
    return [subspace.vector(subspace.discretisation.accumulate(each)) for each in local]


def _signs(names: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Random signs of that shape for each name, which depend on the name alone and so not on the ranks."""
    size = int(np.prod(shape))
    bits = [np.random.default_rng(int(name)).integers(0, 2, size, dtype=np.int8) for name in names]
    return 2.0 * np.reshape(bits, (len(names), *shape)) - 1.0
