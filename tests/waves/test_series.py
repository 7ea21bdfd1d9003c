"""The exact series against what physics demands of it. It is the reference of every other solver."""

import numpy as np
import pytest
from scipy.special import spherical_jn

from femconvex import Sphere
from femconvex.scan.antennas import Antennas
from femconvex.waves import special
from femconvex.waves.series import ball_field, reflection

KINDS = [(2, False), (2, True), (3, False), (3, True)]
K = np.array([3.0, 6.0])


def antennas(dimension, electric, radius, seed, count=8):
    places, along = np.random.default_rng(seed).normal(size=(2, count, dimension))
    places, along = (a / np.linalg.norm(a, axis=1, keepdims=True) for a in (places, along))
    return Antennas(radius * places, along if electric else None)


@pytest.mark.parametrize(("dimension", "electric"), KINDS)
def test_energy_is_kept_without_loss_and_lost_with_it(dimension, electric):
    sizes = np.linspace(0.3, 4, 9)[:, None]
    kept = reflection(dimension, electric, 8, sizes, np.array([0.4, 1.2, 15, np.inf]))
    np.testing.assert_allclose(abs(1 + 2 * kept), 1, atol=1e-9)
    lost = abs(1 + 2 * reflection(dimension, electric, 3, sizes, np.array([4 + 0.8j])))
    assert lost.max() < 1 and lost.min() < 0.8


@pytest.mark.parametrize(("dimension", "electric"), KINDS)
def test_a_small_ball_is_rayleighs(dimension, electric):
    c, radius, middle = 3.0, 0.002, list(np.zeros((dimension, 1)))
    sources, receivers = antennas(dimension, electric, 2.0, 0), antennas(dimension, electric, 0.7, 1)
    volume = np.pi * radius**2 if dimension == 2 else 4 / 3 * np.pi * radius**3
    polarisability = volume * (c - 1) / (1 + electric * (c - 1) / dimension)
    rayleigh = [k * k * (sources.waves(k, middle) * receivers.waves(k, middle)).sum(axis=(1, 2)) for k in K]
    echo = ball_field(Sphere(c=c, centre=(0,) * dimension, radius=radius), sources, receivers, K)
    assert np.linalg.norm(echo - polarisability * np.transpose(rayleigh)) < 3e-3 * np.linalg.norm(echo)


@pytest.mark.parametrize(("dimension", "electric"), KINDS)
def test_the_field_along_a_conductor_vanishes(dimension, electric):
    sources, receivers = antennas(dimension, electric, 2.0, 2), antennas(dimension, electric, 0.3, 3)
    if electric:
        normals = receivers.places / 0.3
        along = receivers.polarisations - normals * (receivers.polarisations * normals).sum(
            axis=1, keepdims=True
        )
        receivers = Antennas(receivers.places, along)
    echo = ball_field(Sphere(c=np.inf, centre=(0,) * dimension, radius=0.3), sources, receivers, K)
    assert abs(echo + sources.at(K, receivers)).max() < 1e-5 * abs(echo).max()


@pytest.mark.parametrize(("dimension", "electric"), KINDS)
def test_a_plane_wave_is_a_distant_source(dimension, electric):
    ball, receivers = (
        Sphere(c=4, centre=(0.1,) * dimension, radius=0.3),
        antennas(dimension, electric, 1.0, 4),
    )
    direction, across = (np.tile(np.eye(dimension)[axis], (8, 1)) for axis in (0, 1))
    across = across if electric else None
    plane, far = Antennas(direction, across, plane_waves=True), Antennas(-1e5 * direction, across)
    arriving = far.at(K, Antennas(0 * direction, across))
    expected = ball_field(ball, far, receivers, K) / arriving
    np.testing.assert_allclose(ball_field(ball, plane, receivers, K), expected, rtol=1e-3)


def test_spherical_bessel_functions_hold_where_the_first_one_vanishes():
    x, orders = np.pi * np.arange(1, 41), np.arange(30)[:, None]
    values, slopes = special.regular(3, 30, x)
    assert values == pytest.approx(spherical_jn(orders, x), abs=1e-4)
    assert slopes == pytest.approx(spherical_jn(orders, x, derivative=True), abs=1e-4)
