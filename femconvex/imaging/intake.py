"""A planar scan or traces as experiments, and the way back from a model's echo to the user's samples."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.imaging.refine.fit import Fit
from femconvex.imaging.refine.problem import Detail, Effort, Problem
from femconvex.imaging.refine.waveform import Waveform
from femconvex.imaging.result import Comparison
from femconvex.imaging.settings import InversionSettings
from femconvex.scan.compression import Layout, samples_of, trace_experiments, users_unit
from femconvex.scan.echo import Echo, compress
from femconvex.scan.experiments import Experiments, evenly
from femconvex.scan.frame import Frame, Scan
from femconvex.scan.measurement import Measurement
from femconvex.scan.planar import planar_experiments
from femconvex.scan.reciprocity import NEAREST, allowing_for, measured_error
from femconvex.scan.traces import Traces

_FEWEST_SAMPLES = (5, 5, 3)
# Each source costs a solve at each wavenumber and step.
_MOST_SOURCES = 128
_COMPARED_WAVENUMBERS, _COMPARED_SAMPLES = 25, 8000


@dataclass(frozen=True, eq=False)
class Intake:
    """``geometry`` holds the fields of a ``Result`` that describe the scan. ``planar`` is None for traces."""

    frame: Frame
    experiments: Experiments
    geometry: dict[str, Any]
    compare: Callable[[Fit, MPI.Comm], Comparison]
    planar: tuple[Scan, Echo] | None = None


def take_in(scan: Measurement | Traces, settings: InversionSettings) -> Intake:
    frame = Frame.of(scan)
    box = None if settings.region is None else frame.box(settings.region)
    intake = (
        _traces(scan, frame, box, settings)
        if isinstance(scan, Traces)
        else _plane(scan, frame, box, settings)
    )
    experiments, error = intake.experiments, settings.instrument_error
    if error is None and isinstance(scan, Traces):
        error = measured_error(experiments, samples_of(experiments.region, NEAREST), scan.instrument_error)
    return replace(intake, experiments=allowing_for(experiments, error)) if error else intake


def _plane(
    measurement: Measurement, frame: Frame, box: NDArray | None, settings: InversionSettings
) -> Intake:
    if any(n < least for n, least in zip(measurement.u.shape, _FEWEST_SAMPLES, strict=True)):
        nx, ny, nk = measurement.u.shape
        raise InputError(
            f"a scan of {nx} × {ny} detectors and {nk} frequencies is too small to invert: it takes 5 × 5 "
            "and 3"
        )
    scan = Scan.of(measurement)
    region = scan.behind(
        settings.depth and (settings.depth[0] / frame.wavelength, settings.depth[1] / frame.wavelength)
    )
    if box is not None:
        if box[1, 2] < 0.2:
            raise InputError("the region lies on the source's side of the detector plane: give one behind it")
        region = replace(region, lower=np.r_[box[0, :2], max(box[0, 2], 0)], upper=box[1])
    echo = compress(scan, region, settings.noise_level)

    def compare(fit: Fit, comm: MPI.Comm) -> Comparison:
        chosen = evenly(len(scan.k), _COMPARED_WAVENUMBERS)
        gain = fit.gains.mean()
        measured = scan.ratios[0][..., chosen] / (echo.gain * gain) - 1
        if scan.valid is not None:
            measured[~scan.valid[..., chosen]] = np.nan
        weights = np.sqrt([each.variance for each in fit.experiments.soundings]).reshape(-1, 1, 1, 1)
        predicted = echo.at_samples(fit.echoes.sum(axis=0).reshape(echo.data.shape) / weights / gain)[0]
        return Comparison(
            x=measurement.x,
            y=measurement.y,
            k=measurement.k[chosen],
            measured=measured,
            predicted=predicted[..., chosen],
        )

    geometry = {
        "plane": measurement.z,
        "source": None if measurement.source is None else tuple(measurement.source.tolist()),
        "direction": None if measurement.direction is None else tuple(measurement.direction.tolist()),
    }
    return Intake(frame, planar_experiments(scan, echo, region), geometry, compare, (scan, echo))


def _traces(traces: Traces, frame: Frame, box: NDArray | None, settings: InversionSettings) -> Intake:
    if settings.depth is not None:
        raise InputError("--depth is for a planar scan. For traces, give --region")
    experiments, layout = trace_experiments(traces, frame, box, settings.noise_level)
    if len(layout.sources) > _MOST_SOURCES:
        note = f"Of its {len(layout.sources):,} sources, {_MOST_SOURCES} spread over the array were used."
        experiments = replace(
            experiments.thinned(len(experiments.k), _MOST_SOURCES), notes=(*experiments.notes, note)
        )
    geometry = {name: getattr(traces, name) for name in ("sources", "directions", "receivers")}

    def compare(fit: Fit, comm: MPI.Comm) -> Comparison:
        filled = np.flatnonzero(np.isfinite(traces.u).any(axis=0))
        chosen = filled[
            evenly(len(filled), int(np.clip(_COMPARED_SAMPLES / len(traces.u), 4, _COMPARED_WAVENUMBERS)))
        ]
        unit = users_unit(traces, frame)[:, chosen]
        predicted, (echo, incident) = _predicted(fit, layout, chosen, comm), layout.fields[:, :, chosen]
        change = np.nansum(incident.conj() * (echo - predicted)) / (np.nansum(abs(incident) ** 2) or np.inf)
        measured, predicted = (unit * each / (1 + change) for each in (echo - change * incident, predicted))
        return Comparison(x=None, y=None, k=traces.k[chosen], measured=measured, predicted=predicted)

    return Intake(frame, experiments, geometry | {"plane": None, "source": None}, compare)


def _predicted(fit: Fit, layout: Layout, chosen: NDArray, comm: MPI.Comm) -> NDArray:
    """The model's echo in every trace, at those of the scan's own wavenumbers."""
    predicted = np.zeros((len(layout.sent), len(chosen)), complex)
    if fit.parts:
        whole = replace(layout, fields=np.zeros_like(layout.fields))
        experiments = Experiments(whole.soundings(chosen, np.ones(len(predicted))), fit.experiments.region)
        waveform = Waveform(Problem(experiments, comm, Effort(comm), Detail.FINE), fit.parts, tolerance=2e-3)
        waveform.misfit(fit.parts)
        predicted[np.concatenate(list(whole.by_source(np.ones(len(predicted), bool))))] = (
            waveform.echo.reshape(len(chosen), -1).T
        )
    return predicted * np.interp(layout.k[chosen], fit.experiments.k, fit.gains)
