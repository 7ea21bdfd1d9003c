"""How well traces agree with their stated sources, and in which time convention."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.green import green
from femconvex.scan.antennas import Antennas
from femconvex.scan.calibration.convention import Convention, likelier_convention
from femconvex.scan.calibration.incident_fit import FITS, misfit, with_pattern_of
from femconvex.scan.traces import Traces, senders

IN_BEAM = np.radians(10)
"""How far from the ray through the scene's centre a receiver still shows what lights the scene."""
_MOST_ECHO = 0.7
"""The share of the power that a large target's shadow and echo may take. Shuffled traces lose over 0.9."""


def numbered(antennas: Antennas) -> NDArray:
    """For each trace, the number of its antenna among the distinct ones."""
    return antennas.distinct()[1]


def sums_by(groups: NDArray, values: NDArray) -> NDArray:
    """The sum of the rows of each group. Groups are numbered from 0, with none left out."""
    order = np.argsort(groups, kind="stable")
    return np.add.reduceat(values[order], np.flatnonzero(np.diff(groups[order], prepend=-1)))


def measured(u: NDArray, wave: NDArray) -> tuple[NDArray, NDArray]:
    """Both, with zeros where ``u`` is missing or there is no direct wave."""
    there = np.isfinite(u) & (wave != 0)
    return np.where(there, u, 0), np.where(there, wave, 0)


def wavefront_misfit(u: NDArray, wave: NDArray, sources: NDArray) -> float:
    """As ``misfit``, but each source has its own gain at each frequency, and any beam."""
    power = sums_by(sources, abs(u) ** 2)
    overlap = abs(sums_by(sources, u * with_pattern_of(u, wave).conj()))
    return 1 - float(np.mean((overlap[power > 0] / power[power > 0]) ** 2)) if power.any() else 1.0


def off_axis(traces: Traces, centre: NDArray) -> NDArray:
    """The angle between each trace's direct ray and its source's ray through the centre."""
    if traces.sources is None:
        ray, axis = traces.receivers - centre, np.asarray(traces.directions)
    else:
        ray, axis = traces.receivers - traces.sources, centre - traces.sources
    lengths = np.linalg.norm(ray, axis=1) * np.linalg.norm(axis, axis=1)
    return np.arccos(np.clip((ray * axis).sum(axis=1) / np.where(lengths > 0, lengths, np.inf), -1, 1))


def aim_of(traces: Traces) -> NDArray | None:
    """The centre of antennas that surround the scene, if each source has a receiver beyond it."""
    places = np.vstack([traces.receivers, *([] if traces.sources is None else [traces.sources])])
    centre, extent = (places.min(axis=0) + places.max(axis=0)) / 2, np.ptp(places, axis=0)
    facing = sums_by(numbered(senders(traces)), (off_axis(traces, centre) < IN_BEAM).astype(int))
    return centre if extent.min() > 0.5 * extent.max() and facing.all() else None


def in_beam(reference: Traces, centre: NDArray | None) -> Traces:
    """The part that should show the stated sources. Far off its axis, a horn's wavefront is its own."""
    u, wave = measured(reference.u, reference.incident())
    sources = numbered(senders(reference))
    if min(wavefront_misfit(trial, wave, sources) for trial in (u, u.conj())) < FITS / 2:
        return reference
    centre = aim_of(reference) if centre is None else centre
    near = np.zeros(len(u), bool) if centre is None else off_axis(reference, centre) < IN_BEAM
    # Fewer than three receivers a source fit any wavefront.
    if np.count_nonzero(u[near].any(axis=1)) < 3 * (sources.max() + 1):
        return reference
    return replace(reference, u=np.where(near[:, None], reference.u, np.nan))


def detect_convention(scan: Traces, reference: Traces | None, total: bool) -> Convention | None:
    """The convention of traces, and of their reference. None if both are possible."""
    if not total:
        echo = scan.u if reference is None else scan.u - reference.u
        return None if scan.sources is None else _by_delay(scan, echo)
    lit = reference or scan
    u, wave = measured(lit.u, lit.incident())
    if not wave.any():
        return detect_convention(scan, reference, False)
    count, sources = int(np.count_nonzero(wave)), numbered(senders(scan))
    trials = (u, u.conj(), wave.conj())
    if reference is None:
        misfits = [misfit(trial, wave, constant_gain=True) for trial in trials]
        if found := likelier_convention(misfits, count, "from the phase of the incident wave"):
            return found
    misfits = [wavefront_misfit(trial, wave, sources) for trial in trials]
    if found := likelier_convention(misfits, count, "from the shape of the incident wavefront"):
        return found
    if reference is not None and min(misfits[:2]) < FITS:
        return _by_delay(scan, (scan.u - reference.u) * reference.u.conj())
    if min(misfit(trial, wave, constant_gain=True) for trial in trials[:2]) > FITS:
        return Convention(False, "assumed, as the incident wave fits neither; --time-convention sets it")
    return None


def _by_delay(scan: Traces, echo: NDArray) -> Convention | None:
    """An echo comes late, so with exp(-iωt) its phase grows with the frequency."""
    places = scan.receivers if scan.sources is None else np.vstack([scan.receivers, scan.sources])
    # A path there and back across the whole layout must not turn the phase past half a circle in a step.
    if len(scan.k) < 3 or np.diff(scan.k).max() * 2 * np.ptp(places, axis=0).max() > np.pi:
        return None
    steps = np.nan_to_num(echo[:, 1:] * echo[:, :-1].conj())
    turn, coherent = np.angle(steps.sum()), abs(steps.sum()) > 0.5 * abs(steps).sum()
    if coherent and 0.02 < abs(turn) < 0.75 * np.pi:
        return Convention(bool(turn < 0), "from the delay of the echo")
    return None


def incident_mismatch(scan: Traces, *, constant_gain: bool) -> str:
    """A sentence on why the traces do not look lit by their sources, or empty if they do."""
    u, wave = measured(scan.u, scan.incident())
    if not wave.any():
        return ""
    shape = wavefront_misfit(u, wave, numbered(senders(scan)))
    left = misfit(u, wave, constant_gain=True) if constant_gain else shape
    if flat := _lines_fit_better(scan, u, wave):
        return flat
    if left < FITS or (left < _MOST_ECHO and left < shape + 0.2):
        return ""
    if shape < FITS:
        return (
            "The direct wave does not vary with frequency and source as the stated sources' would. Check the "
            "order and unit of the frequencies, and --speed; give --reference if the gain varies."
        )
    return (
        f"The stated sources explain only {1 - left:.0%} of the signal. Check that the samples are in the "
        "order of their sources, receivers and frequencies, and check the units and --speed; "
        "give --field scattered if the incident wave was subtracted."
    )


def _lines_fit_better(scan: Traces, u: NDArray, wave: NDArray) -> str:
    """A 2D scan that was saved with z = 0 fits points well enough to pass, and would give a wrong image."""
    if scan.sources is None or scan.source_polarisations is not None or scan.receivers.shape[1] == 2:
        return ""
    kept = np.ptp(np.vstack([scan.sources, scan.receivers]), axis=0) > 0
    if kept.all():
        return ""
    lines = measured(
        u, green(2, scan.k, np.linalg.norm(scan.receivers - scan.sources, axis=1)[:, None] + 1e-300)
    )[1]
    points_left, lines_left = (misfit(u, each * (wave != 0), constant_gain=False) for each in (wave, lines))
    if lines_left < 0.8 * points_left - 1e-3:
        return (
            "The direct wave fits line sources better than points. If the scan is 2D, leave out the "
            "coordinate that all its antennas share."
        )
    return ""
