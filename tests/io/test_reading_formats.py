"""Every format: random mixes of layout and units, files that are cut short or too large, absent libraries."""

import io
import re
import subprocess
import sys
import zipfile
import zlib

import h5py
import numpy as np
import pytest
from lab_files import (
    ARRAY_WRITERS,
    DIMENSION_WRITERS,
    TABLE_WRITERS,
    save_comsol,
    save_gprmax,
    save_touchstone,
)
from lab_scans import GEOMETRY, PLANE, assert_same, clean_scan, gigahertz, table
from scipy.io import savemat

from femconvex import InputError, InstallationError, limits, read_measurement

WRITERS = ARRAY_WRITERS | DIMENSION_WRITERS | TABLE_WRITERS
QUICK = ["scan.npz", "octave.mat", "v3.nc", "scan.csv"]
"""The others start a process or a slow library, so they get fewer draws."""


def random_file(path, random):
    """Save a scan in a random layout. Returns it, and its order of axes if only the shapes show that."""

    def pick(*choices):
        return choices[random.integers(len(choices))]

    source = pick((0.0, 10.0, -400.0), (40.0, -30.0, -400.0))  # The first leaves x and y alike.
    scan = clean_scan(pick((6, 6, 9), (6, 6, 6), (7, 6, 9), (5, 6, 5)), source=source)
    length, hertz = pick(("mm", 1), ("cm", 10), ("m", 1e3)), pick(("GHz", 1), ("MHz", 1e-3), ("Hz", 1e-9))
    x, y, f = np.meshgrid(scan.x, scan.y / length[1], gigahertz(scan) / hertz[1], indexing="ij")
    u = pick(scan.u, scan.u.conj())
    fields = pick(
        {"S21": u} if path.name in (*ARRAY_WRITERS, "scan.csv", "v4.nc") else {"re": u.real, "im": u.imag},
        {"Re_mV": 1e3 * u.real, "Im_uV": 1e6 * u.imag},
        {"mag_dB": 20 * np.log10(abs(u)), "phase_deg": np.angle(u, deg=True)},
    )
    columns = {"x_mm": x, f"y_{length[0]}": y, f"freq_{hertz[0]}": f} | fields
    names, order = list(columns), None
    layouts = (
        ["long", "wide"] if path.name in TABLE_WRITERS else ["vectors", "mesh", "serpentine", "list", "long"]
    )
    layout, turn = pick(*layouts), random.permutation(3)
    if layout == "serpentine":
        for name, values in columns.items():
            columns[name] = values.copy()
            columns[name][1::2] = values[1::2, ::-1]
    if layout == "long":
        rows = random.permutation(u.size)
        named = {name: values.ravel()[rows] for name, values in columns.items()}
        dims = dict.fromkeys(named, ("sample",))
    elif layout in ("list", "wide"):
        rows = random.permutation(x[..., 0].size)
        named = {name: values.reshape(len(rows), -1)[rows] for name, values in columns.items()}
        named |= {names[0]: named[names[0]][:, 0], names[1]: named[names[1]][:, 0], names[2]: f[0, 0]}
        dims = dict.fromkeys(fields, ("point", names[2])) | dict.fromkeys(names[:2], ("point",))
        dims[names[2]] = (names[2],)
        if layout == "wide":
            band, sweeps = named.pop(names[2]), {name: named.pop(name) for name in fields}
            for n, value in enumerate(band):
                named |= {f"{name} {value:.12g} {hertz[0]}": each[:, n] for name, each in sweeps.items()}
    else:
        axes = [names[0], names[1], names[2]] if layout == "vectors" else ["i", "j", names[2]]
        named = {name: values.transpose(turn) for name, values in fields.items()} | {names[2]: f[0, 0]}
        named |= {name: columns[name].transpose(turn) for name in fields}
        dims = dict.fromkeys(fields, tuple(axes[axis] for axis in turn)) | {names[2]: (names[2],)}
        across = [axis for axis in turn if axis < 2]
        for own, name in enumerate(names[:2]):
            vector = layout == "vectors"
            named[name] = np.unique(columns[name]) if vector else columns[name][..., 0].transpose(across)
            dims[name] = (axes[own],) if vector else tuple(axes[axis] for axis in across)
        order = None if path.name in DIMENSION_WRITERS else "".join("xyk"[axis] for axis in turn)
    named = {name: named[name] for name in random.permutation(list(named)).tolist()}
    WRITERS[path.name](path, named, *[dims] * (path.name in DIMENSION_WRITERS))
    return scan, 1e3 if "Re_mV" in fields else 1, order


@pytest.mark.parametrize("name", WRITERS)
def test_a_random_mix_is_read_as_the_same_scan_or_names_its_doubt(tmp_path, name, caplog):
    for seed in range(25 if name in QUICK else 4):
        caplog.clear()
        scan, gain, order = random_file(
            tmp_path / name, np.random.default_rng([seed, len(name), ord(name[1])])
        )
        options = GEOMETRY | {"source": scan.source}
        try:
            read = read_measurement(tmp_path / name, **options)
            doubt = "".join(message for message in caplog.messages if "Nothing in the file shows" in message)
        except InputError as error:
            doubt = str(error)
            assert "--axes" in doubt
        if doubt:
            # Only a file that does not say may be in doubt, and one of the orders on offer must be right.
            assert order
            offered = [
                "".join(each.split(", ")) for each in re.findall(r"\b[xyrk](?:(?:, )?[xyrk]){2}\b", doubt)
            ]
            (right,) = {each for each in offered if each.replace("r", "x") == order}
            read = read_measurement(tmp_path / name, **options, axes=right)
        read.u[...] /= gain
        assert_same(read, scan)


SMALL = clean_scan((4, 3, 5))


def small_file(folder, name):
    columns = {name: column.to_numpy() for name, column in table(SMALL).items()}
    points = np.c_[columns["x (mm)"], columns["y (mm)"], np.full(60, PLANE)][::5]
    path, sweeps = folder / name, SMALL.u.reshape(12, 5).conj()
    if name == "comsol.txt":
        save_comsol(
            path, points, {f"emw.Ey @ freq={f} GHz": sweeps[:, n] for n, f in enumerate(gigahertz(SMALL))}
        )
    elif name == "gprmax.out":
        save_gprmax(path, SMALL.source, points, 1e-11, {"Ey": np.ones((12, 50))})
    elif name.endswith(".s2p"):
        for (x, y, _), sweep in zip(points, sweeps, strict=True):
            save_touchstone(folder / f"x{x:.9g}mm_y{y:g}mm.s2p", gigahertz(SMALL), sweep)
    else:
        WRITERS[name](path, columns, *[dict.fromkeys(columns, ("sample",))] * (name in DIMENSION_WRITERS))
    return path


@pytest.mark.parametrize("name", [*WRITERS, "comsol.txt", "gprmax.out", "x100mm_y10mm.s2p"])
def test_a_file_that_is_cut_short_says_so(tmp_path, name):
    path = small_file(tmp_path, name)
    content = path.read_bytes()
    for share in (0.62, 0.97):
        path.write_bytes(content[: int(share * len(content))].rstrip())
        with pytest.raises(InputError, match="cut short"):
            read_measurement(tmp_path if name.endswith(".s2p") else path, **GEOMETRY)


def too_large(path):
    """Small on disk. Unpacked, each has 400 million values or 600 MB."""
    if path.suffix == ".mat":
        stream = io.BytesIO()
        savemat(stream, {"u": np.zeros((2, 2), complex)} if path.stem == "array" else {"scan": {"u": 1}})
        header, element = stream.getvalue()[:128], bytearray(stream.getvalue()[128:])
        element[4:8] = np.uint32(4e9).tobytes()
        element[32:40] = np.int32([20_000, 20_000] if path.stem == "array" else [1, 1]).tobytes()
        packed = zlib.compress(element)
        path.write_bytes(header + np.uint32([15, len(packed)]).tobytes() + packed)
    elif path.suffix == ".nc":
        with h5py.File(path, "w") as file:
            file.create_dataset("u", (20_000, 20_000), complex, chunks=True, compression="gzip")
    elif path.suffix == ".xlsx":
        with (
            zipfile.ZipFile(small_file(path.parent, "scan.xlsx")) as book,
            zipfile.ZipFile(path, "w") as copy,
        ):
            for member in book.namelist():
                copy.writestr(member, book.read(member), zipfile.ZIP_DEFLATED)
            copy.getinfo("xl/styles.xml").file_size = 600_000_000
    else:
        path.write_text("# name: u\n# type: range\n# base, limit, increment\n1 4e8 1\n")


@pytest.mark.parametrize("name", ["array.mat", "struct.mat", "big.nc", "big.xlsx", "octave.txt"])
def test_a_file_past_the_limits_is_refused_under_a_cap_on_memory(tmp_path, name):
    too_large(tmp_path / name)
    command = f"ulimit -v 1500000; exec '{sys.executable}' -m femconvex inspect {name}"
    done = subprocess.run(["sh", "-c", command], cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2
    assert re.search("more than the limit|GB of memory", done.stderr)


@pytest.mark.parametrize("name", ["scan.parquet", "x100mm_y10mm.s2p"])
def test_other_formats_heed_the_limit_on_samples(tmp_path, name, monkeypatch):
    path = small_file(tmp_path, name)
    monkeypatch.setattr(limits, "MAX_SAMPLES", 59)
    with pytest.raises(InputError, match="more than the limit of 59"):
        read_measurement(tmp_path if name.endswith(".s2p") else path, **GEOMETRY)


@pytest.mark.parametrize(
    ("name", "module", "package"),
    [
        ("scan.xlsx", "openpyxl", "openpyxl"),
        ("scan.parquet", "pyarrow", "pyarrow"),
        ("x.s2p", "skrf", "scikit-rf"),
    ],
)
def test_an_absent_library_is_named(tmp_path, name, module, package, monkeypatch):
    path = small_file(tmp_path, name)
    (tmp_path / "shadow").mkdir()
    (tmp_path / "shadow" / f"{module}.py").write_text("raise ImportError('not here')")
    monkeypatch.syspath_prepend(tmp_path / "shadow")
    for loaded in [
        each for each in sys.modules if re.match(rf"{module}\b|femconvex.io.readers.(excel|touch)", each)
    ]:
        monkeypatch.delitem(sys.modules, loaded)
    with pytest.raises(InstallationError, match=rf"need {package}.*femconvex\[formats\]"):
        read_measurement(tmp_path if name.endswith(".s2p") else path, **GEOMETRY)


def test_arrays_are_read_without_the_libraries_of_other_formats(tmp_path):
    path = str(small_file(tmp_path, "scan.npz"))
    code = f"import femconvex, sys; femconvex.read_measurement({path!r}, **{GEOMETRY});"
    code += "assert not {'openpyxl', 'pyarrow', 'skrf', 'pandas', 'h5py'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
