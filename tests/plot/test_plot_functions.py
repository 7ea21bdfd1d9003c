import sys
from types import SimpleNamespace

import numpy as np
import pytest
import pyvista
from launch import run
from mpi4py import MPI
from PIL import Image

# isort: split
import dolfinx

import femconvex
from femconvex.fem.boxes import box_mesh
from femconvex.fem.hermite import hermite_space
from femconvex.plot.functions.fields import _panels, field_window, visible_surface

pytestmark = pytest.mark.filterwarnings("error")
SPACES = {
    "hermite 2D": lambda shape: hermite_space(box_mesh((0, 0), (1, 1), (3, 2)), shape),
    "hermite 3D": lambda shape: hermite_space(box_mesh((0, 0, 0), (1, 1, 1), (3, 2, 2)), shape),
    "triangles": lambda shape: cubics(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 2), shape),
    "tetrahedra": lambda shape: cubics(dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 3, 2, 2), shape),
}


def cubics(mesh, shape):
    return dolfinx.fem.functionspace(mesh, ("Lagrange", 3, shape or None))


def cubic(x):
    return x[0] ** 3 - 2 * x[0] * x[1] ** 2 + x[1] * x[2] ** 2 + x[1]


def pair(x):
    return np.array([cubic(x), x[0] * x[1]])


def function_in(space, exact):
    function = dolfinx.fem.Function(SPACES[space]((2,) if exact is pair else ()))
    function.interpolate(exact)
    return function


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("exact", [cubic, pair])
def test_a_cubic_is_exact_on_the_grid_and_between_its_nodes(space, exact):
    grid = femconvex.to_pyvista(SimpleNamespace(v=function_in(space, exact)))
    assert grid.n_points in (10 * 7, 10 * 7 * 7)
    assert pytest.approx(exact(grid.points.T), abs=1e-12) == grid["v"].T
    surface = visible_surface(grid)
    assert surface.n_points > 5 * grid.n_points
    assert abs(surface["v"].T - exact(surface.points.T)).max() < 1e-5


def test_one_component_is_a_scalar_field():
    grid = femconvex.to_pyvista(function_in("triangles", pair).sub(1))
    assert grid["v"] == pytest.approx(pair(grid.points.T)[1], abs=1e-12)


def test_jumps_are_kept():
    mesh = box_mesh((0, 0), (1, 1), (2, 1))
    steps = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    steps.interpolate(lambda x: 1.0 * (x[0] > 0.5))
    grid = femconvex.to_pyvista(steps)
    assert sorted(grid["v"][np.isclose(grid.points[:, 0], 0.5)]) == [0, 0, 1, 1]


@pytest.mark.parametrize("space", ["hermite 2D", "tetrahedra"])
def test_pictures_and_windows_of_a_vector_field(tmp_path, monkeypatch, space):
    function = function_in(space, pair)
    femconvex.show(function, tmp_path / "v.png", truth=pair)
    monkeypatch.setattr(pyvista, "OFF_SCREEN", True)
    field_window(femconvex.to_pyvista(function), "v").show(screenshot=tmp_path / "window.png")
    for name in ("v.png", "window.png"):
        assert (
            np.asarray(Image.open(tmp_path / name).convert("RGB").convert("HSV"))[..., 1] > 80
        ).mean() > 0.05
    with pytest.raises(femconvex.InputError, match="the truth returned shape"):
        femconvex.show(function, tmp_path / "v.png", truth=cubic)


@pytest.mark.parametrize("space", ["hermite 2D", "hermite 3D"])
@pytest.mark.parametrize("exact", [cubic, pair])
def test_a_complex_field_is_drawn_as_its_two_parts(tmp_path, monkeypatch, space, exact):
    real = function_in(space, exact)
    function = dolfinx.fem.Function(real.function_space, dtype=complex)
    function.x.array[:] = (1 - 2j) * real.x.array
    grid = femconvex.to_pyvista(function)
    np.testing.assert_allclose(
        (grid["v"] + 1j * grid["v_imag"]).T, (1 - 2j) * exact(grid.points.T), atol=1e-12
    )
    rows = _panels(visible_surface(grid), "v", lambda x: (1 - 2j) * exact(x))
    assert [row[0].label[:2] for row in rows] == ["Re", "Im"] * (1 if exact is cubic else 2)
    assert max(row[2].values.max() for row in rows) < 1e-4
    femconvex.show(function, tmp_path / "v.png")
    monkeypatch.setattr(pyvista, "OFF_SCREEN", True)
    field_window(grid, "v").show(screenshot=tmp_path / "window.png")


def test_a_notebook_gets_the_picture(monkeypatch):
    pictures = []
    monkeypatch.setitem(sys.modules, "ipykernel", SimpleNamespace())
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(Image=bytes, display=pictures.append))
    femconvex.show(function_in("triangles", cubic), truth=cubic)
    assert [picture[:4] for picture in pictures] == [b"\x89PNG"]


def test_the_parts_of_all_ranks_are_drawn(tmp_path):
    run(2, __file__, tmp_path)
    femconvex.show(function_in("hermite 2D", cubic), tmp_path / "serial.png")
    serial, parallel = (
        np.asarray(Image.open(tmp_path / f"{name}.png"), float) for name in ("serial", "parallel")
    )
    assert abs(serial - parallel).mean() < 0.1


def on_two_ranks(folder):
    for space in SPACES:
        grid = femconvex.to_pyvista(function_in(space, pair))
        assert grid.n_points in (10 * 7, 10 * 7 * 7)
        assert pytest.approx(pair(grid.points.T), abs=1e-12) == grid["v"].T
    one_cell = dolfinx.fem.Function(hermite_space(box_mesh((0, 0), (1, 1), 1)))
    assert femconvex.to_pyvista(one_cell).n_cells == 1
    function = function_in("hermite 2D", cubic)
    femconvex.show(function, f"{folder}/parallel.png")
    with pytest.raises(femconvex.InputError, match="cannot write there"):
        femconvex.show(function, f"{folder}/parallel.png/a.png")


if __name__ == "__main__":
    on_two_ranks(sys.argv[1])
