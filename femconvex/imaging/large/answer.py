"""A large map from stage one's image to its verdict: fit without some views, test on them, then fit all."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial

import numpy as np
import scipy.fft
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import ndimage

from femconvex.hooks import Saver
from femconvex.imaging import verdict
from femconvex.imaging.answer import Answer, Refined
from femconvex.imaging.large.fit import LEAST_ERROR, Estimate, LargeFit
from femconvex.imaging.large.misfit import LatticeMisfit
from femconvex.imaging.targets import targets_in_map
from femconvex.models.image import Image
from femconvex.models.map import LEAST_DENSITY
from femconvex.scan.experiments import Experiments
from femconvex.scan.frame import Frame
from femconvex.scan.hull import Hull, unseen_share
from femconvex.scan.region import grid_points
from femconvex.scan.sampling import evenly
from femconvex.waves.lattice import Lattice
from femconvex.waves.liouville import Liouville
from femconvex.waves.model import Problem

logger = logging.getLogger(__name__)

# The nodes in a wavelength inside the medium. A lattice of more nodes than this takes the second number.
_NODES, _MANY_NODES = (3.8, 3.0), 50_000
# With the smooth prior, and with the one that keeps edges.
_MOST_ROUNDS = {False: 8, True: 4}
# A round is undone if it raises the χ² of the views held out. Another follows a fall by this share.
_CLEARLY = 0.1
# The map's error, against the contrast around it, is about this times the share of directions unseen.
_PER_UNSEEN = 0.7
# The share of the scattered field that the lattice may get wrong.
_LATTICE_ERROR = 0.03


def lattice_for(hull: Hull, image: Image) -> Lattice:
    """Around the hull, with sides that are quick to transform."""
    (lower, upper), index = hull.bounds(), np.clip(1 + np.quantile(image.values.real, 0.99), 1, 4) ** 0.5
    spacing = 1 / index / _NODES[int(np.prod((upper - lower) * _NODES[0]) > _MANY_NODES)]
    shape = np.array([scipy.fft.next_fast_len(int(side / spacing) + 3) for side in upper - lower])
    return Lattice(spacing, tuple((lower + upper) / 2 / spacing - (shape - 1) / 2), tuple(shape.tolist()))


def large_map(
    problem: Problem,
    hull: Hull,
    image: Image,
    frame: Frame,
    axes: list[NDArray],
    state: Mapping[str, NDArray],
    save: Saver,
) -> Refined:
    """Collective. It goes on from a checkpoint's ``state`` if that holds such a map."""
    lattice, experiments = lattice_for(hull, image), problem.experiments
    values = image.on(lattice.axes()).values
    start = _restored(state) or Estimate(np.array([values.real, values.imag]))
    # At one frequency every smooth density is just another c.
    if experiments.sound and len(experiments.k) > 1 and len(start.parts) == 2:
        parts, weights = np.array([*start.parts, 0 * values.real]), (*start.weights, LEAST_DENSITY**2)
        start = replace(start, parts=parts, weights=weights)
    inside = (hull.depth(grid_points(lattice.axes())) > 0).reshape(lattice.shape)
    fit = LargeFit(LatticeMisfit(experiments, lattice, problem.comm), inside, start, problem.tick)
    if "large/held out" in state:
        held_out = float(state["large/held out"][0]), bool(state["large/held out"][1])
    else:
        held_out = _cross_validated(fit, save)
        save({**_stored(fit.estimate), "large/held out": np.array(held_out)})
    fit.use(np.ones(len(experiments.data), bool))
    fit.round(reweigh=False)
    predict = partial(_predicted, fit.estimate.parts, lattice, problem.comm)
    found, gain = _answer(fit, held_out, frame, axes), fit.misfit.gain
    gains, noise = np.full(len(experiments.k), gain), experiments.noise_level * fit.misfit.noise() ** 0.5
    return Refined("map", found, gain * fit.misfit.scattered, gains, predict, fit.history, noise)


def _predicted(parts: NDArray, lattice: Lattice, comm: MPI.Comm, experiments: Experiments) -> NDArray:
    misfit = LatticeMisfit(experiments, lattice, comm)
    misfit.evaluate(parts)
    return misfit.scattered


def _stored(estimate: Estimate) -> dict[str, NDArray]:
    return {f"large/{name}": np.asarray(value) for name, value in asdict(estimate).items()}


def _restored(state: Mapping[str, NDArray]) -> Estimate | None:
    if "large/parts" not in state:
        return None
    edges, weights, determined = (
        state[f"large/{name}"].tolist() for name in ("edges", "weights", "determined")
    )
    return Estimate(state["large/parts"], edges, tuple(weights), determined)


def _cross_validated(fit: LargeFit, save: Saver) -> tuple[float, bool]:
    """Fit without one source in five, under each prior in turn, for as long as that predicts those better.

    Returns the share of their scattered field that is missed beyond the noise, and whether that passes.
    """
    misfit, sources = fit.misfit, np.unique(fit.misfit.sources)
    held = np.isin(misfit.sources, sources[min(verdict.FOLDS, len(sources)) // 2 :: verdict.FOLDS])

    def missed() -> float:
        return float(np.linalg.norm(misfit.residual[held]) ** 2)

    fit.use(~held)
    for edges in (False, True)[fit.estimate.edges :]:
        for _ in range(_MOST_ROUNDS[edges]):
            before, to_beat = fit.estimate, missed()
            fit.estimate = replace(before, edges=edges)
            held_back = fit.round()
            logger.debug("The views held out have a χ² of %.3f a datum.", missed() / held.sum())
            if not held_back and missed() > to_beat:
                fit.move_to(before)
            save(_stored(fit.estimate))
            if not held_back and missed() > (1 - _CLEARLY) * to_beat:
                break
    signal = float(np.linalg.norm(misfit.scattered[held]) ** 2) + 1e-30
    excess, chance = _excess(misfit, held)
    allowed = (verdict.HELD_OUT_ERROR**2 + misfit.experiments.instrument_error**2) * signal
    return float(np.sqrt(max(excess, 0) / signal)), excess <= allowed + chance


def _excess(misfit: LatticeMisfit, rows: NDArray) -> tuple[float, float]:
    """The χ² of those data beyond their estimated noise, and the most that chance gives."""
    count = np.count_nonzero(rows)
    noise = float(count * misfit.noise())
    chance = 4 * noise * float(1 / count + 1 / misfit.experiments.noise_count) ** 0.5
    return float(np.linalg.norm(misfit.residual[rows]) ** 2) - noise, chance


def _answer(fit: LargeFit, held_out: tuple[float, bool], frame: Frame, axes: list[NDArray]) -> Answer:
    misfit, experiments, nodes = fit.misfit, fit.misfit.experiments, fit.misfit.lattice.axes()
    (real, loss, *log_density), deviations = fit.estimate.parts, fit.deviations()
    wavelength, of_density, density = 1 / misfit.lattice.spacing, None, None
    if log_density:
        # The data show the density's edges, and leave its level to the prior.
        spread = np.hypot(deviations.pop(), LEAST_DENSITY * real)
        of_density = Image(nodes, log_density[0]), Image(nodes, 1.96 * spread)
        density = np.exp(refined_image(of_density[0]).on(axes).values)
    if experiments.sound:
        # A density that varies as c does would pass for this much of it.
        hidden = Liouville(LEAST_DENSITY * real, misfit.lattice).potential / experiments.k.mean() ** 2
        deviations[0] = np.hypot(deviations[0], hidden.reshape(real.shape) * (real != 0))
    # What makes the loss ring below 0, such as a wrong focus, puts as large an error into c.
    ringing = ndimage.gaussian_filter(2 * np.minimum(loss, 0) ** 2, wavelength / 2)
    # Clean data make the posterior narrower than the error of the lattice, which the map takes up.
    variance = deviations[0] ** 2 + ringing + (LEAST_ERROR * real) ** 2
    deviations[0] = np.sqrt(variance + _missing(experiments, Image(nodes, real)) ** 2)
    contrast, half_width = Image(nodes, fit.estimate.contrast), Image(nodes, 1.96 * deviations[0])
    targets = targets_in_map(frame, contrast, half_width, of_density)
    noise, signal = len(experiments.data) * misfit.noise(), float(np.linalg.norm(misfit.scattered) ** 2)
    allowed = float(np.hypot(_LATTICE_ERROR, experiments.instrument_error))
    excess, chance = _excess(misfit, misfit.used)
    notes: list[str] = []
    if excess > chance + allowed**2 * signal:
        faults = verdict.left_over(excess, float(np.linalg.norm(experiments.data) ** 2) - noise)
    else:
        # Ringing amplifies no wave. The mean loss over a wavelength does.
        net = real + 1j * ndimage.gaussian_filter(loss, wavelength) * (loss != 0)
        faults, notes = verdict.judge_map(net, experiments.host_loss, deviations, lambda: held_out, targets)
    faults += [verdict.UNSOLVED] * (not misfit.solved)
    noise = max(noise + experiments.instrument_error**2 * signal, verdict.NOISE_FLOOR**2 * signal)
    judgement = verdict.Judgement(
        "unexplained" if faults else "explained", float(np.sqrt(misfit.chi2 / noise)), allowed, faults + notes
    )
    values = refined_image(contrast).on(axes).values
    # Outside the hull nothing was found, to about the least of the deviations.
    least = half_width.values[real != 0].min(initial=np.inf)
    uncertainty = np.maximum(half_width.on(axes).values, least)
    return Answer(np.maximum(1 + values.real, 0), values.imag, uncertainty, targets, (), judgement, density)


def _missing(experiments: Experiments, contrast: Image) -> NDArray:
    """About what the map lacks in the directions that no ray shows.

    The posterior cannot tell, for its prior was made from a map that lacks the same.
    """
    squares = contrast.values**2
    some = evenly(squares.size, 2003)
    share = unseen_share(
        experiments.soundings[-1], grid_points(contrast.axes)[some], squares.flat[some] + 1e-30
    )
    return _PER_UNSEEN * share * np.sqrt(ndimage.gaussian_filter(squares, np.mean(squares.shape) / 8))


def refined_image(image: Image) -> Image:
    """At half the spacing, by its spectrum, so that linear interpolation loses little."""
    spectrum = scipy.fft.fftshift(scipy.fft.fftn(image.values, norm="forward"))
    spectrum = np.pad(spectrum, [(n - n // 2, n // 2) for n in spectrum.shape])
    values = scipy.fft.ifftn(scipy.fft.ifftshift(spectrum), norm="forward")
    values = values if np.iscomplexobj(image.values) else values.real
    axes = [a[0] + step / 2 * np.arange(2 * len(a)) for a, step in zip(image.axes, image.steps, strict=True)]
    return replace(image, axes=axes, values=values)
