"""Overlaps and unglued seams are refused, and sound meshes are not. As a script, this prints each verdict."""

import json
import logging

import gmsh
import numpy as np
import pytest
from cauchy_cases import MPI, basix, dolfinx, problem_on, ufl
from launch import run

import femconvex
from femconvex.fem.partition import cell_partitioner
from femconvex.fem.tiling import check_tiling

KINDS = {(2, 3): "triangle", (2, 4): "quadrilateral", (3, 4): "tetrahedron", (3, 8): "hexahedron"}


def mesh_of(nodes, cells, kind=None, degree=1):
    nodes, cells = np.array(nodes, float), np.array(cells, np.int64)
    kind = kind or KINDS[nodes.shape[1], cells.shape[1]]
    element = basix.ufl.element("P", kind, degree, basix.LagrangeVariant.equispaced, shape=nodes.shape[1:])
    mine = slice(0 if MPI.COMM_WORLD.rank else None)
    return dolfinx.mesh.create_mesh(
        MPI.COMM_WORLD, cells[mine], ufl.Mesh(element), nodes[mine], cell_partitioner()
    )


def drawn(shapes, fuse=None, size=0.25, sizes=(), **options):
    """Each shape is the name and the arguments of a call to gmsh. `sizes` are those at its points."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in (options | {"MeshSizeMax": size}).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        occ, mesher = gmsh.model.occ, gmsh.model.mesh
        dim = 3 if shapes[0][0] in ("Box", "Sphere") else 2
        tags = [(dim, getattr(occ, f"add{name}")(*arguments)) for name, *arguments in shapes]
        if fuse:
            getattr(occ, fuse)(tags[:1], tags[1:])
        occ.synchronize()
        for point, own in enumerate(sizes, 1):
            mesher.setSize([(0, point)], own)
        mesher.generate(dim)
        (kind,) = mesher.getElementTypes(dim)
        _, _, degree, count, _, corners = mesher.getElementProperties(kind)
        numbers, nodes, _ = mesher.getNodes()
        used, cells = np.unique(mesher.getElementsByType(kind)[1], return_inverse=True)
    finally:
        gmsh.finalize()
    nodes = nodes.reshape(-1, 3)[np.argsort(numbers)][np.searchsorted(np.sort(numbers), used), :dim]
    name = KINDS[dim, corners]
    order = dolfinx.io.gmsh.cell_perm_array(dolfinx.mesh.to_type(name), count)
    return mesh_of(nodes, cells.reshape(-1, count)[:, order], name, degree)


def grid(dim, n=4):
    """The nodes and cells of a unit square or cube."""
    numbers = np.arange((n + 1) ** dim).reshape([n + 1] * dim)
    corners = [numbers[tuple(slice(i, n + i) for i in at[::-1])].ravel() for at in np.ndindex(*[2] * dim)]
    return np.indices(numbers.shape).reshape(dim, -1).T / n, np.transpose(corners)


def cut(dim, reach, opening=0.0, shift=0.0):
    """Along y = 1/2, up to x = `reach`. The upper side's own nodes may be moved."""
    nodes, cells = grid(dim)
    on_cut = np.flatnonzero((nodes[:, 1] == 0.5) & (nodes[:, 0] < reach))
    doubled = np.isin(cells, on_cut) & (nodes[cells, 1].mean(axis=1) > 0.5)[:, None]
    cells[doubled] = len(nodes) + np.searchsorted(on_cut, cells[doubled])
    copies = nodes[on_cut]
    copies[:, :2] += np.c_[shift * (copies[:, 0] > 0), opening * (reach - copies[:, 0])]
    return mesh_of(np.vstack([nodes, copies]), cells)


def moved(dim, node, change):
    nodes, cells = grid(dim)
    nodes[(nodes == node).all(axis=1)] += change
    return mesh_of(nodes, cells)


def spiral(turn):
    """A strip bent around, whose ends meet at a turn of 1."""
    nodes, cells = grid(2, 12)
    radii, angles = 1 + nodes[:, 0], 2 * np.pi * turn * nodes[:, 1]
    return mesh_of(np.c_[radii * np.cos(angles), radii * np.sin(angles)], cells)


SQUARE, CUBE = ("Rectangle", 0, 0, 0, 1, 1), ("Box", 0, 0, 0, 1, 1, 1)
DISC, BALL = ("Disk", 0.5, 0.5, 0, 0.25, 0.25), ("Sphere", 0.5, 0.5, 0.5, 0.3)
LAYERS, BLOCKS = [SQUARE, ("Rectangle", 0, 1, 0, 1, 1)], [CUBE, ("Box", 0, 1, 0, 1, 1, 1)]
HANGING = [(0, 0), (2, 0), (1, -1), (1, 0), (1, 1), (3, 1), (3, -1)]
OVERLAP, SEAM, SLIT, TANGLE = "overlap", "without sharing", "has a slit", "folds over itself"
CASES = {
    "a hole": (None, lambda: drawn([SQUARE, DISC], "cut")),
    "a curved hole": (None, lambda: drawn([SQUARE, DISC], "cut", 0.1, ElementOrder=3)),
    "curved quadrilaterals": (None, lambda: drawn([DISC], None, 0.1, ElementOrder=2, SubdivisionAlgorithm=1)),
    "a cavity": (None, lambda: drawn([CUBE, BALL], "cut")),
    "a curved ball": (None, lambda: drawn([BALL], size=0.15, ElementOrder=2)),
    "warped hexahedra": (None, lambda: moved(3, (0.5, 0.5, 1), 0.06)),
    "a fused inclusion": (None, lambda: drawn([SQUARE, DISC], "fragment")),
    "fused blocks": (None, lambda: drawn(BLOCKS, "fragment", 0.5)),
    "bodies apart": (None, lambda: drawn([SQUARE, ("Rectangle", 1.001, 0, 0, 1, 1)])),
    "bodies that meet at a corner": (None, lambda: drawn([SQUARE, ("Rectangle", 1, 1, 0, 1, 1)])),
    "steep grading": (None, lambda: drawn([SQUARE], sizes=[1e-7], ElementOrder=2)),
    "map coordinates": (None, lambda: mesh_of(grid(2)[0] + 5e6, grid(2)[1])),
    "nanometres": (None, lambda: mesh_of(grid(3)[0] * 1e-9, grid(3)[1])),
    "a foil": (None, lambda: mesh_of(grid(2)[0] * [1, 1e-6], grid(2)[1])),
    "one cell": (None, lambda: mesh_of(*grid(2, 1))),
    "an open slit": (None, lambda: cut(2, 0.75, opening=0.01)),
    "an open ring": (None, lambda: spiral(0.99)),
    "a slit": (SLIT, lambda: cut(2, 0.75)),
    "a slit of one facet": (SLIT, lambda: cut(2, 0.25)),
    "a slit whose sides differ": (SLIT, lambda: cut(2, 0.75, opening=1e-6, shift=0.1)),
    "a crack in 3D": (SLIT, lambda: cut(3, 0.5)),
    "a ring that is not closed": (SLIT, lambda: spiral(1)),
    "a dart": (TANGLE, lambda: moved(2, (0.5, 0.5), 0.15)),
    "an inclusion": (OVERLAP, lambda: drawn([SQUARE, DISC])),
    "an inclusion within one cell": (OVERLAP, lambda: drawn([SQUARE, ("Disk", 0.4, 0.3, 0, 0.01, 0.01)])),
    "an inclusion in 3D": (OVERLAP, lambda: drawn([CUBE, BALL], size=0.4)),
    "a shape twice": (OVERLAP, lambda: drawn([SQUARE, SQUARE])),
    "a thin overlap": (OVERLAP, lambda: drawn([SQUARE, ("Rectangle", 0, 0.999, 0, 1, 1)])),
    "corners that overlap": (OVERLAP, lambda: drawn([SQUARE, ("Rectangle", 0.97, 0.97, 0, 1, 1)])),
    "a ring past its start": (OVERLAP, lambda: spiral(1.002)),
    "a fold": (OVERLAP, lambda: moved(2, (0.5, 0.5), (0.7, 0))),
    "layers": (SEAM, lambda: drawn(LAYERS)),
    "layers of two sizes": (SEAM, lambda: drawn(LAYERS, sizes=[0.07] * 4)),
    "layers a rounding apart": (SEAM, lambda: cut(2, 1.5, opening=1e-7)),
    "blocks": (SEAM, lambda: drawn(BLOCKS, size=0.5)),
    "a hanging node": (
        SEAM,
        lambda: mesh_of(HANGING, [(0, 1, 2), (0, 3, 4), (3, 1, 4), (1, 5, 4), (1, 6, 5), (1, 2, 6)]),
    ),
}


def verdict(name):
    """The refusal and the warnings, as rank 0 has them."""
    said, handler = [], logging.Handler(logging.WARNING)
    handler.emit = lambda record: said.append(f"warned: {record.getMessage()}")
    logging.getLogger("femconvex").addHandler(handler)
    try:
        check_tiling(CASES[name][1]())
    except femconvex.InputError as error:
        said = [f"refused: {error}"]
    finally:
        logging.getLogger("femconvex").removeHandler(handler)
    return said


@pytest.fixture(scope="module")
def on_two_ranks():
    return json.loads(run(2, "-m", "mpi4py", __file__, timeout=120).stdout)


@pytest.mark.parametrize("name", CASES)
def test_each_mesh_gets_its_verdict_on_one_rank_and_on_two(name, on_two_ranks):
    expected = CASES[name][0]
    for said in (verdict(name), on_two_ranks[name]):
        assert len(said) == (expected is not None), said
        for message in said:
            assert expected in message and message.startswith("warned") == (expected in (SLIT, TANGLE))


def test_a_problem_checks_a_mesh_of_ones_own_and_again_once_its_nodes_have_moved():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    problem_on(mesh)
    mesh.geometry.x[:, 0] = abs(mesh.geometry.x[:, 0] - 0.5)
    with pytest.raises(femconvex.InputError, match="Cells overlap"):
        problem_on(mesh)


if __name__ == "__main__":
    verdicts = {name: verdict(name) for name in CASES}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(verdicts))
