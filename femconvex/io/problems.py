"""Wording of the errors that the readers raise."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from femconvex.errors import InputError


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Put the name of a file, or of a part of one, before the message of whatever goes wrong."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None
    except FileNotFoundError:
        raise InputError(f"{subject}: no such file or folder: check the path") from None
    except OSError as error:
        raise InputError(
            f"{subject}: {error.strerror or error}: check the path and its permissions"
        ) from None
    except MemoryError:
        raise InputError(f"{subject}: it does not fit in memory: use a smaller file") from None


def listing(names: Iterable[str], most: int = 16) -> str:
    """Names from a file, quoted so that control characters stay text."""
    quoted = [f"{name!r:.40}" for name in names]
    return ", ".join(quoted[:most] + [f"and {len(quoted) - most:,} more"] * (len(quoted) > most)) or "nothing"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The remedy for an unknown word: the choice nearest to it, or else all of them."""
    spellings = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), spellings, n=1)
    if nearest:
        return f"did you mean {spellings[nearest[0]]!r}?"
    return f"use one of {listing(spellings.values())}"


def require_known_format(version: object, newest: int) -> None:
    """Refuse a file that a later femconvex wrote."""
    if isinstance(version, bool) or not isinstance(version, int | float) or version % 1 or version < 1:
        raise InputError(f"its format is {version!r:.40}: that must be a version number, such as {newest}")
    if version > newest:
        raise InputError(
            f"its format is {version}, and this femconvex reads up to {newest}: upgrade femconvex"
        )
