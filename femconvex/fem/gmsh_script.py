"""Turn a .msh file into arrays: python gmsh_script.py MESH.msh ARRAYS.npz

It runs in a process of its own, since gmsh can crash on a damaged file and keeps one global state, which
the user's program may be using. It imports nothing of femconvex. A refusal ends it with status 3.
"""

import sys
from collections import defaultdict
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

REFUSED = 3

_CELLS = {"Triangle": "triangle", "Quadrilateral": "quadrilateral"}
_CELLS |= {"Tetrahedron": "tetrahedron", "Hexahedron": "hexahedron"}


def _refuse(message: str) -> NoReturn:
    print(message)
    sys.exit(REFUSED)


def _extract(gmsh: Any, path: Path) -> dict[str, Any]:
    """The nodes, the cells in gmsh's order, and each boundary group's facets by their vertices."""
    mesh = gmsh.model.mesh
    dim = max((each for each in (2, 3) if len(mesh.getElementTypes(each))), default=0)
    if not dim:
        _refuse("it has no cells. In gmsh, mesh the domain and put it in a physical group.")
    kinds = [mesh.getElementProperties(each) for each in mesh.getElementTypes(dim)]
    name, _, degree, count, reference, corners = kinds[0]
    if len(kinds) > 1 or name.split()[0] not in _CELLS:
        _refuse(
            f"its cells are of the kinds {', '.join(each[0] for each in kinds)}. Mesh it with triangles, "
            "quadrilaterals, tetrahedra or hexahedra alone, and of one order."
        )
    tags, coordinates, _ = mesh.getNodes()
    arrays = {
        "cell": _CELLS[name.split()[0]],
        "degree": degree,
        "corners": corners,
        "reference": np.reshape(reference, (count, dim)),
        "tags": tags,
        "coordinates": coordinates.reshape(-1, 3),
        "cells": mesh.getElementsByType(mesh.getElementTypes(dim)[0])[1].reshape(-1, count),
    }
    numbers = [number for _, number in gmsh.model.getPhysicalGroups(dim - 1)]
    listed, facet_corners = _groups_of_elements(path), corners // 2 if name[0] in "QH" else dim
    for number in numbers:
        facets = [np.zeros((0, facet_corners), dtype=np.uint64)]
        for entity in gmsh.model.getEntitiesForPhysicalGroup(dim - 1, number):
            for kind, elements, nodes in zip(*mesh.getElements(dim - 1, entity), strict=True):
                if len(elements) and mesh.getElementProperties(kind)[5] == facet_corners:
                    members = slice(None) if listed is None else np.isin(elements, listed[number])
                    facets.append(nodes.reshape(len(elements), -1)[members, :facet_corners])
        arrays[f"facets_{number}"] = np.concatenate(facets)
    names = [gmsh.model.getPhysicalName(dim - 1, number) or str(number) for number in numbers]
    return {
        **arrays,
        "group_numbers": np.array(numbers, dtype=int),
        "group_names": np.array(names, dtype=str),
    }


def _groups_of_elements(path: Path) -> dict[int, list[int]] | None:
    """The elements of each group, if the file is text of format 2.

    There each element names its group, but gmsh gives the group the element's whole entity, and other
    programs write one entity for the whole boundary.
    """
    with path.open("rb") as file:
        lines = (line.split() for line in file if line.strip())
        next(lines)
        version, binary = next(lines)[:2]
        if not version.startswith(b"2") or binary != b"0":
            return None
        groups = defaultdict(list)
        if [b"$Elements"] in lines:
            for _ in range(int(next(lines)[0])):
                element, _, tag_count, group = map(int, next(lines)[:4])
                groups[abs(group) if tag_count else 0].append(element)
        return groups


def _main(path: Path, output: Path) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        gmsh.merge(str(path))
        arrays = _extract(gmsh, path)
    except Exception as error:  # gmsh raises nothing narrower.
        _refuse(f"gmsh finds it damaged ({error}). Save it again, in format 4.1 or 2.2.")
    np.savez(output, **arrays)


if __name__ == "__main__":
    _main(*map(Path, sys.argv[1:]))
