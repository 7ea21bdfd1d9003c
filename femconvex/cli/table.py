"""A result as text for the terminal: the verdict, then the targets."""

import math
import textwrap
from collections.abc import Sequence

from femconvex.imaging.result import Result, Target
from femconvex.plot import wording

_WIDTH = 100


def format_result(result: Result) -> str:
    """The lines that end an inversion."""
    verdict = result.verdict.upper() if result.verdict == "unexplained" else result.verdict
    heading = [f"Verdict: {verdict}. {wording.MEANINGS[result.verdict]}"]
    notes = [textwrap.fill(f"Note: {note}", _WIDTH, subsequent_indent="      ") for note in result.notes]
    fit = [wording.fit(result)]
    targets = [_table(result.targets, result.length_unit)]
    alternatives = [
        [
            f"Alternative {number} fits about as well (misfit {alternative.misfit:.3f}):",
            *_table(alternative.targets, result.length_unit),
        ]
        for number, alternative in enumerate(result.alternatives, 1)
    ]
    if result.verdict == "unexplained":
        blocks = [heading + notes + fit, *targets, *alternatives]
    else:
        blocks = [heading + fit, *targets, *alternatives, notes]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _table(targets: Sequence[Target], unit: str) -> list[str]:
    if not targets:
        return []
    length, volume = (f" ({unit})", f" ({unit}^3)") if unit else ("", "")
    # Three figures of the largest size, whatever the unit.
    size = max(max(target.extent) for target in targets)
    decimals = max(0, 2 - math.floor(math.log10(size))) if 0 < size < math.inf else 3
    rows = [["#", f"centre{length}", f"extent{length}", f"volume{volume}", "c", "95 % interval", "max c"]]
    rows += [
        [
            str(number),
            ", ".join(f"{value:z.{decimals}f}" for value in target.centre),
            " x ".join(f"{value:.{decimals}f}" for value in target.extent),
            f"{target.volume:.0f}" if 100 <= target.volume < 1e7 else f"{target.volume:.3g}",
            f"{target.c:.2f}",
            "{:.2f} to {:.2f}".format(*target.c_interval) if target.c_interval else "-",
            f"{target.c_max:.2f}",
        ]
        for number, target in enumerate(targets, 1)
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in rows]
