from dataclasses import replace

import numpy as np
import pytest
from exact_scans import exact_scan, sphere_scene

from femconvex.scan.echo import compress
from femconvex.scan.frame import Scan
from femconvex.scan.noise import estimate_noise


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
