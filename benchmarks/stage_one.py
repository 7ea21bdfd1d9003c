"""One CG iteration of stage one on a mesh of any size, for the benchmarks that time it.

python -m benchmarks.stage_one N NX NY NZ    # prints each rank's work and memory as JSON
"""

import json
import sys
from statistics import median

import numpy as np
import psutil
from mpi4py import MPI
from petsc4py import PETSc

from benchmarks.measuring import in_turns
from femconvex.convexify.basis import FrequencyBasis
from femconvex.fem.hermite_grid import HermiteGrid, Line
from femconvex.imaging.starts.logarithmic.coefficients import Coefficients
from femconvex.imaging.starts.logarithmic.kernel import TunedAssembly
from femconvex.imaging.starts.logarithmic.preconditioner import ModalPreconditioner
from femconvex.imaging.starts.logarithmic.system import STANDARD_DEPTH, FourierSystem, Tuning
from femconvex.scan.plane.grid import Illumination


def paper_system(size: int, cells: tuple[int, ...]) -> FourierSystem:
    """The paper's box, band and source. The work of an iteration does not depend on the data."""
    lines = tuple(map(Line, (-1, -1, 0), (1, 1, STANDARD_DEPTH), cells))
    grid, basis = HermiteGrid(lines, size, MPI.COMM_WORLD), FrequencyBasis(size, np.pi, 2 * np.pi)
    light, lift = Illumination(np.array([0.0, 0, -3]), None), grid.with_ghosts(grid.new_vector())
    return FourierSystem(grid, basis, Coefficients.of(basis, invert_s=True), light, Tuning(), lift)


def random_vector(grid: HermiteGrid, seed: int) -> PETSc.Vec:
    vector = grid.new_vector()
    vector.array[:] = np.random.default_rng(seed).normal(0, 1e-3, vector.local_size)
    return vector


def _iterate(size: int, cells: tuple[int, ...], repeats: int) -> dict[str, float]:
    process = psutil.Process()
    before = process.memory_info().rss
    system = paper_system(size, cells)
    grid, assembly, preconditioner = system.grid, TunedAssembly(system), ModalPreconditioner(system)
    x, out = random_vector(grid, 0), grid.new_vector()
    assembly.linearise(x)
    seconds = in_turns(
        {"action": lambda: assembly.hessian_action(x, out), "solve": lambda: preconditioner.apply(x, out)},
        repeats,
    )
    return {
        "seconds": median(map(sum, zip(*seconds.values(), strict=True))),
        "megabytes": (process.memory_info().rss - before) / 1e6,
        "cells": grid.dofs.shape[1],
        "unknowns": x.local_size,
        "ghosts": 2 * size * grid.dof_index.shape[1] - x.local_size,
    }


def main() -> None:
    size, *cells = map(int, sys.argv[1:])
    # So that what libraries allocate on first use is not counted.
    _iterate(size, (2, 2, 2), repeats=1)
    shares = MPI.COMM_WORLD.gather(
        _iterate(size, tuple(cells), repeats=max(3, 12_000 // int(np.prod(cells))))
    )
    if shares:
        print(json.dumps({name: [share[name] for share in shares] for name in shares[0]}))


if __name__ == "__main__":
    main()
