"""Large soft objects, from the scan to the verdict."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from exact_scans import exact_scan, exact_traces, noisy, ring_scene, sphere_scene
from launch import run
from soft_scans import NOISE, error, scan_of, soft_scan, soft_scene

import femconvex
from femconvex import InputError, InversionSettings, Scene, Sphere, invert
from femconvex.imaging.intake import take_in
from femconvex.imaging.inversion import without_stage_one
from femconvex.plot.views.side_by_side import draw_side_by_side
from femconvex.waves.examples import ring_of


class Saves:
    def __init__(self, state=()):
        self.states = [dict(state)]

    def load(self):
        return self.states[0]

    def save(self, state):
        self.states.append(dict(state))


@pytest.fixture(scope="module")
def saves():
    return Saves()


@pytest.fixture(scope="module")
def result(saves):
    return invert(soft_scan(), checkpoint=saves)


def test_the_logarithmic_stage_is_chosen_and_its_map_is_refined(result):
    assert (result.settings["method"], result.model, result.verdict) == ("logarithmic", "map", "explained")
    assert error(soft_scene(), result, result.c_convexified) < 0.13
    assert error(soft_scene(), result, result.c) < 0.04
    assert result.noise_level == pytest.approx(NOISE, rel=0.25)


def test_the_uncertainty_holds_the_truth_and_the_loss_and_the_speed_are_right(result):
    truth = soft_scene().dielectric(result.x, result.y)
    miss, inside = abs(result.c - truth), truth > 1.15
    assert (miss <= result.c_uncertainty)[truth > 1.017].mean() > 0.85
    assert np.linalg.norm(result.c_uncertainty) < 6 * np.linalg.norm(miss)
    assert result.loss[inside].mean() == pytest.approx(0.01, rel=0.2)
    assert result.targets[0].speed == pytest.approx(1500 / 1.17**0.5, rel=0.005)


def test_the_uncertainty_allows_for_the_lattice_however_narrow_the_posterior(result, saves, monkeypatch):
    monkeypatch.setattr("femconvex.imaging.large.fit.deviation", lambda samples, *_: 1e-9 + 0 * samples[0])
    narrow = invert(soft_scan(), checkpoint=Saves(saves.states[-1]))
    assert (narrow.c_uncertainty / 0.17)[narrow.c > 1.16].min() > 0.015


def test_the_prediction_is_compared_with_the_users_samples(result):
    measured, predicted = result.comparison.measured, result.comparison.predicted
    assert np.linalg.norm(measured - predicted) < 0.06 * np.linalg.norm(measured)


@pytest.mark.parametrize("number", [2, -1])
def test_a_checkpoint_resumes_to_the_same_map(result, saves, number):
    later = Saves(saves.states[number])
    resumed = invert(soft_scan(), checkpoint=later)
    assert resumed.verdict == "explained" and len(later.states) < len(saves.states)
    assert np.linalg.norm(resumed.c - result.c) < 0.02 * np.linalg.norm(result.c - 1)


def test_two_ranks_agree_with_one(result, tmp_path):
    femconvex.write_measurement(tmp_path / "scan.npz", soft_scan())
    run(2, Path(__file__).parents[1] / "soft_scans.py", tmp_path / "scan.npz", tmp_path / "result")
    parallel = femconvex.load_result(tmp_path / "result")
    assert parallel.verdict == "explained"
    assert abs(parallel.c_convexified - result.c_convexified).max() < 1e-3 * 0.17
    assert np.linalg.norm(parallel.c - result.c) < 0.01 * np.linalg.norm(result.c - 1)


def test_rytovs_image_is_rough_and_is_drawn_beside_the_answer(result, tmp_path):
    linear = invert(soft_scan(), InversionSettings(method="linear"))
    assert (linear.verdict, linear.settings["method"]) == ("not checked", "linear")
    assert error(soft_scene(), result, result.c_convexified) < error(soft_scene(), linear, linear.c) < 0.3
    draw_side_by_side(soft_scene(), {"Linear": linear, "Answer": result}, tmp_path / "methods.svg")
    assert f"Answer: {error(soft_scene(), result, result.c):.1%}" in (tmp_path / "methods.svg").read_text()


def test_a_turning_detector_over_a_band_gives_stage_ones_image():
    pixels = np.c_[np.full(41, 12), np.linspace(-20, 20, 41)]
    setup = {"directions": ring_of(12, 1), "receivers": pixels, "turning": True, "wavenumbers": [2.4, np.pi]}
    scene = replace(soft_scene(), sources=None, **setup)
    found = invert(scan_of(scene), InversionSettings(refine=False))
    assert found.settings["method"] == "logarithmic" and error(scene, found, found.c) < 0.15


def test_transducers_that_also_hear_themselves_give_stage_ones_image_and_even_weights():
    scene = replace(soft_scene(), sources=ring_of(80, 12)[::8])
    intake = take_in(scan := scan_of(scene), InversionSettings())
    weights = np.concatenate([mix.data for mix in intake.experiments.soundings[0].mixes])
    assert weights.max() < 5 * np.median(weights)
    found = invert(scan, InversionSettings(refine=False))
    assert error(scene, found, found.c) < 0.15


def test_too_few_views_are_named_as_the_cause():
    found = invert(scan_of(soft_scene(sources=3)), InversionSettings(method="logarithmic"))
    assert found.verdict == "unexplained" and "views" in " ".join(found.notes)


def test_views_in_the_wrong_order_are_unexplained():
    scan = soft_scan()
    ratios = (scan.u / scan.incident()).reshape(15, 80)
    ratios[[2, 6]] = np.roll(ratios[6], -21), np.roll(ratios[2], 21)
    found = invert(
        replace(scan, u=ratios.reshape(-1, 1) * scan.incident()), InversionSettings(method="logarithmic")
    )
    assert found.verdict == "unexplained"


def test_sparse_receivers_are_suspected():
    intake = take_in(scan_of(soft_scene(receivers=24)), InversionSettings(noise_level=NOISE))
    assert "too sparse to unwrap" in intake.cause


def test_small_objects_and_empty_scans_are_left_to_the_contrast_source():
    rods = exact_traces(
        ring_scene([Sphere(c=2, centre=(0.3, 0), radius=0.6)], receivers=ring_of(80, 2.5)), 0.02
    )
    empty = replace(soft_scan(), u=noisy(soft_scan().incident(), 0.1))
    for scan in (rods, empty):
        assert take_in(scan, InversionSettings()).through is None
    with pytest.raises(InputError, match="rows of receivers in the shadow"):
        invert(empty, InversionSettings(method="logarithmic"))


def test_borns_image_has_a_weak_rods_place_and_value():
    scene = ring_scene([Sphere(c=1.1, centre=(0.3, -0.2), radius=0.45)], sources=ring_of(12, 3.0, 0.1))
    target = invert(exact_traces(scene, 0.002), InversionSettings(method="linear")).targets[0]
    assert target.centre == pytest.approx((0.3, -0.2), abs=0.05) and target.c == pytest.approx(1.1, abs=0.02)


def test_borns_image_from_one_side_has_the_targets_place():
    found = invert(exact_scan(sphere_scene(c=1.5), 0.01), InversionSettings(method="linear"))
    assert found.targets[0].centre == pytest.approx((0.15, -0.1, -0.6), abs=0.2)


def test_least_squares_from_zero_finds_a_medium_that_delays_by_under_half_a_period():
    scene = soft_scene(10, targets=[Sphere(c=1.05, centre=(0.4, -0.2), radius=8, edge=4)])
    control = without_stage_one(scan_of(scene))
    assert not control.c_convexified.std() and error(scene, control, control.c) < 0.1


def turning_scan(target, views, half, dimension=2):
    pixels = np.meshgrid(half, *[np.arange(-half, half + 0.1, 0.5)] * (dimension - 1))
    scene = Scene(
        targets=[target],
        wavenumbers=[2 * np.pi],
        directions=np.pad(views, ((0, 0), (0, dimension - 2))),
        receivers=np.reshape(pixels, (dimension, -1)).T,
        turning=True,
    )
    return exact_traces(scene, 0.005)


@pytest.mark.parametrize(
    ("ball", "views", "half"),
    [
        # A delay of over half a period, so the phase must be unwrapped.
        (Sphere(c=1.1, centre=(1.5, -1.0), radius=6), ring_of(60, 1.0), 14),
        (Sphere(c=0.94, centre=(-1.0, 0.5), radius=6), ring_of(90, 1.0)[np.r_[0:30:3, 30:45]], 14),
        (Sphere(c=1.06, centre=(0.6, -0.4, 0.8), radius=4), ring_of(15, 1.0), 7.5),
    ],
)
def test_the_linear_image_of_a_sinogram_has_the_ball_and_its_sharp_edge(ball, views, half):
    result = invert(turning_scan(ball, views, half, len(ball.centre)), InversionSettings(method="linear"))
    axes = np.ix_(*[result.x, result.y, result.z][: len(ball.centre)])
    depth = ball.radius - np.sqrt(sum((a - b) ** 2 for a, b in zip(axes, ball.centre, strict=True)))
    share = (result.c - 1) / (ball.c - 1)
    assert "cells" not in result.settings
    assert share[depth > 1].mean() == pytest.approx(1, abs=0.06)
    assert share[abs(depth - 0.6) < 0.1].mean() > 0.85 and abs(share[abs(depth + 0.6) < 0.1].mean()) < 0.15
    assert result.targets[0].centre == pytest.approx(ball.centre, abs=0.15)


def test_receivers_off_a_grid_get_the_linear_image_of_finite_elements():
    scan = turning_scan(Sphere(c=1.05, centre=(0, 0), radius=5), ring_of(12, 1.0), 11)
    moved = scan.receivers + np.random.default_rng(0).normal(0, 0.05, scan.receivers.shape)
    scene = Scene(
        targets=[Sphere(c=1.05, centre=(0, 0), radius=5)],
        wavenumbers=scan.k,
        directions=scan.directions,
        receivers=moved,
        paired=True,
    )
    result = invert(exact_traces(scene, 0.005), InversionSettings(method="linear"))
    assert result.settings["assembly"] == "ufl"
    assert result.targets[0].c == pytest.approx(1.05, abs=0.01)
