"""The Green's function of layers and the forward solver among them, against solutions of other kinds."""

from dataclasses import replace

import numpy as np
import pytest
from buried_scans import HERTZ, SOIL, buried_disc, towed, wavenumber

from femconvex import InputError, Layer, Scene, Sphere, Traces, simulate
from femconvex.backgrounds.free_space import FREE_SPACE
from femconvex.backgrounds.layers import background_of
from femconvex.scan.antennas import Antennas
from femconvex.waves.series import ball_field

K = np.array([4.0, 6.0])
KINDS = pytest.mark.parametrize(("dimension", "electric"), [(2, False), (2, True), (3, False), (3, True)])


def layers(interfaces, c):
    return background_of(interfaces, np.sqrt(np.c_[c] + 0j) * K, K, conducts=True)


def antennas(dimension, electric, background, seed=0, count=12):
    """Sources and receivers between the heights -1.5 and 1.5."""
    places, along = np.random.default_rng(seed).uniform(-1.5, 1.5, (2, 2, count, dimension))
    return [
        Antennas(a, b if electric else None, False, background) for a, b in zip(places, along, strict=True)
    ]


def error(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


@KINDS
def test_layers_of_one_material_are_that_material(dimension, electric):
    sources, receivers = antennas(dimension, electric, layers((0.4, -0.3), [2 + 0.3j] * 3))
    exact = replace(sources, background=FREE_SPACE).at(K * (2 + 0.3j) ** 0.5, receivers)
    np.testing.assert_allclose(sources.at(K, receivers), exact, rtol=1e-3)


@KINDS
def test_a_layer_of_metal_mirrors_the_source(dimension, electric):
    sources, receivers = antennas(dimension, electric, layers((-1.6,), [1, 1 + 1e9j]))
    free, flip = replace(sources, background=FREE_SPACE), np.r_[np.ones(dimension - 1), -1]
    images = Antennas(
        sources.places * flip - 3.2 * (flip < 0), sources.polarisations * flip if electric else None
    )
    assert error(sources.at(K, receivers) - free.at(K, receivers), -images.at(K, receivers)) < 1e-3


@KINDS
def test_the_field_is_reciprocal_and_its_tables_are_its_integrals(dimension, electric):
    sources, receivers = antennas(dimension, electric, layers((0.4, -0.3), [1, 5 + 0.4j, 2.5 + 0.1j]))
    exact = sources.at(K, receivers)
    np.testing.assert_allclose(receivers.at(K, sources), exact, rtol=1e-3)
    waves = sources.waves(K[1], list(receivers.places.T)).diagonal(axis1=0, axis2=2).T
    tabulated = (waves * (receivers.polarisations if electric else 1)).sum(axis=1)
    assert np.median(abs(tabulated / exact[:, 1] - 1)) < 2e-3 and error(tabulated, exact[:, 1]) < 5e-3


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_electric_field_meets_the_conditions_at_an_interface(dimension):
    c, along = [1, 5 + 0.4j, 2.5], np.eye(dimension)
    source = Antennas(
        np.tile([0.2, 0.1, 0.9][-dimension:], (dimension, 1)), 0 * along + 0.6, False, layers((0.4, -0.3), c)
    )
    above, below = (
        source.at(K, Antennas(0 * along + [0.9, -0.5, -0.3 + a][-dimension:], along)) for a in (1e-7, -1e-7)
    )
    np.testing.assert_allclose(above[:-1], below[:-1], rtol=1e-3)
    np.testing.assert_allclose(c[1] * above[-1], c[2] * below[-1], rtol=1e-3)


@pytest.mark.parametrize("material", [(1.0, 0.0), (25.0, 0.05), None], ids=["air", "wet", "metal"])
def test_a_buried_disc_scatters_as_its_series_says(material):
    centre, hertz, (sources, receivers) = (0.1, -0.11), HERTZ[::4], towed(9)
    exact = buried_disc(centre, 0.05, material, (sources, receivers), hertz)
    made_of = {"c": np.inf} if material is None else {"c": material[0], "conductivity": material[1]}
    disc = Sphere(centre=centre, radius=0.05, **made_of)
    scan = simulate(
        Scene(
            targets=[disc],
            sources=sources,
            receivers=receivers,
            paired=True,
            frequencies=hertz,
            length_unit="m",
            layers=[SOIL],
        )
    )
    assert error(scan.u - scan.incident(), exact.u - scan.incident()) < 0.01


@KINDS
@pytest.mark.parametrize("layered", [False, True])
def test_a_ball_in_a_liquid_scatters_as_its_series_says(dimension, electric, layered):
    """With layers of the same liquid between it and the antennas, all its waves are Sommerfeld integrals."""
    sources, receivers = (
        replace(a, places=0.03 * a.places + 0.1 * np.eye(dimension)[-1])
        for a in antennas(dimension, electric, FREE_SPACE, count=4)
    )
    liquid, k = Layer(np.inf, 9, 0.1), wavenumber(np.array([1e9]), 9, 0.1)
    ball = Sphere(c=2.0, conductivity=0.05, centre=(0.0,) * dimension, radius=0.02)
    scan = simulate(
        Scene(
            targets=[ball],
            sources=sources.places,
            receivers=receivers.places,
            source_polarisations=sources.polarisations,
            receiver_polarisations=receivers.polarisations,
            paired=True,
            frequencies=[1e9],
            length_unit="m",
            layers=[liquid, replace(liquid, top=0.04)][: 1 + layered],
        )
    )
    if electric:
        sources, receivers = (
            replace(a, polarisations=b)
            for a, b in ((sources, scan.source_polarisations), (receivers, scan.receiver_polarisations))
        )
    exact = ball_field(ball, sources, receivers, k, complex((wavenumber(1e9, 18, 0.05) / k[0]) ** 2))
    assert error(scan.u - scan.incident(), exact) < 0.01


@pytest.mark.parametrize(
    ("dimension", "electric", "c"), [(2, True, 3), (2, True, np.inf), (3, False, 3), (3, True, 3)]
)
def test_a_ball_over_metal_scatters_as_it_and_its_image_do(dimension, electric, c):
    up, along = np.eye(dimension)[-1], np.eye(dimension)[0] if electric else None
    places = np.random.default_rng(1).uniform(-0.2, 0.2, (5, dimension)) + 0.5 * up
    common = {
        "frequencies": [1e9],
        "length_unit": "m",
        "source_polarisations": along,
        "receiver_polarisations": along,
    }
    ball, image = (Sphere(c=c, centre=tuple(a * up), radius=0.05) for a in (0.11, -0.11))
    over = simulate(
        Scene(targets=[ball], sources=places[:1], receivers=places[1:], layers=[(0, 1, 1e7)], **common)
    )
    pair = simulate(
        Scene(
            targets=[ball, image],
            sources=[places[0], places[0] * (1 - 2 * up)],
            receivers=places[1:],
            **common,
        )
    )
    assert error(over.u - over.incident(), np.subtract(*np.split(pair.u - pair.incident(), 2))) < 0.01


def test_targets_in_two_layers_scatter_reciprocally():
    targets = [Sphere(c=np.inf, centre=(0, -0.1), radius=0.03), Sphere(c=4, centre=(0.1, -0.33), radius=0.05)]
    places = [(-0.2, 0.05), (0.3, 0.02), (-0.2, -0.4)]
    scene = Scene(
        targets=targets,
        sources=places,
        receivers=places,
        frequencies=[5e8],
        length_unit="m",
        layers=[SOIL, (-0.2, 12, 0.02)],
    )
    scan = simulate(scene)
    scattered = (scan.u - scan.incident()).reshape(3, 3)
    assert error(scattered, scattered.T) < 2e-3
    assert scene.dielectric(np.array([0.1]), np.array([-0.5, -0.33, -0.15, 0.1])).tolist() == [[12, 4, 6, 1]]


def test_a_plane_over_the_ground_becomes_traces_and_a_complex_k_an_attenuation():
    axis = np.linspace(-0.1, 0.1, 3)
    scan = simulate(
        Scene(
            x=axis, y=axis, plane=0.1, source=(0, 0, 0.3), frequencies=[1e9], length_unit="m", layers=[SOIL]
        )
    )
    assert isinstance(scan, Traces) and scan.u.shape == (9, 1) and scan.layers == (Layer(np.inf, 1), SOIL)
    lossy = simulate(Scene(sources=[(0, 0, 0)], receivers=[(0, 0, 2)], wavenumbers=[3 + 0.5j]))
    assert (lossy.k, lossy.attenuation) == ([3], [0.5])
    assert lossy.u.item() == pytest.approx(np.exp(2j * (3 + 0.5j)) / (8 * np.pi))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"layers": [(-0.2, 4, 0), (0, 6, 0)]}, "out of order"),
        ({"layers": [(0, 0.5, 0)]}, "relative to the vacuum"),
        ({"layers": [(0, 4, -1)]}, "0 or more S/m"),
        ({"layers": [(0, 4, 0, (), 5)]}, "three numbers"),
        ({"length_unit": ""}, "unit of length"),
        ({"speed": 1500}, "not for sound"),
        ({"sources": None, "directions": [(0, -1)]}, "point sources"),
        ({"wavenumbers": [3 + 1j]}, "both give the loss"),
        ({"targets": [Sphere(c=2, centre=(0, -0.02), radius=0.05)]}, "crosses the top of a layer"),
    ],
)
def test_impossible_layers_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        Scene(**{"sources": [(0, 1)], "receivers": [(1, 1)], "length_unit": "m", "layers": [SOIL]} | changes)
