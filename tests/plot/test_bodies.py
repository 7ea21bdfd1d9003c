"""The objects that the pictures outline are those of the image."""

from dataclasses import replace

import numpy as np
import pytest
from made_up_results import made_up_result, made_up_traces_result
from matplotlib.figure import Figure

from femconvex import Ring, Scene, Sphere, Strokes
from femconvex.plot.canvas.labels import as_shown, label_regions
from femconvex.plot.content.grids import body_surface
from femconvex.plot.content.layers import layers_of

STRONG = Sphere(c=15, centre=(0.5, 0.4, -0.5), radius=0.25)
WEAK = Sphere(c=1.2, centre=(-0.4, -0.3, -0.2), radius=0.3)


def dice(body, shape, result):
    inside = body.on_grid(result.c.shape) > 0
    true = shape.distance(np.ix_(*[result.x] * result.c.ndim)) <= 0
    return 2 * (inside & true).sum() / (inside.sum() + true.sum())


def test_each_object_has_its_true_size_whatever_its_strength():
    result = made_up_result([STRONG, WEAK], voxels=48)
    for layer in layers_of(result, result.c).final:
        for body, sphere in zip(layer.bodies, [STRONG, WEAK], strict=True):
            surface = body_surface(result, body)
            assert body.value == pytest.approx(sphere.c) and not body.see_through
            assert surface.center == pytest.approx(sphere.centre, abs=0.01)
            assert surface.volume == pytest.approx(4 / 3 * np.pi * sphere.radius**3, rel=0.05)


def test_the_skirt_of_a_smooth_bump_is_no_second_object():
    result = made_up_result([STRONG])
    assert len(layers_of(result, result.c_convexified).truth.bodies) == 1


@pytest.mark.parametrize(("set_up", "rest"), [("towed pair", (0,)), ("dome", (0, 0))])
@pytest.mark.parametrize(
    ("host", "guest", "place"),
    [
        (1.45, 3, 0.1),
        (1.45, 3, 0.72),
        (2.4, 3, 0.1),
        (4, 2, 0.1),
        (2, 0.4, 0.1),
        (2, np.inf, 0.1),
        (0.5, 3, 0.72),
    ],
)
def test_a_target_in_or_against_another_shows_through_it(set_up, rest, host, guest, place):
    shapes = [
        Sphere(c=host, centre=(0, *rest), radius=0.5),
        Sphere(c=guest, centre=(place, *rest), radius=0.22),
    ]
    result = made_up_traces_result(shapes, set_up, voxels=48)
    bodies = layers_of(result).answer.bodies
    assert [body.see_through for body in bodies] == [True, False]
    assert all(dice(body, shape, result) > 0.85 for body, shape in zip(bodies, shapes, strict=True))


def test_stage_one_shows_foam_around_a_rod_with_no_help_from_the_table():
    shapes = [Sphere(c=1.45, centre=(0, 0, 0), radius=0.6), Sphere(c=3, centre=(0.1, 0, 0), radius=0.25)]
    values = [body.value for body in layers_of(made_up_traces_result(shapes, "dome", voxels=32)).first.bodies]
    assert values == pytest.approx([3, 1.45], abs=0.15)


def test_a_thin_metal_u_stays_open_and_whole():
    strokes = [(-0.3, 0.3, -0.3, -0.3), (-0.3, -0.3, 0.3, -0.3), (0.3, -0.3, 0.3, 0.3)]
    letter = Strokes(c=np.inf, centre=(0, 0), segments=strokes, width=0.035)
    result = made_up_traces_result([letter], "towed pair")
    truth = Scene(targets=[letter], sources=[[2, 0]], receivers=[[3, 0]])
    assert [dice(layer.bodies[0], letter, result) for layer in layers_of(result, truth).final] == [1, 1]


def test_a_ring_keeps_its_hole_around_a_rod_of_the_same_material():
    shapes = [
        Ring(c=2, centre=(0, 0), inner_radius=0.5, outer_radius=0.7),
        Sphere(c=2, centre=(0, 0), radius=0.2),
    ]
    result = made_up_traces_result(shapes, "towed pair")
    bodies = layers_of(result).answer.bodies
    assert all(dice(body, shape, result) > 0.97 for body, shape in zip(bodies, shapes, strict=True))


def test_a_wire_between_the_voxels_still_marks_its_place():
    result = made_up_traces_result([Sphere(c=np.inf, centre=(0.5, 0), radius=0.005)], "towed pair", voxels=40)
    layer = layers_of(result).answer
    assert list(map(layer.label, layer.bodies)) == ["1: conductor"] and np.isfinite(result.c).all()
    assert result.x[np.argwhere(layer.bodies[0].on_grid((40, 40)) > 0)[0]] == pytest.approx(
        (0.5, 0), abs=0.03
    )


def test_loss_alone_makes_a_body_and_a_target_off_the_grid_makes_none():
    absorber = Sphere(c=1, loss=0.5, centre=(0.2, 0), radius=0.3)
    result = made_up_traces_result([absorber, replace(absorber, centre=(-3, 0))], "towed pair")
    (body,) = layers_of(result).answer.bodies
    assert dice(body, absorber, result) > 0.97


def test_a_label_points_at_its_object_in_axes_that_show_more_or_less_than_the_image():
    mask, axes = np.zeros((40, 20), bool), Figure().subplots()
    mask[29:32, 4:7] = True
    axes.set(xlim=(2, 6), ylim=(-3, 1))
    label_regions(axes, [("it", as_shown(mask, np.array([(0.0, 4), (-2, 0)]), axes))], 9)
    assert axes.transLimits.inverted().transform(axes.texts[0].xy) == pytest.approx((3.05, -1.45))
