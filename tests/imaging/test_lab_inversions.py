"""One scan, recorded and saved as laboratories do, gives the targets of the clean file."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from lab_scans import GEOMETRY, arrays, clean_scan, noisy, polar, read_arrays, table

from femconvex import invert, read_measurement

CLEAN = clean_scan((19, 17, 21))
SCAN = replace(CLEAN, u=noisy(CLEAN.u, 0.05, 0), du_dn=noisy(CLEAN.du_dn, 0.05, 1))
INCIDENT, INCIDENT_FLUX = CLEAN.incident()


@pytest.fixture(scope="module")
def expected():
    (target,) = invert(SCAN).targets
    assert target.c == pytest.approx(4, rel=0.05)
    return target


def scattered_and_conjugated_in_matlab(folder):
    echo = {"u": np.conj(SCAN.u - INCIDENT)[::-1], "du_dn": np.conj(SCAN.du_dn - INCIDENT_FLUX)[::-1]}
    scipy.io.savemat(folder / "scan.mat", arrays(SCAN, x=SCAN.x[::-1], **echo))
    return read_measurement(folder / "scan.mat", field="scattered")


def analyser_export_with_gaps(folder):
    rows = polar(table(SCAN, np.conj((3 - 2j) * SCAN.u))).sample(frac=0.97, random_state=0)
    rows.to_csv(folder / "scan.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    return read_measurement(folder / "scan.csv", **GEOMETRY)


def gain_clutter_and_reference(folder):
    gain, clutter = (5 + np.sin(300 * SCAN.k)) * np.exp(1500j * SCAN.k), 0.15 * abs(INCIDENT).mean()
    scan, empty = (
        arrays(SCAN, u=gain * (u + clutter), du_dn=None) for u in (SCAN.u, noisy(INCIDENT, 0.05, 2))
    )
    return read_arrays(folder, scan, empty)


@pytest.mark.parametrize(
    ("read", "tolerance"),
    [
        (scattered_and_conjugated_in_matlab, 0.01),
        (analyser_export_with_gaps, 0.05),
        (gain_clutter_and_reference, 0.05),
    ],
)
def test_the_targets_are_those_of_the_clean_file(tmp_path, expected, read, tolerance):
    result = invert(read(tmp_path))
    (target,) = result.targets
    print(f"c differs by {abs(target.c / expected.c - 1):.2%}")
    assert result.verdict == "explained"
    assert target.c == pytest.approx(expected.c, rel=tolerance)
    np.testing.assert_allclose(target.centre, expected.centre, atol=1.5)
