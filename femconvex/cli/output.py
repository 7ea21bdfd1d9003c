"""Claiming the result folder before the work starts."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from femconvex.errors import InputError
from femconvex.fem.parallel import on_root
from femconvex.io.atomic import check_writable, remove_drafts
from femconvex.io.checkpoints import CHECKPOINT_FILE
from femconvex.io.results import ARRAYS_FILE, existing_result_file


@contextmanager
def claimed_folder(directory: Path, comm: MPI.Comm, *, force: bool, resume: bool) -> Iterator[None]:
    """Make the folder and keep other runs out of it. Refuse one where work would be lost. Collective.

    With ``resume``, a result there is left for ``already_finished`` to judge, once the scan is known.
    """
    with ExitStack() as release:
        on_root(comm, lambda: _claim(directory, release, force=force, resume=resume))
        yield


def _claim(directory: Path, release: ExitStack, *, force: bool, resume: bool) -> None:
    check_writable(directory)
    for folder in (*reversed(directory.parents), directory):
        if not folder.exists():
            folder.mkdir(exist_ok=True)
            release.callback(_remove_if_empty, folder)
    _lock(directory, release)
    remove_drafts(directory)
    if force or (resume and (directory / ARRAYS_FILE).exists()):
        return
    if found := existing_result_file(directory):
        raise InputError(
            f"{directory}: it already holds a result ({found}). Choose another folder, or replace the "
            "result with --force"
        )
    if (directory / CHECKPOINT_FILE).exists() and not resume:
        raise InputError(
            f"{directory}: it holds the checkpoint of an unfinished run. Continue that run with --resume, "
            "or start again with --force"
        )


def _lock(directory: Path, release: ExitStack) -> None:
    """The system drops this lock when the process ends, so it is never stale."""
    descriptor = os.open(directory, os.O_RDONLY)
    release.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(
            f"{directory}: another run is writing there. Wait for it, or choose another folder"
        ) from None
    except OSError:
        pass  # Some network file systems have no locks, and are no reason to refuse the run.


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
