"""How long computations report progress and keep their state, without touching files."""

from collections.abc import Callable, Mapping
from typing import Protocol

from numpy.typing import NDArray

Progress = Callable[[str, int, int | None], None]
"""Called on every rank with the stage's name, the steps done, and their total if it is known."""

Saver = Callable[[Mapping[str, NDArray]], None]
"""Stores those arrays of the state, and keeps the others. Collective."""


def no_progress(stage: str, done: int, total: int | None) -> None:
    """Report nothing."""


class Checkpoint(Protocol):
    """A store for the state of an inversion. The state does not depend on the number of ranks."""

    def load(self) -> Mapping[str, NDArray]:
        """The last state saved, on every rank; empty if there is none. Collective."""

    def save(self, state: Mapping[str, NDArray]) -> None:
        """Replace the stored state by rank 0's. Collective."""
