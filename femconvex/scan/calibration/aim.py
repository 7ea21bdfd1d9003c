"""Where antennas that surround a scene are aimed, and which receivers lie in their beams."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from femconvex.scan.calibration.direct_wave import FITS, DirectWave, numbered, sums_by
from femconvex.scan.traces import Traces, senders

IN_BEAM = np.radians(10)
"""How far from the ray through the scene's centre a receiver still shows what lights the scene."""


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
    direct = DirectWave.of(reference, is_reference=True)
    if direct.least_misfit(constant_gain=False) < FITS / 2:
        return reference
    centre = aim_of(reference) if centre is None else centre
    near = np.zeros(len(direct.u), bool) if centre is None else off_axis(reference, centre) < IN_BEAM
    # Fewer than three receivers a source fit any wavefront.
    if np.count_nonzero(direct.u[near].any(axis=1)) < 3 * (direct.sources.max() + 1):
        return reference
    return replace(reference, u=np.where(near[:, None], reference.u, np.nan))
