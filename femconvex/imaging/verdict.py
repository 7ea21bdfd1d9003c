"""Whether a fit explains the data, what to suspect if it does not, and what the model leaves out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from femconvex.imaging.refine.fit import FAR, Fit, model_error
from femconvex.imaging.refine.part import gap
from femconvex.imaging.refine.search import Refined
from femconvex.imaging.result import Target, Verdict
from femconvex.scan.experiments import Experiments

# The share of an echo that the models of a shape may miss, besides the lattice's own error.
_SHAPE_ERROR = 0.02
_LARGEST_MISFIT = 1.15
# With less noise than this share of the echo, the misfit is measured against that share.
_NOISE_FLOOR = 0.02
# Noise of this share of the field would hide any target.
_DEAFENING = 0.5
# What is left over holds a target if a ball apart from the others takes this share of it.
_HOLDS_A_TARGET = 0.2
# An interval whose ends are further apart than this factor does not determine c.
_UNDETERMINED = 1.5


@dataclass(frozen=True)
class Judgement:
    verdict: Verdict
    misfit: float
    allowed_error: float
    notes: list[str]


def allowed_error(refined: Refined) -> float:
    """The share of the echo that may be left, beyond the noise.

    A search that ran out of work has not shown that the rest is down to shapes, and gets nothing for them.
    """
    fit, shape = refined.fit, 0.0 if refined.exhausted else _SHAPE_ERROR
    errors = shape, 1.5 * model_error(fit.experiments, fit.parts), fit.experiments.instrument_error
    return float(np.linalg.norm(errors))


def misfit(fit: Fit) -> float:
    """The root-mean-square residual of a sample, over its noise and the instrument's error."""
    experiments = fit.experiments
    noise = experiments.rest_count + experiments.noise + experiments.instrument_error**2 * fit.signal
    # Only a target over a wavelength across, measured inside it, can ring too sharply for the nodes in k.
    if any(part.size.max() * abs(1 + part.contrast) ** 0.5 > 1 for part in fit.parts):
        noise += experiments.unresolved
    return float(np.sqrt((experiments.rest + fit.chi2) / max(noise, _NOISE_FLOOR**2 * fit.signal)))


def judge(refined: Refined) -> Judgement:
    """The misfit of the samples alone would pass a wrong model, since noise swamps a weak echo in each
    sample. The compressed data do not."""
    fit, experiments, allowed = refined.fit, refined.fit.experiments, allowed_error(refined)
    faults, far = [], not fit.is_within(FAR)
    if (far and fit.parts) or fit.excess > 5 * fit.chance + allowed**2 * fit.signal:
        share = np.sqrt(fit.excess / max(Fit.empty(experiments).excess, fit.excess))
        faults += [
            f"The model leaves {share:.0%} of the echo unexplained, beyond the noise.",
            "Check the positions of the sources and the receivers, the order of the samples, the units "
            "and the "
            "time convention. The cause may also be a target beside the aperture or outside the region "
            "searched "
            "(see --region), or one that the model leaves out: for sound, a rigid body or a contrast of "
            "density.",
        ]
    elif _holds_a_target(refined):
        faults.append("What is left of the echo seems to hold another target, which could not be fitted.")
    if misfit(fit) > _LARGEST_MISFIT:
        if experiments.rest > _LARGEST_MISFIT**2 * max(experiments.rest_count, 1):
            faults.append(
                "The data vary between neighbouring samples more than a wave and the noise can. Check the "
                "positions, the order and the units of the frequencies, the noise level if you gave one, and "
                "whether the scan needs a reference."
            )
        elif not faults:
            faults.append("The model leaves more of each sample than its noise. Check the noise level.")
    if experiments.disordered:
        faults.append(
            "Much of what passes for noise is alike at neighbouring frequencies, as an echo is. Check that "
            "the traces are in the order of their positions."
        )
    if not fit.parts and experiments.noise_level > _DEAFENING:
        faults.append(
            "The samples are too unlike the source's own wave to show that nothing is there. Check their "
            "order, the positions and the time convention."
        )
    if experiments.missed or not all(experiments.region.holds(part.middle) for part in fit.parts):
        faults.append("A target lies outside the region searched. Give another with --region or --depth.")
    if not fit.solved:
        faults.append(
            "The forward solver did not converge for this model, which is too resonant to be trusted."
        )
    notes = []
    if experiments.unresolved > 0.1 * experiments.rest_count:
        notes.append("Part of the echo varies too sharply with frequency to be fitted, and counts as noise.")
    if far and faults:
        notes.append("The search ended early, as no change to the model came near the data.")
    elif refined.exhausted and fit.parts:
        notes.append("The search stopped at its limit of work, so a better model may exist.")
    if experiments.components == 1 and experiments.dimension == 3 and fit.parts and not faults:
        notes.append(
            "If this is a scan of sound, a contrast of density or a rigid body can pass for a target "
            "with another c."
        )
    if refined.alternatives:
        notes.append("A clearly different model fits the data about as well: see the alternatives.")
    verdict: Verdict = "unexplained" if faults else "explained" if fit.parts else "no target"
    return Judgement(verdict, misfit(fit), allowed, faults + notes)


def _holds_a_target(refined: Refined) -> bool:
    fit, ball = refined.fit, refined.leftover
    if ball is None or fit.worth(ball.fall, ball.body.price) <= 0 or ball.fall < _HOLDS_A_TARGET * fit.excess:
        return False
    return all(gap(ball.body, part) > 0.05 for part in fit.parts)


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
    common = (
        f"in {space}, from {source} to point receivers at the stated positions, in a uniform background. "
        "Each target has one c and one loss at all frequencies, or is a conductor."
    )
    if experiments.components > 1:
        return f"Maxwell's equations {common} That leaves out magnetic and dispersive materials, and layers."
    return (
        f"The scalar Helmholtz equation {common} That leaves out dispersion and layers. For microwaves in "
        "3D it "
        "leaves out polarisation. For sound it leaves out contrasts of density and rigid bodies: either can "
        "pass for a target with another c."
    )
