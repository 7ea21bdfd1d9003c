"""Run under MPI by test_cauchy_parallel.py. Prints what each case gives, as JSON."""

import gc
import json
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import psutil
import pyvista
from cauchy_cases import (
    MILD,
    MPI,
    ROOT,
    bottom,
    dolfinx,
    exact,
    max_error,
    normal_derivative,
    problem_on,
    square_samples,
    ufl,
    unit_mesh,
)

import femconvex
from femconvex.fem.parallel import on_root, share

comm = MPI.COMM_WORLD


def answers():
    def summary(problem, **options):
        solution = femconvex.solve(problem, **{"weight": MILD, **options})
        assert solution.converged
        errors = [max_error(solution.v), max_error(solution.v, 0.0), max_error(solution.uncertainty, 0.0)]
        return [*errors, solution.history[-1].value]

    def saved(problem):
        with TemporaryDirectory() as folder:
            path = comm.bcast(f"{folder}/v.vtu")
            femconvex.solve(problem, weight=MILD).save(path)
            grid = on_root(comm, lambda: pyvista.read(path))
        return [grid.n_points, grid.n_cells, grid.area, np.abs(grid["v"] - exact(grid.points.T)).max()]

    def by_multigrid(problem):
        with patch("femconvex.convexify.functional.MOST_FACTORISED", 0):
            solution = femconvex.solve(problem, weight=MILD)
        assert 1 < solution.history[1].inner_iterations < 60
        return [round(max_error(solution.v), 5)]

    box, triangles = unit_mesh("hermite", 2, 5), unit_mesh("simplex", 2, 4)
    ring = femconvex.read_mesh(ROOT / "meshes" / "annulus.msh")
    flux = normal_derivative(exact(ufl.SpatialCoordinate(ring.mesh), ufl), ring.mesh)
    return {
        "hermite": summary(problem_on(box), start=lambda x: np.sin(9 * x[0])),
        "one cell": summary(problem_on(unit_mesh("hermite", 2, 1), values_on="gamma")),
        "3d": summary(problem_on(unit_mesh("hermite", 3, 2))),
        "multigrid": by_multigrid(problem_on(unit_mesh("hermite", 3, 3))),
        "saved": saved(problem_on(triangles)) + saved(problem_on(unit_mesh("hermite", 2, 1))),
        "gmsh": summary(problem_on(ring.mesh, flux=flux, gamma=ring.boundary("outer")), weight=None),
        "samples": summary(problem_on(triangles, **square_samples(0.03))),
        "descent": summary(problem_on(box), minimiser=femconvex.GradientDescent(tolerance=1e-2)),
        "lbfgs": summary(problem_on(box), minimiser=femconvex.LBFGS(tolerance=1e-3)),
        "probe": femconvex.probe_convexity(problem_on(box), radius=9, strengths=[0.5], points=1)
        .least_eigenvalues[0]
        .tolist(),
        "shares": [sum(comm.allgather(sum(share(7, comm))))],
    }


def failures():
    """The error that each rank gets, when only one of them meets its cause."""

    def fails_on_the_last_rank(x, *_):
        if comm.rank == comm.size - 1:
            raise ZeroDivisionError
        return bottom(x) if not _ else None

    def coefficient(*_):
        return 1 / (comm.size - 1 - comm.rank)

    def raised(action):
        try:
            action()
        except Exception as error:
            return comm.allgather(f"{type(error).__name__}: {error}")

    box = unit_mesh("hermite", 2, 4)
    no_ghosts = dolfinx.mesh.create_unit_square(comm, 4, 4, ghost_mode=dolfinx.mesh.GhostMode.none)
    return {
        "ZeroDivisionError": [
            raised(lambda: on_root(comm, lambda: 1 / 0)),
            raised(lambda: femconvex.solve(problem_on(box, values=fails_on_the_last_rank))),
            raised(lambda: femconvex.solve(problem_on(box), on_iteration=fails_on_the_last_rank)),
            raised(lambda: problem_on(box, gamma=fails_on_the_last_rank)),
            raised(lambda: femconvex.solve(problem_on(box, coefficient))),
            raised(lambda: femconvex.solve(problem_on(box, diffusion=coefficient))),
            raised(lambda: femconvex.solve(problem_on(box, coupling=coefficient))),
            raised(lambda: femconvex.solve(problem_on(box), weight=femconvex.CustomWeight(coefficient))),
        ],
        "NaN": [
            raised(
                lambda: femconvex.solve(problem_on(box, values=lambda x: np.where(x.sum(0) > 1.9, np.nan, 0)))
            )
        ],
        "must return UFL": [
            raised(lambda: femconvex.solve(problem_on(box, lambda *_: None if comm.rank else 0)))
        ],
        "No such file": [raised(lambda: femconvex.read_mesh("missing.msh"))],
        "no ghost cells": [raised(lambda: femconvex.solve(problem_on(no_ghosts)))],
    }


def growth():
    """The megabytes that 25 solves add, each on a new mesh."""
    sizes = []
    for _ in range(30):
        femconvex.solve(problem_on(unit_mesh("hermite", 2, 12)))
        gc.collect()
        sizes.append(psutil.Process().memory_info().rss / 2**20)
    return sizes[-1] - sizes[4]


report = {"answers": answers()}
if comm.size > 1:
    report |= {"failures": failures(), "growth": growth()}
if comm.rank == 0:
    print(json.dumps(report))
