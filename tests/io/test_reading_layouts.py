"""One scan as laboratories and simulators lay it out. It is read as the same scan, or refused by name."""

import re
from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest
from lab_files import save_comsol, save_netcdf_3, save_netcdf_4, save_octave, save_touchstone
from lab_scans import (
    GEOMETRY,
    PLANE,
    SOURCE,
    assert_same,
    clean_scan,
    gigahertz,
    noisy,
    polar,
    read_arrays,
    table,
)
from scipy.io import savemat
from trace_scans import assert_same_traces

from femconvex import InputError, Traces, read_measurement

SCAN = clean_scan((6, 6, 9), source=(0.0, 10.0, -400.0))  # Nothing in its field tells x from y.
F, GAIN = gigahertz(SCAN), 3 * np.exp(900j * SCAN.k)
X, Y = np.meshgrid(SCAN.x, SCAN.y, indexing="ij")
POINTS, SWEEPS = np.c_[X.ravel(), Y.ravel(), np.full(36, PLANE)], SCAN.u.reshape(36, 9)
OPTIONS = GEOMETRY | {"source": SCAN.source}
UNITS = OPTIONS | {"length_unit": "mm", "frequency_unit": "GHz"}
AXES = {"x": SCAN.x, "y": SCAN.y, "f": F}


def read_text(folder, content, reference=None, **options):
    for name, each in (("scan.csv", content), ("empty.csv", reference)):
        if each is not None:
            (folder / name).write_text(each if isinstance(each, str) else each.to_csv(index=False))
    others = {} if reference is None else {"reference": folder / "empty.csv"}
    return read_measurement(folder / "scan.csv", **OPTIONS | options | others)


def zigzag(values):
    turned = values.copy()
    turned[1::2] = turned[1::2, ::-1]
    return turned


WORKSPACES = {
    "mesh grids beside their vectors": AXES | {"X": X.T, "Y": Y.T, "S21": SCAN.u.swapaxes(0, 1)},
    "serpentine with positions": {"X": X, "Y": zigzag(Y), "f": F, "S21": zigzag(SCAN.u)},
    "positions as rows": {"positions": POINTS, "f": F, "S21": SWEEPS},
    "positions as columns": {"pos": POINTS.T[:2], "f": F, "S21": SWEEPS.T},
    "positions asked for and reached": {"x": X.ravel() + 7, "y": Y.ravel(), "x_actual": X.ravel()}
    | {"f": F, "S21": SWEEPS},
    "parts on the last axis": {"X": X, "Y": Y, "f": F, "S21": np.stack([SCAN.u.real, SCAN.u.imag], -1)},
    "parts on the first axis": {"X": X, "Y": Y, "f": F, "data": np.stack([SCAN.u.real, SCAN.u.imag])},
    "an array for each frequency": {"X": X, "Y": Y}
    | {f"S21_{f:g}GHz": SCAN.u[..., n] for n, f in enumerate(F)},
    "leftovers": {
        "X": X,
        "Y": Y,
        "f": F,
        "S21": SCAN.u,
        "k": 9,
        "z": PLANE,
        "pos": [1, 2, 3],
        "x": 3,
        "t": np.arange(5),
        "amplitude": 2,
    }
    | {"mag": abs(SCAN.u), "phase": np.ones(9), "points": np.ones((5, 3)), "data": np.ones((6, 6, 9))},
}


@pytest.mark.parametrize("name", WORKSPACES)
def test_a_workspace_that_shows_its_layout_is_read_without_a_doubt(tmp_path, name, caplog):
    assert_same(read_arrays(tmp_path, WORKSPACES[name], **UNITS), SCAN)
    assert not caplog.messages


def test_naming_the_vectors_does_not_hide_their_mesh_grids(tmp_path):
    named = WORKSPACES["mesh grids beside their vectors"]
    assert_same(read_arrays(tmp_path, named, **UNITS, names={"x": "x", "y": "y"}), SCAN)


def test_an_order_that_nothing_shows_is_assumed_aloud(tmp_path, caplog):
    named = AXES | {"S21": SCAN.u.swapaxes(0, 1)}
    read_arrays(tmp_path, named, **UNITS)
    assert "the image is mirrored: give --axes yxk" in caplog.text
    assert_same(read_arrays(tmp_path, named, **UNITS, axes="yxk"), SCAN)


def test_a_serpentine_without_positions_is_told_by_its_roughness(tmp_path, caplog):
    scan = clean_scan((12, 12, 9), source=(0.0, 10.0, -400.0))
    axes, empty = {"x": scan.x, "y": scan.y, "f": F}, GAIN * scan.incident()[0]
    assert_same(
        read_arrays(tmp_path, axes | {"u": zigzag(GAIN * scan.u)}, axes | {"u": empty}, **UNITS), scan
    )
    assert "serpentine" in caplog.text
    for direction in ((0.0, 0.0, 1.0), (0.95, 0.1, 0.3), (0.6, 0.6, 0.5)):  # Coarse steps make these rough.
        scan = clean_scan((5, 5, 9), direction=direction)
        named = {"x": scan.x, "y": scan.y, "k": scan.k, "u": noisy(scan.u, 0.3, 0)}
        read = read_arrays(tmp_path, named, direction=direction, plane=PLANE, time_convention="physics")
        np.testing.assert_array_equal(read.u, named["u"])


def test_slices_of_an_array_can_be_named_as_the_errors_advise(tmp_path):
    matrices = np.stack([SCAN.du_dn, SCAN.u], -1)[..., None] * [1, 0.1]
    with pytest.raises(InputError, match=re.escape("--name 'u=S[:,:,:,0,0]'")):
        read_arrays(tmp_path, AXES | {"S": matrices}, **UNITS)
    assert_same(read_arrays(tmp_path, AXES | {"S": matrices}, **UNITS, names={"u": "S[...,1,0]"}), SCAN)
    pair = AXES | {"S21": np.stack([abs(SCAN.u), np.angle(SCAN.u)], -1)}
    with pytest.raises(InputError, match="may be magnitude and phase") as refusal:
        read_arrays(tmp_path, pair, **UNITS)
    assert_same(
        read_arrays(tmp_path, pair, **UNITS, names=dict(re.findall(r"'(\w+)=(.+?)'", str(refusal.value)))),
        SCAN,
    )
    stage = {"stage": POINTS[:, ::-1], "f": F, "S21": SWEEPS}
    assert_same(read_arrays(tmp_path, stage, **UNITS, names={"x": "stage[:,2]", "y": "stage[:,1]"}), SCAN)


def test_structs_and_objects_in_a_matlab_file(tmp_path):
    sweeps = np.array([(x, y, u) for (x, y, _), u in zip(POINTS, SWEEPS, strict=True)], "O,O,O")
    sweeps.dtype.names = ("x", "y", "S21")
    settings = {"antenna": {"x": 0, "y": 10, "z": -400}, "vna": {"freq": [1.5, 3], "trace": "S21"}}
    savemat(tmp_path / "scan.mat", {"note": "a", "scan": sweeps, "f": F, "settings": settings, "z": PLANE})
    content = bytearray((tmp_path / "scan.mat").read_bytes())
    assert content[144] == 4  # The class of the first variable: text becomes an object, such as a string.
    content[144] = 17
    (tmp_path / "scan.mat").write_bytes(content)
    assert_same(read_measurement(tmp_path / "scan.mat", **UNITS | {"plane": None}), SCAN)


def test_an_octave_workspace_with_units_as_text(tmp_path):
    named = {"note": "# name: x\n°", "scan": AXES | {"S21": SCAN.u}, "units": {"x": "mm", "f": "GHz"}}
    save_octave(tmp_path / "scan.mat", named)
    text = (tmp_path / "scan.mat").read_text()
    ranged = "# type: double_range\n# base, limit, increment\n-100 100 40\n"
    text = re.sub(r"(?<=# name: x\n)# type: matrix\n.*\n.*\n.*\n", ranged, text)
    handle = "# name: g\n# type: function handle\n@<anonymous>\n@(t) t * f\n# length: 1\n# name: f\n"
    (tmp_path / "scan.mat").write_text(text + handle + "# type: scalar\n2\n")
    assert_same(read_measurement(tmp_path / "scan.mat", **OPTIONS), SCAN)


@pytest.mark.parametrize("save", [save_netcdf_3, save_netcdf_4])
def test_netcdf_dimensions_packing_and_fill_values(tmp_path, save):
    named, dims = dict(AXES), {name: (name,) for name in AXES}
    attributes = {"x": {"units": "mm"}, "y": {"units": "millimetres"}, "f": {"units": "GHz"}}
    for name, part, order, scale in (("re", SCAN.u.real, "fyx", 1e-12), ("im", SCAN.u.imag, "yxf", 3e-12)):
        packed = np.round((part - 1e-4) / scale).astype("i4")
        packed[1, 2, 3] = -999
        named[name], dims[name] = np.einsum(f"xyf->{order}", packed), tuple(order)
        attributes[name] = {
            "scale_factor": np.float64(scale),
            "add_offset": np.float64(1e-4),
            "_FillValue": -999,
        }
    save(tmp_path / "scan.nc", named, dims, attributes)
    read = read_measurement(tmp_path / "scan.nc", **OPTIONS)
    assert np.argwhere(~read.valid).tolist() == [[1, 2, 3]]
    np.testing.assert_allclose(read.u[read.valid], SCAN.u[read.valid], rtol=1e-7)


def test_hdf5_groups_for_each_position_beside_an_array_past_the_limits(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["frequency"] = F
        file.create_dataset("model/materials", (1000,) * 3, "u1", chunks=(10,) * 3)
        for number, (point, sweep) in enumerate(zip(POINTS, SWEEPS, strict=True)):
            file[f"point {number}/S21"] = sweep
            file[f"point {number}"].attrs["position"] = point
    assert_same(read_measurement(tmp_path / "scan.h5", **UNITS | {"plane": None}), SCAN)


def test_names_along_an_axis_tell_channels_and_parts(tmp_path):
    parts = np.stack([[u.imag, u.real] for u in (SCAN.du_dn, SCAN.u)])
    named = AXES | {"S": parts, "channel": np.array([b"S11", b"S21"]), "part": np.array([b"imag", b"real"])}
    dims = {name: (name,) for name in named} | {"S": ("channel", "part", "x", "y", "f")}
    save_netcdf_4(tmp_path / "scan.nc", named, dims)
    assert_same(read_measurement(tmp_path / "scan.nc", **UNITS, names={"u": "S21"}), SCAN)


def wide(*patterns):
    parts = {"re": np.real, "im": np.imag, "complex": lambda u: u}
    parts |= {"dB": lambda u: 20 * np.log10(abs(u)), "deg": lambda u: np.angle(u, deg=True)}
    columns = {
        pattern.format(f=f, mhz=1e3 * f): parts[part](SWEEPS[:, n])
        for n, f in reversed(list(enumerate(F)))
        for part, pattern in patterns
    }
    return pd.DataFrame({"x (mm)": POINTS[:, 0], "y (mm)": POINTS[:, 1]} | columns)


@pytest.mark.parametrize(
    "patterns",
    [
        [("re", "Re {f} GHz"), ("im", "Im {f} GHz")],
        [("re", "S21_re_{mhz}MHz"), ("im", "S21_im_{mhz}MHz")],
        [("dB", "{f}GHz mag (dB)"), ("deg", "{f}GHz phase (deg)")],
        [("dB", "S21 (dB) f={f} GHz"), ("deg", "S21 (deg) f={f} GHz")],
        [("complex", "{f} GHz")],
    ],
    ids=lambda patterns: patterns[0][1],
)
def test_a_column_for_each_frequency(tmp_path, patterns):
    assert_same(read_text(tmp_path, wide(*patterns)), SCAN)


def test_bare_numbers_as_names_need_their_unit_and_pairs_their_parts(tmp_path):
    with pytest.raises(InputError, match="--frequency-unit"):
        read_text(tmp_path, wide(("complex", "{f}")))
    assert_same(read_text(tmp_path, wide(("complex", "{f}")), frequency_unit="GHz"), SCAN)
    with pytest.raises(InputError, match="'Re' and 'Im'"):
        read_text(tmp_path, wide(("re", "{f} GHz"), ("im", "{f}GHz")))


@pytest.mark.parametrize("separator", ["   ", ","])
def test_a_comsol_export(tmp_path, separator):
    names = ("emw.Ex (V/m) @ freq={:.5g}", "emw.Ey (V/m) @ freq={:.5g}")
    columns = {
        name.format(f): (1 + 1j * (name == names[0])) * SWEEPS[:, n].conj()
        for n, f in enumerate(F)
        for name in names
    }
    save_comsol(tmp_path / "scan.txt", POINTS, columns, separator)
    options = {"source": SCAN.source, "frequency_unit": "GHz"}
    with pytest.raises(InputError, match="could each be u"):
        read_measurement(tmp_path / "scan.txt", **options)
    assert_same(read_measurement(tmp_path / "scan.txt", **options, polarisation="y"), SCAN)


@pytest.mark.parametrize(
    ("title", "decibels"),
    [
        ("Planar scan, magnitude in dBuV", True),
        ("# Format: Log Mag", True),
        ("Units: mm, GHz, dB, deg", True),
        ("Amplitude unit,dB", True),
        ("Source level: -5 dBm", False),
        ("Power level (dBm),10", False),
    ],
)
def test_a_unit_in_a_title_is_believed_unless_it_is_a_setting(tmp_path, title, decibels):
    size = 20 * np.log10(1e6 * abs(SCAN.u.ravel())) if decibels else 1e6 * abs(SCAN.u.ravel())
    frame = polar(table(SCAN)).drop(columns="magnitude (dB)").assign(Magnitude=size)
    assert_same(read_text(tmp_path, f"{title}\n{frame.to_csv(index=False)}"), replace(SCAN, u=1e6 * SCAN.u))


def test_prefixes_count_for_each_part_and_for_the_reference(tmp_path):
    def parts(u, re, im):
        frame = table(SCAN, GAIN * u)
        return frame.assign(re=frame.re / re[1], im=frame.im / im[1]).rename(
            columns={"re": re[0], "im": im[0]}
        )

    scan = parts(SCAN.u, ("Re (mV)", 1e-3), ("Im (V)", 1))
    assert_same(read_text(tmp_path, scan, parts(SCAN.incident()[0], ("re_uV", 1e-6), ("im_kV", 1e3))), SCAN)
    empty = polar(table(SCAN, 1e6 * GAIN * SCAN.incident()[0])).to_csv(index=False)
    assert_same(read_text(tmp_path, scan, empty.replace("(dB)", "(dBµV)")), SCAN)
    assert_same(read_text(tmp_path, scan, "Level in dBuV\n" + empty.replace(" (dB)", "")), SCAN)
    with pytest.raises(InputError, match="only one of"):
        read_text(tmp_path, parts(SCAN.u, ("Re (mV)", 1e-3), ("Im", 1)))


def test_a_reference_in_the_same_file(tmp_path):
    scan, empty = GAIN * SCAN.u, GAIN * SCAN.incident()[0]
    grid = {"X": X, "Y": Y, "f": F}
    for named in ({"S21": scan, "S21_ref": empty}, {"target/u": scan, "no target/u": empty}):
        assert_same(read_arrays(tmp_path, grid | named, **UNITS), SCAN)
    assert_same(
        read_arrays(tmp_path, grid | {"S21": scan, "air": empty}, **UNITS, names={"reference": "air"}), SCAN
    )
    ignored = {"S21": SCAN.u, "S21_ref": empty[:3]}
    with pytest.raises(InputError, match="--name reference="):
        read_arrays(tmp_path, grid | ignored, **UNITS)
    assert_same(read_arrays(tmp_path, grid | ignored, **UNITS, names={"reference": ""}), SCAN)
    others = {
        "S11 re": 1,
        "S11 im": 0,
        "S21 empty re": empty.real.ravel(),
        "S21 empty im": empty.imag.ravel(),
    }
    frame = table(SCAN, scan).rename(columns={"re": "S21 re", "im": "S21 im"}).assign(**others)
    assert_same(read_text(tmp_path, frame, names={"u": "S21"}), SCAN)


@pytest.mark.parametrize("axes", ["xzy", "yzx"])
def test_a_plane_across_another_axis_is_renamed_with_a_warning(tmp_path, axes, caplog):
    scan = clean_scan((7, 6, 9))
    frame = (
        table(scan)
        .assign(z=PLANE)
        .set_axis([f"{axes[0]} (mm)", f"{axes[1]} (mm)", "f (GHz)", "re", "im", axes[2]], axis=1)
    )
    source = [SOURCE[axes.index(axis)] for axis in "xyz"]
    assert_same(read_text(tmp_path, frame, source=source, plane=None), scan)
    assert_same(read_text(tmp_path, frame.drop(columns=axes[2]), source=source), scan)
    assert f"are the file's {axes[0]}, {axes[1]} and {axes[2]}" in caplog.text
    assert read_text(tmp_path, frame, source=source, polarisation="z").polarisation == "y"


def test_a_tilted_plane_and_true_positions_become_traces(tmp_path):
    turn = np.array([[0.8, 0, 0.6], [0, 1, 0], [-0.6, 0, 0.8]])
    wobble = np.random.default_rng(0).uniform(-3, 3, POINTS.shape) * [1, 1, 0]
    for points, source in ((POINTS @ turn, SCAN.source @ turn), (POINTS + wobble, SCAN.source)):
        read = read_arrays(
            tmp_path, {"pos": points, "f": F, "S21": SWEEPS}, **UNITS | {"source": source, "plane": None}
        )
        assert_same_traces(
            read, Traces(receivers=points, sources=np.tile(source, (36, 1)), k=SCAN.k, u=SWEEPS)
        )


def touchstone_folder(folder, name, form="RI"):
    for number, ((x, y, _), sweep) in enumerate(zip(POINTS, SWEEPS, strict=True)):
        save_touchstone(folder / f"{name(number, x, y)}.s2p", F, sweep.conj(), form)


@pytest.mark.parametrize(
    ("name", "form"),
    [
        (lambda n, x, y: f"x{x:g}_y{y:g}", "DB"),
        (lambda n, x, y: f"run3 X={x:+.1f}mm Y={y / 10:+.1f}cm", "MA"),
        (lambda n, x, y: f"scan_x_{x:.1f}_y_{y:.1f}".replace("-", "m").replace(".", "p"), "RI"),
    ],
)
def test_touchstone_files_with_positions_in_their_names(tmp_path, name, form):
    touchstone_folder(tmp_path, name, form)
    assert_same(read_measurement(tmp_path, **OPTIONS, length_unit="mm"), SCAN)


def test_touchstone_files_with_a_table_of_positions(tmp_path):
    touchstone_folder(tmp_path, lambda n, x, y: f"sweep{n}")
    with pytest.raises(InputError, match="positions.csv"):
        read_measurement(tmp_path, **OPTIONS)
    listed = pd.DataFrame(
        {"x (mm)": X.ravel(), "y (mm)": Y.ravel(), "File": [f"sweep{n}.s2p" for n in range(36)]}
    )
    listed.sample(frac=1, random_state=0).to_csv(tmp_path / "positions.csv", sep=";", decimal=",")
    assert_same(read_measurement(tmp_path, **OPTIONS), SCAN)
    assert_same(read_measurement(tmp_path, **OPTIONS, names={"u": "S12"}), replace(SCAN, u=SCAN.u / 2))
    (tmp_path / "sweep7.s2p").unlink()
    with pytest.raises(InputError, match="lists 'sweep7.s2p', which the folder lacks"):
        read_measurement(tmp_path, **OPTIONS)


def test_a_hyphen_that_may_be_a_minus_is_not_guessed(tmp_path):
    touchstone_folder(tmp_path, lambda n, x, y: f"x-{x + 100:g}-y-{y + 90:g}")
    with pytest.raises(InputError, match="hyphen"):
        read_measurement(tmp_path, **OPTIONS, length_unit="mm")
