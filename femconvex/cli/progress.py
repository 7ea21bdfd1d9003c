"""Progress on stderr: one bar in a terminal, and plain lines anywhere else."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from femconvex.cli.launcher import stderr_reaches_terminal
from femconvex.hooks import Progress, no_progress

_SECONDS_BETWEEN_LINES = 5.0


@contextmanager
def progress_display(rank: int) -> Iterator[Progress]:
    """A progress callback that shows something on rank 0 alone."""
    if rank > 0:
        yield no_progress
    elif stderr_reaches_terminal():
        from tqdm.contrib.logging import logging_redirect_tqdm

        with closing(_Bar()) as bar, logging_redirect_tqdm([logging.getLogger("femconvex")]):
            yield bar
    else:
        yield _Lines()


class _Bar:
    def __init__(self) -> None:
        self._stage = ""
        self._bar: Any = None

    def __call__(self, stage: str, done: int, total: int | None) -> None:
        from tqdm import tqdm

        if stage != self._stage:
            self.close()
            self._stage = stage
            self._bar = tqdm(desc=stage, total=total, initial=done, unit=" steps", leave=False)
        self._bar.total = total
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._stage:
            self._bar.close()


class _Lines:
    def __init__(self) -> None:
        self._stage = ""
        self._start = self._last_line = time.monotonic()

    def __call__(self, stage: str, done: int, total: int | None) -> None:
        now = time.monotonic()
        if stage != self._stage or now - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._stage, self._last_line = stage, now
            steps = "" if not done else f": step {done}" if total is None else f": {done} of {total}"
            print(f"[{now - self._start:5.1f} s] {stage}{steps}", file=sys.stderr, flush=True)
