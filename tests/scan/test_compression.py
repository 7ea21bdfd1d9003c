from dataclasses import replace

import numpy as np
import pytest
from exact_scans import exact_scan, sphere_scene

from femconvex import InversionSettings
from femconvex.imaging.intake import take_in
from femconvex.scan.plane.compression import compress
from femconvex.scan.plane.grid import Scan
from femconvex.scan.plane.noise import estimate_noise
from femconvex.waves.series import ball_field


def compressed(measurement):
    scan = Scan.of(measurement)
    return scan, compress(scan, scan.behind())


@pytest.mark.parametrize("level", [0.003, 0.03, 0.2])
# The noise goes with |u|, which a strong echo makes uneven, and the estimate weighs the middle samples most.
@pytest.mark.parametrize(("c", "tolerance"), [(1.2, 0.03), (10.0, 0.1)])
def test_the_noise_level_is_found_beside_any_echo(level, c, tolerance):
    assert estimate_noise(exact_scan(sphere_scene(c), level)) == pytest.approx(level, rel=tolerance)


def test_missing_samples_do_not_bias_the_noise_level():
    scan = exact_scan(sphere_scene(), 0.05)
    valid = np.random.default_rng(0).random(scan.u.shape) > 0.1
    assert estimate_noise(replace(scan, u=scan.u * valid, valid=valid)) == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("depth", [0.3, 0.8, 1.6])
def test_compression_keeps_the_echo(depth):
    scan, echo = compressed(exact_scan(sphere_scene(centre=(0.3, -0.2, depth - 1))))
    assert echo.data.size < scan.ratios.size / 3
    lost = echo.at_samples(echo.data) - (scan.ratios - 1)
    assert np.linalg.norm(lost) < 0.01 * np.linalg.norm(scan.ratios - 1)


@pytest.mark.parametrize("seed", range(3))
def test_compressed_noise_has_unit_variance(seed):
    _, echo = compressed(exact_scan(sphere_scene(c=1.0), 0.05, seed))
    assert np.mean(abs(echo.data) ** 2) == pytest.approx(1, abs=4 / np.sqrt(echo.data.size))
    assert echo.rest == pytest.approx(echo.samples - echo.data.size, rel=0.03)


@pytest.mark.parametrize(
    "light", [{}, {"direction": (0.3, 0, 1), "polarisation": "y"}], ids=["point", "polarised plane wave"]
)
def test_the_planes_quick_path_keeps_what_its_traces_do(light):
    scene = sphere_scene(centre=(0.15, -0.1, -0.4), **light)
    scan, (ball,) = replace(exact_scan(scene, 0.01), du_dn=None), scene.targets
    signals = []
    for each in (scan, scan._as_traces()):
        intake = take_in(each, InversionSettings())
        experiments, centre = intake.experiments, tuple(ball.centre - intake.frame.origin)
        fields = [
            ball_field(
                replace(ball, centre=centre), a.sources[[0] * len(a.receivers)], a.receivers, np.r_[a.k]
            )
            for a in experiments.soundings
        ]
        exact = np.concatenate([a.recorded(b.T) for a, b in zip(experiments.soundings, fields, strict=True)])
        left = np.linalg.norm(experiments.without_gain(experiments.data - exact)) ** 2
        assert left == pytest.approx(experiments.noise, rel=0.2)
        signals.append(np.linalg.norm(exact))
    assert signals[0] == pytest.approx(signals[1], rel=0.05)
