import pickle
import re
import subprocess
import sys
import zipfile
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import h5py
import numpy as np
import pytest
from lab_files import save_hdf5, save_matlab_73
from lab_scans import GEOMETRY, arrays, assert_same, clean_scan, gigahertz, read_arrays, table
from scipy.io import savemat

from femconvex import limits
from femconvex.errors import InputError
from femconvex.io.measurements import read_measurement, write_measurement
from femconvex.scan.measurement import Measurement

SCAN, SQUARE = clean_scan(), clean_scan((6, 6, 9))
SYMMETRIC = clean_scan((6, 6, 9), source=(0.0, 10.0, -400.0))  # Over the middle of the grid.


SAVERS = {
    "scan.npz": lambda path, named: np.savez_compressed(path, **named),
    "scan.h5": save_hdf5,
    "group.h5": lambda path, named: save_hdf5(path, {f"run 1/{name}": a for name, a in named.items()}),
    "v5.mat": savemat,
    "struct.mat": lambda path, named: savemat(path, {"scan": named}, do_compression=True, oned_as="column"),
    "v73.mat": save_matlab_73,
}


@pytest.mark.parametrize("name", SAVERS)
def test_each_container_gives_the_same_scan(tmp_path, name, caplog):
    SAVERS[name](tmp_path / name, arrays(SQUARE, length_unit="mm"))
    renamed = (tmp_path / name).rename(tmp_path / "scan.dat")
    measurement = read_measurement(renamed)
    assert_same(measurement, SQUARE, flux=True)
    assert measurement.length_unit == "mm"
    assert not caplog.messages


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_the_order_of_axes_is_worked_out_where_there_is_one_reading(tmp_path, order):
    turned = arrays(SCAN, u=SCAN.u.transpose(order), du_dn=SCAN.du_dn.transpose(order))
    assert_same(read_arrays(tmp_path, turned), SCAN, flux=True)


def test_a_source_off_the_axis_shows_the_order(tmp_path):
    for u in (SQUARE.u.T, SQUARE.u.swapaxes(0, 1), SQUARE.u):
        assert_same(read_arrays(tmp_path, arrays(SQUARE, u=u, du_dn=None)), SQUARE)


def test_an_ambiguous_order_needs_the_option(tmp_path):
    turned = arrays(SYMMETRIC, u=SYMMETRIC.u.T, du_dn=None)
    with pytest.raises(InputError, match="--axes kxy or kyx"):
        read_arrays(tmp_path, turned)
    assert_same(read_arrays(tmp_path, turned, axes="kyx"), SYMMETRIC)


def test_a_mesh_grid_shows_the_order(tmp_path):
    x, y = np.meshgrid(SQUARE.x, SQUARE.y)
    assert_same(
        read_arrays(tmp_path, arrays(SQUARE, x=x, y=y, u=SQUARE.u.swapaxes(0, 1), du_dn=None)), SQUARE
    )


def test_descending_axes_and_uneven_steps(tmp_path):
    keep = [8, 7, 4, 3, 0]
    named = arrays(SCAN, x=SCAN.x[::-1], k=SCAN.k[keep], u=SCAN.u[::-1][..., keep], du_dn=None)
    expected = replace(SCAN, k=SCAN.k[keep[::-1]], u=SCAN.u[..., keep[::-1]], du_dn=None)
    assert_same(read_arrays(tmp_path, named), expected)


def test_other_names(tmp_path, caplog):
    axes = {"X_mm": SCAN.x, "Y_mm": SCAN.y, "freq_GHz": gigahertz(SCAN)}
    for field in ({"S21": SCAN.u}, {"real": SCAN.u.real, "imag": SCAN.u.imag}, {"cube": SCAN.u}):
        assert_same(read_arrays(tmp_path, axes | field, **GEOMETRY), SCAN)
    assert caplog.messages == ["'cube' is the only complex array, so it is read as the field u."]
    two = axes | {"a": SCAN.du_dn, "b": SCAN.u}
    with pytest.raises(InputError, match="--name u=NAME"):
        read_arrays(tmp_path, two, **GEOMETRY)
    assert_same(read_arrays(tmp_path, two, names={"u": "b", "du_dn": "a"}, **GEOMETRY), SCAN, flux=True)


def test_a_list_of_samples_is_read_as_a_table(tmp_path):
    columns = table(SCAN).sample(frac=1, random_state=0)
    assert_same(read_arrays(tmp_path, {name: columns[name].to_numpy() for name in columns}, **GEOMETRY), SCAN)


def test_hdf5_attributes_give_units_and_geometry(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.update(x=SCAN.x, y=SCAN.y, frequency=gigahertz(SCAN), u=SCAN.u)
        file.attrs.update(source=SCAN.source, z=SCAN.z)
        for name, unit in (("x", "mm"), ("y", "mm"), ("frequency", "GHz")):
            file[name].attrs["units"] = unit
    assert_same(read_measurement(tmp_path / "scan.h5"), SCAN)


def with_nan(values):
    return np.where(np.arange(values.size).reshape(values.shape) == 2, np.nan, values)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"u": None}, "no array for u"),
        ({"k": None}, "no array for k"),
        ({"source": None}, "--source"),
        ({"z": None}, "--plane"),
        ({"x": SCAN.x[1:3]}, "'u' has shape (7, 6, 9), but the lengths"),
        ({"du_dn": SCAN.du_dn[1:]}, "'du_dn' has shape (6, 6, 9)"),
        ({"u": with_nan(SCAN.u)}, "'u' is NaN or infinite at 1 of its samples, first at index (0, 0, 2)"),
        ({"du_dn": with_nan(SCAN.du_dn)}, "--skip-missing"),
        ({"y": with_nan(SCAN.y)}, "'y' holds a NaN"),
        ({"z": np.nan}, "'z' holds a NaN"),
        ({"source": [0, 0]}, "source must be 3 numbers"),
        ({"source": [0, 0, SCAN.z]}, "lies in the detector plane"),
        ({"direction": [0, 0, 1]}, "not both"),
        ({"k": SCAN.k - SCAN.k[1]}, "positive"),
        ({"x": abs(SCAN.x).round()}, "twice"),
        ({"u": abs(SCAN.u)}, "no phase"),
        ({"u": 0 * SCAN.u}, "every sample is zero"),
        ({"u": "field"}, "does not hold numbers"),
        ({"format": 4}, "upgrade femconvex"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(tmp_path, changes, cause):
    with pytest.raises(InputError, match=rf"scan\.npz: .*{re.escape(cause)}"):
        read_arrays(tmp_path, arrays(SCAN, **changes))


def test_damage_that_crashes_the_matlab_library_is_reported(tmp_path):
    savemat(tmp_path / "scan.mat", arrays(SCAN))
    content = bytearray((tmp_path / "scan.mat").read_bytes())
    content[content.index(SCAN.x.tobytes()) - 8] = 0  # The type of the numbers that follow.
    (tmp_path / "scan.mat").write_bytes(content)
    with pytest.raises(InputError, match=r"scan\.mat: .*damaged"):
        read_measurement(tmp_path / "scan.mat")


def test_damage_that_stalls_the_hdf5_library_is_reported(tmp_path):
    save_hdf5(tmp_path / "scan.h5", arrays(SCAN, length_unit="mm"))
    content = bytearray((tmp_path / "scan.h5").read_bytes())
    heap = content.index(b"GCOL")
    content[heap + 16 : heap + 64] = bytes(48)  # An entry of no size in the heap of strings.
    (tmp_path / "scan.h5").write_bytes(content)
    with pytest.raises(InputError, match=r"scan\.h5: .*damaged"):
        read_measurement(tmp_path / "scan.h5")


def test_nan_samples_can_be_left_out(tmp_path, caplog):
    measurement = read_arrays(tmp_path, arrays(SCAN, u=with_nan(SCAN.u)), skip_missing=True)
    assert np.flatnonzero(~measurement.valid).tolist() == [2]
    assert np.isfinite(measurement.u).all()
    assert "left out" in caplog.text


def test_what_is_no_file_is_named(tmp_path):
    for path, cause in ((tmp_path / "absent.npz", "no such file"), (tmp_path, "folder")):
        with pytest.raises(InputError, match=f"{path.name}: .*{cause}"):
            read_measurement(path)


class Tripwire:
    """Makes a file when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_no_pickle_is_loaded(tmp_path):
    wire = Tripwire(tmp_path / "loaded")
    with pytest.raises(InputError, match="pickled"):
        read_arrays(tmp_path, arrays(SCAN, u=np.array([wire])))
    assert_same(read_arrays(tmp_path, arrays(SCAN, notes=np.array([wire]))), SCAN)
    (tmp_path / "scan.npz").write_bytes(pickle.dumps(wire))
    with pytest.raises(InputError, match="pickle"):
        read_measurement(tmp_path / "scan.npz")
    assert not wire.path.exists()


def test_an_oversized_array_is_refused_from_its_header(tmp_path):
    with h5py.File(tmp_path / "big.h5", "w") as file:
        file.create_dataset("u", (10**4,) * 3, complex, chunks=(10,) * 3)
    with zipfile.ZipFile(tmp_path / "big.npz", "w") as archive, archive.open("u.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<c16", "fortran_order": False, "shape": (10**12,)}
        )
    for name in ("big.h5", "big.npz"):
        with pytest.raises(InputError, match="more than the limit of 200,000,000"):
            read_measurement(tmp_path / name)


def test_work_past_the_free_memory_is_refused(tmp_path, monkeypatch):
    limits.require_memory(1e6, "a little")
    with pytest.raises(InputError, match="a lot needs about 1,000,000.0 GB"):
        limits.require_memory(1e15, "a lot")
    monkeypatch.setattr(limits, "available_memory", lambda: 20_000)
    with pytest.raises(InputError, match="7 × 6 × 9 samples needs about"):
        read_arrays(tmp_path, arrays(SCAN))


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".mat"])
def test_the_first_native_format_still_opens(suffix):
    measurement = read_measurement(Path(__file__).parents[1] / "formats" / f"measurement-1{suffix}")
    clean = clean_scan((4, 3, 5))
    assert np.flatnonzero(~measurement.valid).tolist() == [7]
    assert measurement.length_unit == "mm"
    for name in ("u", "du_dn"):
        np.testing.assert_allclose(
            np.delete(getattr(measurement, name), 7), np.delete(getattr(clean, name), 7)
        )


def test_writing_needs_a_known_suffix(tmp_path):
    with pytest.raises(InputError, match=r"scan\.csv: .*'\.npz'"):
        write_measurement(tmp_path / "scan.csv", SCAN)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"source": None}, "either a point source"),
        ({"source": None, "direction": [1, 0, 0]}, "along the detector plane"),
        ({"u": SCAN.u.T}, "call for (7, 6, 9)"),
        ({"u": with_nan(SCAN.u)}, "mark them False in valid"),
        ({"valid": np.zeros(SCAN.u.shape, bool)}, "every sample"),
    ],
)
def test_a_measurement_checks_its_arguments(changes, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        Measurement(**arrays(SCAN, **changes))


def test_the_readers_load_without_mpi_or_fenicsx():
    modules = "io.measurements io.readers.tables io.scenes scan.calibration.reference "
    modules += "cli.inspect cli.convert plot.charts.scan"
    code = "".join(f"import femconvex.{name};" for name in modules.split())
    code += "import sys; assert not {'mpi4py', 'dolfinx', 'petsc4py'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
