from dataclasses import replace

import numpy as np
import pytest
from lab_scans import arrays, assert_same, clean_scan, echo_error, gigahertz, noisy, read_arrays

from femconvex.errors import InputError
from femconvex.scan.calibration.gain import estimate_gain
from femconvex.scan.incident import incident_wave

SHAPE = (21, 20, 31)
SCAN = clean_scan(SHAPE)
INCIDENT, FLUX = SCAN.incident()
SIZE = abs(INCIDENT).mean()
X, Y, K = np.ix_(SCAN.x, SCAN.y, SCAN.k)
RANDOM = np.random.default_rng(1)
GAIN = RANDOM.uniform(5, 50, SHAPE[2]) * np.exp(2j * np.pi * RANDOM.random(SHAPE[2]))


def reflection(point, strength):
    wave = incident_wave(point, None, X, Y, SCAN.z, K)[0] * np.exp(300j * K)
    return wave * strength * SIZE / abs(wave).mean()


CLUTTER = {
    "none": 0,
    "cross-talk": 0.3 * SIZE * np.exp(40j * K),
    "a post": reflection((150, 60, 50), 0.3),
    "a wall": reflection((10, -20, 700), 0.2),
    "a room": reflection((-200, 30, 0), 0.2) + reflection((40, 250, 200), 0.2) + 0.1 * SIZE,
}
SETUPS = {
    "point source": {},
    "source above": {"source": (0.0, 30.0, 500.0), "plane": 200.0},
    "distant source": {"source": (0.0, 0.0, -2e4)},
    "oblique plane wave": {"direction": (0.6, 0.0, 0.8)},
    "normal plane wave": {"direction": (0.0, 0.0, 1.0)},
    "plane wave at its origin": {"direction": (0.0, 0.0, -1.0), "plane": 0.0},
    "large strong target": {"c": 10.0, "radius": 40.0},
    "weak target": {"c": 1.5, "direction": (0.0, 0.0, 1.0)},
}


def field_only(scan, u):
    return arrays(scan, u=u, du_dn=None)


@pytest.mark.parametrize("conjugate", [False, True])
@pytest.mark.parametrize("recording", ["total", "scattered", "reference"])
@pytest.mark.parametrize("setup", SETUPS)
def test_the_time_convention_is_detected(tmp_path, setup, recording, conjugate, caplog):
    scan = clean_scan(SHAPE, **SETUPS[setup])
    incident = scan.incident()[0]

    def saved(u, seed):
        return field_only(scan, noisy(u.conj() if conjugate else u, 0.03, seed))

    if recording == "total":
        u = read_arrays(tmp_path, saved(2j * scan.u, 0)).u / 2j
    elif recording == "scattered":
        u = read_arrays(tmp_path, saved(scan.u - incident, 0), field="scattered").u
    else:
        u = read_arrays(tmp_path, saved(GAIN * scan.u, 0), saved(GAIN * incident, 1)).u
    assert np.linalg.norm(u - scan.u) < 0.032 * np.linalg.norm(scan.u)
    # The conjugate of a weak echo would pass the test above, but not this one.
    echo = scan.u - incident
    assert abs(np.vdot(echo, u - incident) / np.vdot(echo, echo) - 1) < 0.05
    assert ["were conjugated" in message for message in caplog.messages] == [True] * conjugate


def test_a_convention_that_cannot_be_told_is_asked_for(tmp_path):
    scan = clean_scan(SHAPE, direction=(0.0, 0.0, 1.0))
    empty = [field_only(scan, noisy(GAIN * scan.incident()[0], 0.05, seed)) for seed in (0, 1)]
    with pytest.raises(InputError, match="--time-convention"):
        read_arrays(tmp_path, *empty)
    assert read_arrays(tmp_path, *empty, time_convention="physics").u.shape == SHAPE


def test_the_convention_can_be_forced_against_the_evidence(tmp_path, caplog):
    forced = read_arrays(tmp_path, arrays(SCAN), time_convention="engineering")
    np.testing.assert_array_equal(forced.du_dn, SCAN.du_dn.conj())
    assert "Check --time-convention" in caplog.text


@pytest.mark.parametrize("version", [None, 1])
@pytest.mark.parametrize("source", [(10, -20, -370), (10, -20, -700), (10, -20, -160), (120, 90, -400)])
def test_a_wrong_source_is_read_with_a_warning(tmp_path, source, version, caplog):
    u = noisy(SCAN.u, 0.1, 0)
    np.testing.assert_array_equal(
        read_arrays(tmp_path, arrays(SCAN, u=u, source=source, format=version)).u, u
    )
    assert "--source" in caplog.text


@pytest.mark.parametrize("version", [None, 1])
@pytest.mark.parametrize("order", [np.random.default_rng(0).permutation(SHAPE[2]), slice(None, None, -1)])
def test_shuffled_frequencies_are_read_with_a_warning(tmp_path, order, version, caplog):
    u = SCAN.u[..., order]
    np.testing.assert_array_equal(read_arrays(tmp_path, arrays(SCAN, u=u, format=version)).u, u)
    assert "of the frequencies" in caplog.text


def test_a_scattered_field_gets_the_incident_wave_added(tmp_path, caplog):
    echo = arrays(SCAN, u=SCAN.u - INCIDENT, du_dn=SCAN.du_dn - FLUX)
    assert_same(read_arrays(tmp_path, echo, field="scattered"), SCAN, flux=True)
    assert_same(read_arrays(tmp_path, arrays(SCAN, u=None, du_dn=None, u_scattered=echo["u"])), SCAN)
    subtracted = field_only(SCAN, GAIN * echo["u"]), field_only(SCAN, GAIN * INCIDENT)
    assert_same(read_arrays(tmp_path, *subtracted, field="scattered"), SCAN)
    cluttered = field_only(SCAN, echo["u"] + CLUTTER["a post"]), field_only(SCAN, CLUTTER["a post"])
    assert_same(read_arrays(tmp_path, *cluttered, field="scattered"), SCAN)
    assert not caplog.messages
    read_arrays(tmp_path, echo)
    assert "--field scattered" in caplog.text
    read_arrays(tmp_path, arrays(SCAN), field="scattered")
    assert "--field total" in caplog.text


@pytest.mark.parametrize("kind", CLUTTER)
def test_a_reference_removes_gain_and_clutter(tmp_path, kind):
    scan, empty = (field_only(SCAN, (GAIN * (u + CLUTTER[kind])).conj()) for u in (SCAN.u, INCIDENT))
    assert echo_error(read_arrays(tmp_path, scan, empty).u, SCAN) < 0.002


@pytest.mark.parametrize("kind", CLUTTER)
def test_clutter_is_not_taken_for_gain_in_a_noisy_reference(kind):
    """A distant wall straight ahead has nearly the source's wavefront, so half of it may remain."""
    empty = replace(SCAN, u=noisy(GAIN * (INCIDENT + CLUTTER[kind]), 0.05, 0))
    assert np.sqrt(np.mean(abs(estimate_gain(empty) / GAIN - 1) ** 2)) < (0.1 if kind == "a wall" else 0.02)


@pytest.mark.parametrize(
    "pattern", [0.3 * X / 100, -0.1 * (X**2 + Y**2) / 1e4, 2e-5 * X * Y * np.exp(200j * K)]
)
def test_an_antenna_pattern_does_not_derail_the_gain(pattern):
    gain = estimate_gain(replace(SCAN, u=GAIN * INCIDENT * (1 + pattern - pattern.mean(axis=(0, 1)))))
    np.testing.assert_allclose(gain, GAIN, rtol=0.01)


@pytest.mark.parametrize("kind", ["none", "a room"])
def test_a_noisy_reference_adds_little_noise(tmp_path, kind):
    scan, empty = (noisy(GAIN * (u + CLUTTER[kind]), 0.1, seed) for seed, u in enumerate((SCAN.u, INCIDENT)))
    u = read_arrays(tmp_path, field_only(SCAN, scan), field_only(SCAN, empty)).u
    own_noise = np.linalg.norm(scan / GAIN - CLUTTER[kind] - SCAN.u)
    assert np.linalg.norm(u - SCAN.u) < 1.05 * own_noise  # Plain subtraction gives 1.41.


def test_clutter_as_rough_as_noise_is_removed_too(tmp_path):
    clutter = noisy(INCIDENT, 0.2, 5) - INCIDENT
    scan, empty = (field_only(SCAN, GAIN * (u + clutter)) for u in (SCAN.u, INCIDENT))
    assert echo_error(read_arrays(tmp_path, scan, empty).u, SCAN) < 0.02


def test_a_reference_calibrates_the_flux(tmp_path, caplog):
    scan = arrays(SCAN, u=GAIN * SCAN.u, du_dn=GAIN * SCAN.du_dn)
    assert_same(read_arrays(tmp_path, scan, field_only(SCAN, GAIN * INCIDENT)), SCAN, flux=True)
    clutter = CLUTTER["cross-talk"]
    scan = arrays(SCAN, u=GAIN * (SCAN.u + clutter), du_dn=GAIN * (SCAN.du_dn + 0.03 * clutter))
    empty = arrays(SCAN, u=GAIN * (INCIDENT + clutter), du_dn=GAIN * (FLUX + 0.03 * clutter))
    assert_same(read_arrays(tmp_path, scan, empty), SCAN, 1e-3, flux=True)
    assert read_arrays(tmp_path, scan, field_only(SCAN, empty["u"])).du_dn is None
    assert "reference has no du_dn" in caplog.text


def test_a_reference_must_match_its_scan(tmp_path, caplog):
    for changes, cause in (
        ({"k": 1.3 * SCAN.k}, "frequencies"),
        ({"x": SCAN.x + 4}, "x pos"),
        ({"z": 0}, "plane"),
    ):
        with pytest.raises(InputError, match=cause):
            read_arrays(tmp_path, arrays(SCAN), arrays(SCAN, **changes))
    read_arrays(tmp_path, arrays(SCAN), arrays(SCAN))
    assert "equals the scan" in caplog.text


def test_a_reference_may_have_another_unit_and_lack_samples(tmp_path):
    empty = (GAIN * INCIDENT)[..., 1:]
    empty[3, 4] = 0
    metres = {"x_m": SCAN.x / 1e3, "y_m": SCAN.y / 1e3, "k": SCAN.k[1:] * 1e3, "u": empty}
    read = read_arrays(tmp_path, field_only(SCAN, GAIN * SCAN.u) | {"length_unit": "mm"}, metres)
    assert np.argwhere(~read.valid.all(axis=2)).tolist() == [[3, 4]]
    np.testing.assert_allclose(read.u[read.valid], SCAN.u[..., 1:][read.valid])


def test_dead_detectors_and_spikes_are_left_out(tmp_path, caplog):
    u, broken = SCAN.u.copy(), np.zeros(SHAPE, bool)
    faults = [
        ((0, 0), 0),
        ((5, 6), noisy(SCAN.u[5, 6], 1, 0) / 100),
        ((9, 9), SIZE),
        ((12, slice(1, None)), 0),
    ]
    for place, value in [*faults, ((2, 3, 4), 1e3 * SIZE), ((7, 7, 7), 0), ((15, 3), SIZE * GAIN / 30)]:
        u[place], broken[place] = value, True
    read = read_arrays(tmp_path, arrays(SCAN, u=u))
    np.testing.assert_array_equal(read.valid, ~broken)
    assert np.all(abs(read.u[broken] / INCIDENT[broken] - 1) < 0.2)
    assert "dead detectors are left out: 23 of 420" in caplog.text
    assert "2 of 13,020 samples are zero or spikes" in caplog.text


@pytest.mark.parametrize("conjugate", [False, True])
@pytest.mark.parametrize(("width", "curvature"), [(200, 0), (70, 0), (35, 0), (100, 0.4), (100, -1)])
def test_a_beam_is_kept_as_the_reference_and_raises_no_warning(tmp_path, width, curvature, conjugate, caplog):
    beam = INCIDENT * np.exp(-(1 + 1j * curvature) * ((X - 10) ** 2 + Y**2) / width**2)
    echo = SCAN.u - INCIDENT
    recorded = [
        GAIN * u + noisy(GAIN * INCIDENT, 0.002, seed) - GAIN * INCIDENT
        for seed, u in enumerate((beam + echo, beam))
    ]
    read = read_arrays(tmp_path, *(field_only(SCAN, u.conj() if conjugate else u) for u in recorded))
    assert ["were conjugated" in message for message in caplog.messages] == [True] * conjugate
    # The scale is arbitrary, but it is the same for the beam and for its echo.
    scale = (read.reference * beam.conj()).sum(axis=(0, 1)) / (abs(beam) ** 2).sum(axis=(0, 1))
    assert np.linalg.norm(read.reference / scale - beam) < 0.02 * np.linalg.norm(beam)
    assert np.linalg.norm((read.u - INCIDENT) / scale - echo) < 0.05 * np.linalg.norm(echo)
    assert abs(scale / scale.mean() - 1).max() < 0.05


def test_a_polarised_scan_is_calibrated_against_its_dipole(tmp_path, caplog):
    close = replace(SCAN, source=(10, -20, -200), du_dn=None, polarisation="y")
    dipole = close.incident()[0]
    scan, empty = (arrays(close, u=GAIN * u, polarisation=None) for u in (dipole + SCAN.u - INCIDENT, dipole))
    read = read_arrays(tmp_path, scan, empty, polarisation="y")
    assert read.polarisation == "y"
    np.testing.assert_allclose(read.u, scan["u"] / GAIN, rtol=1e-9)
    assert not caplog.messages


@pytest.mark.parametrize(
    ("field", "band", "options", "warned"),
    [
        ("u", "f_GHz", {}, True),
        ("S21", "k", {}, True),
        ("u", "k", {}, False),
        ("S21", "f_GHz", {"polarisation": "none"}, False),
        ("S21", "f_kHz", {"speed": 299.792458}, False),
    ],
)
def test_microwaves_read_as_scalar_get_a_warning(tmp_path, field, band, options, warned, caplog):
    named = {"x_mm": SCAN.x, "y_mm": SCAN.y, band: SCAN.k if band == "k" else gigahertz(SCAN), field: SCAN.u}
    assert_same(read_arrays(tmp_path, named | {"z": SCAN.z, "source": SCAN.source}, **options), SCAN)
    assert ["--polarisation" in message for message in caplog.messages] == [True] * warned
