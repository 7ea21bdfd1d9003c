"""What a user gets of the best fit: its images, their uncertainty, its targets and the alternatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from femconvex.imaging import verdict
from femconvex.imaging.evidence import Fit
from femconvex.imaging.misfit import Misfit
from femconvex.imaging.result import Alternative, Target
from femconvex.imaging.selection import Selection
from femconvex.imaging.targets import targets_in_map, targets_of
from femconvex.models.image import Image
from femconvex.models.map import Map
from femconvex.models.part import differ, twin_of
from femconvex.scan.experiments import Experiments
from femconvex.scan.frame import Frame
from femconvex.waves.special import directions

# What no view shows, a map takes from its prior, which was made from the map. The posterior is then too
# narrow, by about this much times the share of the directions that lie further than this from every receiver.
_PER_UNSEEN, _FIELD_OF_VIEW = 2.0, np.radians(15)


@dataclass(frozen=True, eq=False)
class Answer:
    """Its images are on a grid of the inversion's frame."""

    c: NDArray
    loss: NDArray
    uncertainty: NDArray | None
    targets: tuple[Target, ...]
    alternatives: tuple[Alternative, ...]
    judgement: verdict.Judgement
    density: NDArray | None = None


@dataclass(frozen=True, eq=False)
class Refined:
    """The outcome of stage two. ``Intake.compare`` takes its ``scattered``, ``gains`` and ``predict``."""

    kind: Literal["map", "bodies"]
    answer: Answer
    scattered: NDArray
    gains: NDArray
    predict: Callable[[Experiments], NDArray]
    history: Sequence[float]
    noise_level: float
    best: Fit | None = None


def answer(selection: Selection, frame: Frame, axes: list[NDArray]) -> Answer:
    """Collective."""
    return (_of_map if isinstance(selection.best.medium, Map) else _of_bodies)(selection, frame, axes)


def _of_bodies(selection: Selection, frame: Frame, axes: list[NDArray]) -> Answer:
    fit, medium = selection.best, selection.best.medium
    deviations = selection.moves.curvature(fit).deviations() if medium.parts else []
    targets = targets_of(frame, fit, deviations, selection.rivals)
    alternatives = tuple(
        Alternative(misfit=verdict.misfit(rival), targets=targets_of(frame, rival))
        for rival in selection.rivals
        if any(differ(part, twin_of(part, rival.medium.parts)) for part in medium)
    )
    c, loss = medium.on_grid(axes, fit.experiments.host_loss)
    density = medium.density_on_grid(axes) if fit.experiments.sound else None
    return Answer(c, loss, None, targets, alternatives, verdict.judge(selection, targets), density)


def _of_map(selection: Selection, frame: Frame, axes: list[NDArray]) -> Answer:
    """If the data support both priors, it is the mean of their maps, and as uncertain as those differ."""
    fit, medium = selection.best, selection.best.medium
    maps = [each.medium for each in (fit, *selection.rivals[-1:])]
    # The prior with edges allows one anywhere. If the smooth prior serves too, their difference shows where.
    smoothest = min(maps, key=lambda each: each.edges)
    # A density that the data do not show may still be there, and pass for c.
    smoothest = smoothest.with_density(fit.experiments.sound)
    misfit, widening = (
        Misfit(selection.problem, smoothest),
        1 + _PER_UNSEEN * _unseen(fit.experiments, medium),
    )
    data = misfit.linearised(fit.shown_likelihood.variance(misfit.evaluate(smoothest)))
    deviations = [Image(each.axes, widening * each.values) for each in smoothest.deviations(data)]

    def mean_and_half_width(axes: list[NDArray]) -> tuple[Image, Image]:
        contrasts = np.array([each.contrast(axes).values for each in maps])
        # Beyond the map's box nothing was found, to about the least of its deviations.
        own = np.maximum(deviations[0].on(axes).values, deviations[0].values.min())
        deviation = np.hypot(own, contrasts.real.std(axis=0))
        return Image(axes, contrasts.mean(axis=0)), Image(axes, 1.96 * deviation)

    fine, log_density, density = medium.knots.fine_axes(3), None, None
    if fit.experiments.sound:
        of_density = deviations.pop().on(fine)
        if medium.has_density:
            log_density = medium.log_density_on(fine), Image(fine, 1.96 * of_density.values)
            density = np.exp(medium.log_density_on(axes).values)
    targets = targets_in_map(frame, *mean_and_half_width(fine), log_density)
    contrast, half_width = (each.values for each in mean_and_half_width(axes))
    # Ripples that pass below 0 are cut off.
    c, loss = np.maximum(1 + contrast.real, 0), np.maximum(contrast.imag, -fit.experiments.host_loss)
    return Answer(c, loss, half_width, targets, (), verdict.judge(selection, targets, deviations), density)


def _unseen(experiments: Experiments, medium: Map) -> float:
    """The share of the directions from the map's middle in which no receiver lies."""
    half = directions(experiments.dimension, 60)
    toward = experiments.soundings[0].receivers.places - (medium.knots.lower + medium.knots.upper) / 2
    cosines = toward / np.linalg.norm(toward, axis=1, keepdims=True) @ np.c_[half[0], -half[0]]
    return float(np.tile(half[1], 2) @ (cosines.max(axis=0) < np.cos(_FIELD_OF_VIEW)) / 2)
