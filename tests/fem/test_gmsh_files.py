"""gmsh files as people save them are read, or refused with the remedy."""

import gmsh
import numpy as np
import pytest
from cauchy_cases import dolfinx, ufl

import femconvex
from femconvex.fem import boundary
from femconvex.fem.forms import compile_form, integrate

SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "bottom"
1 2 "top"
$EndPhysicalNames
$Nodes
5
900 0 0 0
7 1 0 0
41 1 1 0
2000000 0 1 0
3 5 5 9
$EndNodes
$Elements
4
8 1 2 1 1 900 7
2 1 2 2 1 41 2000000
50 2 2 3 1 900 7 41
11 2 2 3 1 900 2000000 41
$EndElements
"""
"""With sparse numbers, an unused node off the plane, a clockwise cell, and two groups on one entity."""


@pytest.fixture(autouse=True)
def session():
    """The user's own gmsh session stays open, and must not be disturbed."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield
    gmsh.finalize()


def saved(folder, dim=2, **options):
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(dim)
    gmsh.write(str(folder / "mesh.msh"))
    return folder / "mesh.msh"


def draw_disc():
    """From arcs, whose centre is a node of no cell."""
    geo = gmsh.model.geo
    centre = geo.addPoint(0, 0, 0, 0.4)
    rim = [geo.addPoint(x, y, 0, 0.4) for x, y in ((1, 0), (0, 1), (-1, 0), (0, -1))]
    geo.addPlaneSurface([geo.addCurveLoop([geo.addCircleArc(rim[n - 1], centre, rim[n]) for n in range(4)])])
    geo.synchronize()


def size_of(mesh, facets=None):
    return boundary.quadrature(mesh, boundary.exterior_facets(mesh) if facets is None else facets)[1].sum()


def volume_of(mesh):
    """By the divergence theorem, so that it also shows facets that fail to meet."""
    points, areas = boundary.quadrature(mesh, boundary.exterior_facets(mesh))
    return areas @ np.sum(points.positions * points.normals, axis=1) / mesh.geometry.dim


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_file_with_no_groups_and_an_unused_node(tmp_path, version):
    draw_disc()
    named = femconvex.read_mesh(saved(tmp_path, MshFileVersion=version))
    assert len(named.mesh.geometry.x) == len(gmsh.model.mesh.getNodes()[0]) - 1
    assert volume_of(named.mesh) == pytest.approx(np.pi, rel=0.03)
    with pytest.raises(femconvex.InputError, match="It has none: give gamma as a predicate"):
        named.boundary("rim")


@pytest.mark.parametrize(
    "options",
    [
        {"MshFileVersion": 2.2},
        {"MshFileVersion": 2.2, "Binary": 1},
        {"SaveAll": 1},
        {"Binary": 1, "FirstNodeTag": 99},
    ],
)
def test_cells_and_facets_may_be_in_several_groups(tmp_path, options):
    draw_disc()
    for dim, name, entities in ((2, "all", [1]), (2, "steel", [1]), (1, "arc", [1]), (1, "half", [1, 2])):
        gmsh.model.addPhysicalGroup(dim, entities, name=name)
    named = femconvex.read_mesh(saved(tmp_path, **options))
    mesh, tags = named.mesh, named.facet_tags
    assert mesh.topology.index_map(2).size_global == len(gmsh.model.mesh.getElementsByType(2)[0])
    for name, length in (("arc", np.pi / 2), ("half", np.pi)):
        assert size_of(mesh, named.boundary(name)) == pytest.approx(length, rel=0.01)
    form = dolfinx.fem.Constant(mesh, 1.0) * ufl.ds(named.boundaries["half"], subdomain_data=tags)
    assert integrate(compile_form(form)) == pytest.approx(np.pi, rel=0.01)


@pytest.mark.parametrize(
    ("quadrilaterals", "order", "incomplete"), [(0, 2, 1), (0, 3, 0), (1, 2, 0), (1, 2, 1), (1, 3, 0)]
)
def test_curved_cells_keep_their_curve(tmp_path, quadrilaterals, order, incomplete):
    draw_disc()
    options = {"ElementOrder": order, "SecondOrderIncomplete": incomplete}
    mesh = femconvex.read_mesh(saved(tmp_path, SubdivisionAlgorithm=quadrilaterals, **options)).mesh
    assert size_of(mesh) == pytest.approx(2 * np.pi, rel=1e-4) == 2 * volume_of(mesh)


@pytest.mark.parametrize("subdivision", [0, 2], ids=["tetrahedra", "hexahedra"])
def test_incomplete_cells_in_3d(tmp_path, subdivision):
    gmsh.model.occ.addBox(0, 0, 0, 1, 2, 3)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [1])
    gmsh.model.addPhysicalGroup(2, [1], name="side")
    options = {"ElementOrder": 2, "SecondOrderIncomplete": 1, "MeshSizeMin": 2}
    named = femconvex.read_mesh(saved(tmp_path, 3, SubdivisionAlgorithm=subdivision, **options))
    mesh = named.mesh
    assert [volume_of(mesh), size_of(mesh), size_of(mesh, named.boundary("side"))] == pytest.approx(
        [6, 22, 6]
    )
    assert len(np.unique(mesh.geometry.x.round(9), axis=0)) == len(mesh.geometry.x)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.msh", SQUARE),
        ("from windows.MSH", "\ufeff" + SQUARE.replace("\n", "\r\n", 9).replace("s\n", "s\r")),
    ],
    ids=["", "dos"],
)
def test_any_numbering_and_groups_that_share_an_entity(tmp_path, name, text):
    (tmp_path / name).write_bytes(text.encode())
    named = femconvex.read_mesh(tmp_path / name)
    assert volume_of(named.mesh) == pytest.approx(1)
    for group, height in (("bottom", 0), ("top", 1)):
        assert dolfinx.mesh.compute_midpoints(named.mesh, 1, named.boundary(group)).tolist() == [
            [0.5, height, 0]
        ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Point(1) = {0, 0, 0};", "not a .msh file"),
        (SQUARE[:150], "damaged|no cells"),
        (SQUARE.replace("900 7 41", "900 7 42"), "damaged"),
        (SQUARE.replace("900 7 41", "900 7 7"), "1 of its cells are collapsed"),
        (SQUARE.replace("41 1 1 0", "41 1 1 1"), "not in a plane"),
        (SQUARE.replace("2 2 3 1 900 7 41", "3 2 3 1 900 7 41 2000000"), "Triangle 3, Quadrilateral 4"),
        (SQUARE.replace("5 5 9", "0.2 0.6 0").replace("8 1 2 1 1 900 7", "8 2 2 3 1 900 3 41"), "overlap"),
    ],
    ids=["script", "cut short", "missing node", "collapsed", "bent", "mixed", "overlapping"],
)
def test_what_cannot_be_read_is_refused(tmp_path, text, message):
    (tmp_path / "bad.msh").write_text(text)
    with pytest.raises(femconvex.InputError, match=f"bad.msh: .*({message})"):
        femconvex.read_mesh(tmp_path / "bad.msh")


def test_incomplete_cubic_cells_are_refused_with_the_remedy(tmp_path):
    draw_disc()
    with pytest.raises(femconvex.InputError, match="Mesh.SecondOrderIncomplete = 0"):
        femconvex.read_mesh(saved(tmp_path, ElementOrder=3, SecondOrderIncomplete=1))


def facet_counts(path):
    named = femconvex.read_mesh(path)
    return {name: len(named.boundary(name)) for name in named.boundaries}


def test_binary_groups_that_share_an_entity(tmp_path):
    """A tetrahedron, as converters write it: each element has its group, and the entity 0."""
    nodes = np.array(list(enumerate(np.eye(4, 3), 1)), "i4, 3f8")
    faces = [[1, 7, 0, 1, 2, 4], [2, 9, 0, 1, 3, 4], [3, -9, 0, 2, 3, 4], [4, 0, 0, 1, 2, 3]]
    numbers = np.r_[2, 4, 2, np.ravel(faces), 4, 1, 2, 5, 1, 0, 1, 2, 3, 4].astype("i4")
    (tmp_path / "a.msh").write_bytes(
        b'$MeshFormat\n2.2 1 8\n%b\n$EndMeshFormat\n$PhysicalNames\n1\n2 7 "base"\n$EndPhysicalNames\n'
        b"$Nodes\n4\n%b\n$EndNodes\n$Elements\n5\n%b\n$EndElements\n"
        % (np.int32(1).tobytes(), nodes.tobytes(), numbers.tobytes())
    )
    assert facet_counts(tmp_path / "a.msh") == {"base": 1, "9": 2}


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_periodic_and_partitioned_file_keeps_its_groups(tmp_path, version, binary):
    gmsh.model.occ.addRectangle(0, 0, 0, 1, 2)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setPeriodic(1, [2], [4], [1, 0, 0, 1, *np.eye(4)[1:].ravel()])
    for dim, name, entities in ((2, "body", [1]), (1, "sides", [2, 4]), (1, "bottom", [1])):
        gmsh.model.addPhysicalGroup(dim, entities, name=name)
    path = saved(tmp_path, MshFileVersion=version, Binary=binary, MeshSizeMin=0.25, MeshSizeMax=0.25)
    gmsh.model.mesh.partition(2)
    gmsh.write(str(path))
    assert facet_counts(path) == {"sides": 16, "bottom": 4}


def test_elements_of_a_group_that_are_no_facets_are_counted_in_a_warning(tmp_path, caplog):
    (tmp_path / "a.msh").write_text(SQUARE.replace("4\n8 1", "6\n5 1 2 2 1 7 2000000\n6 1 2 2 1 7 3\n8 1"))
    assert facet_counts(tmp_path / "a.msh") == {"bottom": 1, "top": 1}
    assert "2 elements of the mesh's group 'top' are no facets" in caplog.text


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_shapes_that_were_never_fused_are_refused_and_the_remedy_works(tmp_path, version):
    occ = gmsh.model.occ
    shapes = [(2, occ.addRectangle(0, height, 0, 1, 1)) for height in (0, 1 if version < 4 else 0.5)]
    occ.synchronize()
    with pytest.raises(femconvex.InputError, match=r"mesh\.msh: Cells (touch|overlap).*occ\.fragment"):
        femconvex.read_mesh(saved(tmp_path, MshFileVersion=version))
    gmsh.model.mesh.clear()
    occ.fragment(shapes[:1], shapes[1:])
    occ.synchronize()
    assert size_of(femconvex.read_mesh(saved(tmp_path)).mesh) == pytest.approx(6 if version < 4 else 5)
