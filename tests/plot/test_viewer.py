import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import pyvista
from launch import run
from made_up_results import made_up_map, made_up_result, made_up_traces_result

import femconvex
from femconvex.plot.viewer import Viewer
from femconvex.waves.shapes import Sphere

pytestmark = pytest.mark.filterwarnings("error")
SPHERES = [
    Sphere(c=9, centre=(0.5, 0.4, -0.5), radius=0.25),
    Sphere(c=1.4, centre=(-0.4, -0.3, -0.2), radius=0.3),
]
NO_DISPLAY = {name: value for name, value in os.environ.items() if name != "DISPLAY"}


@pytest.fixture
def open_viewer(monkeypatch):
    monkeypatch.setattr(pyvista, "OFF_SCREEN", True)

    def opened(result):
        viewer = Viewer(result)
        viewer.plotter.show(auto_close=False)
        return viewer

    yield opened
    pyvista.close_all()


def drag(viewer, *pixels):
    """Press, move and release the mouse, through VTK's own events."""
    mouse = viewer.plotter.iren.interactor
    moves = [("MouseMoveEvent", pixel) for pixel in pixels[1:]]
    for event, pixel in [("LeftButtonPressEvent", pixels[0]), *moves, ("LeftButtonReleaseEvent", pixels[-1])]:
        mouse.SetEventPosition(*map(int, pixel))
        mouse.InvokeEvent(event)


def slide(viewer, name, value):
    look = viewer.sliders[name].GetRepresentation()
    ends = np.array([look.GetPoint1Coordinate().GetValue(), look.GetPoint2Coordinate().GetValue()])
    start, stop = ends[:, :2] * viewer.plotter.window_size
    limits = [look.GetMinimumValue(), look.GetMaximumValue()]
    # The knob's centre stops short of the ends of the track.
    drag(
        viewer,
        *(start + np.interp(v, limits, [0.04, 0.96]) * (stop - start) for v in (look.GetValue(), value)),
    )


def click(viewer, name):
    left, bottom = 25, 70 + 38 * list(viewer.switches).index(name)
    viewer.plotter.iren.interactor.SetEventPosition(left + 10, bottom + 10)
    viewer.plotter.iren.interactor.InvokeEvent("MouseMoveEvent")
    drag(viewer, (left + 10, bottom + 10))


def shown(viewer, name):
    return viewer.plotter.actors[name].mapper.dataset


def test_the_controls_change_what_is_shown(open_viewer):
    result = made_up_result(SPHERES, scale=100, length_unit="µm")
    viewer = open_viewer(result)
    camera = viewer.plotter.camera.position
    assert shown(viewer, "sources").center == pytest.approx(result.source, abs=0.1)
    assert shown(viewer, "plane").center[2] == result.plane
    assert viewer.plotter.renderer.cube_axes_actor.GetXTitle() == "x (um)"
    assert len(shown(viewer, "surface").split_bodies()) == 2

    slide(viewer, "threshold", 5)
    assert shown(viewer, "surface").center == pytest.approx(result.targets[0].centre, abs=2)
    slide(viewer, "x", -40)
    assert shown(viewer, "slices x").center[0] == pytest.approx(-40, abs=7)
    assert shown(viewer, "slices x")["value"].max() == pytest.approx(1.4)

    click(viewer, "stage one")
    assert shown(viewer, "slices z")["value"].max() == pytest.approx(result.c_convexified.max(), rel=0.1)
    click(viewer, "slices")
    assert viewer.sliders["threshold"].GetRepresentation().GetValue() > result.c.max()
    assert not viewer.plotter.actors["slices z"].visibility and viewer.plotter.actors["surface"].visibility
    click(viewer, "stage one")
    assert viewer.sliders["threshold"].GetRepresentation().GetValue() == pytest.approx(5, abs=0.3)
    assert viewer.plotter.camera.position == camera and not viewer.plotter.actors["slices z"].visibility


def test_an_empty_unrefined_result_under_a_plane_wave_opens(open_viewer):
    viewer = open_viewer(made_up_result([], verdict="not checked", source=None, direction=(0.0, 0.6, 0.8)))
    assert "surface" not in viewer.plotter.actors and "stage one" not in viewer.switches
    assert shown(viewer, "sources").bounds[5] < -1


def test_metal_a_void_and_a_held_target_have_surfaces_and_loss_has_a_switch(open_viewer):
    shapes = [
        Sphere(c=1.45, centre=(-0.4, 0, 0), radius=0.5),
        Sphere(c=3, loss=0.5, centre=(-0.4, 0, 0), radius=0.2),
        Sphere(c=np.inf, centre=(0.6, 0.5, 0), radius=0.25),
        Sphere(c=0.4, centre=(0.6, -0.5, 0), radius=0.25),
    ]
    viewer = open_viewer(made_up_traces_result(shapes, "dome", voxels=32))
    assert (shown(viewer, "sources").n_points, shown(viewer, "receivers").n_points) == (4, 100)
    assert viewer.plotter.actors["surface"].prop.opacity < 0.5
    for number in (1, 2, 3):
        assert shown(viewer, f"surface {number}").center == pytest.approx(shapes[number].centre, abs=0.04)
    click(viewer, "loss")
    assert shown(viewer, "slices z")["value"].max() == pytest.approx(0.5)
    slide(viewer, "threshold", 2.2)
    assert viewer.plotter.actors["surface"].prop.opacity == 1 and "surface 2" in viewer.plotter.actors


def test_a_2d_result_has_a_contour_and_reads_out_the_value_under_the_pointer(open_viewer):
    disc = Sphere(c=3, loss=0.25, centre=(0, 0.1), radius=0.4)
    viewer = open_viewer(made_up_traces_result([disc], "plane waves", voxels=32))
    assert viewer.sliders.keys() == {"threshold"}
    radii = np.linalg.norm(shown(viewer, "surface").points[:, :2] - disc.centre, axis=1)
    assert radii == pytest.approx(0.4, abs=0.02)
    viewer.plotter.iren.interactor.SetEventPosition(670, 425)
    viewer.plotter.iren.interactor.InvokeEvent("MouseMoveEvent")
    assert viewer.plotter.actors["pointer"].input.endswith("c = 3.00 + 0.25i")


def test_a_maps_uncertainty_has_a_switch_that_takes_the_place_of_the_loss(open_viewer):
    result, _ = made_up_map(voxels=32)
    viewer = open_viewer(result)
    click(viewer, "loss")
    click(viewer, "uncertainty")
    assert np.array_equal(shown(viewer, "slices z")["value"], result.c_uncertainty.ravel(order="F"))
    assert not viewer.switches["loss"].GetRepresentation().GetState()
    viewer.plotter.iren.interactor.SetEventPosition(670, 425)
    viewer.plotter.iren.interactor.InvokeEvent("MouseMoveEvent")
    assert "95 % half-width 0.01" in viewer.plotter.actors["pointer"].input
    click(viewer, "uncertainty")
    assert np.array_equal(shown(viewer, "slices z")["value"], result.c.ravel(order="F"))


def test_a_map_that_lies_below_the_background_has_no_surfaces_of_ripples(open_viewer):
    result, _ = made_up_map("dome", voxels=24, regions=[(-0.2, (0.2, 0, 0), 0.4)])
    viewer = open_viewer(result)
    assert [name for name in viewer.plotter.actors if name.startswith("surface")] == ["surface 0"]


def test_with_no_display_view_says_so_and_writes_the_missing_pictures(tmp_path):
    femconvex.save_result(made_up_result(SPHERES), tmp_path)
    (tmp_path / "slices.png").write_text("with the truth")
    done = run(1, "-m", "femconvex", "view", tmp_path, env=NO_DISPLAY)
    assert "no display" in done.stdout and done.stderr == ""
    assert (tmp_path / "view3d.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "slices.png").read_text() == "with the truth"


@pytest.mark.skipif(
    not (shutil.which("xvfb-run") and shutil.which("xdotool")), reason="needs Xvfb and xdotool"
)
def test_a_window_opens_on_a_display_and_closes_on_q(tmp_path):
    femconvex.save_result(made_up_result(SPHERES), tmp_path)
    script = """
        timeout 100 "$0" -m femconvex view "$1" & viewer=$!
        # A search fails if a window closes while it looks.
        until xdotool search --name femconvex; do kill -0 $viewer || exit 9; sleep 0.3; done
        while kill -0 $viewer; do xdotool mousemove 600 400 key q sleep 0.5; done
        wait $viewer
    """
    server = ["xvfb-run", "--auto-servernum", "--server-args=-noreset -screen 0 1280x1024x24"]
    command = [*server, "bash", "-c", script, sys.executable, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=150)
    assert done.returncode == 0, done.stdout + done.stderr
    assert not list(tmp_path.glob("*.png"))
