import dataclasses
import errno
import json
import os
from pathlib import Path

import numpy as np
import pytest
from made_up_results import SET_UPS, made_up_map, made_up_result, made_up_traces_result

from femconvex import InputError, Sphere, load_result, save_result
from femconvex.imaging.result import Alternative
from femconvex.io.atomic import atomic_write, check_new_file, check_writable
from femconvex.io.results import replace_result


def small_result(c=4.0, **fields):
    result = made_up_result([Sphere(c=c, centre=(0.1, 0, -0.6), radius=0.3)], voxels=8, **fields)
    return dataclasses.replace(result, alternatives=(Alternative(misfit=1.02, targets=result.targets),))


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def refuse_constant(name):
    raise ValueError(f"{name} is not JSON")


@pytest.mark.parametrize("verdict", ["explained", "not checked"])
def test_a_result_loads_back_whole(tmp_path, verdict):
    result = small_result(verdict=verdict, notes=("λ < 2",), length_unit="µm", seconds=np.float32(2.5))
    save_result(result, tmp_path / "new" / "folder")
    loaded = load_result(tmp_path / "new" / "folder")
    np.testing.assert_equal(dataclasses.asdict(loaded), dataclasses.asdict(result))
    assert (loaded.targets, loaded.alternatives, loaded.source) == (
        result.targets,
        result.alternatives,
        result.source,
    )


@pytest.mark.parametrize("set_up", SET_UPS)
def test_a_result_of_traces_with_metal_and_loss_loads_back_whole(tmp_path, set_up):
    rest = (0,) * (np.shape(SET_UPS[set_up]["receivers"])[1] - 1)
    shapes = [
        Sphere(c=np.inf, centre=(0.5, *rest), radius=0.3),
        Sphere(c=3, loss=0.4, centre=(-0.5, *rest), radius=0.3),
    ]
    result = made_up_traces_result(shapes, set_up, voxels=12, caution="c is open.")
    save_result(result, tmp_path)
    loaded = load_result(tmp_path)
    np.testing.assert_equal(dataclasses.asdict(loaded), dataclasses.asdict(result))
    assert loaded.targets[0].c == loaded.c.max() == np.inf and loaded.loss.max() == pytest.approx(0.4)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=refuse_constant)
    assert [(t["kind"], t["c"], t["loss"]) for t in summary["targets"]] == [
        ("conductor", None, 0),
        ("dielectric", 3, 0.4),
    ]
    assert (summary["format"], summary["caution"], summary["allowed_error"]) == (3, "c is open.", 0.04)
    assert not summary.keys() & {"loss", "sources", "directions", "receivers"}
    with np.load(tmp_path / "result.npz") as arrays:
        assert arrays["c"].shape == arrays["loss"].shape == (12,) * (1 + len(rest))
        assert ("z" in arrays) == (len(rest) == 2)


@pytest.mark.parametrize("set_up", ["far ring", "dome"])
def test_a_map_keeps_its_kind_its_background_and_its_uncertainty(tmp_path, set_up):
    result, _ = made_up_map(set_up, voxels=12)
    save_result(result, tmp_path)
    np.testing.assert_equal(dataclasses.asdict(load_result(tmp_path)), dataclasses.asdict(result))
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["model"], summary["background"]) == ("map", {"kind": "uniform"})
    with np.load(tmp_path / "result.npz") as arrays:
        assert np.array_equal(arrays["c_uncertainty"], result.c_uncertainty)
    save_result(dataclasses.replace(result, c_uncertainty=np.ones(3)), tmp_path, overwrite=True)
    with pytest.raises(InputError, match="damaged"):
        load_result(tmp_path)


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_format_holds_bodies_if_it_was_checked(tmp_path, version):
    stored = Path(__file__).parents[1] / "formats" / f"result-{version}" / "result.npz"
    result = load_result(stored)
    assert (result.model, result.background, result.c_uncertainty) == ("bodies", {"kind": "uniform"}, None)
    with np.load(stored) as arrays:
        details = json.loads(str(arrays["details"])) | {"verdict": "not checked"}
        np.savez(tmp_path / "result.npz", **{**arrays, "details": json.dumps(details)})
    assert load_result(tmp_path).model is None


def test_a_result_of_format_1_has_no_loss():
    result = load_result(Path(__file__).parents[1] / "formats" / "result-1")
    assert (result.loss, result.receivers, result.allowed_error, result.caution) == (None, None, None, "")
    assert (result.targets[0].loss, result.targets[0].kind) == (0, "dielectric")


def test_the_summary_is_strict_json_and_keeps_the_contract(tmp_path):
    result = small_result(misfit=np.nan, settings={"steps": np.int64(3)})
    unbounded = dataclasses.replace(result.targets[0], c_interval=(2.0, np.inf))
    save_result(dataclasses.replace(result, targets=(unbounded,)), tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=refuse_constant)
    assert summary.keys() >= {"format", "verdict", "misfit", "targets", "seconds", "settings", "versions"}
    assert summary["targets"][0].keys() >= {"centre", "c", "c_max", "volume"}
    assert summary["misfit"] is None and summary["targets"][0]["c_interval"] == [2.0, None]
    with np.load(tmp_path / "result.npz") as arrays:
        assert (
            arrays["c"].shape == arrays["c_convexified"].shape == tuple(len(arrays[name]) for name in "xyz")
        )


def test_an_earlier_result_is_replaced_only_on_request_and_takes_its_pictures_with_it(tmp_path):
    save_result(small_result(c=4), tmp_path)
    (tmp_path / "slices.png").touch()
    (tmp_path / "mine.png").touch()
    with pytest.raises(InputError, match="overwrite=True"):
        save_result(small_result(c=2), tmp_path)
    assert load_result(tmp_path).targets[0].c == 4
    save_result(small_result(c=2), tmp_path, overwrite=True)
    assert load_result(tmp_path).targets[0].c == 2
    assert contents(tmp_path).keys() == {"result.npz", "summary.json", "mine.png"}


def test_a_full_disk_leaves_the_earlier_result_as_it_was(tmp_path, monkeypatch):
    save_result(small_result(), tmp_path)
    (tmp_path / "slices.png").touch()
    before = contents(tmp_path)

    def no_room(*arguments, **options):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "write_text", no_room)
    with pytest.raises(InputError, match="No space left"):
        save_result(small_result(c=2), tmp_path, overwrite=True)
    assert contents(tmp_path) == before


def test_a_damaged_result_is_refused_or_read_right(tmp_path):
    result = small_result()
    save_result(result, tmp_path)
    path = tmp_path / "result.npz"
    whole, random = path.read_bytes(), np.random.default_rng(0)
    refused = 0
    for trial in range(100):
        place = random.integers(len(whole) - 4)
        path.write_bytes(whole[:place] + (random.bytes(4) + whole[place + 4 :] if trial % 2 else b""))
        try:
            assert np.array_equal(load_result(tmp_path).c, result.c)
        except InputError as error:
            assert str(path) in str(error)
            refused += 1
    assert refused > 80


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"format": 4}, "format 4.*Upgrade"),
        ({"format": 1, "u": np.ones(3)}, "not a femconvex result"),
        ({"format": 1, "details": np.array([{}], dtype=object)}, "not a femconvex result"),
    ],
)
def test_other_files_are_refused(tmp_path, arrays, cause):
    np.savez(tmp_path / "result.npz", **arrays)
    with pytest.raises(InputError, match=cause):
        load_result(tmp_path)


def test_a_failed_write_keeps_the_old_file_and_leaves_no_draft(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(tmp_path / "a.txt") as draft:
        draft.write_text("ne")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"a.txt": b"old"}


def test_a_write_goes_through_a_link_and_never_replaces_a_special_file(tmp_path):
    (tmp_path / "link").symlink_to("real")
    with atomic_write(tmp_path / "link") as draft:
        draft.write_text("new")
    assert (tmp_path / "link").is_symlink() and (tmp_path / "real").read_text() == "new"
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="folder or a device"):
        check_new_file(tmp_path / "pipe", force=True)


def test_the_check_for_writing_leaves_nothing(tmp_path):
    check_writable(tmp_path / "not" / "yet")
    assert not contents(tmp_path)


def test_a_kill_at_any_step_of_a_replacement_leaves_the_files_of_one_result_alone(tmp_path, monkeypatch):
    def write(c):
        companions = {"scan.txt": lambda path: path.write_text(str(c)), "later.txt": None}
        replace_result(small_result(c=c), tmp_path, companions)

    def look():
        found = {
            file.name: json.loads(file.read_text())
            for file in tmp_path.glob("[!.]*")
            if file.suffix != ".npz"
        }
        if "summary.json" in found:
            assert "scan.txt" in found or load_result(tmp_path).targets[0].c == 4
            found["summary.json"] = found["summary.json"]["targets"][0]["c"]
        seen.append({load_result(tmp_path).targets[0].c, *found.values()})

    def watched(step):
        return lambda *arguments, **options: (step(*arguments, **options), look())[0]

    write(4)
    for name in ("report.html", "slices.png", "later.txt"):
        (tmp_path / name).write_text("4")
    seen = []
    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, watched(getattr(os, name)))
    write(2)
    switch = seen.index({2})
    assert switch >= 5 and seen == [{4}] * switch + [{2}] * (len(seen) - switch)
    assert contents(tmp_path).keys() == {"result.npz", "summary.json", "scan.txt"}
