import re
from pathlib import Path

import numpy as np
import pytest

from femconvex import Layer
from femconvex.errors import InputError
from femconvex.io.scenes import read_scene
from femconvex.waves import shapes
from femconvex.waves.scene import Scene, empty_traces

EVERY_SHAPE = Path(__file__).parents[1] / "formats" / "scene-1.toml"
SPHERE = '[[target]]\nshape = "sphere"  # 20 °C\nc = 5\ncentre = [0, 0, -0.7]\nradius = 0.2\n'
VOXELS = '[[target]]\nshape = "voxels"\nc = "c.npy"\ncentre = [0, 0, 0]\nsize = [1, 1, 1]\n'
DISC = '[[target]]\nshape = "sphere"\nc = 3\ncentre = [0, 0]\nradius = 0.2\n'
RING = "sources = [3, 0]\nreceivers = { radius = 2, count = 4 }\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "scene.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_scene(tmp_path / "scene.toml")

    return read


def test_the_first_format_opens_with_every_shape():
    scene = read_scene(EVERY_SHAPE)
    kinds = [shapes.Sphere, shapes.Ellipsoid, shapes.Box, shapes.Cylinder, shapes.Ring, shapes.Strokes]
    assert [type(target) for target in scene.targets] == [*kinds, shapes.Voxels]
    assert (scene.source, scene.plane, scene.length_unit) == ((0, 0, -400), -100, "mm")
    np.testing.assert_allclose(scene.x, np.linspace(-100, 100, 21))
    np.testing.assert_allclose(scene.y, [-50, 0, 40])
    np.testing.assert_allclose(scene.wavenumbers, [0.03, 0.04, 0.05, 0.06])
    inside = scene.dielectric(np.arange(-90, 91, 30.0), np.array([8.0]), np.array([-50.0]))
    assert inside.ravel().tolist() == [2, 3, 4, 5, 6, 7, 8]


def test_the_second_format_opens_with_every_way_to_place_antennas():
    scene = read_scene(EVERY_SHAPE.with_name("scene-2.toml"))
    np.testing.assert_allclose(scene.sources, [[500, 0], [0, 500], [-500, 0], [0, -500]], atol=1e-9)
    np.testing.assert_allclose(scene.source_polarisations, [[0, 1], [-1, 0], [0, -1], [1, 0]], atol=1e-9)
    arc, line = [[300, 20], [0, 320], [-300, 20]], [[-100, -200], [0, -200], [100, -200]]
    np.testing.assert_allclose(scene.receivers, [*arc, *line, [250, -250]], atol=1e-9)
    traces = empty_traces(scene)
    assert traces.u.shape == (28, 3) and (traces.receiver_polarisations == [1, 0]).all()
    inside = scene.dielectric(np.arange(-90, 91, 30.0), np.array([8.0]))
    assert inside.ravel().tolist() == [2, 0.4, np.inf, np.inf, 6, 7, 8]
    assert [target.loss for target in scene.targets] == [0.5, 0, 0, 0, 0, 0, 0.25]


def test_the_third_format_opens_with_a_rotating_camera_and_soft_edges():
    scene = read_scene(EVERY_SHAPE.with_name("scene-3.toml"))
    traces = empty_traces(scene)
    views = traces.receivers.reshape(4, 3, 5, 3)
    np.testing.assert_allclose(views[0, 0], [[6, y, -1] for y in (-4, -2, 0, 2, 4)], atol=1e-12)
    np.testing.assert_allclose(views[1, 2], [[x, 6, 1] for x in (4, 2, 0, -2, -4)], atol=1e-12)
    np.testing.assert_allclose((traces.directions * traces.receivers).sum(axis=1), 6)
    along = scene.dielectric(np.array([-3.5, -3, -2.5, 0, 0.5, 1]), np.zeros(1), np.zeros(1))
    assert along.ravel() == pytest.approx([1, 1.05, 1.1, 1.1, 1.025, 0.95]) and traces.speed == 1500


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (RING + DISC + "edge = 0.5", "the shape's least width, which is 0.4"),
        (RING + DISC.replace("3", '"conductor"') + "edge = 0.1", "cannot have a soft edge"),
        (RING + DISC.replace("0.2", "1.8") + "edge = 0.5", "lies inside target 1"),
        ("turning = true\n" + SPHERE, "no receivers"),
        ("turning = true\ndirections = [0, 0, 1]\nreceivers = [0, 0, 3]\n" + SPHERE, "along the z axis"),
        ("receivers = { from = [1, 0, 0], to = [1, 1, 0], count = [3, 3] }\n" + SPHERE, "at different z"),
        ("speed = 0\n" + SPHERE, "speed must be"),
    ],
)
def test_a_wrong_soft_edge_or_detector_is_refused(read, content, words):
    with pytest.raises(InputError, match=re.escape(words)):
        read(content)


def test_a_fan_of_plane_waves_and_a_towed_pair(read):
    scene = read("directions = { count = 3, angles = [90, 180] }\nreceivers = [[0, -2]]\n" + DISC)
    np.testing.assert_allclose(scene.directions, [[0, 1], [-(0.5**0.5), 0.5**0.5], [-1, 0]], atol=1e-12)
    line = "{} = {{ from = [{}, -1], to = [{}, -1], count = 3 }}\n".format
    traces = empty_traces(read(line("sources", 0, 2) + line("receivers", 1, 3) + "paired = true\n" + DISC))
    assert traces.sources[:, 0].tolist() == [0, 1, 2] and traces.receivers[:, 0].tolist() == [1, 2, 3]


def test_a_ring_takes_the_dimension_of_the_targets(read):
    scene = read("sources = [0, 0, -3]\n[receivers]\nradius = 2\ncount = 2\nangles = [90, 450]\n" + SPHERE)
    np.testing.assert_allclose(scene.receivers, [[0, 2, 0], [0, -2, 0]], atol=1e-12)
    assert read('Polarization = "X"\n' + SPHERE).polarisation == "x"


@pytest.mark.parametrize(
    "content",
    [
        SPHERE,
        *(SPHERE.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        SPHERE.replace("\n", "\r\n"),
        SPHERE.replace("\n", "\r"),
        SPHERE.upper(),
        SPHERE.replace(" ", "\N{NO-BREAK SPACE}"),
        SPHERE.replace("[[target]]", "[target]"),
        SPHERE.replace("centre", "center"),
    ],
    ids=lambda _: "",
)
def test_ordinary_variants_give_the_same_scene_with_the_papers_defaults(read, content):
    scene, paper = read(content), Scene()
    (sphere,) = scene.targets
    assert (type(sphere), sphere.c, sphere.centre, sphere.radius) == (shapes.Sphere, 5, [0, 0, -0.7], 0.2)
    for name in ("source", "plane", "x", "y", "wavenumbers"):
        np.testing.assert_array_equal(getattr(scene, name), getattr(paper, name))


def test_a_plane_wave_and_no_target(read):
    scene = read("direction = [0, 0, 2]\n")
    assert (scene.source, scene.direction, scene.targets) == (None, (0, 0, 1), ())


def test_voxels_come_from_a_file_beside_the_scene(read, tmp_path):
    values = 1 + np.random.default_rng(0).random((2, 3, 4))
    np.save(tmp_path / "c.npy", values)
    np.testing.assert_array_equal(read(VOXELS).targets[0].c, values)
    np.testing.assert_array_equal(read(VOXELS + 'loss = "c.npy"').targets[0].loss, values)
    np.save(tmp_path / "c.npy", values.astype(object))
    with pytest.raises(InputError, match=r"c\.npy: it is not a whole \.npy file of numbers"):
        read(VOXELS)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (SPHERE.replace("radius", "raduis"), "target 1: unknown key 'raduis': did you mean 'radius'?"),
        (SPHERE.replace("shape", "shap"), "did you mean 'shape'?"),
        (SPHERE.replace("sphere", "spere"), "did you mean 'sphere'?"),
        (SPHERE.replace("target", "targets"), "did you mean 'target'?"),
        ("sorce = [0, 0, -3]", "did you mean 'source'?"),
        (
            "wavenumbers = { min = 1, max = 2, cont = 3 }",
            "wavenumbers: unknown key 'cont': did you mean 'count'?",
        ),
        (SPHERE + "source = [0, 0, -3]", "move it above the first [[target]]"),
        (SPHERE + "Radius = 1", "stands twice"),
        (SPHERE.replace("radius = 0.2", ""), "'radius' must be given"),
        (SPHERE.replace("0.2", "0,2"), "line 5"),
        (SPHERE.replace("0.2", '"0.2"'), "radius must be a number"),
        (SPHERE.replace("0.2", "nan"), "radius must be a number, finite and positive"),
        (SPHERE.replace("[0, 0,", "[0, true,"), "true or false"),
        (SPHERE.replace("-0.7", "-0,7"), "centre must be 2 or 3 numbers"),
        (SPHERE.replace("-0.7", "-0.9"), "reaches the detector plane"),
        (VOXELS, "c.npy: no such file"),
        ("target = 3", "[[target]]"),
        ("x = { min = 1, max = -1, count = 5 }", "min must be less than max"),
        ("x = { min = -1, max = 1, count = 5.5 }", "whole number"),
        ("x = { min = -1, max = 1, count = 1e12 }", "more than the limit of 100,000"),
        ("x = { min = -1, max = 1, count = 9999 }\ny = { min = -1, max = 1, count = 9999 }", "200,000,000"),
        (SPHERE * 1001, "1,001 targets"),
        (DISC, "must be 3 numbers in a 3D scan"),
        (RING + DISC.replace("sphere", "cylinder") + "height = 1", "no height"),
        (RING + DISC + "loss = -1", "loss must be 0 or positive"),
        (RING + DISC.replace("3", '"metal"'), 'or "conductor"'),
        (VOXELS.replace("c.npy", "conductor"), "voxels cannot be a conductor"),
        (RING + DISC.replace("0.2", "2.5"), "lies inside target 1"),
        (RING + "plane = -1", "'plane' belongs to a planar scan"),
        (RING.replace("sources", "source"), "'source' belongs to a planar scan"),
        ("sources = [3, 0]", "no receivers"),
        ("paired = true", "no receivers"),
        (RING + 'paired = "no"', "true or false"),
        (RING + "paired = true", "as many sources as receivers, not 1 and 4"),
        (RING.replace("radius", "raduis"), "receivers: unknown key 'raduis': did you mean 'radius'?"),
        (RING.replace("4", "4, angles = [0, 720]"), "at most 360 apart"),
        (RING.replace("[3, 0]", "[[3, 0], [3, 0, 1]]"), "sources: some points have 2 coordinates and some 3"),
        (RING.replace("[3, 0]", "[]"), "sources: a point must be 2 or 3 numbers"),
        (RING.replace("[3, 0]", "{ from = [3, 0], to = [3, 0], count = 2 }"), "two different ends"),
        (RING.replace("[3, 0]", "[" + "{ radius = 3, count = 6e4 }," * 2 + "]"), "120,000 points"),
        (RING + 'source_polarisations = "tangent"', "only on rings and lines"),
        (RING + 'receiver_polarisations = "tangent"', "give both"),
        ("[receivers]\nradius = 2\ncount = 4\nsources = [3, 0]", "'sources' belongs to the scene"),
        ("format = 4\nnew_key = 1", "upgrade femconvex"),
    ],
    ids=lambda value: value[:30] if "=" not in value else "",
)
def test_a_wrong_scene_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=rf"scene\.toml: .*{re.escape(cause)}"):
        read(content)


GROUND = """
length_unit = "mm"
frequencies = [1e9, 2e9]
sources = [[0, 10]]
receivers = [[50, 10]]

[medium]
permittivity = 2

[[layer]]
top = 0
permittivity = 6
conductivity = 0.01

[[layer]]
top = -200
permittivity = 1

[[target]]
shape = "sphere"
permittivity = 20
centre = [0, -50]
radius = 10
"""


def test_a_scene_has_layers_and_physical_materials(tmp_path):
    (path := tmp_path / "ground.toml").write_text(GROUND)
    scene = read_scene(path)
    assert scene.layers == (Layer(np.inf, 2), Layer(0, 6, 0.01), Layer(-200, 1))
    assert (scene.targets[0].c, scene.targets[0].conductivity) == (10, 0)
    assert scene.wavenumbers == pytest.approx(2**0.5 * 2 * np.pi / 299.792458 * np.array([1, 2]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("top = -200", "top = 200", "out of order"),
        ("top = -200", "depth = 200", "layer 2: unknown key 'depth'"),
        ("permittivity = 6", 'permittivity = "wet"', "layer 1: the permittivity of a layer is 'wet'"),
        ("radius = 10", "radius = 10\nc = 3", "both c and a permittivity"),
        ("radius = 10", "radius = 60", "crosses the top of a layer"),
        ('length_unit = "mm"', "", "unit of length"),
    ],
)
def test_wrong_layers_in_a_scene_are_named(old, new, message, tmp_path):
    (path := tmp_path / "ground.toml").write_text(GROUND.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_scene(path)


@pytest.mark.parametrize(
    "line",
    [
        "x." * 5000 + "min = 1",
        "[" + "'a' . " * 5000 + "b]",
        'x = { "a".' + '"#".' * 5000 + "b = 1 }",
        "plane = 0x" + "f" * 5000,
    ],
    ids=["key", "table", "inline", "number"],
)
def test_a_key_or_a_number_that_would_swamp_the_parser_is_refused(read, line):
    with pytest.raises(InputError, match="a key or a number is too long"):
        read(line)


def test_dots_in_keys_comments_and_text_are_no_fault(read):
    text = "# After a.b.c.d.e.f\nx.min = -1.5\nx.max = 1.5\nx.count = 4\nlength_unit = 'a.b.c.d.e'\n"
    scene = read(text + SPHERE)
    assert scene.x.tolist() == [-1.5, -0.5, 0.5, 1.5] and scene.length_unit == "a.b.c.d.e"


@pytest.mark.parametrize(
    ("name", "others", "what"),
    [
        ("wavenumbers", {"sources": [[3, 0]], "receivers": [[0, 2]]}, "frequencies"),
        ("frequencies", {"sources": [[3, 0]], "receivers": [[0, 2]], "length_unit": "m"}, "frequencies"),
        ("y", {"x": [0, 1], "wavenumbers": [3, 4]}, "y positions"),
    ],
)
def test_a_list_is_held_to_the_same_limit_as_a_range(name, others, what):
    values = np.linspace(3, 6, 100_001)
    assert len(getattr(Scene(targets=[], **others, **{name: values[1:]}), name)) == 100_000
    with pytest.raises(InputError, match=f"100,001 {what} are more than the limit"):
        Scene(targets=[], **others, **{name: values})
