"""Whether `trusted` and `uncertainty` tell the truth: python -m benchmarks.trust (6 minutes)

The margins were set on seeds 100 and up, so keep those below for reporting.
"""

import argparse
import logging
from itertools import product

import numpy as np

import femconvex
from benchmarks.measuring import print_table
from benchmarks.trust_cases import make_case

GOOD, WRONG = 0.03, 0.1


def main(seeds: range, narrow: range, verbose: bool) -> None:
    logging.getLogger("femconvex").setLevel(logging.ERROR)
    records = []
    for seed, has_peak in [*product(seeds, [False]), *product(narrow, [True])]:
        case = make_case(seed, has_peak)
        solution = femconvex.solve(case.problem, start=case.start)
        errors, uncertainty = case.errors(solution)
        records.append((errors.max(), uncertainty.max(), uncertainty[errors.argmax()], solution.trusted))
        if verbose:
            verdict = ", ".join(each.name for each in solution.doubts) or "trusted"
            print(
                f"{seed}: {case.name}: error {errors.max():.2g}, estimate {uncertainty.max():.2g}, {verdict}"
            )
    error, largest, at_worst, trusted = np.array(records).T
    bands = {
        "up to 3 %": error <= GOOD,
        "3 to 10 %": (error > GOOD) & (error <= WRONG),
        "over 10 %": error > WRONG,
    }

    def spread(values: np.ndarray) -> str:
        return "{:.2g} ({:.2g} to {:.2g})".format(*np.quantile(values, [0.5, 0, 1])) if len(values) else ""

    print_table(
        (
            "error",
            "problems",
            "trusted",
            "largest uncertainty over error",
            "uncertainty at the worst point, %",
        ),
        [
            (
                name,
                band.sum(),
                int(trusted[band].sum()),
                spread((largest / error)[band]),
                spread(100 * at_worst[band]),
            )
            for name, band in bands.items()
        ],
    )
    print(f"\nThe largest error that is trusted is {error[trusted > 0].max(initial=0):.1%}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--narrow", type=int, default=50, help="more, with a narrow peak and noisy samples")
    parser.add_argument("--verbose", action="store_true", help="print a line for each problem")
    arguments = parser.parse_args()
    main(
        *(range(arguments.first, arguments.first + n) for n in (arguments.count, arguments.narrow)),
        arguments.verbose,
    )
