"""The layers' estimated numbers, improved with the targets that were found, and their doubt."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import NDArray

from femconvex.backgrounds.layers import Layer, angular_frequencies, estimated_in, with_numbers
from femconvex.imaging.evidence import Fit
from femconvex.imaging.intake import Intake
from femconvex.imaging.misfit import Misfit
from femconvex.imaging.result import Result, Target
from femconvex.models.bodies import Bodies
from femconvex.models.parametrisation import Linearised
from femconvex.scan.calibration.ground import USUAL_TANGENT, conductivity_at
from femconvex.scan.compression import Layout
from femconvex.scan.experiments import Experiments
from femconvex.scan.sampling import evenly
from femconvex.scan.traces import Traces
from femconvex.waves.model import Problem, Work

_MOST_WAVENUMBERS = 12
# A step below this share of the prior's spread changes no target.
_NEGLIGIBLE = 0.01
# The spread of each number's prior, and its longest step: as a share of a permittivity, as a loss tangent,
# and in wavelengths. A difference takes a small share of it.
_SPREADS, _DIFFERENCE = {"permittivity": 0.3, "conductivity": 0.1, "top": 0.2}, 0.02


@dataclass(frozen=True, eq=False)
class Ground:
    """One Gauss–Newton step on the estimated numbers and the targets together.

    Attributes:
        layers: After that step.
        steps, deviations: Of each estimated number.
        doubt: The relative standard deviation that they add to a target's c.
        is_far: Whether the step changes the wave so much that stage one must run again.
        is_settled: Whether it is too small for another inversion to be worth its time.
    """

    layers: Sequence[Layer]
    steps: NDArray
    deviations: NDArray
    doubt: float
    is_far: bool
    is_settled: bool


def improved(traces: Traces, intake: Intake, best: Fit, comm: MPI.Comm) -> Ground:
    """From all the samples, since compression drops most of the direct wave. Collective."""
    frame, medium, unknown = intake.frame, best.medium, estimated_in(traces.layers)
    layout = Layout.of(traces, frame)
    filled = np.flatnonzero(np.isfinite(layout.fields[0]).any(axis=0))
    chosen, weights = filled[evenly(len(filled), _MOST_WAVENUMBERS)], layout.powers() ** -0.5
    values, spreads, usual = np.array([_prior(traces, frame.wavelength, *each) for each in unknown]).T

    def modelled(values: NDArray) -> tuple[NDArray, Misfit | None, Experiments]:
        """The total field in other layers. The frame stays, so a body keeps its place and its material."""
        background = frame.background(traces, with_numbers(traces.layers, values))
        sources, receivers = (replace(a, background=background) for a in (layout.sources, layout.receivers))
        incident = sources[layout.sent].at(layout.k, receivers[layout.heard])
        other = replace(
            layout, sources=sources, receivers=receivers, fields=np.array([layout.fields[0], incident])
        )
        experiments = replace(
            intake.experiments, soundings=other.soundings(chosen, weights), gain_precision=0.0
        )
        if not medium.parameters.size:
            return experiments.unit_gain, None, experiments
        misfit = Misfit(Problem(experiments, comm, Work(comm)), medium)
        misfit.evaluate(medium)
        # An instrument with an error has a gain of its own for the scattered field.
        gains = np.repeat(misfit.gains, [len(each.data) for each in experiments.soundings])
        gains = gains if experiments.instrument_error else np.ones(1)
        return experiments.unit_gain + gains * misfit.scattered, misfit, experiments

    field, misfit, experiments = modelled(values)
    # A top may lie right under the antennas, and a conductivity at 0.
    nudges = np.diag(_DIFFERENCE * spreads * [-1 if name == "top" else 1 for _, name in unknown])
    slopes = np.array([(modelled(values + nudge)[0] - field) / nudge.sum() for nudge in nudges]).T * spreads
    if misfit is None:
        left, rows = (experiments.without_gain(each) for each in (experiments.data, slopes))
        scale = np.sqrt(2 * len(left)) / np.linalg.norm(left)
        rows, left = (scale * np.r_[each.real, each.imag] for each in (rows, left))
        precision, mean, directions = np.zeros((0, 0)), np.zeros(0), np.zeros((0, 0))
    else:
        data = misfit.linearised(best.doubt * misfit.chi2 / len(field), slopes)
        own, rows = np.split(data.jacobian, [len(medium.parameters)], axis=1)
        prior = medium.prior(Linearised(own, data.residual))
        precision, mean, directions = prior.precision, prior.mean, prior.directions
        rows, left = np.c_[own @ directions, rows], data.residual
    precision = scipy.linalg.block_diag(precision, np.eye(len(values)))
    covariance = np.linalg.inv(rows.T @ rows + precision)
    step = covariance @ (rows.T @ left + precision @ np.r_[mean, (usual - values) / spreads])
    count = len(mean)
    step, deviations = np.clip(step[count:], -1, 1), np.sqrt(covariance.diagonal()[count:])
    layers = with_numbers(traces.layers, values + spreads * step)
    steps = np.array([getattr(layers[n], name) for n, name in unknown]) - values

    doubts = [
        d * _SPREADS[name]
        for d, (n, name) in zip(deviations, unknown, strict=True)
        if name == "permittivity" and n in (0, frame.layer)
    ]
    if isinstance(medium, Bodies) and medium.parts:
        for shift in (directions @ covariance[:count, count:] / deviations).T:
            pairs = zip(medium, medium.moved_to(medium.parameters + 0.1 * shift), strict=True)
            doubts.append(
                10
                * max(abs((a.contrast - b.contrast).real) / max(1 + a.contrast.real, 0.2) for a, b in pairs)
            )
    is_far = any(abs(a) > 0.2 for a, (_, name) in zip(step, unknown, strict=True) if name != "conductivity")
    # A fit that leaves much unexplained has large deviations, but the step may be just what it lacks.
    is_known = not best.room or intake.experiments.are_rough
    is_settled = bool(
        (abs(steps) / spreads <= np.maximum(2 * deviations, _NEGLIGIBLE) * (1 if is_known else 0.1)).all()
    )
    return comm.bcast(
        Ground(layers, steps, deviations * spreads, float(np.linalg.norm(doubts)), is_far, is_settled)
    )


def _prior(traces: Traces, wavelength: float, number: int, name: str) -> tuple[float, float, float]:
    """A number's value, the spread of its prior, and the mean of that."""
    layer = traces.layers[number]
    value = getattr(layer, name)
    if name != "conductivity":
        return value, _SPREADS[name] * (wavelength if name == "top" else value), value
    angular = float(angular_frequencies(traces.layers[0], traces.k, traces.length_unit).mean())
    spread, usual = (
        conductivity_at(each, layer.permittivity, angular) for each in (_SPREADS[name], USUAL_TANGENT)
    )
    return value, max(spread, value), usual


def with_doubt(result: Result, layers: Sequence[Layer], ground: Ground) -> Result:
    """A user's result with wider intervals, and with one for each estimated number of those ``layers``."""

    def widened(target: Target) -> Target:
        if target.c_interval is None:
            return target
        low, high = (np.hypot(end - target.c, 1.96 * ground.doubt * target.c) for end in target.c_interval)
        return replace(target, c_interval=(max(float(target.c - low), 0.0), float(target.c + high)))

    described, sentences = [dict(each) for each in result.background["layers"]], []
    for (number, name), step, deviation in zip(
        estimated_in(layers), ground.steps, ground.deviations, strict=True
    ):
        value, half_width = getattr(layers[number], name), float(abs(step) + 1.96 * deviation)
        least = {"top": -np.inf, "permittivity": 1.0, "conductivity": 0.0}[name]
        described[number][f"{name}_interval"] = [max(value - half_width, least), value + half_width]
        unit = {"top": f" {result.length_unit}", "permittivity": "", "conductivity": " S/m"}[name]
        owner = f"layer {number}" if number else "the medium"
        sentences.append(f"the {name} of {owner} is {value:z.3g} ± {half_width:.2g}{unit}")
    note = f"As estimated from the data, {' and '.join(sentences)}. " + (
        "That may be far off, since the data are unexplained."
        if result.verdict == "unexplained"
        else "The targets' intervals allow for that."
    )
    uncertainty = result.c_uncertainty
    if uncertainty is not None:
        uncertainty = np.hypot(uncertainty, 1.96 * ground.doubt * np.where(np.isinf(result.c), 0, result.c))
    return replace(
        result,
        targets=tuple(map(widened, result.targets)),
        c_uncertainty=uncertainty,
        background=result.background | {"layers": described},
        notes=(*result.notes, note),
    )
