from dataclasses import replace

import numpy as np
import pytest
from lab_scans import noisy, read_arrays
from trace_scans import LAYOUTS, RING, K, assert_same_traces, trace_arrays, trace_echo_error

from femconvex.errors import InputError

RANDOM = np.random.default_rng(0)
INCIDENT = RING.incident()


def gains(*shape):
    return RANDOM.uniform(5, 50, shape) * np.exp(2j * np.pi * RANDOM.random(shape))


GAIN = gains(len(K))


def calibrated(folder, traces, u, empty, **options):
    return read_arrays(folder, trace_arrays(traces, u=u), trace_arrays(traces, u=empty), **options)


@pytest.mark.parametrize("conjugate", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_reference_removes_the_gain_in_either_convention(tmp_path, layout, conjugate):
    traces = LAYOUTS[layout]
    recorded = (GAIN * u for u in (traces.u, traces.incident()))
    read = calibrated(tmp_path, traces, *(u.conj() if conjugate else u for u in recorded))
    assert trace_echo_error(read, traces) < 1e-9


@pytest.mark.parametrize(
    "gain",
    [np.repeat(gains(4, len(K)), 24, 0), (gains(4, 1, len(K)) * gains(24, len(K))).reshape(96, -1)],
    ids=["sources", "sources and receivers"],
)
def test_each_channel_may_have_its_own_gain(tmp_path, gain):
    read = calibrated(tmp_path, RING, gain * RING.u, gain * INCIDENT, time_convention="physics")
    assert trace_echo_error(read, RING) < 1e-3


def test_cross_talk_is_subtracted(tmp_path):
    clutter = 0.2 * abs(INCIDENT).mean() * np.exp(2j * K)
    read = calibrated(tmp_path, RING, GAIN * (RING.u + clutter), GAIN * (INCIDENT + clutter))
    assert trace_echo_error(read, RING) < 0.1  # It counts in part as gain.


def test_the_gain_of_a_beam_comes_from_the_receivers_that_face_it(tmp_path, caplog):
    ray = RING.receivers - RING.sources
    cosine = -(ray * RING.sources).sum(axis=1) / np.linalg.norm(ray, axis=1) / 3
    empty = INCIDENT * cosine[:, None] ** 6
    read = calibrated(tmp_path, RING, GAIN * (empty + RING.u - INCIDENT), GAIN * empty)
    assert trace_echo_error(read, RING) < 0.01
    assert not caplog.messages


def test_the_noise_of_a_reference_is_not_added(tmp_path):
    u, empty = (noisy(GAIN * each, 0.05, seed) for seed, each in enumerate((RING.u, INCIDENT)))
    own_noise = np.linalg.norm(u / GAIN - RING.u)
    assert np.linalg.norm(calibrated(tmp_path, RING, u, empty).u - RING.u) < 1.05 * own_noise


def test_a_reference_may_have_another_order_but_must_have_the_traces(tmp_path):
    order = RANDOM.permutation(96)
    shuffled = {"sources": RING.sources[order], "receivers": RING.receivers[order], "k": K[::-1]}
    scan, empty = trace_arrays(RING, u=GAIN * RING.u), shuffled | {"u": (GAIN * INCIDENT)[order, ::-1]}
    assert_same_traces(read_arrays(tmp_path, scan, empty), RING)
    with pytest.raises(InputError, match="only 0 of the scan's 96 traces"):
        read_arrays(tmp_path, scan, empty | {"receivers": 1.1 * shuffled["receivers"]})


def test_one_shot_is_a_reference_for_a_towed_pair(tmp_path):
    towed = LAYOUTS["towed pair"]
    shot = {"sources": towed.sources[:1], "receivers": towed.receivers[:1], "k": K}
    empty = shot | {"u": GAIN * towed.incident()[:1]}
    assert_same_traces(read_arrays(tmp_path, trace_arrays(towed, u=GAIN * towed.u), empty), towed)


def test_scattered_traces_get_the_incident_wave(tmp_path, caplog):
    echo = RING.u - INCIDENT
    assert_same_traces(read_arrays(tmp_path, trace_arrays(RING, u=echo), field="scattered"), RING)
    assert_same_traces(calibrated(tmp_path, RING, GAIN * echo, GAIN * INCIDENT, field="scattered"), RING)
    assert not caplog.messages
    read_arrays(tmp_path, trace_arrays(RING, u=echo))
    assert "--field scattered" in caplog.text
    read_arrays(tmp_path, trace_arrays(RING), field="scattered")
    assert "--field total" in caplog.text


def test_the_delay_of_an_echo_shows_its_convention(tmp_path):
    named = {"tx": RING.sources, "rx": RING.receivers, "k": K}
    for echo in (RING.u - INCIDENT, (RING.u - INCIDENT).conj()):
        assert_same_traces(read_arrays(tmp_path, named | {"u_scattered": echo}), RING)
    with pytest.raises(InputError, match="--time-convention"):
        read_arrays(tmp_path, named | {"k": K[::3], "u_scattered": echo[:, ::3]})


def test_zeros_and_spikes_in_traces_are_left_out(tmp_path, caplog):
    u, kept = RING.u.copy(), RING.u.copy()
    u[3, 4], u[50, 0] = 0, 1e3
    kept[3, 4] = kept[50, 0] = np.nan
    assert_same_traces(read_arrays(tmp_path, trace_arrays(RING, u=u)), replace(RING, u=kept))
    assert "2 of 1,440 samples are zero or spikes" in caplog.text
