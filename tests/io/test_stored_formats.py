"""Files that a real run of each format's first version wrote must open for good."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from buried_scans import HERTZ, buried_disc, towed
from mpi4py import MPI
from small_scan import FORMATS, LOSSY, SPHERE, small_medium

from femconvex import InversionSettings, Layer, invert, load_result, read_measurement
from femconvex.io.checkpoints import FileCheckpoint, fingerprint


def resumed_and_stored(version, stages, folder):
    scan = read_measurement(FORMATS / f"checkpoint-{version}" / "scan.npz")
    path = Path(shutil.copy(FORMATS / f"checkpoint-{version}" / "checkpoint.npz", folder))
    checkpoint = FileCheckpoint(
        path, MPI.COMM_SELF, data=fingerprint(scan), settings=InversionSettings(), resume=True
    )
    checkpoint.save({name: array for name, array in checkpoint.load().items() if name.startswith(stages)})
    return invert(scan, checkpoint=checkpoint), load_result(FORMATS / f"result-{version}")


def test_a_result_of_format_1_opens():
    result = load_result(FORMATS / "result-1")
    summary = json.loads((FORMATS / "result-1" / "summary.json").read_text())
    assert result.verdict == summary["verdict"] == "explained"
    assert result.targets[0].c == summary["targets"][0]["c"] == pytest.approx(SPHERE.c, rel=0.1)
    inside = np.nonzero(result.c > 2)
    centre = [axis[index].mean() for axis, index in zip((result.x, result.y, result.z), inside, strict=True)]
    assert centre == pytest.approx(SPHERE.centre, abs=0.02)
    assert result.comparison.measured.shape == (11, 11, 11)


@pytest.mark.parametrize(
    "stages", [("convexify/",), ("convexify/", "refine/")], ids=["stage one", "stage two"]
)
def test_a_later_version_resumes_a_checkpoint_of_format_1(tmp_path, monkeypatch, stages):
    monkeypatch.setattr("femconvex.io.checkpoints.__version__", "99.0")
    resumed, stored = resumed_and_stored(1, stages, tmp_path)
    assert resumed.history["convexification"] == stored.history["convexification"]
    assert resumed.verdict == "explained"
    assert resumed.targets[0].c == pytest.approx(stored.targets[0].c, rel=0.02)


def test_a_result_of_format_2_opens():
    result = load_result(FORMATS / "result-2")
    by_kind = {target.kind: target for target in result.targets}
    assert (result.verdict, result.z, by_kind["conductor"].c) == ("explained", None, np.inf)
    assert (by_kind["dielectric"].c, result.loss.max()) == pytest.approx((LOSSY.c, LOSSY.loss), abs=0.1)
    assert np.isinf(result.c).any() and result.receivers.shape == (192, 2)


@pytest.mark.parametrize(
    "stages", [("radiating/",), ("radiating/", "model/")], ids=["stage one", "stage two"]
)
def test_a_checkpoint_of_format_2_resumes(tmp_path, stages):
    resumed, stored = resumed_and_stored(2, stages, tmp_path)
    assert resumed.history["convexification"] == stored.history["convexification"]
    assert sorted(a.c for a in resumed.targets) == pytest.approx(
        sorted(a.c for a in stored.targets), rel=0.02
    )


def test_a_result_of_format_3_opens():
    result = load_result(FORMATS / "result-3")
    error = abs(result.c - small_medium().dielectric(result.x, result.y))
    assert (result.verdict, result.model, result.background) == ("explained", "map", {"kind": "uniform"})
    assert np.linalg.norm(error) < 0.08 * np.linalg.norm(result.c - 1)
    assert np.mean((error < result.c_uncertainty)[result.c > 1.05]) > 0.85


@pytest.mark.parametrize("stages", [("radiating/",), ("radiating/", "map/")], ids=["stage one", "a map"])
def test_a_checkpoint_of_format_3_resumes(tmp_path, stages):
    resumed, stored = resumed_and_stored(3, stages, tmp_path)
    assert (resumed.verdict, resumed.model) == ("explained", "map")
    assert resumed.history["convexification"] == stored.history["convexification"]
    assert np.linalg.norm(resumed.c - stored.c) < 0.05 * np.linalg.norm(stored.c - 1)


def test_a_scan_of_format_3_keeps_its_layers():
    scan = read_measurement(FORMATS / "measurement-3-layers.npz")
    assert scan.layers == (Layer(np.inf, 1), Layer(0, 6, 0.01, ("permittivity",))) and scan.unknown_pulse
    np.testing.assert_allclose(
        scan.u, buried_disc((0.1, -0.3), 0.045, (1, 0), towed(5), HERTZ[::4]).u, rtol=1e-9
    )
