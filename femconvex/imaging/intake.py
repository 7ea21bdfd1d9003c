"""A planar scan or traces as experiments, and the way back from a model's field to the user's samples."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.material import is_sound
from femconvex.errors import InputError
from femconvex.imaging.result import Comparison
from femconvex.imaging.settings import InversionSettings
from femconvex.scan.band import gain_between, pulse_in
from femconvex.scan.compression import Layout, samples_of, trace_experiments, users_unit
from femconvex.scan.experiments import Experiments
from femconvex.scan.frame import Frame
from femconvex.scan.hull import Hull
from femconvex.scan.measurement import Measurement
from femconvex.scan.plane.compression import AtNodes, compress
from femconvex.scan.plane.experiments import planar_experiments
from femconvex.scan.plane.grid import Scan
from femconvex.scan.reciprocity import NEAREST, allowing_for, measured_error
from femconvex.scan.region import Region
from femconvex.scan.sampling import evenly
from femconvex.scan.surroundings import ONE_SIDED, host_layer, likely_surroundings
from femconvex.scan.traces import Traces
from femconvex.scan.transmission import Transmission, transmission_in

_FEWEST_SAMPLES = (5, 5, 3)
_COMPARED_WAVENUMBERS, _COMPARED_SAMPLES = 25, 8000

Predict = Callable[[Experiments], NDArray]
"""A model's scattered field at a gain of 1, in the units of the data of any experiments."""


@dataclass(frozen=True, eq=False)
class Intake:
    """A scan, ready to be inverted.

    Attributes:
        geometry: The fields of a ``Result`` that describe the scan.
        compare: Sets a model beside the user's samples. It takes the modelled scattered field at the gains,
            in the units of ``experiments.data``; the gain at each of their wavenumbers; a ``Predict``; and
            whether to compare the whole band.
        planar: What the logarithmic method needs of a plane.
        through: What it needs of traces in transmission: their samples, and the hull of the object. If those
            samples are the ``experiments`` too, stage two fits a large map.
        look: At traces, as if in transmission.
        layout: Of traces, with the gain that the experiments have.
        surroundings: What they may hold that the model lacks.
    """

    frame: Frame
    experiments: Experiments
    geometry: dict[str, Any]
    compare: Callable[[NDArray, NDArray, Predict, bool], Comparison]
    planar: tuple[Scan, AtNodes] | None = None
    through: tuple[Experiments, Hull] | None = None
    look: Transmission | None = None
    layout: Layout | None = None
    surroundings: str = ""

    @property
    def may_be_small(self) -> bool:
        """Whether contrast-source inversion is worth a try, should a large map fail."""
        return self.look is not None and not self.look.is_surely_large

    @property
    def cause(self) -> str:
        """What to suspect if the scan stays unexplained."""
        return (self.look.cause if self.look else "") or self.surroundings

    @property
    def is_large(self) -> bool:
        return self.through is not None and self.through[0] is self.experiments


def take_in(scan: Measurement | Traces, settings: InversionSettings, layer: int | None = None) -> Intake:
    """``layer`` is the number of the one to search. Without it the data choose."""
    sound = _is_sound(scan, settings)
    if layer is None:
        layer = host_layer(scan, settings.region) if isinstance(scan, Traces) else 0
    frame = Frame.of(scan, layer)
    box = None if settings.region is None else frame.box(settings.region)
    intake = (
        _plane(scan, frame, box, settings)
        if isinstance(scan, Measurement)
        else _traces(scan, frame, box, settings)
    )
    experiments = intake.experiments
    if sound:
        experiments = replace(experiments, sound=True)
        through = (experiments, intake.through[1]) if intake.through and intake.is_large else intake.through
        return replace(intake, experiments=experiments, through=through)
    if intake.through:
        return intake
    one_sided = not experiments.look_through and not experiments.background.interfaces
    surroundings = likely_surroundings(intake.layout, one_sided) if intake.layout else ""
    experiments = replace(experiments, notes=(*experiments.notes, *[ONE_SIDED] * one_sided))
    return replace(intake, experiments=experiments, surroundings=surroundings)


def _is_sound(scan: Measurement | Traces, settings: InversionSettings) -> bool:
    electric = (scan.polarisation if isinstance(scan, Measurement) else scan.source_polarisations) is not None
    if settings.wave is None:
        return bool(scan.speed and is_sound(scan.speed)) and not electric
    if electric or (isinstance(scan, Traces) and scan.layers):
        raise InputError(
            "--wave sound is given, but sound has no polarisation or layers: drop one of the two"
        )
    if scan.speed and not is_sound(scan.speed):
        raise InputError(
            f"--wave sound is given, but the scan's wave speed is {scan.speed:.4g} m/s: give --speed, such "
            "as 1500 for water"
        )
    return True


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
    nodes = compress(scan, region, settings.noise_level)
    experiments = planar_experiments(scan, nodes, region)
    experiments = allowing_for(experiments, settings.instrument_error or 0.0)

    def compare(fitted: NDArray, gains: NDArray, predict: Predict, whole: bool) -> Comparison:
        chosen = evenly(len(scan.k), len(scan.k) if whole else _COMPARED_WAVENUMBERS)
        gain = gains.mean()
        measured = scan.ratios[0][..., chosen] / (nodes.gain * gain) - 1
        if scan.valid is not None:
            measured[~scan.valid[..., chosen]] = np.nan
        weights = np.sqrt([each.variance for each in experiments.soundings]).reshape(-1, 1, 1, 1)
        predicted = nodes.at_samples(fitted.reshape(nodes.data.shape) / weights / gain)[0]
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
    return Intake(frame, experiments, geometry, compare, (scan, nodes))


def _traces(traces: Traces, frame: Frame, box: NDArray | None, settings: InversionSettings) -> Intake:
    if settings.depth is not None:
        raise InputError("--depth is for a planar scan. For traces, give --region")
    layout, error, through = Layout.of(traces, frame), settings.instrument_error, None
    look = None if settings.method == "radiating" or settings.paper else transmission_in(layout)
    if look and (look.shadows if settings.method == "logarithmic" else look.is_soft and look.is_large):
        hull, known = look.hull(box), traces.instrument_error if error is None else error
        through = look.experiments(hull, settings.noise_level, known), hull
    if look and through and look.is_large and settings.model != "bodies":
        experiments, layout = through[0], look.layout
    else:
        experiments, layout = trace_experiments(layout, frame, box, settings.noise_level)
        if error is None:
            error = measured_error(experiments, _test_points(experiments.region), traces.instrument_error)
        experiments = allowing_for(experiments, error)
    geometry = {name: getattr(traces, name) for name in ("sources", "directions", "receivers")}

    def compare(fitted: NDArray, gains: NDArray, predict: Predict, whole: bool) -> Comparison:
        filled = np.flatnonzero(np.isfinite(traces.u).any(axis=0))
        some = int(np.clip(_COMPARED_SAMPLES / len(traces.u), 4, _COMPARED_WAVENUMBERS))
        chosen = filled if whole else filled[evenly(len(filled), some)]
        unit = users_unit(traces, frame)[:, chosen]
        predicted = in_every_trace(layout, chosen, experiments.region, predict)
        predicted *= np.interp(layout.k[chosen], experiments.k, gains)
        scattered, incident = layout.fields[:, :, chosen]
        change: Any = gain_between(scattered - predicted, incident)
        if layout.own_gains:
            change = pulse_in(scattered - predicted + incident, incident) - 1
        measured, predicted = (
            unit * each / (1 + change) for each in (scattered - change * incident, predicted)
        )
        return Comparison(x=None, y=None, k=traces.k[chosen], measured=measured, predicted=predicted)

    geometry |= {"plane": None, "source": None}
    return Intake(frame, experiments, geometry, compare, None, through, look, layout)


def _test_points(region: Region) -> NDArray:
    """Where receivers must stand in for a source. A wide region's own would all lie far from the antennas."""
    lower, upper = region.antennas.min(axis=0), region.antennas.max(axis=0)
    near = region.around(lower - (margin := (upper - lower).max() / 2 + 1), upper + margin)
    wide = (near.size > 2).all() and near.size.prod() < region.size.prod() / 2
    return np.concatenate([samples_of(each, NEAREST) for each in (region, near)[: 1 + wide]])


def in_every_trace(layout: Layout, chosen: NDArray, region: Region, predict: Predict) -> NDArray:
    """The model's scattered field at those of the scan's own wavenumbers: (traces, chosen, ...)."""
    whole, every = replace(layout, fields=np.zeros_like(layout.fields)), np.ones(len(layout.sent), bool)
    field = predict(Experiments(whole.soundings(chosen, every * 1.0), region))
    predicted = np.zeros((len(every), len(chosen), *field.shape[1:]), complex)
    predicted[np.concatenate(list(whole.by_source(every)))] = np.stack(np.split(field, len(chosen)), axis=1)
    return predicted
