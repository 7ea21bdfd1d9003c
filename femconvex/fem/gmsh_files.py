"""The cells and boundary groups of a gmsh file, checked, and as DOLFINx numbers them."""

import codecs
import logging
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from mpi4py import MPI  # noqa: F401  (DOLFINx needs MPI loaded first)
from numpy.typing import NDArray

# isort: split
import basix

from femconvex.errors import InputError, InstallationError
from femconvex.fem import gmsh_script

logger = logging.getLogger(__name__)

_FLAT = 1e-9
"""Extents below this share of the largest are rounding."""


@dataclass(frozen=True)
class MeshFile:
    """`cells` number the `nodes` from 0, as do the sorted vertices of each group's `facets`."""

    cell: str
    degree: int
    nodes: NDArray
    cells: NDArray
    boundaries: dict[str, int]
    facets: dict[int, NDArray]


def read_file(path: Path) -> MeshFile:
    """Read a .msh file. Nodes that no cell uses are dropped, and so are repeats of a cell."""
    try:
        return _checked(_run_gmsh(path))
    except (InputError, OSError) as error:
        raise InputError(f"Cannot read the mesh {path}: {error}") from error


def row_numbers(rows: NDArray) -> NDArray:
    """A number for each row, which is the same for rows with the same entries in any order."""
    return np.unique(np.sort(rows, axis=1), axis=0, return_inverse=True)[1].ravel()


def _run_gmsh(path: Path) -> dict[str, NDArray]:
    remedy = f"Reading {path} needs gmsh: pip install gmsh"
    if find_spec("gmsh") is None:
        raise InstallationError(remedy)
    with path.open("rb") as file, TemporaryDirectory() as folder:
        head = file.read(256).removeprefix(codecs.BOM_UTF8).lstrip()
        if not head.startswith(b"$MeshFormat"):  # gmsh would run it as a script.
            raise InputError("it is not a .msh file. Give a mesh saved by gmsh, in format 4.1 or 2.2.")
        # gmsh goes by a file's name and first bytes, and minds its line ends, so it gets a clean copy.
        copy, output = Path(folder, "mesh.msh"), Path(folder, "arrays.npz")
        content = head + file.read()
        is_text = head.split()[2:3] == [b"0"]
        copy.write_bytes(content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if is_text else content)
        command = [sys.executable, "-P", gmsh_script.__file__, str(copy), str(output)]
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
        )
        if done.returncode == gmsh_script.REFUSED:
            raise InputError(done.stdout.strip().replace(str(copy), path.name))
        if done.returncode == 1:  # It could not even start, as when a system library is missing.
            raise InstallationError(f"{remedy} ({done.stderr.strip().rpartition('\n')[2]})")
        if done.returncode:
            raise InputError("gmsh crashes on it, so it is damaged. Save it again, in format 4.1 or 2.2.")
        with np.load(output) as arrays:
            return dict(arrays)


def _checked(arrays: Mapping[str, NDArray]) -> MeshFile:
    cell, degree = basix.CellType[str(arrays["cell"])], int(arrays["degree"])
    corners, dim = int(arrays["corners"]), arrays["reference"].shape[1]
    # Format 2.2 repeats a cell for each of its groups.
    kept = np.sort(np.unique(row_numbers(arrays["cells"][:, :corners]), return_index=True)[1])
    used, cells = np.unique(arrays["cells"][kept], return_inverse=True)
    order = np.argsort(arrays["tags"])
    nodes = arrays["coordinates"][order[np.searchsorted(arrays["tags"], used, sorter=order)]]
    if not np.isfinite(nodes).all():
        raise InputError("some of its coordinates are NaN or infinite. Mesh it again.")
    if dim == 2 and np.ptp(nodes[:, 2]) > _FLAT * np.ptp(nodes, axis=0).max():
        raise InputError(
            "it has only surface cells, and they are not in a plane z = constant. Draw a 2D domain in the "
            "xy-plane. If it is a 3D body, mesh its volume and put that in a physical group."
        )
    nodes, cells = _complete(cell, degree, arrays["reference"], nodes[:, :dim], cells.reshape(len(kept), -1))
    sides = np.array(basix.topology(cell)[-2])
    of_cells = cells[:, sides].reshape(-1, sides.shape[1])
    _check_cells(cell, nodes, cells[:, :corners], of_cells)
    boundaries, facets = _groups(arrays, used, of_cells)
    return MeshFile(cell.name, degree, nodes, cells.astype(np.int64), boundaries, facets)


def _groups(
    arrays: Mapping[str, NDArray], used: NDArray, of_cells: NDArray
) -> tuple[dict[str, int], dict[int, NDArray]]:
    """Each named boundary's number, and its facets. `used` are the file's numbers of the cells' nodes."""
    boundaries: dict[str, int] = {}
    facets: dict[int, NDArray] = {}
    for name, number in zip(arrays["group_names"].tolist(), arrays["group_numbers"].tolist(), strict=True):
        vertices = arrays[f"facets_{number}"]
        found = np.searchsorted(used, vertices[np.isin(vertices, used).all(axis=1)])
        near = of_cells[np.isin(of_cells, found).all(axis=1)]
        numbers = row_numbers(np.vstack([found, near]))
        found = found[np.isin(numbers[: len(found)], numbers[len(found) :])]
        if stray := int(arrays[f"count_{number}"]) - len(found):
            logger.warning(
                "%d elements of the mesh's group %r are no facets of its cells, and are left out. In gmsh, "
                "fragment the shapes, and put the whole domain in a physical group.",
                stray,
                name,
            )
        # Two groups of one name are one boundary.
        first = boundaries.setdefault(name, number)
        facets[first] = np.vstack([facets.get(first, found[:0]), found])
    return boundaries, facets


def _complete(
    cell: basix.CellType, degree: int, reference: NDArray, nodes: NDArray, cells: NDArray
) -> tuple[NDArray, NDArray]:
    """The nodes and cells in Basix's order, with the nodes that incomplete cells lack put in."""
    lagrange = basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced)
    if reference.min() < 0:  # gmsh's squares and cubes reach from -1 to 1.
        reference = (reference + 1) / 2
    distances = np.linalg.norm(lagrange.points[:, None] - reference, axis=2)
    complete, missing = cells[:, distances.argmin(axis=1)], np.flatnonzero(distances.min(axis=1) > 1e-6)
    if not len(missing):
        return nodes, complete
    if degree > 2:
        raise InputError(
            f"its cells of order {degree} are incomplete. Mesh it with Mesh.SecondOrderIncomplete = 0."
        )
    # The missing centres of faces and cells lie where the serendipity element maps them.
    variants = basix.LagrangeVariant.equispaced, basix.DPCVariant.simplex_equispaced
    serendipity = basix.create_element(basix.ElementFamily.serendipity, cell, 2, *variants)
    wanted, given = (
        serendipity.tabulate(0, each)[0, ..., 0] for each in (lagrange.points[missing], reference)
    )
    places = wanted @ np.linalg.inv(given) @ nodes[cells]
    linear = basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(0, lagrange.points[missing])[
        0, ..., 0
    ]
    around = np.where(linear > 1e-6, complete[:, None, : linear.shape[1]], -1)
    numbers = row_numbers(around.reshape(-1, linear.shape[1]))
    complete[:, missing] = len(nodes) + numbers.reshape(len(cells), -1)
    added = places.reshape(len(numbers), -1)[np.unique(numbers, return_index=True)[1]]
    return np.vstack([nodes, added]), complete


def _check_cells(cell: basix.CellType, nodes: NDArray, vertices: NDArray, facets: NDArray) -> None:
    """Refuse flat or overlapping cells, on which DOLFINx would abort or divide by zero."""
    centre = basix.geometry(cell).mean(axis=0, keepdims=True)
    edges = (
        basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(1, centre)[1:, 0, :, 0]
        @ nodes[vertices]
    )
    repeats = (np.diff(np.sort(vertices, axis=1), axis=1) == 0).any(axis=1)
    flat = repeats | (np.abs(np.linalg.det(edges)) <= _FLAT * np.linalg.norm(edges, axis=2).prod(axis=1))
    if flat.any():
        place = nodes[vertices[flat.argmax()]].mean(axis=0).round(6).tolist()
        raise InputError(f"{flat.sum()} of its cells are collapsed, one of them at {place}. Mesh it again.")
    if np.bincount(row_numbers(facets)).max() > 2:
        raise InputError(
            "its cells overlap: three of them share a facet. Fuse the shapes, as by BooleanFragments, and "
            "mesh it again."
        )
