"""Scenes of several targets that a greedy search gets wrong, and what the verdict allows for."""

from dataclasses import replace

import numpy as np
import pytest
from exact_scans import exact_traces, ring_scene, small_scene
from found_targets import assert_found

from femconvex import Box, Ellipsoid, InversionSettings, Scene, Sphere, Voxels, invert, simulate
from femconvex.imaging.evidence import empty_fit
from femconvex.imaging.intake import take_in
from femconvex.waves.examples import ring_of

DISC = Sphere(c=3.0, centre=(0.3, -0.2), radius=0.25)
BAND = np.linspace(np.pi, 2 * np.pi, 21)
LINE = np.column_stack([np.linspace(-1.6, 1.6, 28), np.full(28, -1.0)])


def test_three_strong_targets_are_told_apart():
    targets = [
        Sphere(c=13.0, centre=(0.4, 0.3), radius=0.2),
        Ellipsoid(c=8.0, centre=(-0.35, 0.35), radii=(0.25, 0.16), rotation=(0, 0, 30)),
        Sphere(c=np.inf, centre=(0.0, -0.35), radius=0.22),
    ]
    assert_found(invert(simulate(ring_scene(targets, wavenumbers=BAND), noise=0.01)), *targets)


def test_a_target_behind_two_that_nearly_touch_the_array_is_found_and_no_error_of_the_instrument():
    targets = [
        Box(c=np.inf, centre=(0.36, -0.59), size=(0.35, 0.33), rotation=(0, 0, 52)),
        Ellipsoid(c=5.8, centre=(-0.41, -0.59), radii=(0.24, 0.28), rotation=(0, 0, -75)),
        Sphere(c=3.0, centre=(-0.42, 0.24), radius=0.15),
    ]
    scene = Scene(targets=targets, sources=LINE[1::5] - [0, 0.3], receivers=LINE, wavenumbers=BAND)
    result = invert(simulate(scene, noise=0.005))
    assert_found(result, *targets)
    assert result.allowed_error < 0.04


def test_corners_that_the_model_misses_are_not_listed_as_a_speck():
    targets = [
        Box(c=5.7, centre=(0.33, 0.34), size=(0.33, 0.3), rotation=(0, 0, 73)),
        Box(c=np.inf, centre=(-0.31, 0.08), size=(0.29, 0.25), rotation=(0, 0, 72)),
    ]
    scene = ring_scene(targets, receivers=ring_of(40, 2.4), wavenumbers=BAND)
    assert_found(invert(simulate(scene, noise=0.01)), *targets)


def test_a_search_that_ran_out_of_work_gets_no_allowance_for_shapes(monkeypatch):
    traces = exact_traces(ring_scene([DISC]), 0.01)
    finished = invert(traces)
    monkeypatch.setattr("femconvex.imaging.selection._WORK", 1.0)
    cut_short = invert(traces)
    assert any("limit of work" in note for note in cut_short.notes)
    assert not any("limit of work" in note for note in finished.notes)
    assert finished.allowed_error**2 - cut_short.allowed_error**2 == pytest.approx(0.02**2, rel=0.05)


def test_chance_is_the_scatter_of_pure_noise_whose_level_comes_from_few_numbers():
    scene = ring_scene([replace(DISC, c=1.0)], sources=ring_of(3, 3.0), receivers=ring_of(16, 2.5))
    settings = InversionSettings(region=(-0.5, 0.5, -0.5, 0.5))
    fits = [empty_fit(take_in(exact_traces(scene, 0.05, n), settings).experiments) for n in range(60)]
    assert fits[0].experiments.noise_count < len(fits[0].residual) / 2
    assert np.std([fit.excess / fit.chance for fit in fits]) == pytest.approx(1, abs=0.3)


def test_a_smooth_bump_is_one_target_with_its_peak():
    offsets = np.linspace(-0.5, 0.5, 41)
    squared = sum(a * a for a in np.ix_(offsets, offsets, offsets))
    bump = Voxels(c=1 + 1.5 * np.exp(-squared / 0.2**2), centre=(0.2, -0.1, -0.4), size=(1, 1, 1))
    result = invert(simulate(small_scene([bump]), noise=0.01))
    assert (result.verdict, [a.model for a in result.targets]) == ("explained", ["smooth bump"])
    assert result.targets[0].c == pytest.approx(2.5, rel=0.1)
