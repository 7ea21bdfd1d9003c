"""The paper's theorems, by the measurements of benchmarks/theorems.py at small sizes."""

import runpy

import numpy as np
import pytest
from cauchy_cases import ROOT

import femconvex

theorems = runpy.run_path(str(ROOT / "benchmarks" / "theorems.py"))


def test_algorithm_1_converges_linearly_and_within_its_bound():
    run = theorems["descent"](strength=0.1, cells=8)
    assert run.convexity > 0
    assert np.all(run.with_proved_step <= run.bound) and run.with_proved_step[-1] < 1e-4
    for distances in (run.with_proved_step, run.with_default_step):
        factors = (distances[1:] / distances[:-1])[len(distances) // 2 :]
        assert factors.max() < 1 and np.ptp(factors) < 0.05


def test_twenty_far_starts_reach_one_minimiser_only_with_the_weight():
    assert max(run[-1] for run in theorems["random_starts"](1.1, cells=10)) < 1e-4
    assert max(run[-1] for run in theorems["random_starts"](0.0, count=4, cells=10)) > 1


def test_the_error_falls_like_delta_plus_root_epsilon():
    sizes = np.array([0.3, 0.1, 0.03, 0.01])
    for of_delta, of_root in ((1, 0), (0.5, 0.5), (0, 1)):
        errors = theorems["stability"](
            [(of_delta * size, (of_root * size) ** 2) for size in sizes.tolist()], cells=16
        )
        assert np.all(errors < 10 * sizes)
        assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(1, abs=0.15)


def test_the_carleman_constant_stays_away_from_zero():
    constants = [theorems["carleman_constant"](strength, 24) for strength in (0.5, 1.0, 2.0, 4.0)]
    assert min(constants) > 0.2 and max(constants) < 0.35


def test_the_probe_finds_plain_least_squares_not_convex_and_suggests_a_cure():
    problem = theorems["sine_problem"](10)
    probe = femconvex.probe_convexity(problem, radius=3.0, strengths=[0, 1, 2, 2.5], points=3)
    assert probe.least_eigenvalues[0].min() < 0 < probe.suggested_strength
    assert probe.least_eigenvalues[probe.strengths >= probe.suggested_strength].min() > 0
    assert femconvex.probe_convexity(problem, radius=3.0, strengths=[0], points=3).suggested_strength is None
