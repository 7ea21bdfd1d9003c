"""The waves of free space, at antennas and on a lattice."""

import numpy as np
import pytest

from femconvex.backgrounds.free_space import FREE_SPACE
from femconvex.scan.antennas import detectors, lamp
from femconvex.scan.incident import incident_wave
from femconvex.waves.green import direct_potential
from femconvex.waves.lattice import Lattice
from femconvex.waves.lippmann_schwinger import by_gmres
from femconvex.waves.medium import Medium, Response

BAND = np.linspace(2.5, 4.5, 4)


@pytest.mark.parametrize("polarisation", [None, "x", "y"])
@pytest.mark.parametrize("light", [((0.3, -0.2, -3), None), (None, (0.36, 0.48, 0.8))])
def test_a_planes_incident_wave_and_its_slope_are_those_of_its_antenna(light, polarisation):
    places, step = np.random.default_rng(0).normal(size=(5, 3)) / 2, np.array([0, 0, 1e-5])
    source = lamp(*light, polarisation)[np.zeros(5, int)]
    below, above = (source.at(BAND, detectors(places + a, polarisation)) for a in (-step, step))
    field, slope = incident_wave(*light, *places.T[..., None], BAND, polarisation)
    np.testing.assert_allclose(field, (above + below) / 2, rtol=1e-7)
    np.testing.assert_allclose(slope, (above - below) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_coarse_lattice_gives_a_weak_medium_its_true_delay(dimension):
    k, forward = 2 * np.pi, []
    for spacing in (0.32, 0.15):
        lattice = Lattice.centred(np.full(dimension, -2.5), np.full(dimension, 2.5), spacing)
        points = np.ix_(*lattice.axes())
        contrast = 0.25 * np.exp(-sum(a * a for a in points)).ravel()
        phase = k * (np.cos(0.4) * points[0] + np.sin(0.4) * points[1])
        wave = np.broadcast_to(np.exp(1j * phase), lattice.shape).reshape(1, -1).astype(np.complex64)
        response = Response(Medium(lattice, contrast, 0 * contrast), k)
        total, _ = by_gmres(direct_potential(FREE_SPACE, lattice, k, 1), response, wave, wave, 1e-4, 100)
        forward.append(np.vdot(wave, response(total)))
    assert forward[0] == pytest.approx(forward[1], rel=0.005)
