"""The radiating stage's value and gradient, on one core: python -m benchmarks.radiating

Its rate counts the arithmetic of its large matrix products alone, but all of its time. It is compared with
a square product large enough to run at the machine's best rate.
"""

import tracemalloc
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from statistics import median
from unittest.mock import patch

import numpy as np
from mpi4py import MPI

from benchmarks.measuring import in_turns, print_table
from femconvex import InversionSettings, Scene, Sphere, simulate
from femconvex.fem import pml
from femconvex.imaging.intake import take_in
from femconvex.imaging.starts.contrast_source.data_term import _SeenModes
from femconvex.imaging.starts.contrast_source.functional import Functional, Material, TunedAssembly
from femconvex.imaging.starts.contrast_source.passes import Pass
from femconvex.waves.examples import ring_of

REPEATS, _SIDE = 15, 600
_BAND = np.linspace(np.pi, 2 * np.pi, 21)
_BALL, _ROD = Sphere(c=3.0, radius=0.2, centre=(0, 0, -0.6)), Sphere(c=3.0, radius=0.3, centre=(0, 0))
# With the cells along a side of the mesh: about as many as an inversion takes, and ten times in all.
_CASES = {
    "2D, 8 sources": (
        Scene(targets=[_ROD], wavenumbers=_BAND, sources=ring_of(8, 5), receivers=ring_of(64, 4)),
        (36, 114),
    ),
    "3D": (Scene(targets=[_BALL], wavenumbers=_BAND), (8, 17)),
    "3D, electric": (Scene(targets=[_BALL], wavenumbers=_BAND, polarisation="x"), (8, 17)),
}


def _operations(action: Callable[[], object]) -> int:
    """Floating-point operations in the transforms and the data's map, counted as they happen."""
    total = 0

    def counted_table(method):
        def apply(self, fields):
            nonlocal total
            parts = 2 if self.halves.shape[1] < pml._WORTH_HALVING else 1
            total += 8 * parts * fields.size * self.halves.shape[1 + (method.__name__ == "projected")]
            return method(self, fields)

        return apply

    def counted(method):
        def apply(self, rows, *out):
            nonlocal total
            total += 8 * self._waves.size * (1 if self._apart else len(rows))
            return method(self, rows, *out)

        return apply

    with ExitStack() as patches:
        for name in ("summed", "projected"):
            patches.enter_context(patch.object(pml._Table, name, counted_table(getattr(pml._Table, name))))
        for name in ("forward", "adjoint"):
            patches.enter_context(patch.object(_SeenModes, name, counted(getattr(_SeenModes, name))))
        action()
    return total


def _measured(experiments, cells: int) -> tuple[int, float, float, float]:
    """The cells, the seconds, the peak bytes with the set-up, and the share of the product's rate."""
    middle = np.array([0, 0, 0.6]) if experiments.dimension == 3 else experiments.region.middle
    box, material = experiments.region.around(middle - 0.5, middle + 0.5), Material(1.0)
    tracemalloc.start()
    with Pass(experiments, box, 1 / cells, 0.25, InversionSettings(), MPI.COMM_SELF, print) as run:
        functional = Functional(run.system, run.data, TunedAssembly(run.system, material), material)
        x = functional.vector(None, run.zero.image.values.ravel())
        action = partial(functional.value_and_gradient, x, x.duplicate())
        operations, peak = _operations(action), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        square = np.ones((_SIDE, _SIDE), np.complex64)
        own, product = map(median, in_turns({0: action, 1: lambda: square @ square}, REPEATS).values())
    return (
        len(run.system.weight) // 2**experiments.dimension,
        own,
        peak,
        operations / own / (8 * _SIDE**3 / product),
    )


def main() -> None:
    rows = []
    for name, (scene, meshes) in _CASES.items():
        experiments = take_in(simulate(scene, noise=0.02), InversionSettings()).experiments
        figures = [_measured(experiments, cells) for cells in meshes]
        for *costs, share in figures:
            amounts = f"{costs[0]:,}", f"{1e3 * costs[1]:.0f}", f"{costs[2] / 1e6:.0f}"
            ratios = (a / b for a, b in zip(costs, figures[0], strict=False))
            rows.append((name, *map("{} (× {:.1f})".format, amounts, ratios), f"{share:.0%}"))
    print_table(("scan", "cells", "ms", "MB", "share of the product's rate"), rows)
    print(f"\nProcessor time in single precision, median of {REPEATS}.")


if __name__ == "__main__":
    main()
