"""Turn a .msh file into arrays: python gmsh_script.py MESH.msh ARRAYS.npz

It runs in a process of its own, since gmsh can crash on a damaged file and keeps one global state, which
the user's program may be using. It imports nothing of femconvex. A refusal ends it with status 3.
"""

import re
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


def _extract(gmsh: Any, by_element: bool) -> dict[str, Any]:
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
    groups, facet_corners = (
        _entities_of_groups(gmsh, dim - 1, by_element),
        corners // 2 if name[0] in "QH" else dim,
    )
    for number, entities in groups.items():
        facets, arrays[f"count_{number}"] = [np.zeros((0, facet_corners), dtype=np.uint64)], 0
        for entity in entities:
            for kind, elements, nodes in zip(*mesh.getElements(dim - 1, entity), strict=True):
                arrays[f"count_{number}"] += len(elements)
                if len(elements) and mesh.getElementProperties(kind)[5] == facet_corners:
                    facets.append(nodes.reshape(len(elements), -1)[:, :facet_corners])
        arrays[f"facets_{number}"] = np.concatenate(facets)
    names = [gmsh.model.getPhysicalName(dim - 1, number) or str(number) for number in groups]
    return {
        **arrays,
        "group_numbers": np.array(list(groups), dtype=int),
        "group_names": np.array(names, dtype=str),
    }


def _entities_of_groups(gmsh: Any, dim: int, by_element: bool) -> dict[int, list[int]]:
    model = gmsh.model
    if not by_element:
        return {tag: model.getEntitiesForPhysicalGroup(dim, tag) for _, tag in model.getPhysicalGroups(dim)}
    groups, tags = defaultdict(list), [tag for _, tag in model.getEntities(dim) if tag]
    for tag in sorted(tags, key=abs):
        # A group's sign gives an orientation, but to getElements a negative tag means every entity.
        entity = tag if tag > 0 else max(0, *tags) - tag
        if entity != tag:
            model.setTag(dim, tag, entity)
        groups[abs(tag)].append(entity)
    return groups


def _elements_of_format_2(path: Path) -> int | None:
    """How many the file says that it holds, or None for another format."""
    content = path.read_bytes()
    stated = re.match(rb"\$MeshFormat\s+2", content) and re.search(rb"\$Elements\s+(\d+)", content)
    return int(stated[1]) if stated else None


def _main(path: Path, output: Path) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # In format 2 each element names its group. gmsh would give the group the element's whole entity, and
    # other programs write one entity for the whole boundary. So the groups are read as the entities.
    stated = _elements_of_format_2(path)
    gmsh.option.setNumber("Mesh.SwitchElementTags", stated is not None)
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)  # It would make other entities.
    try:
        gmsh.merge(str(path))
        arrays = _extract(gmsh, by_element=stated is not None)
        if stated and (lost := stated - sum(map(len, gmsh.model.mesh.getElements()[1]))):
            _refuse(f"gmsh loses {lost} of its {stated} elements. Give each a number of its own.")
    except Exception as error:  # gmsh raises nothing narrower.
        _refuse(f"gmsh finds it damaged ({error}). Save it again, in format 4.1 or 2.2.")
    np.savez(output, **arrays)


if __name__ == "__main__":
    _main(*map(Path, sys.argv[1:]))
