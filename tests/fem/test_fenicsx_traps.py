"""What commonly trips FEniCSx users: locks, builds, gmsh files and exploding quadrature."""

import fcntl
import sys
import threading
import types

import numpy as np
import pytest
from cauchy_cases import MPI, ROOT, dolfinx, problem_on, ufl, unit_mesh
from launch import run

import femconvex
from femconvex.convexify.discretisation import Discretisation
from femconvex.fem.backend import require_fenicsx
from femconvex.fem.forms import compile_form, integrate


@pytest.fixture
def unfinished(tmp_path):
    """A form, its options, and the "ready" file that its cached compilation has yet to write."""
    form = 1 * ufl.dx(unit_mesh("simplex", 2, 1, MPI.COMM_SELF))
    compile_form(form, jit_options={"cache_dir": tmp_path})
    (ready,) = tmp_path.glob("*.c.cached")
    ready.unlink()
    return form, {"cache_dir": tmp_path}, ready


def test_the_lock_of_a_killed_compilation_does_not_block(unfinished):
    form, options, ready = unfinished
    assert integrate(compile_form(form, jit_options=options)) == pytest.approx(1)
    assert ready.exists()


def test_a_live_compilation_is_waited_for_and_not_repeated(unfinished):
    form, options, ready = unfinished
    (path,) = ready.parent.glob("*.lock")
    with path.open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        finish = threading.Timer(
            1.5, lambda: (ready.write_text("by the other"), fcntl.flock(lock, fcntl.LOCK_UN))
        )
        finish.start()
        compile_form(form, jit_options=options)
        assert ready.read_text() == "by the other"
        finish.join()


@pytest.mark.parametrize(
    ("module", "stand_in", "message"),
    [
        ("dolfinx", None, "cannot be imported"),
        ("dolfinx", types.SimpleNamespace(__version__="0.5.2"), "0.5.2 is too old"),
        ("petsc4py.PETSc", types.SimpleNamespace(ScalarType=np.complex128), "built for complex128"),
    ],
)
def test_an_unusable_fenicsx_says_what_to_install(monkeypatch, module, stand_in, message):
    monkeypatch.setitem(sys.modules, module, stand_in)
    for use in (require_fenicsx, lambda: femconvex.solve, lambda: femconvex.box_mesh):
        with pytest.raises(femconvex.InstallationError, match=f"{message}.*pip install"):
            use()


def test_the_quadrature_degree_is_fixed_whatever_g_is():
    problem = problem_on(unit_mesh("simplex", 2, 1), lambda x, v, grad_v: ufl.exp(ufl.exp(v**5)))
    assert all(each.metadata()["quadrature_degree"] == 6 for each in Discretisation(problem).form.integrals())


TRIANGLES = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
4
1 0 0 5
2 1 0 5
3 0 1 5
4 1 1 {z}
$EndNodes
$Elements
2
1 2 2 0 1 1 2 3
2 2 2 0 1 2 4 3
$EndElements
"""


def test_a_planar_mesh_with_a_z_and_no_groups_is_read_as_2d(tmp_path):
    (tmp_path / "bare.msh").write_text(TRIANGLES.format(z=5))
    named = femconvex.read_mesh(tmp_path / "bare.msh")
    assert named.mesh.geometry.dim == 2 and named.mesh.topology.index_map(2).size_global == 2
    with pytest.raises(femconvex.InputError, match="It has none"):
        named.boundary("bottom")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "No such file"),
        ("Point(1) = {0, 0, 0};", "not a .msh file"),
        (TRIANGLES[:60], "Cannot read"),
        (TRIANGLES.format(z=6), "not in a plane"),
    ],
)
def test_an_unusable_mesh_file_is_named(tmp_path, text, message):
    if text:
        (tmp_path / "bad.msh").write_text(text)
    with pytest.raises(femconvex.InputError, match=message) as error:
        femconvex.read_mesh(tmp_path / "bad.msh")
    assert "bad.msh" in str(error.value)


def test_a_missing_group_lists_the_others():
    with pytest.raises(femconvex.InputError, match="no boundary group 'top'. It has 'inner' .*'outer'"):
        femconvex.read_mesh(ROOT / "meshes" / "annulus.msh").boundary("top")


def test_the_script_makes_meshes_whose_groups_are_where_their_names_say(tmp_path):
    run(1, ROOT / "meshes" / "make_meshes.py", "--size", 0.3, "--into", tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(
        path.name for path in ROOT.glob("meshes/*.msh")
    )
    for name, group, holds in (
        ("disc", "lower", lambda x: x[1] < 0),
        ("annulus", "inner", lambda x: np.hypot(x[0], x[1]) < 0.6),
        ("l_shape", "bottom", lambda x: x[1] == -1),
        ("dome", "base", lambda x: abs(x[2]) < 1e-9),
    ):
        named = femconvex.read_mesh(tmp_path / f"{name}.msh")
        facets, dim = named.boundary(*named.boundaries), named.mesh.topology.dim - 1
        chosen = holds(dolfinx.mesh.compute_midpoints(named.mesh, dim, facets).T)
        assert np.array_equal(facets[chosen], named.boundary(group))
