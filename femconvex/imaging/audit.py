"""What a fitted medium, or none, says of the instrument."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femconvex.imaging.evidence import Fit
from femconvex.imaging.intake import in_every_trace
from femconvex.imaging.result import Comparison
from femconvex.models.bodies import Bodies
from femconvex.scan.compression import Layout, users_unit
from femconvex.scan.experiments import Experiments
from femconvex.scan.frame import Frame
from femconvex.scan.instrument.calibration import MOST_SLOPES, Calibration, Prediction, Scope, calibrated
from femconvex.scan.instrument.model import Instrument
from femconvex.scan.measurement import Measurement
from femconvex.scan.sampling import evenly
from femconvex.scan.traces import Traces, listeners, senders
from femconvex.waves.model import Detail, Problem, Work
from femconvex.waves.t_matrices import TMatrices, has_t_matrices

# With no medium at all, a drift counts if it leaves at most this share of the residual, at so many k.
_PLAIN, _PLAIN_WAVENUMBERS = 0.4, 12


def _orders(scan: Measurement | Traces) -> list[np.ndarray]:
    """Traces were taken in the order of the file, and a plane by rows or by columns."""
    numbers = np.arange(scan.u[..., 0].size)
    return [numbers] if isinstance(scan, Traces) else [numbers, numbers.reshape(len(scan.y), -1).T.ravel()]


def plain_faults(scan: Measurement | Traces) -> Calibration | None:
    """A drift that outweighs any target, or dead channels. They show if sources share the receivers."""
    if isinstance(scan, Measurement) or not (incident := scan.incident())[np.isfinite(scan.u)].any():
        return None
    if len(scan.u) < 3 * max(len(each.distinct()[0]) for each in (senders(scan), listeners(scan))):
        return None
    columns = evenly(len(scan.k), _PLAIN_WAVENUMBERS)
    nothing = Prediction(columns, 0 * incident[:, columns], scan.receivers.mean(axis=0), fitted=False)
    # A target near the array would pass for errors of single antennas.
    found = calibrated(scan, Instrument.ideal(scan), nothing, _orders(scan), Scope.SHARED_ERRORS)
    if found.left < _PLAIN:
        return found
    found = calibrated(scan, Instrument.ideal(scan), nothing, _orders(scan), Scope.NO_ERRORS)
    return found if found.instrument.notes else None


def new_calibration(
    scan: Measurement | Traces,
    applied: Instrument | None,
    corrected: Measurement | Traces,
    noise_level: float,
    best: Fit | None,
    tentative: bool,
    comparison: Comparison,
) -> Calibration | None:
    """If the residual calls for one. The fit is to the scan that the ``applied`` one ``corrected``."""
    stated, columns = scan._as_traces(), np.searchsorted(scan.k, comparison.k)
    scattered = np.nan_to_num(comparison.predicted).reshape(-1, len(columns))
    if isinstance(scan, Measurement):
        scattered = scattered * senders(stated).at(comparison.k, listeners(stated))
    elif not (scattered.any() or stated.incident().any()):
        return None
    left, centre, slopes = 0.0, stated.receivers.mean(axis=0), None
    if best is not None:
        left, medium = np.sqrt(max(best.excess, 0) / (best.signal + 1)), best.medium
        bodies = isinstance(medium, Bodies) and medium.parts
        centre = Frame.of(corrected).to_user(
            bodies[best.strengths.argmax()].middle if bodies else best.experiments.region.middle
        )
        if bodies and is_compact(best) and scattered.size * medium.parameters.size < MOST_SLOPES:
            slopes = _slopes(corrected, best, columns)
    moved = isinstance(scan, Traces)
    prediction = Prediction(columns, scattered, centre, left, noise_level, moved, slopes=slopes)
    applied = applied or Instrument.ideal(stated)
    found = calibrated(stated, applied, prediction, _orders(scan), tentative=tentative)
    return found if found.is_new or tentative else None


def _alone(experiments: Experiments) -> Problem:
    return Problem(experiments, MPI.COMM_SELF, Work(MPI.COMM_SELF), Detail.COARSE)


def is_compact(fit: Fit) -> bool:
    """Whether its medium has T-matrices, with which its slopes and a new fit take little."""
    return has_t_matrices(_alone(fit.experiments), fit.medium)


def _slopes(scan: Measurement | Traces, fit: Fit, columns: NDArray) -> NDArray:
    """Of the scattered field in each trace, at those columns of the band, by the medium's parameters."""

    def jacobian(experiments: Experiments) -> NDArray:
        model = TMatrices(_alone(experiments), fit.medium)
        return np.concatenate([rows for rows, _ in model.jacobians(model.scattered(fit.medium))])

    frame, traces = Frame.of(scan), scan._as_traces()
    slopes = in_every_trace(Layout.of(traces, frame), columns, fit.experiments.region, jacobian)
    return slopes * users_unit(traces, frame)[:, columns, None]
