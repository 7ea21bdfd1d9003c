"""The experiments of a planar scan, whose grid lets them be built quickly."""

from dataclasses import replace

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from femconvex.scan.antennas import Antennas, detectors, lamp
from femconvex.scan.experiments import Beam, Experiments, Sounding
from femconvex.scan.plane.compression import AtNodes
from femconvex.scan.plane.grid import Scan
from femconvex.scan.plane.noise import filled
from femconvex.scan.region import Region, grid_points

# k times the step of the central difference that stands for the flux.
_FLUX_STEP = 0.02
# The antenna is a square of this many emitters a side, this many wavelengths apart.
_EMITTERS, _EMITTER_STEP = 9, 0.45
# A reference shows a beam if it departs from the ideal wave by this share, and a beam explains this much of
# that.
_LEAST_BEAM, _BEAM_EXPLAINS = 0.02, 0.9
_STEADY = 0.7


def planar_experiments(scan: Scan, nodes: AtNodes, region: Region) -> Experiments:
    """One sounding for each of the nodes in k. The receivers are the nodes in the plane."""
    light = scan.illumination
    source = lamp(light.source, light.direction, light.polarisation)
    soundings = []
    for k, data, from_field, unit_gain in zip(
        nodes.k, nodes.data, nodes.from_field, nodes.unit_gain, strict=True
    ):
        weights = [scipy.sparse.diags_array(channel.ravel()) for channel in from_field]
        levels, mix = np.zeros(1), weights[0]
        if nodes.has_flux:
            levels = np.array([-1, 1]) * _FLUX_STEP / k
            mean, slope = weights[0] / (2 * np.cos(_FLUX_STEP)), weights[1] * k / (2 * np.sin(_FLUX_STEP))
            mix = scipy.sparse.block_array([[mean, mean], [slope, -slope]])
        places = np.roll(grid_points([levels, nodes.x, nodes.y]), -1, axis=1)
        receivers = detectors(places, light.polarisation)
        soundings.append(
            Sounding(float(k), source, receivers, [mix.tocsr()], data.ravel(), unit_gain.ravel())
        )
    notes: tuple[str, ...] = ()
    if scan.reference is not None and (beams := _beams(scan, nodes, source)):
        soundings = [replace(each, beam=beam) for each, beam in zip(soundings, beams, strict=True)]
        notes = ("The source's beam was taken from the reference scan.",)
    return Experiments(
        soundings,
        region,
        rest=nodes.rest,
        rest_count=nodes.samples - nodes.data.size,
        unresolved=nodes.unresolved,
        noise_level=nodes.noise_level,
        notes=notes,
    )


def _beams(scan: Scan, nodes: AtNodes, source: Antennas) -> list[Beam]:
    """The weakest emitters around the source that give the reference scan; none if the source is ideal.

    What they cannot give comes from elsewhere, and is clutter.
    """
    assert scan.reference is not None
    ratios, roots = nodes.at_nodes(filled(scan, scan.reference))
    receivers = detectors(grid_points([nodes.x, nodes.y, np.zeros(1)]), scan.illumination.polarisation)
    beams, patterns, departure, left, noise = [], [], 0.0, 0.0, nodes.noise_level**2
    for k, ratio, root in zip(nodes.k, ratios, roots.reshape(len(nodes.k), -1), strict=True):
        emitters, taper = _emitters(source, k, float(np.hypot(scan.x[-1], scan.y[-1])))
        waves = np.array(
            [
                emitters[np.full(len(receivers), n)].at(np.array([k]), receivers)[:, 0]
                for n in range(len(emitters))
            ]
        )
        matrix, wanted = (
            (waves / waves[len(waves) // 2] * root * taper[:, None]).T,
            (ratio.ravel() - 1) * root,
        )
        size = np.vdot(wanted, wanted).real
        u, s, vh = np.linalg.svd(matrix, full_matrices=False)
        # The ridge at which noise and signal balance, kept within the reach of single precision.
        ridge = s[0] ** 2 * max(noise / max(size, noise) / 30, 1e-6)
        change = vh.conj().T @ (s / (s * s + ridge) * (u.conj().T @ wanted))
        strengths = change * taper
        strengths[len(waves) // 2] += 1
        beams.append(Beam(emitters, strengths))
        patterns.append(matrix @ change)
        departure += size - noise * len(wanted)
        left += np.linalg.norm(wanted - matrix @ change) ** 2 - noise * len(wanted)
    is_beam = departure > _LEAST_BEAM**2 * np.sum(roots**2) and left < (1 - _BEAM_EXPLAINS) * departure
    # Clutter comes with another delay than the source's wave, so its pattern turns from one k to the next.
    is_steady = np.linalg.norm(np.sum(patterns, axis=0)) > _STEADY * np.linalg.norm(patterns, axis=1).sum()
    return beams if is_beam and is_steady else []


def _emitters(source: Antennas, k: float, reach: float) -> tuple[Antennas, NDArray]:
    """The source in the middle of others like it, and how strong each is expected to be."""
    steps = np.arange(_EMITTERS) - _EMITTERS // 2
    offsets = grid_points([steps, steps, np.zeros(1)])
    taper = np.exp(-(offsets**2).sum(axis=1) / _EMITTERS)
    if source.plane_waves:
        places = source.places + offsets * min(0.15, 2 / (k * reach))
        places /= np.linalg.norm(places, axis=1, keepdims=True)
    else:
        places = source.places + offsets * _EMITTER_STEP * 2 * np.pi / k
    along = None if source.polarisations is None else np.repeat(source.polarisations, len(places), axis=0)
    if along is not None and source.plane_waves:
        along -= (along * places).sum(axis=1, keepdims=True) * places
    return Antennas(places, along, source.plane_waves), taper
