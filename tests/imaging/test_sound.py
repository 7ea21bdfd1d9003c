"""Scans of sound: speed and density are told apart, and rigid bodies are named."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from exact_scans import exact_scan, exact_traces, noisy, ring_scene, small_scene
from soft_scans import error, scan_of, soft_scene

import femconvex
from femconvex import Box, InputError, InversionSettings, Scene, Sphere, invert, simulate
from femconvex.cli.table import format_result
from femconvex.plot.content.layers import layers_of

SOUND = InversionSettings(wave="sound")
BAND = np.linspace(np.pi, 2 * np.pi, 11)
PLACE = {"centre": (0.2, -0.1), "radius": 0.4}


@cache
def in_a_ring(c, density):
    scene = ring_scene([Sphere(c=c, density=density, **PLACE)], speed=1500, length_unit="mm")
    return invert(exact_traces(scene, 0.003)), scene


def assert_holds(result, truth):
    (found,) = result.targets
    assert result.verdict == "explained"
    assert found.centre == pytest.approx(truth.centre, abs=0.05 * np.ptp(truth.bounds(), axis=0).min())
    assert found.c_interval[0] < truth.c < found.c_interval[1]
    assert found.density_interval[0] < truth.density < found.density_interval[1]
    return found


@pytest.mark.parametrize(("c", "density"), [(0.925, 1.05), (1.0, 1.5), (0.4, 2.2)])
def test_a_stated_speed_of_sound_makes_the_density_an_unknown(c, density):
    result, scene = in_a_ring(c, density)
    found = assert_holds(result, scene.targets[0])
    assert (found.c, found.density, found.speed) == pytest.approx((c, density, 1500 / c**0.5), rel=0.01)
    assert result.density.max() == pytest.approx(density, rel=0.01)


@pytest.mark.parametrize(
    ("density", "kind", "word"), [(np.inf, "rigid", "rigid"), (1.0, "conductor", "pressure-release")]
)
def test_a_body_that_sound_cannot_enter_is_named(density, kind, word):
    result, scene = in_a_ring(np.inf, density)
    assert (result.verdict, [each.kind for each in result.targets]) == ("explained", [kind])
    assert result.targets[0].extent == pytest.approx((0.8, 0.8), abs=0.04)
    assert word in format_result(result)
    layers = layers_of(result, scene)
    assert [layer.label(layer.bodies[0]) for layer in layers.final] == [word, f"1: {word}"]


def test_the_density_is_in_the_table_the_pictures_and_the_stored_result(tmp_path):
    result, scene = in_a_ring(0.4, 2.2)
    assert f"{result.targets[0].density:.3f}" in format_result(result)
    layers = layers_of(result, scene)
    assert "ρ = 2.2" in layers.answer.label(layers.answer.bodies[0]) and "density" in layers.overlays(
        layers.answer
    )
    femconvex.save_result(result, tmp_path)
    again = femconvex.load_result(tmp_path)
    assert again.targets == result.targets
    np.testing.assert_array_equal(again.density, result.density)


def test_a_ball_behind_a_plane():
    ball = Sphere(c=1.6, density=1.4, centre=(0.1, -0.15, -0.5), radius=0.24)
    assert_holds(invert(exact_scan(small_scene([ball]), 0.02), SOUND), ball)


def test_a_block_behind_a_plane_is_not_taken_for_its_face():
    block = Box(c=np.inf, size=(0.5, 0.4, 0.48), centre=(0.1, -0.2, -0.25), rotation=(0, 0, 70))
    result = invert(simulate(small_scene([block], wavenumbers=BAND), noise=0.003), SOUND)
    assert (result.verdict, [each.kind for each in result.targets]) == ("explained", ["conductor"])
    assert result.targets[0].centre == pytest.approx(block.centre, abs=0.05)


def test_a_fast_and_dense_box_is_not_taken_for_a_larger_and_slower_one():
    box = Box(c=0.5, density=2.1, size=(0.4, 0.45, 0.34), centre=(-0.3, 0, -0.3), rotation=(0, 0, 165))
    places = np.random.default_rng(0).normal(size=(102, 3))
    places *= np.sign(-places[:, 2:]) / np.linalg.norm(places, axis=1, keepdims=True)
    dome = Scene(targets=[box], sources=3.5 * places[:2], receivers=1.7 * places[2:], wavenumbers=BAND)
    found = assert_holds(invert(simulate(dome, noise=0.001), SOUND), box)
    assert found.c == pytest.approx(box.c, rel=0.12)


def test_two_rigid_rods_that_nearly_touch_are_two_targets():
    rods = [Sphere(c=np.inf, density=np.inf, radius=0.25, centre=(x, 0.1)) for x in (-0.31, 0.31)]
    result = invert(simulate(ring_scene(rods), noise=0.01), SOUND)
    assert sorted(each.centre[0] for each in result.targets) == pytest.approx([-0.31, 0.31], abs=0.02)


def test_pulse_echo_finds_a_distant_rod_and_is_less_sure_of_c_for_the_density():
    rod, line = Sphere(c=0.92, density=1.06, centre=(0.8, 14), radius=0.2), np.linspace(-2, 2, 14)
    elements = np.c_[line, 0 * line]
    scene = Scene(
        targets=[rod],
        sources=[(-1.08, 0), (1.08, 0)],
        receivers=elements,
        wavenumbers=np.linspace(5, 6.2, 12),
    )
    scan = exact_traces(scene)
    scattered = scan.u - scan.incident()
    scan = replace(
        scan,
        u=scan.incident() * noisy(np.ones(scan.u.shape), 0.05 * abs(scattered).mean() / abs(scan.u).mean())
        + scattered,
    )
    found = assert_holds(invert(scan, SOUND), rod)
    assert np.ptp(found.c_interval) > 0.25 * (1 - rod.c)


def test_tissue_whose_density_varies_keeps_its_speed():
    scene = soft_scene(sources=10, wavenumbers=[2.4, np.pi])
    scene = replace(
        scene, targets=[replace(a, density=b) for a, b in zip(scene.targets, (1.05, 0.98), strict=True)]
    )
    result = invert(scan_of(scene))
    assert (result.verdict, result.model) == ("explained", "map")
    assert error(scene, result, result.c) < 0.06
    assert result.density.shape == result.c.shape
    low, high = result.targets[0].density_interval
    assert low < 1.05 < high


@pytest.mark.parametrize(
    ("changes", "words"), [({"electric": True}, "no polarisation"), ({"speed": 3e8}, "give --speed")]
)
def test_the_option_is_refused_for_other_waves(changes, words):
    with pytest.raises(InputError, match=words):
        invert(exact_traces(ring_scene([Sphere(c=2, **PLACE)], **changes)), SOUND)


def test_a_scene_file_gives_speeds_densities_and_rigid_bodies(tmp_path):
    head = 'speed = 1500\nlength_unit = "mm"\n'
    ball = '[[target]]\nshape = "sphere"\ncentre = [0, 0, 0]\nradius = 0.2\n'
    materials = ["speed = 1560\ndensity = 1.05\n", 'c = "rigid"\n', 'c = "pressure-release"\n']
    (path := tmp_path / "scene.toml").write_text(head + "".join(ball + each for each in materials))
    found = [(each.c, each.density) for each in femconvex.read_scene(path).targets]
    assert found == [(pytest.approx((1500 / 1560) ** 2), 1.05), (np.inf, np.inf), (np.inf, 1)]
    for text, words in (
        (ball + materials[0], "give the medium's too"),
        (head + ball + materials[1] + "density = 7\n", "drop its density"),
        (head + ball + "c = 2\ndensity = -1\n", "density"),
    ):
        path.write_text(text)
        with pytest.raises(InputError, match=words):
            femconvex.read_scene(path)
