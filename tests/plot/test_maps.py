"""The pictures of a 2D result."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from made_up_results import made_up_map, made_up_traces_result
from matplotlib.colors import to_rgb
from matplotlib.text import Text
from PIL import Image
from saved_figures import labels, panel, value_at

import femconvex
from femconvex import Scene, Sphere, Strokes
from femconvex.plot import pictures
from femconvex.plot.canvas.colours import BACKGROUND

pytestmark = pytest.mark.filterwarnings("error")
_U = [(-0.3, 0.2, -0.3, -0.2), (-0.3, -0.2, 0.3, -0.2), (0.3, -0.2, 0.3, 0.2)]
SHAPES = [
    Sphere(c=1.45, centre=(-0.45, 0.45), radius=0.4),
    Sphere(c=3, centre=(-0.55, 0.45), radius=0.15),
    Strokes(c=np.inf, centre=(0.4, -0.5), segments=_U, width=0.1),
    Sphere(c=0.4, centre=(0.6, 0.6), radius=0.2),
    Sphere(c=2, loss=0.8, centre=(-0.6, -0.55), radius=0.16),
]


def colour_at(path, axes, point):
    picture = np.asarray(Image.open(path).convert("RGB")) / 255
    column, row = axes.transData.transform(point).astype(int)
    return picture[-row, column]


def test_the_map_shows_and_names_every_kind_of_target(tmp_path, figures):
    result, path = made_up_traces_result(SHAPES, "plane waves", caution="c is open."), tmp_path / "map.png"
    femconvex.show(result, path, truth=Scene(targets=SHAPES, sources=[[2, 0]], receivers=[[3, 0]]))
    (figure,) = figures
    axes = panel(figure, "Result")
    found = {text.splitlines()[0]: place for text, place in labels(axes).items()}
    assert list(found) == [
        "1: c = 1.45",
        "2: c = 3.00",
        "3: conductor",
        "4: void, c = 0.40",
        "5: c = 2.00 + 0.80i",
    ]
    for place, shape in zip(found.values(), SHAPES, strict=True):
        assert result.c[abs(result.x - place[0]).argmin(), abs(result.y - place[1]).argmin()] == shape.c
    boxes = [Text.get_window_extent(text) for text in axes.texts]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    places = [(-0.45, 0.15), (-0.63, 0.42), (0.4, -0.7), (0.68, 0.68), (0.4, -0.5)]
    foam, rod, metal, void, gap = (colour_at(path, axes, place) for place in places)
    assert gap == pytest.approx(to_rgb(BACKGROUND), abs=0.02)
    assert all(np.linalg.norm(a - b) > 0.2 for a, b in combinations([foam, rod, metal, void, gap], 2))
    assert panel(figure, "Result: loss").images[0].get_clim() == pytest.approx((0, 0.8))
    assert "conductor" in labels(panel(figure, "Truth")) and figure.texts[0].get_text() == "c is open."
    (arrows,) = (part for part in panel(figure, "Set-up").collections if hasattr(part, "U"))
    assert len(arrows.U) == 12 and (arrows.X * arrows.U + arrows.Y * arrows.V < 0).all()


@pytest.mark.parametrize(
    ("shapes", "verdict"), [(SHAPES[2:3], "explained"), ([], "no target"), (SHAPES[4:], "not checked")]
)
def test_a_2d_result_needs_no_opengl_and_shows_its_far_ring(tmp_path, figures, monkeypatch, shapes, verdict):
    monkeypatch.setattr(pictures, "rendering_problem", None)
    (tmp_path / "view3d.png").write_text("from an earlier run")
    result = made_up_traces_result(shapes, verdict=verdict, scale=100, comparison=None, history={})
    assert [path.name for path in pictures.write_pictures(result, tmp_path)] == ["map.png", "slices.png"]
    assert not (tmp_path / "view3d.png").exists()
    assert figures[-1].axes[0].get_xlim() == pytest.approx((-100, 100))
    set_up = panel(figures[-1], "Set-up")
    assert set_up.get_xlim()[1] > 1670
    assert [len(line.get_xdata()) for line in set_up.lines] == [360, 8]
    if verdict == "explained":
        walls = [patch.get_x() + patch.get_width() / 2 for patch in figures[0].axes[0].patches]
        assert walls == pytest.approx([10, 70], abs=2)


def test_a_continuous_medium_is_drawn_with_its_uncertainty_and_no_void(tmp_path, figures):
    result, truth = made_up_map(comparison=None, history={})
    pictures.write_pictures(result, tmp_path, truth)
    profiles, figure = figures
    axes = panel(figure, "Result")
    assert [text.splitlines()[0] for text in labels(axes)] == [
        f"{number}: c = {target.c:.3f}" for number, target in enumerate(result.targets, 1)
    ]
    assert not any("void" in text.get_text() for text in figure.findobj(Text))
    # One closed line for each region and for each true region, and none around a ripple.
    assert [len(outline.allsegs[0]) for outline in axes.collections] == [1] * 6
    low, high = axes.images[0].get_clim()
    assert low <= result.c.min() < 0.91 and result.c.max() <= high < 1.5
    (image,) = panel(figure, "Result: uncertainty").images
    assert value_at(image, -0.35, 0.25) == pytest.approx(result.c_uncertainty.max(), rel=0.02)
    band = panel(profiles, "Target 1").collections[0].get_paths()[0].vertices[:, 1]
    row = abs(result.y - 0.25).argmin()
    assert band.max() == pytest.approx((result.c + result.c_uncertainty)[:, row].max(), abs=0.002)


@pytest.mark.parametrize("verdict", ["no target", "explained"])
def test_ripples_alone_stay_pale_and_have_no_outline(tmp_path, figures, verdict):
    result, _ = made_up_map(regions=[], verdict=verdict)
    femconvex.show(result, tmp_path / "map.png")
    axes = panel(figures[0], "Result")
    assert not axes.collections and axes.images[0].get_clim()[1] - 1 > 10 * abs(result.c - 1).max()


def test_a_map_that_lists_no_region_still_outlines_what_stands_out(tmp_path, figures):
    femconvex.show(replace(made_up_map()[0], targets=()), tmp_path / "map.png")
    (outline,) = panel(figures[0], "Result").collections
    assert outline.allsegs[0][0].mean(axis=0) == pytest.approx((-0.35, 0.25), abs=0.03)


@pytest.mark.parametrize("columns", [3, 8, 16, 30])
def test_tick_labels_stay_apart_on_a_tall_narrow_region(tmp_path, figures, columns):
    result = made_up_traces_result(SHAPES[:1], "towed pair", scale=113)
    narrow = {name: getattr(result, name)[:columns] for name in ("c", "loss", "c_convexified")}
    femconvex.show(replace(result, x=result.x[:columns] - 1000, **narrow), tmp_path / "map.png")
    for title in ("Result", "Stage one"):
        axes = panel(figures[0], title)
        low, high = axes.get_xlim()
        boxes = [t.get_window_extent() for t in axes.get_xticklabels() if low <= t.get_position()[0] <= high]
        assert boxes and not any(a.overlaps(b) for a, b in combinations(boxes, 2))
