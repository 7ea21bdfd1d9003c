"""The score of one random scene, and the tables of many."""

from dataclasses import dataclass

import numpy as np

from benchmarks.measuring import print_table


@dataclass(frozen=True)
class Outcome:
    seed: int
    kind: str
    verdict: str
    right: list[bool]
    covered: list[bool]
    false: int
    text: str
    seconds: float

    @property
    def misleads(self):
        return self.verdict == "explained" and bool(self.false or not all(self.covered))

    @property
    def row(self):
        return [self.seed, self.kind, self.text, self.verdict, f"{self.seconds:.0f} s"]


def report_on(outcomes, quantity):
    rows, kinds = [], [each.kind for each in outcomes]
    for kind in [*dict.fromkeys(kinds), "all"]:
        own = [a for a, b in zip(outcomes, kinds, strict=True) if kind in (b, "all")]
        right = [each for a in own for each in a.right]
        counts = (
            sum(a.false for a in own),
            sum(a.verdict == "explained" for a in own),
            sum(a.misleads for a in own),
        )
        rows.append(
            [
                kind,
                len(own),
                f"{sum(right)} of {len(right)}",
                *counts,
                f"{np.median([a.seconds for a in own]):.0f} s",
            ]
        )
    print_table(
        [
            "kind",
            "scenes",
            "targets right",
            "false targets",
            "explained",
            "of those, misleading",
            "median time",
        ],
        rows,
    )
    print()
    header = ["seed", "kind", f"true → found {quantity} (* outside its interval)", "verdict", "time"]
    print_table(header, [each.row for each in outcomes])
