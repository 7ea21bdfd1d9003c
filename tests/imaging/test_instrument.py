"""An imperfect instrument: its faults are found, named and corrected, and an ideal one is left alone."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from exact_scans import exact_scan, exact_traces, noisy, ring_scene, sphere_scene
from found_targets import assert_found

from femconvex import InversionSettings, Scene, Sphere, invert, simulate
from femconvex.imaging.intake import take_in
from femconvex.scan.instrument.calibration import Prediction, calibrated
from femconvex.scan.instrument.model import Instrument, without_copies
from femconvex.scan.instrument.pattern import likeliest_cause

DISC = Sphere(c=2.5, centre=(0.25, -0.15), radius=0.25)
SCENE, NOISE = ring_scene([DISC]), 0.01
RECEIVER = np.tile(np.arange(32), 6)


def examined(scan, clean, left=0.02):
    """With the true scattered field, 2 % too strong as a model's may be."""
    stated, truth = scan._as_traces(), clean._as_traces()
    scattered = 1.02 * (truth.u - truth.incident())
    centre = np.array(DISC.centre) if stated is scan else np.array([0.15, -0.1, -0.6])
    prediction = Prediction(np.arange(len(scan.k)), scattered, centre, left, NOISE)
    return calibrated(stated, Instrument.ideal(stated), prediction, [np.arange(len(stated.u))])


def shifted(seed=0):
    shifts = 0.03 * np.random.default_rng(seed).normal(size=(32, 2))
    scan = exact_traces(replace(SCENE, receivers=SCENE.receivers + shifts), NOISE)
    return replace(scan, receivers=SCENE.receivers[RECEIVER]), shifts[RECEIVER]


@pytest.mark.parametrize("seed", range(10))
def test_an_ideal_instrument_with_any_common_gain_is_left_alone(seed):
    scan = exact_traces(SCENE, 10 ** -(1 + seed / 5), seed)
    found = examined(replace(scan, u=scan.u * 3 * np.exp(1j * seed)), exact_traces(SCENE))
    assert not found.is_new and not found.instrument.notes


@pytest.mark.parametrize("plane", [False, True])
@pytest.mark.parametrize("fault", ["gains", "drift"])
def test_gains_and_a_drift_are_measured_and_taken_out(plane, fault):
    make, scene = (exact_scan, sphere_scene()) if plane else (exact_traces, SCENE)
    clean, scan, rng = make(scene), make(scene, NOISE), np.random.default_rng(0)
    count = scan.u[..., 0].size
    channels = np.arange(count) if plane else RECEIVER
    own = 0.06 * (rng.normal(size=(count, 2)) @ [1, 1j])[channels]
    gains = np.exp(own if fault == "gains" else (0.1 + 0.2j) * np.linspace(0, 1, count) ** 2)
    faulty = replace(scan, u=scan.u * gains.reshape(*scan.u.shape[:-1], 1))
    found = examined(faulty, clean)
    assert found.is_new and {"gains": "receiver gains", "drift": "drift"}[fault] in found.instrument.notes[0]
    corrected = found.instrument.corrected(faulty, found.gain).u / found.gain
    assert np.linalg.norm(corrected - scan.u) < 0.6 * NOISE * np.linalg.norm(scan.u)


def test_the_shifts_of_the_receivers_are_measured():
    scan, shifts = shifted()
    found = examined(scan, exact_traces(SCENE)).instrument
    assert np.linalg.norm(found.shifts[1] - shifts) < 0.1 * np.linalg.norm(shifts)
    assert not found.shifts[0].any()


def test_an_uneven_plane_is_measured_and_levelled():
    scene = sphere_scene()
    clean, scan = exact_scan(scene), exact_scan(scene, NOISE)
    stated, shifts = scan._as_traces(), 0.01 * np.random.default_rng(0).normal(size=(21 * 21, 3))
    moved = Scene(
        targets=scene.targets,
        wavenumbers=scan.k,
        sources=stated.sources,
        receivers=stated.receivers + shifts,
        paired=True,
    )
    faulty = replace(scan, u=exact_traces(moved, NOISE).u.reshape(scan.u.shape), du_dn=None)
    found = examined(faulty, clean)
    assert np.linalg.norm(found.instrument.shifts[1] - shifts) < 0.9 * np.linalg.norm(shifts)
    corrected = found.instrument.corrected(faulty, found.gain).u
    assert np.linalg.norm(corrected - clean.u) < 1.2 * NOISE * np.linalg.norm(clean.u)


@pytest.mark.parametrize("factor", [0.01, 6.0])
def test_just_the_faulty_channel_and_the_outliers_are_set_aside(factor):
    scan, wrong = exact_traces(SCENE, NOISE), np.zeros((len(RECEIVER), 6), bool)
    wrong[RECEIVER == 8], wrong[[3, 77, 140], [0, 2, 5]] = True, True
    found = examined(replace(scan, u=np.where(wrong, factor, 1) * scan.u), exact_traces(SCENE)).instrument
    np.testing.assert_array_equal(found.kept, ~wrong)
    assert "at (0, 2.5)" in found.notes[0] and found.notes[1].startswith("3 of 1,152 samples")
    again = Instrument.restored(found.stored())
    assert again.notes == found.notes and np.array_equal(again.kept, found.kept)


def test_copies_are_dropped_and_a_trace_that_was_measured_again_is_not():
    scan, again = exact_traces(SCENE, NOISE), exact_traces(SCENE, NOISE, seed=1)
    twice = scan._with_rows(np.tile(np.arange(len(scan.u)), 2))
    single, (note,) = without_copies(twice)
    np.testing.assert_array_equal(single.u, scan.u)
    assert note.startswith("192 of 384")
    assert without_copies(replace(twice, u=np.r_[scan.u, again.u]))[1] == ()


def test_misplaced_receivers_and_a_dead_one_give_the_clean_target_and_are_named():
    scan = shifted()[0]
    result = invert(replace(scan, u=np.where(RECEIVER[:, None] == 8, 0.01, 1) * scan.u))
    assert_found(result, DISC)
    assert "1 of 32 receivers" in result.notes[0] and "receiver positions" in result.notes[1]


@pytest.mark.parametrize("seed", range(2))
def test_faults_that_outweigh_a_faint_target_are_gone_before_stage_one(seed):
    """The first bodies would stand beside the antennas, and so would the region."""
    line, void = (
        np.c_[np.linspace(-1.6, 1.6, 24), np.full(24, -1.1)],
        Sphere(c=0.65, centre=(-0.2, 0), radius=0.2),
    )
    scene = Scene(
        targets=[void], sources=line[1::4] - [0, 0.4], receivers=line, wavenumbers=np.linspace(3, 6, 7)
    )
    moved = line + 0.025 * np.random.default_rng(seed).normal(size=line.shape)
    scan, previews = exact_traces(replace(scene, receivers=moved), NOISE), []
    scan = replace(scan, receivers=np.tile(line, (6, 1)))
    result = invert(scan, checkpoint=SimpleNamespace(load=dict, save=len, preview=previews.append))
    assert_found(result, void)
    assert "receiver positions" in result.notes[0] and len(previews) == 1


def test_a_calibration_that_mends_a_poor_fit_does_not_move_the_array():
    targets = [
        Sphere(c=np.inf, radius=0.28, centre=(0, 0.58)),
        Sphere(c=1.23, density=0.83, radius=0.22, centre=(-0.28, -0.18)),
        Sphere(c=1.28, density=0.84, radius=0.26, centre=(0.56, -0.18)),
    ]
    line = np.c_[np.linspace(-1.6, 1.6, 28), np.full(28, 1.2)]
    antennas = {"sources": line[1::5], "receivers": line * [1, -1]}
    scene = Scene(targets=targets, wavenumbers=np.linspace(np.pi, 2 * np.pi, 11), **antennas)
    result = invert(simulate(scene, noise=0.002), InversionSettings(wave="sound"))
    assert result.targets[0].centre == pytest.approx(targets[0].centre, abs=0.05)


def test_a_wide_region_shows_no_error_of_an_ideal_instrument():
    settings = InversionSettings(region=(-1000, 1000, -1000, 1000))
    assert take_in(exact_traces(SCENE, NOISE), settings).experiments.instrument_error == 0


@pytest.mark.parametrize(
    ("where", "words"),
    [
        (np.s_[RECEIVER == 8], "the receiver at (0, 2.5)"),
        (np.s_[:32], "the source at (2.985, 0.2995)"),
        (np.s_[:, 4:], "from 5.4 to 6"),
        (np.s_[:], None),
    ],
)
def test_the_pattern_of_a_residual_names_its_cause(where, words):
    scan = exact_traces(SCENE, NOISE)
    measured, predicted = (each.u - each.incident() for each in (scan, exact_traces(SCENE)))
    measured[where] *= 1.8j
    cause = likeliest_cause(scan, scan.k, measured, predicted)
    assert words in cause if words else not cause


@pytest.mark.parametrize(("count", "warned"), [(4, True), (12, False)])
def test_a_step_of_the_band_that_aliases_the_range_is_named(count, warned):
    line, rod = np.c_[np.linspace(-3, 3, 24), np.zeros(24)], replace(DISC, centre=(0.5, 9))
    band = np.linspace(4.5, 6, count)
    scene = Scene(targets=[rod], sources=[(-1.05, 0), (1.05, 0)], receivers=line, wavenumbers=band)
    notes = take_in(exact_traces(scene, 1e-4), InversionSettings()).experiments.notes
    assert any("finer step" in note for note in notes) == warned


def turned(offset):
    """12 views with an arc of receivers each, which are all off along and across their source's line."""
    views = np.repeat(np.exp(2j * np.pi * np.arange(12) / 12), 17)
    arcs = views * np.tile(np.exp(1j * np.radians(np.arange(60, 301, 15))), 12)
    sources, receivers = (
        np.c_[a.real, a.imag] for a in (20 * views + offset * views, 21 * arcs + offset * views)
    )
    scene = Scene(targets=[DISC], sources=sources, receivers=receivers, paired=True, wavenumbers=[2, 4, 6])
    return exact_traces(scene)


@pytest.mark.parametrize("offset", [0, 0.1j, -0.08 + 0.05j, 1.2 + 0.1j])
def test_the_axis_of_a_turntable_is_found_even_a_wavelength_off(offset):
    ideal, real = turned(0), turned(offset)
    u = ideal.incident() + noisy(real.u - real.incident(), 0.05)
    found = examined(replace(ideal, u=u, instrument_error=0.15), ideal)
    corrected = found.instrument.corrected(replace(ideal, u=u, instrument_error=0.15), found.gain)
    assert found.is_new == bool(offset)
    # One step takes the shift to first order in its share of the radius.
    assert abs(corrected.sources - real.sources).max() < 0.01 + abs(offset) ** 2 / 20
    assert abs(corrected.receivers - real.receivers).max() < 0.01 + abs(offset) ** 2 / 20
    # Twice the noise is allowed after a calibration.
    assert 0.09 < corrected.instrument_error < 0.12 if offset else corrected.instrument_error == 0.15


def test_a_shadow_that_the_medium_lacks_is_not_taken_for_an_error_of_the_antennas():
    line = np.c_[np.ones(16), np.linspace(-1.5, 1.5, 16)]
    band, screen = np.linspace(3, 6, 7), Sphere(c=np.inf, centre=(-0.3, 0.6), radius=0.4)
    scene = Scene(targets=[DISC], sources=line[::3] * [-1, 1], receivers=line, wavenumbers=band)
    scan, wrong = exact_traces(replace(scene, targets=[screen]), NOISE), exact_traces(scene)
    found = examined(
        scan, wrong, np.linalg.norm(scan.u - wrong.u) / np.linalg.norm(wrong.u - wrong.incident())
    )
    assert not (found.instrument.log_gains.any() or found.instrument.shifts.any())


def test_a_drift_is_not_named_beside_gains_that_make_it_needless():
    scan = exact_traces(SCENE, NOISE)
    gains = np.repeat([1, 1.1, 1.15, 1.3, 1.3, 1.45], 32)
    (note,) = examined(replace(scan, u=scan.u * gains[:, None]), exact_traces(SCENE)).instrument.notes
    assert "source gains" in note and "drift" not in note
