"""What other programs write: their names, units, links, types and fill values."""

from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest
from lab_files import DIMENSION_WRITERS, save_gprmax, save_hdf5, save_matlab_73, save_octave
from lab_scans import GEOMETRY, LIGHT, arrays, assert_same, clean_scan, gigahertz, read_arrays, table
from scipy.io import savemat
from test_reading_time_traces import OPTIONS as PULSED
from test_reading_time_traces import POINTS, SOURCE, TIMES, assert_right, pulses

from femconvex import InputError, read_measurement
from femconvex.io.labels import parse_label, unit_of
from femconvex.scan.calibration import ground

pytestmark = pytest.mark.usefixtures("one_process")

SCAN = clean_scan((5, 4, 6))
SQUARE = clean_scan((5, 5, 6), source=(0.0, 10.0, -400.0))
AXES = {"x_mm": SCAN.x, "y_mm": SCAN.y, "f_GHz": gigahertz(SCAN)}


@pytest.mark.parametrize("save", [savemat, save_matlab_73, save_octave])
@pytest.mark.parametrize("with_grids", [True, False])
def test_a_square_field_in_a_workspace_is_not_transposed_in_silence(tmp_path, save, with_grids, caplog):
    named = arrays(SQUARE, u=SQUARE.u.swapaxes(0, 1), du_dn=None)
    grids = dict(zip("AB", np.meshgrid(SQUARE.x, SQUARE.y), strict=True)) if with_grids else {}
    save(tmp_path / "scan.mat", named | grids)
    read_measurement(tmp_path / "scan.mat")
    assert "the image is mirrored: give --axes yxk" in caplog.text
    assert_same(read_measurement(tmp_path / "scan.mat", axes="yxk"), SQUARE)


def test_only_a_native_scan_with_nothing_beside_it_has_the_native_order(tmp_path, caplog):
    assert_same(read_arrays(tmp_path, arrays(SQUARE)), SQUARE)
    assert not caplog.messages
    read_arrays(tmp_path, arrays(SQUARE, A=np.meshgrid(SQUARE.x, SQUARE.y)[0]))
    assert "--axes yxk" in caplog.text


@pytest.mark.parametrize(
    ("unit", "spellings"),
    [
        ("1/m", ["rad m-1", "radian / meter", "m^-1", "rad*m**-1", "1 / metre", "radians per meter"]),
        ("1/mm", ["rad mm-1", "1 / millimeter"]),
        ("rad/s", ["rad s-1", "radian / second"]),
        ("Hz", ["1/s", "hertz"]),
        ("m/s", ["m s-1", "meter / second"]),
        ("nm", ["nanometre", "nanometers"]),
    ],
)
def test_units_as_conventions_and_libraries_spell_them(unit, spellings):
    assert [unit_of(each) for each in spellings] == [unit] * len(spellings)


def test_a_frequency_in_reciprocal_seconds_is_angular_only_by_its_name(tmp_path):
    hertz, named = 1e9 * gigahertz(SCAN), {"x_mm": SCAN.x, "y_mm": SCAN.y, "u": SCAN.u}
    for name, values in (("f (1/s)", hertz), ("omega (1/s)", 2 * np.pi * hertz)):
        read = read_arrays(tmp_path, named | {name: values}, **GEOMETRY, names={"frequency": name})
        assert_same(read, SCAN)


@pytest.mark.parametrize(("title", "unit"), [("% Length unit: in", "in"), ("Positions: in a row", "")])
def test_inches_in_a_title(tmp_path, title, unit):
    frame = table(SCAN).set_axis(["x", "y", "k", "re", "im"], axis=1).assign(k=np.tile(SCAN.k, 20))
    (tmp_path / "scan.csv").write_text(f"{title}\n{frame.to_csv(index=False)}")
    assert read_measurement(tmp_path / "scan.csv", **GEOMETRY).length_unit == unit


@pytest.mark.parametrize("options", [{"polarisation": "y"}, {"names": {"u": "Ey"}}])
def test_a_component_whose_parts_are_joined_to_its_name(tmp_path, options):
    frame = table(SCAN).rename(columns={"re": "EyRe [V/m]", "im": "EyIm [V/m]"})
    frame.assign(**{"ExRe [V/m]": 1e-5, "ExIm [V/m]": 0.0}).to_csv(tmp_path / "scan.csv", index=False)
    assert_same(read_measurement(tmp_path / "scan.csv", **GEOMETRY | options), SCAN)
    assert parse_label("S21dB").role == "magnitude"


def test_an_electric_field_is_known_by_its_name_at_any_frequency(tmp_path, caplog):
    for name, warned in (("u", False), ("Ey", True)):
        read_arrays(tmp_path, arrays(SCAN, u=None, du_dn=None) | {name: SCAN.u})
        assert ("Give --polarisation" in caplog.text) == warned
    read_arrays(tmp_path, arrays(SCAN, u=None, du_dn=None, Ey=SCAN.u), polarisation="x")
    assert "'Ey' is read as Ex" in caplog.text


@pytest.mark.parametrize("link", ["hard", "soft"])
@pytest.mark.parametrize("block", [0, 512, 4096])
def test_hdf5_with_links_and_a_block_of_the_users(tmp_path, link, block):
    with h5py.File(tmp_path / "scan.dat", "w", userblock_size=block) as file:
        for number, (name, values) in enumerate((AXES | {"S21": SCAN.u}).items()):
            file[f"apparatus/a{number}"] = values
            target = file[f"apparatus/a{number}"]
            file[f"entry/{name}"] = target if link == "hard" else h5py.SoftLink(target.name)
        file["plot/S21"], file["entry/root"] = file["entry/S21"], file["/"]
        file["entry/log"], file["entry/old"] = h5py.ExternalLink("log.h5", "/"), h5py.SoftLink("/gone")
    assert_same(read_measurement(tmp_path / "scan.dat", **GEOMETRY), SCAN)


def test_hdf5_elements_that_are_arrays_and_a_fill_value_that_may_be_a_sample(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.update({"y_mm": SCAN.y, "f_GHz": gigahertz(SCAN)})
        file.create_dataset("x_mm", data=SCAN.x, fillvalue=SCAN.x[0])
        file.create_dataset("S21", SCAN.u.shape, "2f8")[...] = np.stack([SCAN.u.real, SCAN.u.imag], -1)
    assert_same(read_measurement(tmp_path / "scan.h5", **GEOMETRY), SCAN)


def test_a_dump_of_openems_is_refused_by_its_name(tmp_path):
    save_hdf5(tmp_path / "dump.h5", {"Mesh/x": SCAN.x, "FieldData/FD/f0_real": np.ones((3, 1, 4, 5))})
    with h5py.File(tmp_path / "dump.h5", "r+") as file:
        file.attrs["openEMS_HDF5_version"] = 0.2
    with pytest.raises(InputError, match="field dump of openEMS"):
        read_measurement(tmp_path / "dump.h5")


@pytest.mark.parametrize("name", DIMENSION_WRITERS)
@pytest.mark.parametrize(("kind", "mark"), [("i2", -32767), ("i4", -2147483647)])
def test_what_netcdf_left_unwritten_is_missing(tmp_path, name, kind, mark):
    scale, written = abs(SCAN.u).max() / 30_000, np.ones(SCAN.u.shape, bool)
    written[1, 2, 3:] = False
    parts = {"re": SCAN.u.real, "im": SCAN.u.imag}
    parts = {part: np.where(written, np.round(u / scale), mark).astype(kind) for part, u in parts.items()}
    packing = dict.fromkeys(parts, {"scale_factor": scale})
    if name == "v3.nc":
        dims = {axis: (axis,) for axis in AXES} | dict.fromkeys(parts, tuple(AXES))
        DIMENSION_WRITERS[name](tmp_path / name, AXES | parts, dims, packing)
    else:
        with h5py.File(tmp_path / name, "w") as file:
            file.update(AXES)
            for part, values in parts.items():
                file.create_dataset(part, data=values, fillvalue=mark).attrs.update(packing[part])
    read = read_measurement(tmp_path / name, **GEOMETRY)
    np.testing.assert_array_equal(read.valid, written)
    np.testing.assert_allclose(read.u[written], SCAN.u[written], rtol=0, atol=scale)


def test_a_struct_array_of_matlab_73(tmp_path):
    path = tmp_path / "scan.mat"
    save_matlab_73(path, AXES | {"#refs#/a": SCAN.u / 2, "#refs#/b": SCAN.u})
    with h5py.File(path, "r+") as file:
        file.create_group("runs").attrs["MATLAB_class"] = np.bytes_("struct")
        references = [[file[f"#refs#/{name}"].ref] for name in "ab"]
        file.create_dataset("runs/S21", data=references, dtype=h5py.ref_dtype)
    assert_same(read_measurement(path, **GEOMETRY, names={"u": "runs(2)/S21"}), SCAN)


def test_an_index_that_parquet_only_describes(tmp_path):
    line = replace(SCAN, y=SCAN.y[:1], u=SCAN.u[:, :1], du_dn=None)
    columns = {"y_mm": line.y[0]}
    for f, u in zip(gigahertz(SCAN), line.u[:, 0].T, strict=True):
        columns |= {f"re {f:g} GHz": u.real, f"im {f:g} GHz": u.imag}
    pd.DataFrame(columns, pd.RangeIndex(-100, 101, 50, name="x_mm")).to_parquet(tmp_path / "scan.parquet")
    assert_same(read_measurement(tmp_path / "scan.parquet", **GEOMETRY), line)


def test_a_group_that_is_named_unlike_the_others_is_counted(tmp_path, caplog):
    named = {"f_GHz": gigahertz(SCAN)}
    for number, (i, j) in enumerate(np.ndindex(5, 4)):
        group = f"point_{number}" + "_again" * (number == 7)
        named |= {f"{group}/x_mm": SCAN.x[i], f"{group}/y_mm": SCAN.y[j], f"{group}/S21": SCAN.u[i, j]}
    assert read_arrays(tmp_path, named, **GEOMETRY).valid.sum() == SCAN.u.size - 6
    assert "6 samples in 'point_7_again/S21' are left out" in caplog.text


def test_the_edge_of_a_map_of_speeds_is_the_background(tmp_path, caplog):
    speeds = np.pad(np.full((2, 2, 2), 1600.0), 3, constant_values=1500)
    named = [
        {"pos": POINTS, "t": TIMES * LIGHT / 1500, "p": pulses(echo=echo), "medium/sound_speed": speed}
        for echo, speed in ((0.05, speeds), (0, 1500))
    ]
    assert_right(scan := read_arrays(tmp_path, *named, **PULSED))
    assert scan.speed == 1500 and not caplog.messages


def test_maps_of_speeds_are_not_in_the_way_of_wavenumbers(tmp_path):
    maps = {"true/sound_speed": np.eye(4) + 1500, "found/sound_speed": np.eye(4) + 1490}
    assert read_arrays(tmp_path, arrays(SCAN) | maps).speed is None
    assert read_arrays(tmp_path, arrays(SCAN) | maps | {"wave_speed": 1480}).speed == 1480


def test_a_long_band_of_a_clear_medium_takes_few_fits(tmp_path, monkeypatch):
    fitted = []
    monkeypatch.setattr(ground, "attenuation_in", lambda traces: fitted.append(len(traces.k)))
    points, clocks = POINTS[:9] + np.outer(np.arange(9), [0, 0, 0.01]), (4e-11, 3e-11)
    named = [
        {"pos": points, "dt": dt, "p": pulses(dt * np.arange(4001), echo, points=points)}
        for dt, echo in zip(clocks, (0.05, 0), strict=True)
    ]
    assert_right(scan := read_arrays(tmp_path, *named, **PULSED))
    assert len(scan.k) > 600 and sum(fitted) <= 256


def gprmax_pair(folder, change, **options):
    for name, echo in (("scan.out", 0.05), ("empty.out", 0)):
        save_gprmax(folder / name, SOURCE, POINTS, 4e-11, {"Ex": pulses(echo=echo), "Ey": pulses() / 9})
        with h5py.File(folder / name, "r+") as file:
            change(file)
    return read_measurement(folder / "scan.out", reference=folder / "empty.out", **options)


def test_an_antennas_own_receiver_does_not_decide_the_component(tmp_path, caplog):
    def add_probe(file):
        file["rxs/rx26/Ey"] = 1e3 * pulses()[0]
        file["rxs/rx26"].attrs["Position"] = SOURCE + 0.002

    assert_right(gprmax_pair(tmp_path, add_probe, polarisation="none"))
    assert "1 of 26 receivers do not record Ex" in caplog.text


def test_a_transmission_line_with_no_incident_voltage_is_no_source(tmp_path, caplog):
    def add_lines(file):
        del file["srcs"]
        for name, place, size in (("tls/tl1", POINTS[0], 0), ("tls/tl2", SOURCE, 1)):
            file[f"{name}/Vinc"] = size * pulses()[0]
            file[name].attrs["Position"] = place

    assert_right(gprmax_pair(tmp_path, add_lines, polarisation="none"))
    assert "receiving transmission lines are left out: 1." in caplog.text


def test_a_magnetic_dipole_is_pointed_out(tmp_path, caplog):
    gprmax_pair(tmp_path, lambda file: file["srcs/src1"].attrs.update(Type="MagneticDipole"))
    assert "a magnetic dipole in 1 of the runs" in caplog.text


def test_a_source_in_a_subgrid_is_refused(tmp_path):
    with pytest.raises(InputError, match="a source in a subgrid"):
        gprmax_pair(tmp_path, lambda file: file.move("srcs", "subgrids/fine/srcs"))
