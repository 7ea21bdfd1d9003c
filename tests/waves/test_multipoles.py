"""The null-field method and the addition theorem, against the series and the laws of scattering."""

import numpy as np
import pytest

from femconvex import Sphere
from femconvex.scan.antennas import Antennas
from femconvex.waves.multipoles import Cluster, Scatterer, _green_factor
from femconvex.waves.series import ball_field

K = np.array([3.0, 6.0])
MATERIALS = [4 + 0j, 12 + 1j, 0.4 + 0j, complex(np.inf)]


def antennas(dimension, seed, plane_waves=False):
    places = np.random.default_rng(seed).normal(size=(6, dimension))
    places /= np.linalg.norm(places, axis=1, keepdims=True)
    return Antennas(places if plane_waves else 1.8 * places, None, plane_waves=plane_waves)


def ellipsoid(radii):
    def surface(directions):
        scaled = directions / np.array(radii)[:, None] ** 2
        squared = (directions * scaled).sum(axis=0)
        return squared**-0.5, scaled / squared

    return surface


def echo(scatterers, sources, receivers):
    """(k, receivers, sources)"""
    cluster = Cluster(scatterers, K)
    sent, heard = (np.array(cluster.arriving([each] * len(K))) for each in (sources, receivers))
    return heard.mT @ cluster.coupled(cluster.raised(sent))


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("c", MATERIALS)
@pytest.mark.parametrize("plane_waves", [False, True])
def test_a_ball_gives_the_series(dimension, c, plane_waves):
    centre, sources, receivers = (
        (0.2, -0.1, 0.3)[:dimension],
        antennas(dimension, 0, plane_waves),
        antennas(dimension, 1),
    )
    exact = ball_field(Sphere(c=c.real, loss=c.imag, centre=centre, radius=0.25), sources, receivers, K)
    found = echo(
        [Scatterer(np.array(centre), ellipsoid([0.25] * dimension), c, K, 8, 20)], sources, receivers
    )
    assert abs(found.diagonal(axis1=1, axis2=2).T - exact).max() < 1e-5 * abs(exact).max()


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("c", [6 + 0j, 0.4 + 0j, complex(np.inf)])
def test_an_ellipsoid_with_no_loss_keeps_energy_and_reciprocity(dimension, c):
    body = Scatterer(np.zeros(dimension), ellipsoid([0.3, 0.16, 0.22][:dimension]), c, K, 9, 50)
    reflection = _green_factor(dimension, K)[:, None, None] * body.moments
    assert abs(reflection).max() > 0.1
    assert abs(reflection - reflection.mT).max() < 2e-3
    np.testing.assert_allclose(np.linalg.svdvals(np.eye(len(reflection[0])) + 2 * reflection), 1, atol=2e-3)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_field_vanishes_on_a_conductor_beside_another_body(dimension):
    centres = np.array([[0.3, 0.1, 0], [-0.4, -0.1, 0.2]])[:, :dimension]
    bodies = [
        Scatterer(centres[0], ellipsoid([0.2] * dimension), complex(np.inf), K, 9, 24),
        Scatterer(centres[1], ellipsoid([0.2, 0.16, 0.18][:dimension]), 8 + 0j, K, 7, 30),
    ]
    sources, on_it = antennas(dimension, 2), Antennas(centres[0] + antennas(dimension, 3).places / 9, None)
    incident = sources.at(K, on_it)
    total = echo(bodies, sources, on_it).diagonal(axis1=1, axis2=2).T + incident
    assert abs(total).max() < 1e-3 * abs(incident).max()
