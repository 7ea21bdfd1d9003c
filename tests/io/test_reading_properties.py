"""Seeded property tests: what is written is read back, and damage never gives a traceback."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lab_scans import GEOMETRY, arrays, assert_same, clean_scan, noisy, polar, table
from test_reading_arrays import SAVERS

from femconvex.errors import InputError
from femconvex.io.measurements import read_measurement, write_measurement
from femconvex.io.scenes import read_scene
from femconvex.scan.measurement import Measurement

SEEDED = settings(max_examples=60, derandomize=True, database=None, deadline=None)
SMALL = clean_scan((4, 3, 5))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("files")


@st.composite
def measurements(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = draw(st.tuples(*[st.integers(1, 5)] * 3))
    scale = 10.0 ** draw(st.integers(-3, 3))
    x, y, k = (np.cumsum(random.uniform(0.1, 1, n)) for n in shape)
    point = np.array([*random.normal(size=2), draw(st.sampled_from([-3, 3]))])
    light = {"source": point * scale} if draw(st.booleans()) else {"direction": point}
    scan = Measurement(x=x * scale, y=y * scale, z=0.7 * scale, k=k / scale, u=np.ones(shape), **light)
    u, du_dn = (noisy(wave, 0.05, 0) for wave in scan.incident())
    valid = np.ones(shape, bool)
    valid[0, 0, 0] = min(shape) == 1 or draw(st.booleans())
    unit = draw(st.sampled_from(["", "mm", "µm", "wavelengths"]))
    return replace(scan, u=u, du_dn=du_dn if draw(st.booleans()) else None, valid=valid, length_unit=unit)


@SEEDED
@given(measurements())
def test_a_native_file_gives_back_what_was_written(folder, scan):
    check_round_trip(folder, scan, ".npz")


@pytest.mark.parametrize("suffix", [".h5", ".mat"])
@settings(SEEDED, max_examples=8)
@given(measurements())
def test_hdf5_and_matlab_files_give_back_what_was_written(folder, suffix, scan):
    check_round_trip(folder, scan, suffix)


def check_round_trip(folder, scan, suffix):
    write_measurement(folder / f"scan{suffix}", scan)
    read = read_measurement(folder / f"scan{suffix}")
    kept = slice(None) if scan.valid is None else scan.valid
    for name, written in vars(scan).items():
        if written is None or name in ("length_unit", "valid"):
            np.testing.assert_array_equal(getattr(read, name), written)
        elif name in ("u", "du_dn"):
            np.testing.assert_array_equal(getattr(read, name)[kept], written[kept])
        else:
            np.testing.assert_allclose(getattr(read, name), written, rtol=1e-15)


@SEEDED
@given(
    in_polar=st.booleans(),
    order=st.permutations(range(5)),
    seed=st.integers(0, 99),
    case=st.sampled_from([str, str.upper, str.title]),
    separator=st.sampled_from(",;\t |"),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([0, 1, 2]),
    title=st.sampled_from(["", "Scan 7, 5 January; µ-wave\n\n", "# x, y in mm\n"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)
def test_any_mix_of_table_styles_gives_the_same_scan(
    folder, in_polar, order, seed, case, separator, decimal, quoting, title, line_end, encoding
):
    frame = (polar(table(SMALL)) if in_polar else table(SMALL)).iloc[:, order].rename(columns=case)
    text = frame.sample(frac=1, random_state=seed).to_csv(
        index=False, sep=separator, decimal=decimal, quoting=quoting
    )
    (folder / "scan.csv").write_text(title + text, encoding, newline=line_end)
    assert_same(read_measurement(folder / "scan.csv", **GEOMETRY), SMALL)


def damaged(content, count, seed=0):
    """Copies that are cut short, or have bytes overwritten, swapped in or lost."""
    random = np.random.default_rng(seed)
    for _ in range(count):
        at, size = random.integers(len(content)), random.choice([1, 1, 4, 40])
        elsewhere = content[random.integers(len(content)) :][:size]
        patch = [random.bytes(size), bytes(size), elsewhere, b""][random.integers(4)]
        yield content[:at] if random.random() < 0.25 else content[:at] + patch + content[at + size :]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["scan.npz", "scan.h5", "v5.mat", "v73.mat", "scan.csv", "scene.toml"])
def test_a_damaged_file_is_read_or_refused_in_one_line(tmp_path, name):
    path = tmp_path / name
    if name == "scene.toml":
        path.write_bytes((Path(__file__).parents[1] / "formats" / "scene-1.toml").read_bytes())
    elif name == "scan.csv":
        polar(table(SMALL)).to_csv(path, index=False)
    else:
        SAVERS[name](path, arrays(SMALL, length_unit="mm"))
    refusals, count = [], 12 if name.endswith((".h5", ".mat")) else 100  # Each of those starts a process.
    for content in damaged(path.read_bytes(), count):
        path.write_bytes(content)
        try:
            read_scene(path) if name == "scene.toml" else read_measurement(path, **GEOMETRY)
        except InputError as error:
            refusals.append(str(error))
    assert len(refusals) >= count / 6
    assert all(message.startswith(f"{path}: ") and "\n" not in message for message in refusals)


def test_a_table_cut_anywhere_in_its_last_row_gives_no_wild_sample(tmp_path):
    text = table(SMALL).to_csv(index=False, float_format="%.8e")
    for lost in range(1, 40):
        (tmp_path / "scan.csv").write_text(text[:-lost])
        read = None
        with suppress(InputError):
            read = read_measurement(tmp_path / "scan.csv", **GEOMETRY)
        assert read is None or read.valid is not None or np.allclose(read.u, SMALL.u, rtol=1e-7, atol=0)
