"""Writing files so that a failure or a kill leaves the old content or the new, never a part."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from femconvex.errors import InputError

_DRAFT_PREFIX = ".femconvex-draft-"


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a draft to write, with the suffix of ``path``. It replaces ``path`` if the block ends well."""
    target = Path(path).resolve()
    _check_replaceable(target)
    draft = target.with_name(f"{_DRAFT_PREFIX}{secrets.token_hex(6)}{target.suffix}")
    with _naming_failures(path):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            _flush(draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def staged_files(directory: Path, *, outdated: Sequence[str], first: str = "", last: str) -> Iterator[Path]:
    """Yield an empty folder. If the block ends well its files move into ``directory``, ``first`` to ``last``.

    Files move one by one, as ``directory`` may be a mount point or hold the user's own files. So that old
    and new never lie side by side, the ``outdated`` are deleted first, once the new ones are on the disk.
    """
    with _naming_failures(directory):
        directory.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=_DRAFT_PREFIX, dir=directory) as stage:
            yield Path(stage)
            drafts = sorted(Path(stage).iterdir(), key=lambda file: (file.name != first, file.name == last))
            for draft in drafts:
                _flush(draft)
            for name in outdated:
                (directory / name).unlink(missing_ok=True)
            for draft in drafts:
                with suppress(OSError):  # Some file systems cannot flush a folder.
                    _flush(directory)
                draft.replace(directory / draft.name)


def check_writable(directory: Path) -> None:
    """Refuse a folder that cannot be made or written to. Leaves nothing behind."""
    with _naming_failures(directory):
        nearest = next(folder for folder in (directory, *directory.absolute().parents) if folder.exists())
        if not nearest.is_dir():
            raise InputError(f"{directory}: cannot write there, as {nearest} is a file. Choose another place")
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as probe:
            probe.write(b"\0")


def check_new_file(path: Path, *, force: bool) -> None:
    """Refuse, before any work, an output file that cannot be written or that would replace another."""
    check_writable(path.parent)
    _check_replaceable(path)
    if path.exists() and not force:
        raise InputError(f"{path}: the file exists. Choose another name, or replace it with --force")


def remove_drafts(directory: Path) -> None:
    """Delete what killed writers left. Call it only while nothing else writes to the folder."""
    for draft in directory.glob(f"{_DRAFT_PREFIX}*"):
        if draft.is_dir():
            shutil.rmtree(draft, ignore_errors=True)
        else:
            draft.unlink(missing_ok=True)


def _check_replaceable(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: this is a folder or a device. Give the name of a file")


def _flush(path: Path) -> None:
    """Without it, a power cut can leave a new name on an empty file, or undo an earlier step."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def _naming_failures(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot write there ({error.strerror or error}). "
            "Check the permissions and the free space, or choose another place"
        ) from error
