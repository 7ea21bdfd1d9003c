"""Whole inversions, with the defaults. Spheres come from the exact series, the rest from a finer lattice."""

from dataclasses import replace

import numpy as np
import pytest
from exact_scans import exact_scan, exact_traces, noisy, ring_scene, small_scene, sphere_scene

from femconvex import Box, InputError, InversionSettings, Sphere, invert, simulate
from femconvex.waves.scene import PAPER_TARGETS


def assert_found(result, scene, length=1.0, tolerance=0.1):
    assert result.verdict == "explained"
    assert result.misfit == pytest.approx(1, abs=0.08)
    assert len(result.targets) == len(scene.targets)
    for truth in scene.targets:
        found = min(
            result.targets, key=lambda target: np.linalg.norm(np.subtract(target.centre, truth.centre))
        )
        np.testing.assert_allclose(found.centre, truth.centre, atol=0.03 * length)
        assert found.c == pytest.approx(truth.c, rel=tolerance)


def dice(result, scene):
    found, true = (
        c - 1 > (c.max() - 1) / 2 for c in (result.c, scene.dielectric(result.x, result.y, result.z))
    )
    return 2 * (found & true).sum() / (found.sum() + true.sum())


@pytest.mark.parametrize(
    "setup",
    [
        {"c": 13.4, "radius": 0.235, "centre": (0.2, 0.3, -0.55)},
        {"c": 1.25, "radius": 0.24},
        {"c": 2.5, "centre": (-0.2, 0.3, -0.05), "radius": 0.25},
        {"c": 2.0, "centre": (0.1, 0, -0.2), "radius": 0.6},
        {"direction": (0.3, -0.2, 1)},
    ],
    ids=["resonant", "weak", "deep", "large", "oblique plane wave"],
)
def test_a_sphere_is_recovered(setup):
    scene = sphere_scene(**setup)
    result = invert(exact_scan(scene, 0.03))
    assert_found(result, scene, tolerance=0.05)
    (target,), (truth,) = result.targets, scene.targets
    assert target.c_interval[0] < truth.c < target.c_interval[1]
    assert dice(result, scene) > 0.85
    assert result.c.min() >= 1


@pytest.mark.parametrize(
    ("c", "loss", "polarisation"),
    [(3.0, 0.2, None), (0.4, 0, None), (np.inf, 0, None), (3.5, 0, "x"), (np.inf, 0, "y")],
)
def test_the_material_is_told_without_a_hint(c, loss, polarisation):
    ball = Sphere(c=c, loss=loss, centre=(0.15, -0.1, -0.55), radius=0.22)
    noise = 0.02 if c > 1 else 0.005  # A void's echo is faint.
    result = invert(replace(exact_scan(small_scene([ball], polarisation=polarisation), noise), du_dn=None))
    assert_found(result, small_scene([ball]))
    (target,) = result.targets
    assert target.kind == ("conductor" if np.isinf(c) else "dielectric")
    assert target.loss == pytest.approx(loss, abs=0.05) and result.loss.max() == pytest.approx(loss, abs=0.05)
    assert np.isinf(c) or target.c_interval[0] < c < target.c_interval[1]
    assert ("Maxwell" in result.assumptions) == bool(polarisation)


def test_a_beam_is_taken_from_the_reference():
    # Three sources side by side, whose wave falls to two thirds across the aperture.
    scenes = [sphere_scene(3.4, (0.35, -0.2, -0.5), source=(x, 0, -4)) for x in (-0.55, 0, 0.55)]
    scans = [exact_scan(scene) for scene in scenes]
    empty = np.mean([scan.incident()[0] for scan in scans], axis=0)
    echo = np.mean([scan.u for scan in scans], axis=0) - empty
    scan = replace(
        scans[1], u=noisy(scans[1].incident()[0] + echo, 0.02), du_dn=None, reference=noisy(empty, 0.02, 5)
    )
    result = invert(scan)
    assert_found(result, scenes[1], tolerance=0.03)
    assert "beam" in result.assumptions


def test_results_are_in_the_users_units_and_coordinates():
    scene = sphere_scene(
        centre=(520, -35, 160),
        radius=20,
        plane=200,
        source=(430, 0, 500),
        x=np.linspace(380, 620, 25),
        y=np.linspace(-100, 50, 14),
        wavenumbers=np.geomspace(0.036, 0.062, 25),
        length_unit="mm",
    )
    result = invert(exact_scan(scene, 0.05))
    assert_found(result, scene, length=100)
    assert result.targets[0].volume == pytest.approx(4 / 3 * np.pi * 20**3, rel=0.1)
    np.testing.assert_allclose(result.targets[0].extent, 40, rtol=0.1)
    assert dice(result, scene) > 0.85


def test_a_shallow_echo_is_not_taken_for_a_gain():
    axis = np.linspace(-0.4, 0.4, 11)
    scene = sphere_scene(2.0, (0.05, 0, -0.6), x=axis, y=axis, wavenumbers=np.linspace(4.5, 2 * np.pi, 9))
    assert_found(invert(replace(exact_scan(scene, 0.02), du_dn=None)), scene)


def test_a_far_target_is_found_given_its_depth():
    scene = sphere_scene(centre=(0.2, 0.1, 2.0), radius=0.25)
    assert_found(invert(exact_scan(scene, 0.02), InversionSettings(depth=(2.4, 3.6))), scene)


def test_a_weak_target_is_found_beside_a_strong_one():
    scene = small_scene(
        [
            Box(c=6, centre=(0.4, 0.2, -0.6), size=(0.3, 0.3, 0.25)),
            Sphere(c=1.5, centre=(-0.45, -0.3, -0.45), radius=0.2),
        ]
    )
    assert_found(invert(simulate(scene, noise=0.05)), scene)


def test_a_ring_keeps_its_hole():
    scene = small_scene([PAPER_TARGETS["ring"]])
    result = invert(simulate(scene, noise=0.05))
    assert_found(result, scene, tolerance=0.05)
    assert dice(result, scene) >= 0.85
    assert result.c[len(result.x) // 2, len(result.y) // 2].max() == 1


def test_a_letter_is_one_target_though_four_spheres_nearly_fit_it():
    scene = small_scene([PAPER_TARGETS["letter-y"]])
    result = invert(simulate(scene, noise=0.05, seed=1))
    assert result.verdict == "explained"
    assert [target.c for target in result.targets] == pytest.approx([2], rel=0.07)
    assert dice(result, scene) > 0.8


def test_balls_in_a_row_are_not_one_plate():
    scene = small_scene(
        [Sphere(c=c, centre=(x, 0.1, -0.65), radius=0.16) for c, x in ((3, -0.55), (2.5, 0), (3.5, 0.55))]
    )
    assert_found(invert(simulate(scene, noise=0.05)), scene)


def test_noise_alone_gives_no_target():
    result = invert(exact_scan(sphere_scene(c=1.0), 0.1))
    assert (result.verdict, result.targets, result.c.max()) == ("no target", (), 1)
    assert result.misfit == pytest.approx(1, abs=0.03)


def shuffled(scan):
    order = np.random.default_rng(0).permutation(len(scan.k))
    return replace(scan, u=scan.u[..., order], du_dn=scan.du_dn[..., order])


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (lambda: replace(exact_scan(sphere_scene(), 0.05), source=np.array([0.6, 0, -4])), "source"),
        (lambda: shuffled(exact_scan(sphere_scene(), 0.05)), "order"),
        (lambda: exact_scan(sphere_scene(centre=(1.7, 0, -0.4), radius=0.25), 0.05), "aperture|outside"),
    ],
    ids=["wrong source", "shuffled frequencies", "outside the box"],
)
def test_data_that_the_model_cannot_fit_are_unexplained(make, advice):
    result = invert(make())
    assert result.verdict == "unexplained"
    assert any(word in note for note in result.notes for word in advice.split("|"))


def test_too_low_a_noise_level_is_not_passed_over():
    result = invert(exact_scan(sphere_scene(), 0.1), InversionSettings(noise_level=0.05))
    assert result.verdict == "unexplained"
    assert result.noise_level == pytest.approx(0.05)
    assert result.misfit == pytest.approx(2, rel=0.05)


def test_a_search_that_runs_out_of_effort_says_so(monkeypatch):
    monkeypatch.setattr("femconvex.imaging.selection._WORK", 1)
    result = invert(exact_traces(ring_scene([Sphere(c=3, centre=(0.2, 0), radius=0.3)]), 0.02))
    assert any("limit" in note for note in result.notes)


def test_a_tiny_scan_is_refused():
    with pytest.raises(InputError, match="too small"):
        invert(exact_scan(sphere_scene(wavenumbers=np.array([4.0, 5.0]))))
