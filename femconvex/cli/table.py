"""A result or a scan as text for the terminal."""

import textwrap
from collections.abc import Sequence

from femconvex.imaging.result import Result, Target
from femconvex.plot import units, wording
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces

_WIDTH = 100


def format_scan(scan: Measurement | Traces) -> str:
    """Its size."""
    *places, count = scan.u.shape
    return (
        f"{' x '.join(map(str, places))} {'traces' if len(places) == 1 else 'detectors'}, {count} wavenumbers"
    )


def format_result(result: Result) -> str:
    """The lines that end an inversion."""
    verdict = result.verdict.upper() if result.verdict == "unexplained" else result.verdict
    heading = [f"Verdict: {verdict}. {wording.meaning(result)}", *_headed("CAUTION", result.caution)]
    notes = [line for note in result.notes for line in _headed("Note", note)]
    fit = textwrap.wrap(wording.fit(result), _WIDTH)
    model = _headed("Assumed", result.assumptions)
    targets = [
        textwrap.wrap(wording.kind_of_answer(result), _WIDTH),
        _tables(result, result.targets),
    ]
    alternatives = [
        [
            f"Alternative {number} fits about as well (misfit {alternative.misfit:.3f}):",
            *_tables(result, alternative.targets),
        ]
        for number, alternative in enumerate(result.alternatives, 1)
    ]
    if result.verdict == "unexplained":
        blocks = [heading + notes + fit, *targets, *alternatives, model]
    else:
        blocks = [heading + fit, *targets, *alternatives, notes + model]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _headed(heading: str, text: str) -> list[str]:
    """No line if there is no text."""
    return textwrap.wrap(
        text, _WIDTH, initial_indent=f"{heading}: ", subsequent_indent=" " * (len(heading) + 2)
    )


def _tables(result: Result, targets: Sequence[Target]) -> list[str]:
    """That of c, and below it that in physical units if they are known."""
    if not targets:
        return []
    columns = wording.target_columns(result, targets)
    # Left out where they say nothing, to keep the lines short.
    if set(columns["kind"]) <= {"dielectric", "fluid"}:
        del columns["kind"]
    elif columns["max c"] == columns["c"]:
        del columns["max c"]
    if physical := units.columns(result, targets):
        return [*_table(columns), "", *textwrap.wrap(units.background(result), _WIDTH), *_table(physical)]
    return _table(columns)


def _table(columns: dict[str, list[str]]) -> list[str]:
    padded = [
        [cell.rjust(max(map(len, [heading, *cells]))) for cell in (heading, *cells)]
        for heading, cells in columns.items()
    ]
    return ["  ".join(row) for row in zip(*padded, strict=True)]
