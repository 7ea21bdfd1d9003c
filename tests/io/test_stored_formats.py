"""Files that a real run of each format's first version wrote must open for good."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from small_scan import FORMATS, SPHERE

from femconvex import InversionSettings, invert, load_result, read_measurement
from femconvex.io.checkpoints import FileCheckpoint, fingerprint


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
    scan = read_measurement(FORMATS / "checkpoint-1" / "scan.npz")
    path = Path(shutil.copy(FORMATS / "checkpoint-1" / "checkpoint.npz", tmp_path))
    checkpoint = FileCheckpoint(
        path, MPI.COMM_SELF, data=fingerprint(scan), settings=InversionSettings(), resume=True
    )
    checkpoint.save({name: array for name, array in checkpoint.load().items() if name.startswith(stages)})
    resumed, stored = invert(scan, checkpoint=checkpoint), load_result(FORMATS / "result-1")
    assert resumed.history["convexification"] == stored.history["convexification"]
    assert resumed.verdict == "explained"
    assert resumed.targets[0].c == pytest.approx(stored.targets[0].c, rel=0.02)
