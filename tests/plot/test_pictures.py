import os
from dataclasses import replace

import numpy as np
import pytest
import pyvista
from launch import run
from made_up_results import made_up_map, made_up_result, made_up_traces_result
from PIL import Image
from saved_figures import images, labels, panel, value_at

import femconvex
from femconvex.plot.canvas.camera import OBLIQUE
from femconvex.plot.content.grids import write_volume
from femconvex.plot.content.layers import layers_of
from femconvex.plot.pictures import write_pictures
from femconvex.plot.views.slices import draw_slices
from femconvex.waves.scene import PAPER_TARGETS, Scene
from femconvex.waves.shapes import Sphere

pytestmark = pytest.mark.filterwarnings("error")
STRONG = Sphere(c=15, centre=(0.5, 0.4, -0.5), radius=0.25)
WEAK = Sphere(c=1.2, centre=(-0.4, -0.3, -0.2), radius=0.3)
DISC = Sphere(c=2, centre=(0, 0), radius=0.3)
ALL_PICTURES = ["view3d.png", "slices.png", "data.png", "convergence.png"]


@pytest.mark.parametrize(
    ("shapes", "verdict", "names"),
    [
        ([STRONG, WEAK], "unexplained", ALL_PICTURES),
        ([], "no target", ALL_PICTURES),
        ([], "not checked", ["view3d.png", "slices.png", "convergence.png"]),
    ],
)
def test_every_verdict_is_drawn_with_its_warning(tmp_path, figures, shapes, verdict, names):
    (tmp_path / "data.png").write_text("from an earlier run")
    # Matplotlib would take the unit for a formula, and fail on it.
    result = made_up_result(
        shapes, verdict=verdict, length_unit=r"$\nonsense$", direction=(0, 0, 1), source=None
    )
    assert [path.name for path in write_pictures(result, tmp_path)] == names
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(names)
    for name in names:
        assert np.asarray(Image.open(tmp_path / name).convert("L")).std() > 5
    assert figures[0].texts[0].get_text().lower().startswith(verdict)
    assert figures[-1].texts[0].get_text().lower().startswith(verdict)


def test_truth_and_result_share_a_scale_and_a_logarithmic_stage_one_has_its_own(tmp_path, figures):
    result = made_up_result([STRONG])
    truth = Scene(targets=[replace(STRONG, c=20)]).dielectric(result.x, result.y, result.z)
    draw_slices(result, layers_of(result, truth), tmp_path / "slices.png")
    assert [image.get_clim() for image in images(figures[0], ("Truth", "Result"))] == [(1, 20)] * 6
    assert images(figures[0], "Stage one")[0].get_clim() == (1, result.c_convexified.max())


@pytest.mark.parametrize("side", [1, -1])
def test_slices_show_a_weak_target_where_it_is(tmp_path, figures, side):
    result = made_up_result([STRONG, WEAK], side=side, scale=100, length_unit="mm")
    draw_slices(result, layers_of(result), tmp_path / "slices.png")
    cuts = images(figures[0], "Result, target 2")
    x, y, z = result.targets[1].centre
    for cut, place in zip(cuts, [(x, y), (x, z), (y, z)], strict=True):
        assert cut.norm(value_at(cut, *place)) == pytest.approx(0.5)
    assert [cut.axes.get_ylabel() for cut in cuts] == ["y (mm)", "z (mm)", "z (mm)"]


@pytest.mark.parametrize("side", [1, -1])
def test_the_view_along_z_has_the_outline_of_the_letter(tmp_path, figures, side):
    letter = replace(PAPER_TARGETS["letter-y"], centre=(0.2, 0.1, -0.7))
    result = made_up_result([letter], voxels=64, side=side)
    femconvex.show(result, tmp_path / "y.png")
    (view,) = images(figures[0], "Result, seen along z")
    x = result.x
    drawn = np.array([[value_at(view, a, b) > 1.5 for b in x] for a in x])
    true = letter.distance([x[:, None], x, -0.7]) <= 0
    assert 2 * (drawn & true).sum() / (drawn.sum() + true.sum()) > 0.95


@pytest.mark.parametrize("side", [1, -1])
def test_the_oblique_view_has_a_sphere_where_it_is_however_deep(tmp_path, figures, side):
    deep = Sphere(c=3, centre=(0.4, -0.3, 0.2), radius=0.2)
    result = made_up_result([deep], side=side)
    femconvex.show(result, tmp_path / "view.png")
    (view,) = images(figures[0], "Result: largest c")
    u, v = OBLIQUE[:2] @ result.targets[0].centre
    for distance, covered in ((0.17, True), (0.23, False)):
        for angle in np.arange(8) * np.pi / 4:
            alpha = value_at(view, u + distance * np.cos(angle), v + distance * np.sin(angle))[3]
            assert (alpha > 0) == covered
    assert view.axes.get_ylim()[0] < v - 0.2 < v + 0.2 < view.axes.get_ylim()[1]


def test_metal_a_void_loss_and_the_antennas_show_in_3d(tmp_path, figures):
    shapes = [
        Sphere(c=np.inf, centre=(-0.5, -0.5, 0), radius=0.3),
        Sphere(c=0.4, centre=(0.5, -0.5, 0.3), radius=0.3),
        Sphere(c=4, loss=0.8, centre=(0, 0.5, -0.3), radius=0.3),
    ]
    result = made_up_traces_result(shapes, "dome", voxels=24, comparison=None, history={})
    write_pictures(result, tmp_path, Scene(targets=shapes))
    cuts, view = figures
    names = ["conductor", "void, c = 0.40", "c = 4.00 + 0.80i"]
    for title, texts in (("Truth", names), ("Result", [f"{n}: {name}" for n, name in enumerate(names, 1)])):
        found = labels(panel(view, f"{title}, seen along z"))
        for text, shape in zip(texts, shapes, strict=True):
            assert found[text] == pytest.approx(shape.centre[:2], abs=0.1)
    assert images(view, "Stage one, seen")[0].get_clim() == images(view, "Result, seen")[0].get_clim()
    for loss in (images(view, "Result: largest loss")[0], images(cuts, "Loss, target 3")[0]):
        assert (value_at(loss, 0, 0.5), value_at(loss, 0.5, -0.5)) == pytest.approx((0.8, 0))
    assert sorted(len(line.get_xdata()) for line in panel(view, "Set-up, seen").lines) == [4, 100]


def test_slices_label_a_host_beside_its_guest_and_never_paint_a_dielectric_grey(tmp_path, figures):
    shapes = [
        Sphere(c=c, centre=(x, 0, 0), radius=radius)
        for c, x, radius in ((1.45, -0.4, 0.5), (3, -0.4, 0.2), (0.4, 0.6, 0.3))
    ]
    result = made_up_traces_result(shapes, "dome", voxels=24)
    draw_slices(result, layers_of(result), tmp_path / "slices.png")
    (place,) = labels(panel(figures[0], "Result, target 1")).values()
    assert 0.2 < np.hypot(place[0] + 0.4, place[1]) < 0.5
    for cut in images(figures[0], "Result"):
        (red, _, blue, _), (void_red, _, void_blue, _) = cut.to_rgba(np.array([3, 0.4]))
        assert red > blue + 0.2 and void_blue > void_red + 0.2


def test_a_3d_map_has_cuts_of_its_uncertainty_and_a_core_inside_a_smooth_region(tmp_path, figures):
    regions = [(0.4, (-0.3, 0.2, 0), 0.45), (-0.15, (0.6, -0.6, 0), 0.25)]
    result, truth = made_up_map("dome", voxels=32, regions=regions, comparison=None, history={})
    write_pictures(result, tmp_path, truth)
    cuts, view = figures
    for cut, place in zip(images(cuts, "Uncertainty"), [(-0.3, 0.2), (-0.3, 0), (0.2, 0)], strict=True):
        assert value_at(cut, *place) == pytest.approx(result.c_uncertainty.max(), rel=0.02)
    assert [text[:9] for text in labels(panel(view, "Result, seen along z"))] == ["1: c = 1.", "2: c = 0."]
    u, v = OBLIQUE[:2] @ result.targets[0].centre
    for surfaces in images(view, ("Truth: largest c", "Result: largest c")):
        core, shell, outside = (value_at(surfaces, u - distance, v)[3] for distance in (0, 0.42, 0.6))
        assert core == 255 > shell > outside == 0


def test_a_distant_plane_does_not_dwarf_the_image(tmp_path, figures):
    femconvex.show(made_up_result([STRONG], voxels=16, plane=-30.0, source=(0, 0, -31)), tmp_path / "a.png")
    assert np.ptp(panel(figures[0], "Result: largest c").get_ylim()) < 4
    assert panel(figures[0], "Set-up, seen").get_ylim()[0] < -31


@pytest.mark.parametrize(("set_up", "centre"), [("far ring", (0.5, -0.3)), ("dome", (0.5, -0.3, 0.2))])
def test_the_volume_file_marks_metal_and_holds_the_loss(tmp_path, set_up, centre):
    centres = np.array([centre, np.negative(centre)])
    shapes = [
        Sphere(c=np.inf, centre=centres[0], radius=0.3),
        Sphere(c=2, loss=0.5, centre=centres[1], radius=0.3),
    ]
    result = made_up_traces_result(shapes, set_up, voxels=16)
    write_volume(result, tmp_path / "result.vti")
    for grid in (pyvista.read(tmp_path / "result.vti"), femconvex.to_pyvista(result)):
        places = [grid.find_closest_point([*point, 0][:3]) for point in centres]
        found = [grid[name][places] for name in ("c", "loss", "conductor")]
        np.testing.assert_allclose(found, [[np.nan, 2], [0, 0.5], [1, 0]])
        assert grid.get_data_range("c") == (1, 2)


@pytest.mark.parametrize("set_up", ["far ring", "dome"])
def test_the_volume_file_of_a_map_holds_its_uncertainty(tmp_path, set_up):
    result, _ = made_up_map(set_up, voxels=12)
    write_volume(result, tmp_path / "result.vti")
    for grid in (pyvista.read(tmp_path / "result.vti"), femconvex.to_pyvista(result)):
        assert grid["c_uncertainty"] == pytest.approx(result.c_uncertainty.ravel(order="F"), rel=1e-6)


def test_the_volume_file_holds_both_images_in_place(tmp_path):
    result = made_up_result([STRONG, WEAK], scale=100, side=-1)
    write_volume(result, tmp_path / "result.vti")
    for grid in (pyvista.read(tmp_path / "result.vti"), femconvex.to_pyvista(result)):
        for target in result.targets:
            assert grid["c"][grid.find_closest_point(target.centre)] == pytest.approx(target.c)
        assert grid["c_convexified"] == pytest.approx(result.c_convexified.ravel(order="F"), rel=1e-6)


def test_show_writes_a_vector_picture_with_a_scene_as_truth(tmp_path, figures):
    femconvex.show(made_up_result([STRONG]), tmp_path / "new" / "a.pdf", truth=Scene(targets=[STRONG]))
    assert (tmp_path / "new" / "a.pdf").read_bytes().startswith(b"%PDF")
    assert len(images(figures[0], "Truth")) == 2


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.txt", {}, "use one of .png"),
        ("a.png", {"truth": np.ones((2, 2, 2))}, "on the result's grid"),
        ("a.png", {"truth": Scene(targets=[DISC], sources=[[2, 0]], receivers=[[3, 0]])}, "result is 3D"),
        ("file/a.png", {}, "cannot write there"),
    ],
)
def test_bad_arguments_of_show_name_the_remedy(tmp_path, name, options, message):
    (tmp_path / "file").touch()
    with pytest.raises(femconvex.InputError, match=message):
        femconvex.show(made_up_result([]), tmp_path / name, **options)
    with pytest.raises(femconvex.InputError, match="give a Result"):
        femconvex.show(np.ones(3), tmp_path / "a.png")


def test_without_opengl_the_other_pictures_are_written(tmp_path):
    femconvex.save_result(made_up_result([STRONG]), tmp_path)
    # An EGL window with no driver to load is what a machine without Mesa offers.
    broken = {
        "VTK_DEFAULT_OPENGL_WINDOW": "vtkEGLRenderWindow",
        "__EGL_VENDOR_LIBRARY_FILENAMES": "none.json",
    }
    done = run(1, "-m", "femconvex", "view", tmp_path, env=os.environ | broken)
    assert "view3d.png was not drawn" in done.stderr and "apt-get install" in done.stderr
    assert sorted(path.name for path in tmp_path.glob("*.png")) == sorted(ALL_PICTURES[1:])
