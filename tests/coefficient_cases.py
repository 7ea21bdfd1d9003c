"""Small coefficient problems with manufactured solutions, which share their compiled forms."""

import numpy as np
import ufl
from cauchy_cases import unit_mesh

import femconvex
from femconvex import Samples

GRID = np.stack(np.meshgrid(*[np.linspace(0.03, 0.97, 15)] * 2), axis=-1).reshape(-1, 2)
ANGLES = np.linspace(0, 6, 8)
TIMES = np.linspace(0.01, 0.2, 20)


def rim(count=10):
    """Points on the unit square's boundary, and their normals."""
    normals = np.repeat([(0, -1), (1, 0), (0, 1), (-1, 0)], count, axis=0)
    along = np.tile((np.arange(count) + 0.5) / count - 0.5, 4)[:, None]
    return 0.5 + normals / 2 + abs(normals[:, ::-1]) * along, normals


def bump(x):
    return 1 + 6 * np.exp(-((x[0] - 0.6) ** 2 + (x[1] - 0.45) ** 2) / 0.12)


def absorption(x, t, v, grad_v, c):
    return c * v


def lamp(x, angle):
    return np.exp(2 * (np.cos(angle) * (x[0] - 0.5) + np.sin(angle) * (x[1] - 0.5)))


def heating(x, t, v, grad_v, c):
    return ufl.diff(v, t) - c * v


def light(mesh=None, truth=bump, noise=3e-4, **changes):
    """Δv = c v, lit from eight sides. The data come from a finer mesh."""
    mesh, G = mesh or unit_mesh("hermite", 2, 6), changes.pop("G", absorption)
    statement = {"interval": (0, 6), "sampled_at": ANGLES}
    statement |= {name: changes[name] for name in ("complex_valued", "complex_c") if name in changes}
    fine = femconvex.CoefficientProblem(unit_mesh("hermite", 2, 17, mesh.comm), G, values=lamp, **statement)
    values, flux = femconvex.solve_forward(fine, truth).samples(rim()[0], noise=noise)
    return femconvex.CoefficientProblem(mesh, G, **{"values": values, "flux": flux} | statement | changes)


def heat(mesh=None, **changes):
    """∂v/∂t = Δv + c v for v = exp(3t) w(x), so that c = 3 - Δw/w."""
    points, normals = rim()
    random = np.random.default_rng(0)

    def measured(exact):
        return Samples(points, exact + 1e-3 * random.normal(size=exact.shape), noise=1e-3)

    growth = np.exp(3 * TIMES) * np.exp(points[:, :1] ** 2 / 2)
    statement = {"interval": (0, 0.2), "sampled_at": TIMES, "initial": lambda x: ufl.exp(x[0] ** 2 / 2)}
    statement |= {"values": measured(growth), "flux": measured(growth * (points * normals)[:, :1])}
    return femconvex.CoefficientProblem(mesh or unit_mesh("hermite", 2, 4), heating, **statement | changes)


def heat_coefficient(x):
    return 2 - x[0] ** 2


def errors(recovery, truth, points=GRID):
    """The relative L² error of c, and the share of the points at which the uncertainty covers it."""
    true = truth(points.T) + 0 * points[:, 0]
    misses = abs(femconvex.evaluate(recovery.c, points) - true)
    covered = misses <= femconvex.evaluate(recovery.uncertainty, points)
    return np.linalg.norm(misses) / np.linalg.norm(true), covered.mean()


if __name__ == "__main__":
    import json
    from dataclasses import replace

    triangles = unit_mesh("simplex", 2, 5)
    robin = [(lambda x: np.isclose(x[1], 0), 0.0)]
    problems = light(), light(triangles), heat(), heat(conditions=robin, flux=None)
    answers = [femconvex.recover(each) for each in problems]
    report = [
        [femconvex.evaluate(a, GRID[::9]).tolist() for a in (r.c, r.uncertainty, r.at(0.1))] for r in answers
    ]
    try:
        femconvex.recover(replace(problems[0], values=Samples([[2.0, 2.0]], [ANGLES])))
    except femconvex.InputError as error:
        messages = triangles.comm.gather(str(error))
    if triangles.comm.rank == 0:
        print(json.dumps({"answers": report, "messages": messages}))
