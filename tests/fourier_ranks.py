"""Run under MPI by test_fourier_parallel.py: writes the answers of these ranks to the file named."""

import sys

import numpy as np
from fourier_cases import LIGHTS, mie_scan, random_system, random_vector, sphere_scene, system_of
from mpi4py import MPI

from femconvex import InversionSettings, invert, simulate
from femconvex.imaging.starts.logarithmic.image import contrast_image
from femconvex.imaging.starts.logarithmic.kernel import TunedAssembly
from femconvex.imaging.starts.logarithmic.preconditioner import ModalPreconditioner
from femconvex.waves.simulate import with_noise


def step_on_two_cells():
    """Some ranks have no cell, as with a small scan on many ranks."""
    system = random_system(LIGHTS["source off the axis"], cells=(2, 1, 1))
    x, gradient = random_vector(system.grid, 1, scale=0.01), system.grid.new_vector()
    TunedAssembly(system).value_and_gradient(x, gradient)
    ModalPreconditioner(system).apply(gradient, x)
    return contrast_image(system, x, [np.linspace(a.lower, a.upper, 9) for a in system.grid.lines])


def answers():
    scene = sphere_scene(c=2, half_width=0.4, wavenumbers=np.linspace(4.5, 2 * np.pi, 9))
    scan = with_noise(mie_scan(scene), noise=0.1, seed=0)
    result = invert(scan, InversionSettings(method="logarithmic"))

    continued = system_of(mie_scan(scene, flux=False))
    lift = continued.grid.new_vector()
    lift.array.view(complex)[:] = continued.lift.T[: continued.grid.owned].ravel()

    large = random_system(LIGHTS["oblique plane wave"], cells=(12, 12, 12))
    grid, factor = large.grid, ModalPreconditioner(large)._factor
    share = grid.dofs.shape[1], grid.owned, grid.dof_index.shape[1], factor.size
    return {
        "simulated": simulate(scene).u - scan.incident()[0],
        "continued": continued.grid.gather(lift),
        "two cells": step_on_two_cells(),
        "image": result.c_convexified - 1,
        "refined": result.c - 1,
        "verdict": result.verdict,
        "shares": MPI.COMM_WORLD.allgather(share),
    }


if __name__ == "__main__":
    found = answers()
    if MPI.COMM_WORLD.rank == 0:
        np.savez(sys.argv[1], **found)
