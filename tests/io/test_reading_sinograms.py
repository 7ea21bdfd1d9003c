"""Sinograms of a weak cylinder and sphere, from the exact series, must be read as that object's traces."""

import re
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from femconvex import InputError, Scene, Sphere, read_measurement, write_measurement
from femconvex.cli.main import main
from femconvex.waves.examples import ring_of
from femconvex.waves.series import ball_traces

K, ANGLES = 2 * np.pi, np.array([0.3, 1.9, 3.0, 5.1])
CYLINDER = Sphere(c=1.06, centre=(1.5, -0.7), radius=3)
SPHERE = Sphere(c=1.1, centre=(0.6, -0.3, 0.5), radius=1.2)


def exact_ratios(ball, directions, receivers):
    scene = Scene(targets=[ball], directions=directions, receivers=receivers, paired=True, wavenumbers=[K])
    traces = ball_traces(scene)
    return (traces.u / traces.incident())[:, 0]


def sinogram_of(ball, shape, pitch, distance, angles=ANGLES):
    *rows, along = np.meshgrid(*(pitch * (np.arange(n) - (n - 1) / 2) for n in shape), indexing="ij")
    views = []
    for angle in angles:
        travel, across = np.array([[-np.sin(angle), np.cos(angle)], [np.cos(angle), np.sin(angle)]])
        places = np.column_stack([distance * travel + np.outer(along, across), *map(np.ravel, rows)])
        directions = np.tile([*travel, *[0] * len(rows)], (len(places), 1))
        views.append(exact_ratios(ball, directions, places).reshape(shape))
    return {"sinogram": np.array(views), "angles": angles, "pitch": pitch, "distance": distance, "k": K}


def error(scan, ball):
    exact = exact_ratios(ball, scan.directions, scan.receivers)
    return np.linalg.norm((scan.u / scan.incident())[:, 0] - exact) / np.linalg.norm(exact - 1)


@pytest.fixture(scope="module")
def arrays():
    return sinogram_of(CYLINDER, (120,), 0.2, 5.0)


@pytest.fixture
def read(tmp_path):
    def save_and_read(arrays, **options):
        np.savez(tmp_path / "views.npz", **{name: a for name, a in arrays.items() if a is not None})
        return read_measurement(tmp_path / "views.npz", **options)

    return save_and_read


def test_a_far_detector_with_coarse_pixels_keeps_its_samples(read, caplog):
    scan = read(sinogram_of(CYLINDER, (48,), 0.5, 13.0))
    assert len(scan.u) == 4 * 48 and error(scan, CYLINDER) < 1e-5 and not caplog.records


@pytest.mark.parametrize(
    ("ball", "shape", "pitch", "distance"),
    [(CYLINDER, (120,), 0.2, 5.0), (CYLINDER, (121,), 0.2, 14.0), (SPHERE, (31, 36), 0.3, 2.0)],
)
def test_refocused_and_resampled_views_match_the_series(read, ball, shape, pitch, distance):
    scan = read(sinogram_of(ball, shape, pitch, distance))
    ranges = (scan.directions * scan.receivers).sum(axis=1)
    assert np.ptp(ranges) < 1e-9
    assert (
        np.hypot(*ball.centre[:2]) + ball.radius + 1 < ranges[0] < max(distance, shape[-1] * pitch / 2) + 1e-9
    )
    assert 0.48 < np.linalg.norm(scan.receivers[1] - scan.receivers[0]) <= 0.5
    # The sphere's small detector misses enough of its field to cost 1 %.
    assert error(scan, ball) < (0.003 if ball is CYLINDER else 0.015)


def test_the_line_in_focus_may_lie_inside_the_object(read):
    wide = sinogram_of(CYLINDER, (600,), 0.2, 5.0)
    along_squared = K**2 - (2 * np.pi * np.fft.fftfreq(600, 0.2)) ** 2
    back = np.exp(-5j * (np.sqrt(abs(along_squared)) - K)) * (along_squared > 0)
    focused = np.fft.ifft(back * np.fft.fft(wide["sinogram"]))[:, 240:360]
    assert error(read(wide | {"sinogram": focused, "distance": 0}), CYLINDER) < 0.01


def test_a_wide_detector_stays_near_the_object_unless_noise_hides_its_shadow(read):
    wide = sinogram_of(CYLINDER, (200,), 0.2, 5.0)
    noise = 0.1 * np.random.default_rng(0).normal(size=wide["sinogram"].shape)
    clean, noisy = (read(wide | {"sinogram": wide["sinogram"] + each}) for each in (0, noise))
    assert clean.directions[0] @ clean.receivers[0] < 10
    assert noisy.directions[0] @ noisy.receivers[0] == pytest.approx(20)


def test_white_noise_stays_white(read):
    noise = 0.01 * np.random.default_rng(0).normal(size=(200, 240, 2)) @ [1, 1j]
    scan = read({"sinogram": 1 + noise, "angles": np.arange(200) / 40, "pitch": 0.1, "distance": 12, "k": K})
    left = (scan.u / scan.incident() - 1).reshape(200, -1)
    assert left.var() == pytest.approx(noise.var() / 5, rel=0.05)
    assert abs(np.mean(left[:, 1:] * left[:, :-1].conj())) < 0.03 * left.var()


def test_every_container_and_spelling_gives_one_scan(arrays, read, tmp_path, caplog):
    scan = read(arrays | {"length_unit": "um", "refractive_index": 1.5})
    assert (scan.length_unit, scan.speed) == ("um", pytest.approx(2e8, rel=1e-3))
    savemat(tmp_path / "views.mat", arrays)
    with h5py.File(tmp_path / "views.h5", "w") as file:
        file.create_group("run").update({"sinogram": arrays["sinogram"], "angles": np.degrees(ANGLES)})
        file["run/angles"].attrs["units"] = "degrees"
        file["run"].attrs.update({name: arrays[name] for name in ("pitch", "distance", "k")})
    write_measurement(tmp_path / "native.npz", scan)
    others = [read_measurement(tmp_path / name) for name in ("native.npz", "views.mat", "views.h5")]
    others += [
        read(arrays | {"pitch": None, "pitch_um": 0.2, "distance": None, "distance (nm)": 5000}),
        read(arrays | {"pitch": None, "step": 0.2}, names={"pitch": "step"}),
        read(arrays | {"sinogram": arrays["sinogram"].conj()}, time_convention="engineering"),
        read(arrays | {"sinogram": arrays["sinogram"] - 1}, field="scattered"),
    ]
    for other in others:
        assert other.u == pytest.approx(scan.u) and other.receivers == pytest.approx(scan.receivers)
    assert others[0].speed == scan.speed and not caplog.records


def test_angles_in_degrees_are_read_with_a_warning(arrays, read, caplog):
    assert error(read(arrays | {"angles": np.degrees(ANGLES)}), CYLINDER) < 0.01
    assert "is read as degrees" in caplog.text


def test_a_sinogram_that_is_no_ratio_gets_a_warning(arrays, read, caplog):
    read(arrays | {"sinogram": arrays["sinogram"] - 1})
    assert "--field scattered" in caplog.text


def test_a_broken_view_is_refused_or_left_out(arrays, read):
    broken = arrays | {"sinogram": arrays["sinogram"].copy()}
    broken["sinogram"][2, 7] = np.nan
    with pytest.raises(InputError, match=r"first at index 2.*--skip-missing"):
        read(broken)
    scan = read(broken, skip_missing=True)
    assert len(np.unique(scan.directions, axis=0)) == 3 and error(scan, CYLINDER) < 0.01


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"pitch": None}, {}, "lacks 'pitch'"),
        ({"sinogram": None}, {}, "lacks 'sinogram'"),
        ({"k": None, "wavelength": 1}, {}, "lacks 'k' (2π over the wavelength in the medium)"),
        ({"sinogram": np.ones((120, 4), complex)}, {}, "move the axis of the angles to the front"),
        ({"angles": ANGLES[:3]}, {}, "there are 3 angles"),
        ({"sinogram": np.ones((4, 2, 3, 9), complex)}, {}, "shape is (angles, pixels) or"),
        ({"sinogram": np.ones((4, 120))}, {}, "is real"),
        ({"k": [1, 2]}, {}, "it is one number"),
        ({"pitch": -1}, {}, "positive"),
        ({"pitch": 2e-7}, {}, "the same unit of length"),
        ({}, {"source": (0, 0, 1)}, "takes no --source"),
    ],
)
def test_a_wrong_sinogram_is_refused_with_the_cause(arrays, read, change, options, words):
    with pytest.raises(InputError, match=re.escape(words)):
        read(arrays | change, **options)


@pytest.mark.parametrize(("ball", "distance"), [(CYLINDER, 5.0), (SPHERE, 2.0)])
def test_inspect_reports_the_changes_and_draws(tmp_path, capsys, ball, distance):
    np.savez(tmp_path / "views.npz", **sinogram_of(ball, (40,) * (len(ball.centre) - 1), 0.3, distance))
    assert main(["inspect", str(tmp_path / "views.npz"), "-o", str(tmp_path / "views.png")]) == 0
    assert re.search(r"refocused +to [56][.,].*\n +resampled +to 24", capsys.readouterr().out)
    assert (tmp_path / "views.png").stat().st_size > 20_000


def test_traces_in_a_wide_shadow_are_read_as_they_are(read, caplog):
    ball = Sphere(c=1.09, centre=(0, 0), radius=7)
    line = read(sinogram_of(ball, (38,), 0.5, 10.0))
    ring = ball_traces(
        Scene(targets=[ball], sources=ring_of(8, 20), receivers=ring_of(96, 8.5), wavenumbers=[K])
    )
    for scan in (line, ring):
        assert np.array_equal(read({"format": 2, **vars(scan)}).u, scan.u)
    assert not caplog.records
    read({"format": 2, **vars(replace(line, u=np.random.default_rng(0).permutation(line.u)))})
    assert "explain only" in caplog.text
