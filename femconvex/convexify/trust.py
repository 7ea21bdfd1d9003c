"""Judge a minimiser's answer: its uncertainty as a field, and the reasons, if any, to doubt it."""

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

# isort: split
import basix
import dolfinx

from femconvex.convexify import uncertainty
from femconvex.convexify.discretisation import Discretisation
from femconvex.convexify.functional import Functional
from femconvex.convexify.hidden_peaks import hidden_peaks
from femconvex.convexify.lift import LEAST_LOG_WEIGHT, Fit, Lift, exact_misfits
from femconvex.convexify.uncertainty import Responses, Source
from femconvex.convexify.weights import default_weight, log_weight
from femconvex.errors import SolverError
from femconvex.fem import boundary
from femconvex.fem.fields import at_cell_points, interpolate, owned_cells, value_range

TRUSTED_ERROR = 0.06
"""The largest uncertainty that is trusted, as a share of v's amplitude. It lies between 2 %, which should
pass, and 10 %, which must not."""

# From a typical response to the largest error. These were set on seeds 100 and up of benchmarks/trust.py,
# and on waves of few cells a wavelength, which least squares damps.
_MARGINS = {Source.MESH: 2.5, Source.REGULARISER: 2.0, Source.NOISE: 2.0, Source.TRUNCATION: 2.0}
_ONE_SIDED_MARGIN = 3.0
"""That of the mesh, where what it leaves undetermined cannot be seen in v."""
_UNSOLVED_MARGIN = 4.0
"""That of a residual which the mesh does not explain. The truth then lies beyond the linearisation."""

_OF_HIDDEN_PEAKS = 2 / 3
"""A hidden peak is the worst case, which needs no margin. It is trusted up to 9 %."""

_MOSTLY_SMOOTH = 0.5
"""The share of the squared residual in the cells' means. A coarse mesh leaves less, a false minimum more."""

_GROWTH = 2.5
"""From data on Γ alone, errors grow with the depth and swell v. So its amplitude counts as at most this
many times that in the third of the domain next to Γ."""

_NEEDED_REGULARIZATION = 0.01
"""The share of the user's ε that stays when its bias is measured, if the problem is ill-posed."""

_LARGE_MISS = 2.0
"""In units of the samples' noise. A right fit has 1."""

_CONSTANT = 1e-3
"""The scaled components of a system have like ranges. One below this share of the largest counts as none."""


class Doubt(StrEnum):
    """A reason not to trust an answer, with its remedy."""

    NOT_CONVERGED = "the minimiser stopped short of the minimum: give it more steps, or use GaussNewton"
    NO_SOLUTION = (
        "v does not solve the equation: this is a false minimum, or the data contradict the equation "
        "(the flux is along the outward normal), or the mesh is far too coarse"
    )
    COARSE_MESH = "the mesh does not resolve v, its data or the weight: refine it"
    UNDETERMINED = (
        "data on Γ alone do not determine v far from Γ: use v only where its uncertainty is small, "
        "or give values on the whole boundary"
    )
    REGULARIZATION = "the regularization outweighs the equation: lower it, or the weight's strength"
    NOISE = "the samples are too few or too noisy to determine v"
    MISSED_SAMPLES = (
        "v misses the samples by over 1.5 times their noise: check the noise level, G and the sign of the "
        "flux, or refine the mesh"
    )
    UNSEEN = (
        "the data do not determine c to a tenth: use it where its uncertainty is small, or give more "
        "sensors, more values of t or less noise"
    )
    FEW_TERMS = "the series in t has too few terms: take more terms, or a shorter interval"


OF_FALSE_MINIMA = {Doubt.NO_SOLUTION, Doubt.NOT_CONVERGED, Doubt.MISSED_SAMPLES}
"""The doubts that another start may lift."""

_CAUSES = {
    Source.UNFINISHED: Doubt.NOT_CONVERGED,
    Source.BIAS: Doubt.REGULARIZATION,
    Source.TRUNCATION: Doubt.FEW_TERMS,
}
_CAUSES_IF_WELL_POSED = {
    Source.MESH: Doubt.COARSE_MESH,
    Source.RESIDUAL: Doubt.COARSE_MESH,
    Source.REGULARISER: Doubt.REGULARIZATION,
    Source.NOISE: Doubt.NOISE,
    Source.SMOOTHING: Doubt.NOISE,
}


@dataclass(frozen=True)
class Verdict:
    """`error` is the largest `uncertainty` as a share of v's amplitude, which is half its range.

    `reach` is the same in the equation's units, which compares answers of different amplitudes.
    """

    uncertainty: dolfinx.fem.Function
    error: float
    reach: float
    residual: float
    doubts: tuple[Doubt, ...]


class Judge:
    """Gives verdicts on minimisers that share a discretisation. Collective."""

    def __init__(self, discretisation: Discretisation) -> None:
        problem, mesh = discretisation.problem, discretisation.problem.mesh
        self._discretisation = discretisation
        self._series = None if problem._projection is None else problem._projection.sums
        self._one_sided = problem.values_on == "gamma"
        self._points = basix.create_lattice(mesh.basix_cell(), 2, basix.LatticeType.equispaced, True)
        self._space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, discretisation.equation.shape))
        self._misfits = exact_misfits(discretisation)
        self._usual_weight = log_weight(default_weight(discretisation.geometry), discretisation.geometry)
        self.longer: NDArray | None = None
        """For a series, the terms of a solution that has more of them."""
        self._of_fit: tuple[Fit, Responses, NDArray] | None = None

    def verdict(self, lift: Lift, functional: Functional, x: PETSc.Vec, *, converged: bool) -> Verdict:
        """That on `x`, where a minimiser of one of the lift's functionals has stopped."""
        dofs, series = functional.dofs(x), self._series
        try:
            rows, local, unsolved = self._errors(lift, functional, x, converged=converged)
        except SolverError:  # With no Hessian to invert, nothing is known of v.
            rows, local, unsolved = {Source.MESH: np.full((1, len(dofs)), math.nan)}, np.zeros(1), True
        local = np.maximum(local, self._unmatched_data(dofs)) ** 2
        squares = {source: self._squares(each, series) for source, each in rows.items()}
        squares[Source.MESH] += local if series is None else local @ series.T**2
        amplitude, total = self._amplitude(dofs), np.sqrt(sum(squares.values()))
        peaks = self._of_fit[2] if lift.fit is not None and self._of_fit is not None else ()
        hidden = np.sqrt(np.max([0 * total, *(self._squares(each[None], series) for each in peaks)], axis=0))
        squares[Source.SMOOTHING] = (_OF_HIDDEN_PEAKS * hidden) ** 2
        error = self._largest(np.maximum(total, _OF_HIDDEN_PEAKS * hidden) / amplitude)

        doubts = (
            [] if converged and (lift.fit is None or lift.fit.reason.converged) else [Doubt.NOT_CONVERGED]
        )
        if error > TRUSTED_ERROR:
            errors = {source: self._largest(np.sqrt(each) / amplitude) for source, each in squares.items()}
            ranked = sorted(errors, key=lambda source: -errors[source])
            # These come first, since they raise the other errors too.
            doubts += [_CAUSES[each] for each in ranked if each in _CAUSES and errors[each] > TRUSTED_ERROR]
            doubts += [
                self._cause(each, unsolved) for each in ranked if errors[each] >= errors[ranked[0]] / 2
            ]
            if self._one_sided and Doubt.NO_SOLUTION in doubts:  # From one side, the two look alike.
                doubts.append(Doubt.UNDETERMINED)
        if lift.fit is not None and lift.fit.miss > _LARGE_MISS:
            doubts.append(Doubt.MISSED_SAMPLES)
        of_components = (
            np.maximum(total, hidden)
            if series is None
            else np.sqrt(sum((self._squares(each, None) for each in rows.values()), local))
        )
        residual = self._discretisation.relative_residual(dofs)
        return Verdict(
            self._field(of_components), error, self._largest(total), residual, tuple(dict.fromkeys(doubts))
        )

    def _errors(
        self, lift: Lift, functional: Functional, x: PETSc.Vec, *, converged: bool
    ) -> tuple[Responses, NDArray, bool]:
        """The responses with their margins, the errors within the cells, and whether v is no solution."""
        unbiased = self._unbiased(lift, functional)
        step, minimum = uncertainty.remaining_step(unbiased, x)
        rows = uncertainty.responses(unbiased, minimum)
        rows[Source.BIAS if converged and unbiased is not functional else Source.UNFINISHED] = step
        if lift.fit is not None:
            if self._of_fit is None or self._of_fit[0] is not lift.fit:
                self._of_fit = lift.fit, uncertainty.responses_of_fit(lift.fit), hidden_peaks(lift.fit)
            for source, each in self._of_fit[1].items():
                rows[source] = np.vstack([rows[source], each]) if source in rows else each
        if self._series is not None:
            rows[Source.TRUNCATION] = uncertainty.truncation(functional, x, self.longer)
        within_cells, smooth_share = uncertainty.split_residual(unbiased, minimum)
        margins, unsolved = dict(_MARGINS), not smooth_share <= _MOSTLY_SMOOTH
        if self._one_sided:
            margins[Source.MESH] = _ONE_SIDED_MARGIN
        if unsolved:
            margins[Source.RESIDUAL] = _UNSOLVED_MARGIN
        return (
            {source: margins.get(source, 1.0) * each for source, each in rows.items()},
            within_cells,
            unsolved,
        )

    def _unbiased(self, lift: Lift, functional: Functional) -> Functional:
        """The functional, or a sound one if the user's ε or weight holds v too still to respond."""
        lost = value_range(self._discretisation.comm, functional.log_weight)[0] < LEAST_LOG_WEIGHT
        sound = lift.functional(self._usual_weight if lost else functional.log_weight)
        if not lost and functional.regularization <= sound.regularization:
            return functional
        if self._one_sided:
            sound.regularization = max(
                sound.regularization, _NEEDED_REGULARIZATION * functional.regularization
            )
        return sound

    def _cause(self, source: Source, unsolved: bool) -> Doubt:
        if source in _CAUSES:
            return _CAUSES[source]
        if unsolved and source in (Source.RESIDUAL, Source.MESH):
            return Doubt.NO_SOLUTION
        return Doubt.UNDETERMINED if self._one_sided else _CAUSES_IF_WELL_POSED[source]

    def _values(self, dofs: NDArray, series: NDArray | None) -> NDArray:
        """v's components, or the sums of its series, in each cell: (cell, point, entry), perhaps complex."""
        values = at_cell_points(self._discretisation.space, dofs, self._points)
        values = values.view(complex) if self._discretisation.problem.complex_valued else values
        return values if series is None else values @ series.T

    def _squares(self, rows: NDArray, series: NDArray | None) -> NDArray:
        """The largest squared error in each cell: (cell, entry)."""
        return np.max(sum(np.abs(self._values(each, series)) ** 2 for each in rows), axis=1)

    def _amplitude(self, dofs: NDArray) -> NDArray:
        """Half the range of each component, or of the whole series."""
        discretisation, series = self._discretisation, self._series
        values = self._values(dofs if series is None else discretisation.unscaled(dofs), series)

        def range_of(entry: NDArray) -> float:
            return max(np.ptp(value_range(discretisation.comm, part)) for part in (entry.real, entry.imag))

        def ranges_of(values: NDArray) -> NDArray:
            return np.array([*map(range_of, np.moveaxis(values, -1, 0) if series is None else [values])])

        ranges = ranges_of(values)
        if self._one_sided:
            nearness = discretisation.geometry.to_unit_range(self._usual_weight)
            near = (
                at_cell_points(discretisation.geometry.space, nearness, self._points).max(axis=(1, 2)) > 0.5
            )
            ranges = np.minimum(ranges, _GROWTH * ranges_of(values[near]))
        # A component that is constant has no amplitude of its own, so it is held to the others'.
        floor = max(discretisation.least_size, np.finfo(float).tiny)
        return np.maximum(np.where(ranges > _CONSTANT * ranges.max(), ranges, ranges.max()) / 2, floor)

    def _unmatched_data(self, dofs: NDArray) -> NDArray:
        """How far v is, in each cell, from exact data that the mesh cannot hold: (cell, component)."""
        discretisation, mesh = self._discretisation, self._discretisation.problem.mesh
        largest = np.zeros((len(owned_cells(mesh)), discretisation.equation.count))
        for kind, misfit in self._misfits.items():
            points = boundary.quadrature(mesh, discretisation.facets_of(kind))[0]
            gaps = misfit.predict(dofs) - misfit.data
            gaps = np.abs(gaps.view(complex) if discretisation.problem.complex_valued else gaps)
            # A flux that is wrong on the scale of a facet moves v by this much.
            reach = points.facet_sizes[:, None] / (2 * np.pi) if kind == "flux" else 1.0
            np.maximum.at(largest, points.cells, gaps * reach)
        return largest

    def _largest(self, values: NDArray) -> float:
        local = np.nan_to_num(values, nan=np.inf, posinf=np.inf).max(initial=0.0)
        return self._discretisation.comm.allreduce(float(local), op=MPI.MAX)

    def _field(self, by_cell: NDArray) -> dolfinx.fem.Function:
        """The continuous field, in v's own unit, that has at each vertex the mean of the cells around it."""
        equation = self._discretisation.equation
        scale = equation.scale.value[:: equation.real_count // equation.count]
        corners = len(self._space.element.interpolation_points)
        field = dolfinx.fem.Function(self._space, name="uncertainty")
        values = interpolate(self._space, np.repeat((by_cell * scale)[:, None], corners, axis=1))
        field.x.array[:] = np.nan_to_num(values, nan=np.inf, posinf=np.inf)
        return field
