"""Scans at one frequency, whose receivers are too few for one source to show the noise."""

from dataclasses import replace

import numpy as np
import pytest
from exact_scans import exact_traces, ring_scene
from found_targets import assert_found

from femconvex import InputError, InversionSettings, Ring, Sphere, invert, simulate
from femconvex.imaging.intake import take_in
from femconvex.waves.examples import ring_of

DISC = Sphere(c=2.5, centre=(0.3, -0.2), radius=0.6)
SET_UP = {"sources": ring_of(14, 4.0, 0.1), "receivers": ring_of(22, 3.5), "wavenumbers": [2 * np.pi]}


@pytest.mark.parametrize("level", [0.005, 0.05])
def test_the_traces_show_their_noise_together(level):
    traces = exact_traces(ring_scene([DISC], **SET_UP), level)
    assert take_in(traces, InversionSettings()).experiments.noise_level == pytest.approx(level, rel=0.15)


def test_a_field_that_fills_all_the_traces_does_not_pass_for_noise():
    traces = exact_traces(ring_scene([DISC], **SET_UP), 0.01)
    shuffled = traces.incident() + np.random.default_rng(0).permutation(traces.u - traces.incident())
    with pytest.raises(InputError, match="--noise-level"):
        take_in(replace(traces, u=shuffled), InversionSettings())


def test_a_pipe_and_a_rod_that_nearly_touch_are_two_targets():
    targets = [
        Ring(c=2.2, centre=(-0.2, 0.1), inner_radius=0.3, outer_radius=0.55, height=1.0),
        Sphere(c=2.2, centre=(0.67, 0.1), radius=0.25),
    ]
    result = invert(simulate(ring_scene(targets, **SET_UP), noise=0.01))
    assert_found(result, *targets)
    assert {target.model for target in result.targets} == {"ring", "disc"}
