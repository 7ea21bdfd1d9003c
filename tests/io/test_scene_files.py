import re
from pathlib import Path

import numpy as np
import pytest

from femconvex.errors import InputError
from femconvex.io.scenes import read_scene
from femconvex.waves import shapes
from femconvex.waves.scene import Scene

EVERY_SHAPE = Path(__file__).parents[1] / "formats" / "scene-1.toml"
SPHERE = '[[target]]\nshape = "sphere"  # 20 °C\nc = 5\ncentre = [0, 0, -0.7]\nradius = 0.2\n'
VOXELS = '[[target]]\nshape = "voxels"\nc = "c.npy"\ncentre = [0, 0, 0]\nsize = [1, 1, 1]\n'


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
        (SPHERE.replace("-0.7", "-0,7"), "centre must be 3 numbers"),
        (SPHERE.replace("-0.7", "-0.9"), "reaches the detector plane"),
        (VOXELS, "c.npy: no such file"),
        ("target = 3", "[[target]]"),
        ("x = { min = 1, max = -1, count = 5 }", "min must be less than max"),
        ("x = { min = -1, max = 1, count = 5.5 }", "whole number"),
        ("x = { min = -1, max = 1, count = 1e12 }", "more than the limit of 100,000"),
        ("x = { min = -1, max = 1, count = 9999 }\ny = { min = -1, max = 1, count = 9999 }", "200,000,000"),
        (SPHERE * 1001, "1,001 targets"),
        ("format = 2\nnew_key = 1", "upgrade femconvex"),
    ],
    ids=lambda value: value[:30] if "=" not in value else "",
)
def test_a_wrong_scene_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=rf"scene\.toml: .*{re.escape(cause)}"):
        read(content)
