"""Stage one's tuned kernel at the paper's size, on one core: python -m benchmarks.kernel

The kernel's rate counts the arithmetic of its matrix products alone, but all of its time. It is compared
with a square product large enough to run at the machine's best rate.
"""

import os
from collections.abc import Callable
from functools import partial
from statistics import median
from unittest.mock import patch

import numpy as np
from numpy.typing import NDArray

from benchmarks.growth import BASIS_SIZE, CELLS
from benchmarks.measuring import in_turns, print_table, spread
from benchmarks.stage_one import paper_system, random_vector
from femconvex.imaging.starts.logarithmic import kernel
from femconvex.imaging.starts.logarithmic.forms import FormAssembly

REPEATS, FORM_REPEATS = 21, 2
_SIDE = 1000


def _product_operations(action: Callable[[], object]) -> int:
    """Floating-point operations in the kernel's matrix products, counted as they happen."""
    times, total = kernel._times, 0

    def counted(matrix: NDArray, array: NDArray) -> NDArray:
        nonlocal total
        product = times(matrix, array)
        total += 2 * matrix.shape[-1] * product.view(float).size
        return product

    with patch.object(kernel, "_times", counted):
        action()
    return total


def main() -> None:
    system = paper_system(BASIS_SIZE, CELLS)
    started = sum(os.times()[:4])  # With the compiler's processes.
    forms = FormAssembly(system)
    set_up = sum(os.times()[:4]) - started
    x, direction, out = (random_vector(system.grid, seed) for seed in range(3))

    def actions(assembly: FormAssembly | kernel.TunedAssembly) -> dict[str, Callable[[], object]]:
        assembly.linearise(x)
        return {
            "value and gradient": partial(assembly.value_and_gradient, x, out),
            "Hessian action": partial(assembly.hessian_action, direction, out),
        }

    tuned = actions(kernel.TunedAssembly(system))
    operations = {name: _product_operations(action) for name, action in tuned.items()}
    left, right, product = np.random.default_rng(0).normal(size=(3, _SIDE, _SIDE))
    seconds = in_turns({**tuned, "product": partial(np.matmul, left, right, out=product)}, REPEATS)
    form_seconds = in_turns(actions(forms), FORM_REPEATS)
    best_rate = 2 * _SIDE**3 / median(seconds["product"])
    rates = {name: operations[name] / median(seconds[name]) for name in tuned}
    print_table(
        ("", "tuned, ms", "UFL, ms", "UFL over tuned", "tuned, GFLOP/s", "share of the product's rate"),
        (
            (
                name,
                spread((1e3 * each for each in seconds[name]), 0),
                spread((1e3 * each for each in form_seconds[name]), 0),
                f"{median(form_seconds[name]) / median(seconds[name]):.0f}",
                f"{rate / 1e9:.1f}",
                f"{100 * rate / best_rate:.0f} %",
            )
            for name, rate in rates.items()
        ),
    )
    print(
        f"\n{x.size:,} unknowns. Processor time, median (range) of {REPEATS} and {FORM_REPEATS}. "
        f"A product of {_SIDE} × {_SIDE} matrices runs at {best_rate / 1e9:.1f} GFLOP/s. "
        f"The forms took {set_up:.0f} s to compile or to load from the cache."
    )


if __name__ == "__main__":
    main()
