"""Whether a fit explains the data, what to suspect if it does not, and what the model leaves out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from femconvex.imaging.evidence import Fit
from femconvex.imaging.fit import fit as fitted
from femconvex.imaging.misfit import Misfit
from femconvex.imaging.moves import BODY_COMPLEXITY
from femconvex.imaging.result import Target, Verdict
from femconvex.imaging.selection import Selection
from femconvex.models.bodies import Bodies
from femconvex.models.image import Image
from femconvex.models.map import Map
from femconvex.models.part import TOUCHING, gap
from femconvex.scan.experiments import Experiments
from femconvex.waves.model import Problem

# The share of the scattered field that the models of a shape may miss, besides the lattice's own error.
_SHAPE_ERROR = 0.02
_LARGEST_MISFIT = 1.15
# With less noise than this share of the scattered field, the misfit is measured against that share.
NOISE_FLOOR = 0.02
# Noise of this share of the field would hide any target.
_DEAFENING = 0.5
# What is left over holds a target if a ball apart from the others takes this share of it.
_HOLDS_A_TARGET = 0.2
# An interval whose ends are further apart than this factor does not determine c.
_UNDETERMINED = 1.5
# One in so many experiments is held out from a map, which may miss this share of their scattered field.
FOLDS, HELD_OUT_ERROR = 5, 0.1
# A map is no material if c or the loss lies this many standard deviations below 0.
_IMPOSSIBLE = 5.0
# A map whose uncertainty is a larger share of it explains nothing, since quite different ones fit as well.
_LOOSEST = 0.5
CAUSES = (
    "Check the positions of the sources and the receivers, the order of the samples, the units and the time "
    "convention. The cause may also be a target beside the aperture or outside the region searched (see "
    "--region)."
)
MAY_BE_SOUND = (
    "If this is a scan of sound, give --wave sound: targets may then differ in density, or be rigid."
)
_FOR_SOUND = " For sound, --wave sound adds the density, which can otherwise pass for c."
UNSOLVED = "The forward solver did not converge for this model, which is too resonant to be trusted."


@dataclass(frozen=True)
class Judgement:
    verdict: Verdict
    misfit: float
    allowed_error: float
    notes: list[str]


def allowed_error(selection: Selection) -> float:
    """The share of the scattered field that may be left, beyond the noise.

    A search that ran out of work has not shown that the rest is down to shapes, and gets nothing for them.
    """
    fit, shape = selection.best, 0.0 if selection.exhausted else _SHAPE_ERROR
    return float(np.linalg.norm([shape, 1.5 * fit.likelihood.error, fit.experiments.instrument_error]))


def misfit(fit: Fit) -> float:
    """The root-mean-square residual of a sample, over its noise and the instrument's error."""
    experiments = fit.experiments
    noise = experiments.rest_count + experiments.noise + experiments.instrument_error**2 * fit.signal
    # Only a target over a wavelength across, measured inside it, can ring too sharply for the nodes in k.
    if isinstance(fit.medium, Bodies) and any(
        a.size.max() * abs(1 + a.contrast) ** 0.5 > 1 for a in fit.medium
    ):
        noise += experiments.unresolved
    return float(np.sqrt((experiments.rest + fit.chi2) / max(noise, NOISE_FLOOR**2 * fit.signal)))


def judge(selection: Selection, targets: Sequence[Target], deviations: Sequence[Image] = ()) -> Judgement:
    """``deviations`` are a map's, of c and of any loss. Collective."""
    fit, allowed, faults, notes = selection.best, allowed_error(selection), list[str](), list[str]()
    experiments, medium = fit.experiments, fit.medium
    found = bool(medium.parameters.size)
    # The samples alone would pass a wrong model, since noise swamps a weak field in each. These data do not.
    if (fit.is_far and found) or fit.excess > 5 * fit.chance + allowed**2 * fit.signal:
        faults += left_over(fit.excess, fit.likelihood.signal)
    elif isinstance(medium, Map):
        contrast = medium.contrast(deviations[0].axes).values
        held_out = partial(held_out_error, selection.problem, fit)
        faults, notes = judge_map(
            contrast, experiments.host_loss, [each.values for each in deviations], held_out, targets
        )
    elif _holds_a_target(selection):
        faults.append("What is left of the data seems to hold another target, which could not be fitted.")
    faults += _faults_of_the_scan(fit, bool(faults))
    if experiments.missed or (
        isinstance(medium, Bodies) and not answered_for(medium, experiments).lies_in(experiments.region)
    ):
        faults.append("A target lies outside the region searched. Give another with --region or --depth.")
    if isinstance(medium, Bodies) and any(
        _crosses(part.bounds(), experiments.region.layer) for part in medium
    ):
        faults.append("A target reaches through the surface of its layer, which the model leaves out.")
    if not fit.solved:
        faults.append(UNSOLVED)
    if experiments.unresolved > 0.1 * experiments.rest_count:
        notes.append("Part of the field varies too sharply with frequency to be fitted, and counts as noise.")
    if fit.is_far and faults:
        notes.append("The search ended early, as no change to the model came near the data.")
    elif selection.exhausted and found:
        notes.append("The search stopped at its limit of work, so a better model may exist.")
    verdict: Verdict = "unexplained" if faults else "explained" if found else "no target"
    return Judgement(verdict, misfit(fit), allowed, list(dict.fromkeys(faults + notes)))


def answered_for(medium: Bodies, experiments: Experiments) -> Bodies:
    """Less the parts beyond the ends of a window."""
    x = experiments.region.antennas[:, 0]
    return medium.changed(
        [a for a in medium if experiments.is_window and not x.min() < a.middle[0] < x.max()]
    )


def _crosses(box: NDArray, layer: tuple[float, float]) -> bool:
    return bool(max(layer[0] - box[0, -1], box[1, -1] - layer[1]) > TOUCHING / 2)


def left_over(excess: float, signal: float) -> list[str]:
    """What to say of a fit whose χ² exceeds the noise by too much."""
    share = np.sqrt(excess / max(signal, excess))
    return [f"The model leaves {share:.0%} of the scattered field unexplained, beyond the noise.", CAUSES]


def judge_map(
    contrast: NDArray,
    host_loss: float,
    deviations: Sequence[NDArray],
    held_out: Callable[[], tuple[float, bool]],
    targets: Sequence[Target],
) -> tuple[list[str], list[str]]:
    """The faults of a map that fits, and its notes. ``held_out`` gives what ``held_out_error`` does."""
    pairs = zip((1 + contrast.real, contrast.imag + host_loss), deviations, strict=False)
    if any((values < -_IMPOSSIBLE * deviation - 1e-9).any() for values, deviation in pairs):
        return ["The map needs a material that amplifies, or has a negative c.", CAUSES], []
    missed, passes = held_out()
    sentence = f"Fitted without a fifth of the data, the map predicts them to {missed:.1%} beyond the noise."
    fault = f"{sentence} So it fits the data without explaining them. There may be too few views."
    faults = [fault, CAUSES] * (not passes)
    if (looseness := 1.96 * np.linalg.norm(deviations[0]) / (np.linalg.norm(contrast) + 1e-30)) > _LOOSEST:
        faults.append(
            f"The data fit this map but do not determine it: its uncertainty is {looseness:.0%} of "
            "c - 1. It may have ghosts. More views or a wider band would help."
        )
    if not targets:
        faults.append(
            "The data hold more than noise, but nothing in the map stands out from its uncertainty."
        )
    return faults, [sentence] * passes


def held_out_error(problem: Problem, best: Fit) -> tuple[float, bool]:
    """Fit again without some experiments: the share of their field that is missed, and whether that passes.

    A map fits almost anything, so only data that it has not seen can show it wrong. Collective.
    """
    experiments, held, soundings = problem.experiments, [], []
    alone = len(experiments.k) * len(experiments.soundings[0].sources) < FOLDS
    for number, each in enumerate(experiments.soundings):
        sources = np.repeat(np.arange(len(each.spans)), [span.stop - span.start for span in each.spans])
        held.append(((np.arange(len(sources)) if alone else sources + number) + 3) % FOLDS == 0)
        kept = 1.0 - held[-1]
        mixes = [
            scipy.sparse.diags_array(kept[span]) @ mix
            for span, mix in zip(each.spans, each.mixes, strict=True)
        ]
        share = each.variance * kept.mean()
        soundings.append(
            replace(each, mixes=mixes, data=each.data * kept, unit_gain=each.unit_gain * kept, variance=share)
        )
    trained = fitted(replace(problem, experiments=replace(experiments, soundings=soundings)), best.medium)
    misfit, rows = Misfit(problem, trained.medium), np.concatenate(held)
    misfit.evaluate(trained.medium)
    variances = np.concatenate([np.full(len(each.data), each.variance) for each in experiments.soundings])[
        rows
    ]
    excess = np.linalg.norm(misfit.residual[rows]) ** 2 - variances.sum()
    signal = np.linalg.norm(best.fields.sum(axis=0)[rows]) ** 2 + 1e-30
    allowed = (HELD_OUT_ERROR**2 + experiments.instrument_error**2) * signal + 3 * best.chance / FOLDS**0.5
    return float(np.sqrt(max(excess, 0) / signal)), bool(excess <= allowed)


def _faults_of_the_scan(fit: Fit, faulted: bool) -> list[str]:
    """Signs that what was taken for noise is none."""
    experiments, faults = fit.experiments, []
    if misfit(fit) > _LARGEST_MISFIT:
        if experiments.rest > _LARGEST_MISFIT**2 * max(experiments.rest_count, 1):
            faults.append(
                "The data vary between neighbouring samples more than a wave and the noise can. Check the "
                "positions, the order and the units of the frequencies, the noise level if you gave one, and "
                "whether the scan needs a reference."
            )
        elif not faulted:
            faults.append("The model leaves more of each sample than its noise. Check the noise level.")
    if experiments.disordered:
        faults.append(
            "Much of what passes for noise is alike at neighbouring frequencies, as a wave is. Check that "
            "the traces are in the order of their positions."
        )
    if not fit.medium.parameters.size and experiments.noise_level > _DEAFENING:
        faults.append(
            "The samples are too unlike the source's own wave to show that nothing is there. Check their "
            "order, the positions and the time convention."
        )
    return faults


def _holds_a_target(selection: Selection) -> bool:
    fit = selection.best
    return any(
        fit.gain(ball.fall) > 2 * BODY_COMPLEXITY
        and ball.fall > _HOLDS_A_TARGET * fit.excess
        and all(gap(ball.body, part) > TOUCHING for part in fit.medium)
        for ball in selection.moves.balls_in(fit)[:1]
    )


def caution(targets: Sequence[Target]) -> str:
    """Names the targets whose c the data do not determine."""
    loose = [
        str(number)
        for number, target in enumerate(targets, 1)
        if target.c_interval
        and target.c_interval[1] > max(_UNDETERMINED * target.c_interval[0], target.c_interval[0] + 0.4)
    ]
    if not loose:
        return ""
    which = "" if len(targets) == 1 else f" of target{'s' * (len(loose) > 1)} {', '.join(loose)}"
    return f"The data do not determine c{which}: read the interval, and not the value."


def assumptions(experiments: Experiments) -> str:
    space = "3D" if experiments.dimension == 3 else "2D, with targets that are long across the plane"
    source = "the beam of the reference scan" if experiments.soundings[0].beam else "ideal sources"
    layered, conducts = bool(experiments.background.interfaces), experiments.host(np.pi).loss_factor != 1
    where = "among flat layers, with the targets in one" if layered else "in a uniform background"
    constant = "The permittivity and the conductivity" if conducts else "c and the loss"
    common = (
        f"in {space}, from {source} to point receivers at the stated positions, {where}. "
        f"{constant} are the same at all frequencies."
    )
    layers = "rough surfaces" if layered else "layers"
    if experiments.components > 1:
        return (
            f"Maxwell's equations {common} That leaves out magnetic and dispersive materials, and {layers}."
        )
    if experiments.sound:
        return (
            f"The acoustic equation {common} Targets may differ in density, or be rigid. That leaves out "
            "shear waves in solids, dispersion and layers."
        )
    scalar = f"The scalar Helmholtz equation {common} That leaves out dispersion and {layers}."
    polarisation = " For microwaves in 3D it leaves out polarisation."
    return scalar + polarisation * (experiments.dimension == 3) + _FOR_SOUND * (not conducts)
