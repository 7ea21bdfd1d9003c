"""Stage one on the paper's three examples, with 10 % noise by the logarithmic method."""

from functools import cache

import numpy as np
import pytest
from fourier_cases import dice, mie_scan, sphere_scene

from femconvex import InversionSettings, Scene, invert, simulate
from femconvex.waves.scene import PAPER_TARGETS


@cache
def scan_of(name):
    scene = Scene(targets=[PAPER_TARGETS[name]])
    return scene, simulate(scene, noise=0.1)


@cache
def imaged(name, **settings):
    """The result, its c - 1, and the true c - 1."""
    scene, scan = scan_of(name)
    result = invert(scan, InversionSettings(refine=False, method="logarithmic", **settings))
    return result, result.c - 1, scene.dielectric(result.x, result.y, result.z) - 1


def footprint_dice(name, **settings):
    _, image, truth = imaged(name, **settings)
    return dice(image.max(axis=2), truth.max(axis=2))


def footprint_at(name, x, y):
    result, image, _ = imaged(name)
    return image[abs(result.x - x).argmin(), abs(result.y - y).argmin()].max() / image.max()


def test_the_ellipsoid_has_its_shape_and_place():
    result, image, truth = imaged("ellipsoid")
    assert dice(image, truth) >= 0.7
    (target,) = result.targets
    assert np.linalg.norm(np.subtract(target.centre, (0, 0, -0.7))) <= 0.05
    assert result.verdict == "not checked"
    assert (np.diff(result.history["convexification"]) < 0).all()


def test_the_ring_is_closed_and_hollow():
    assert footprint_dice("ring") >= 0.5
    for angle in np.linspace(0, 2 * np.pi, 12, endpoint=False):
        inside, on, outside = (
            footprint_at("ring", r * np.cos(angle), r * np.sin(angle)) for r in (0.2, 0.42, 0.7)
        )
        assert max(inside, outside) < 0.5 < on


def test_the_ring_needs_the_carleman_weight():
    assert footprint_dice("ring", carleman=0) < footprint_dice("ring") - 0.2


def test_the_letter_y_has_three_strokes_with_gaps_between():
    assert footprint_dice("letter-y") >= 0.5
    strokes = [footprint_at("letter-y", *point) for point in ((-0.25, 0.3), (0.25, 0.3), (0, -0.4))]
    gaps = [footprint_at("letter-y", *point) for point in ((0, 0.45), (-0.3, -0.15), (0.3, -0.15))]
    assert max(gaps) < 0.5 < min(strokes)


@pytest.mark.parametrize(("carleman", "used"), [(None, 1.1), (0.5, 0.5)])
def test_the_papers_settings_run_and_are_recorded(carleman, used):
    scan = mie_scan(sphere_scene(half_width=0.4, wavenumbers=np.linspace(4.5, 2 * np.pi, 9)))
    result = invert(scan, InversionSettings(refine=False, paper=True, carleman=carleman))
    assert (result.settings["carleman"], result.settings["regularization"]) == (used, 1e-6)
    assert np.isfinite(result.c).all() and result.c.min() == 1 < result.c.max()
    assert (np.diff(result.history["convexification"]) < 0).all()


@pytest.mark.parametrize("minimiser", ["gradient", "lbfgs"])
def test_the_other_minimisers_descend_and_find_the_sphere(minimiser):
    scan = mie_scan(sphere_scene(c=2, half_width=0.4, wavenumbers=np.linspace(4.5, 2 * np.pi, 9)))
    result = invert(scan, InversionSettings(refine=False, method="logarithmic", minimiser=minimiser))
    history = result.history["convexification"]
    assert result.settings["minimiser"] == minimiser and history[-1] < 0.9 * history[0]
    assert np.linalg.norm(np.subtract(result.targets[0].centre, (0.15, -0.1, -0.68))) < 0.2  # a radius
