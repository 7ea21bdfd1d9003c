import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lab_scans import clean_scan, read_arrays
from trace_scans import (
    LAYOUTS,
    RING,
    K,
    assert_same_traces,
    circle,
    every_pair,
    trace_arrays,
    trace_table,
    with_echo,
)

from femconvex import InputError, Measurement, Traces, read_measurement, write_measurement
from femconvex.cli.main import main

FORMATS = Path(__file__).parents[1] / "formats"


def read_table(folder, frame, **options):
    frame.to_csv(folder / "scan.csv", index=False)
    return read_measurement(folder / "scan.csv", **options)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_arrays_and_a_shuffled_table_give_the_same_traces(tmp_path, layout, caplog):
    traces = LAYOUTS[layout]
    np.testing.assert_array_equal(read_arrays(tmp_path, trace_arrays(traces)).u, traces.u)
    assert_same_traces(read_table(tmp_path, trace_table(traces).sample(frac=1, random_state=0)), traces)
    assert not caplog.messages


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_time_convention_of_traces_is_detected(tmp_path, layout, caplog):
    traces = LAYOUTS[layout]
    assert_same_traces(read_arrays(tmp_path, trace_arrays(traces, u=traces.u.conj())), traces)
    assert ["were conjugated" in message for message in caplog.messages] == [True]


@settings(max_examples=25, derandomize=True, database=None, deadline=None)
@given(
    st.integers(1, 4), st.integers(1, 4), st.integers(2, 3), st.booleans(), st.booleans(), st.integers(0, 99)
)
def test_native_traces_give_back_what_was_written(tmp_path_factory, n, nk, d, waves, electric, seed):
    random = np.random.default_rng(seed)
    lights, receivers, others = random.normal(size=(3, n, d))
    geometry = {"directions" if waves else "sources": lights, "receivers": receivers}
    if electric:
        across = np.cross(lights, others) if d == 3 else lights[:, ::-1] * [1, -1]
        geometry |= {"source_polarisations": across, "receiver_polarisations": others}
    traces = replace(with_echo(geometry, K[:nk], strength=0.1), length_unit="cm")
    traces.u[0, : nk - 1] = np.nan
    path = tmp_path_factory.getbasetemp() / "traces.npz"
    write_measurement(path, traces)
    for name, value in vars(read_measurement(path)).items():
        np.testing.assert_array_equal(value, getattr(traces, name))


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".mat"])
def test_traces_of_format_2_still_open(suffix):
    traces = read_measurement(FORMATS / f"measurement-2-traces{suffix}")
    expected = replace(LAYOUTS["dipoles"], k=K[:3], u=LAYOUTS["dipoles"].u[:, :3])
    expected.u[5, 1] = np.nan
    assert_same_traces(traces, expected)
    assert traces.length_unit == "mm"


def test_a_plane_of_format_2_still_opens():
    scan = read_measurement(FORMATS / "measurement-2-plane.npz")
    assert scan.polarisation == "y"
    np.testing.assert_allclose(scan.u, 1.1 * scan.incident()[0])
    np.testing.assert_allclose(scan.reference, scan.incident()[0] * np.linspace(0.5, 1, 4)[:, None, None])


def test_only_a_file_that_needs_format_2_gets_it(tmp_path):
    plane = clean_scan((4, 3, 5))
    for scan, version in (
        (plane, 1),
        (replace(plane, polarisation="x"), 2),
        (replace(plane, reference=plane.u), 2),
        (RING, 2),
    ):
        write_measurement(tmp_path / "scan.npz", scan)
        assert np.load(tmp_path / "scan.npz")["format"] == version


def test_a_matrix_of_sources_by_receivers_in_gigahertz(tmp_path):
    sources, receivers = circle(4, 3, 0.1), circle(24, 2.5)
    named = {"tx_pos_m": sources.T, "rx_pos_cm": 100 * receivers, "f_GHz": K * 0.299792458 / (2 * np.pi)}
    read = read_arrays(tmp_path, named | {"S21": RING.u.reshape(4, 24, -1).transpose(2, 1, 0)})
    assert read.length_unit == "cm"
    assert_same_traces(
        read, replace(RING, sources=100 * RING.sources, receivers=100 * RING.receivers, k=K / 100)
    )


def test_one_source_on_a_grid_stays_a_plane_and_true_positions_do_not(tmp_path):
    two = LAYOUTS["two sources on a grid"]
    one = replace(two, sources=two.sources[:36], receivers=two.receivers[:36], u=two.u[:36])
    plane = read_table(tmp_path, trace_table(one))
    assert isinstance(plane, Measurement)
    np.testing.assert_allclose(plane.u.reshape(36, -1), one.u)
    uneven = trace_table(LAYOUTS["hand-held"]).filter(regex="^[^s]")
    assert_same_traces(read_table(tmp_path, uneven, source=(0, 0, -4)), LAYOUTS["hand-held"])
    with pytest.raises(InputError, match="drop --plane"):
        read_table(tmp_path, uneven, source=(0, 0, -4), plane=-1)
    with pytest.raises(InputError, match="several sources"):
        read_table(tmp_path, trace_table(two), source=(0, 0, -4))


def test_a_2d_scan_may_take_its_source_from_the_options(tmp_path):
    traces = with_echo(every_pair([[3.0, 0.5]], circle(24, 2.5)))
    frame = trace_table(traces).filter(regex="^[^s]")
    for source in ((3, 0.5), (3, 0.5, 0)):
        assert_same_traces(read_table(tmp_path, frame, source=source), traces)


def test_a_2d_scan_saved_with_a_z_is_pointed_out(tmp_path, caplog):
    read_table(tmp_path, trace_table(RING).assign(**{"z": 0, "source z": 0}))
    assert "If the scan is 2D" in caplog.text


def test_the_polarisation_applies_to_traces_too(tmp_path):
    along = np.tile([0.0, 1, 0], (36, 1))
    geometry = {name: getattr(LAYOUTS["hand-held"], name) for name in ("sources", "receivers")}
    traces = with_echo(geometry | {"source_polarisations": along, "receiver_polarisations": along})
    assert_same_traces(read_arrays(tmp_path, geometry | {"k": K, "u": traces.u}, polarisation="y"), traces)


def test_gaps_in_traces_are_kept_and_absent_rows_are_counted(tmp_path, caplog):
    u = RING.u.copy()
    u[3, 4] = u[7] = np.nan
    assert_same_traces(read_arrays(tmp_path, trace_arrays(RING, u=u)), replace(RING, u=u))
    assert np.isnan(read_table(tmp_path, trace_table(RING).iloc[:-4]).u).sum() == 4
    assert "4 of 1,440 samples have no row" in caplog.text


def test_a_table_of_traces_that_is_cut_short_says_so(tmp_path):
    text = trace_table(RING).to_csv(index=False)
    for end in range(len(text) - 400, len(text) - 250, 29):
        (tmp_path / "scan.csv").write_text(text[:end].rstrip())
        with pytest.raises(InputError, match="cut short"):
            read_measurement(tmp_path / "scan.csv")
    read, whole = read_measurement(tmp_path / "scan.csv", skip_missing=True), text[:end].count("\n") - 1
    np.testing.assert_allclose(np.sort(read.u[np.isfinite(read.u)]), np.sort(RING.u.ravel()[:whole]))


@pytest.mark.parametrize("axis", [0, 1])
def test_shuffled_samples_are_read_with_a_warning_that_names_their_order(tmp_path, axis, caplog):
    read_arrays(tmp_path, trace_arrays(RING, u=np.random.default_rng(0).permutation(RING.u, axis)))
    assert "in the order of their sources, receivers and frequencies" in caplog.text


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"u": RING.u[:-5]}, "'u' has shape (91, 15), but the lengths of"),
        ({"sources": RING.sources[:-1]}, "cut short"),
        ({"sources": None}, "lacks the source"),
        ({"sources": np.c_[RING.sources, RING.sources[:, 0]]}, "--plane Z"),
        ({"directions": RING.sources}, "not both"),
        ({"source_polarisations": RING.sources}, "give both"),
        ({"receivers": np.where(RING.receivers > 2, np.nan, RING.receivers)}, "'receivers' holds a NaN"),
        ({"u": np.nan * RING.u}, "every sample"),
    ],
)
def test_wrong_traces_are_refused_with_the_cause(tmp_path, changes, cause):
    with pytest.raises(InputError, match=rf"scan\.npz: .*{re.escape(cause)}"):
        read_arrays(tmp_path, trace_arrays(RING, **changes))


def test_inspect_and_convert_take_traces(tmp_path, capsys):
    trace_table(RING).to_csv(tmp_path / "ring.csv", index=False)
    assert main(["convert", str(tmp_path / "ring.csv"), "-o", str(tmp_path / "ring.npz")]) == 0
    assert main(["inspect", str(tmp_path / "ring.npz"), "--no-plots"]) == 0
    printed = capsys.readouterr().out
    for fact in ("96 traces, 15 wavenumbers", "96 in 2D", "4 lines", "24, x -2.5 to 2.5"):
        assert fact in printed
    assert isinstance(read_measurement(tmp_path / "ring.npz"), Traces)
