"""Ending a run: one message and the right exit status, whichever ranks fail."""

import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, NoReturn

from femconvex.cli.launcher import launcher_rank, launcher_stderr, under_open_mpi
from femconvex.errors import FemconvexError, InputError, InstallationError

if TYPE_CHECKING:
    from mpi4py import MPI

SOLVER_FAILED = 1
BAD_INPUT = 2

_WAIT_FOR_OTHERS = 2.0  # seconds that a failed rank gives the others to fail too
_WAIT_FOR_DELIVERY = 0.3  # seconds for a message to pass through MPI or the launcher
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_advice: list[str] = []
_channels: list["MPI.Intracomm"] = []


def describe(error: Exception, where: str = "") -> tuple[str, int]:
    """The message for the user, and the exit status."""
    advice = "".join(f"\n{note}" for note in getattr(error, "__notes__", ()))
    if isinstance(error, FemconvexError):
        cause = str(error)
        status = BAD_INPUT if isinstance(error, InputError | InstallationError) else SOLVER_FAILED
    elif isinstance(error, MemoryError):
        cause, status = "out of memory. Use a smaller scan or scene, or a larger machine", SOLVER_FAILED
    elif isinstance(error, OSError) and error.filename:
        cause, status = f"{error.filename}: {error.strerror}. Check the path and its permissions", BAD_INPUT
    else:
        trace = "".join(traceback.format_exception(error))
        return f"{trace}femconvex: internal error{where}. Please report it with the trace above.", 1
    return f"femconvex: error{where}: {cause}{advice}", status


def run_alone(work: Callable[[], None]) -> int:
    """Run work that involves no other rank, and return the exit status."""
    try:
        work()
        sys.stdout.flush()
    except BrokenPipeError:
        _discard(sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except KeyboardInterrupt:
        _say("femconvex: interrupted.")
        return 128 + signal.SIGINT
    except Exception as error:
        message, status = describe(error)
        if launcher_rank() == 0:
            _say(message)
        return after_first_rank(status)
    return 0


def after_first_rank(status: int) -> int:
    """Hold back a failure that rank 0 is to report: Open MPI kills it as soon as another rank fails."""
    if status and launcher_rank() > 0 and under_open_mpi():
        time.sleep(_WAIT_FOR_OTHERS)
    return status


def run_together(comm: "MPI.Intracomm", work: Callable[[], None]) -> int:
    """Run collective work and return the exit status. A failure on any rank ends them all."""
    # The ranks that did not fail may be anywhere in the work, so failures have a channel of their own.
    channel = comm.Dup()
    _channels[:] = [channel]
    try:
        work()
    except Exception as error:
        if not _all_arrive(channel):
            _abort(channel, *describe(error, f" on rank {comm.rank}"))
        message, status = channel.bcast(describe(error))
        if comm.rank == 0:
            _say(message)
        return status
    return 0


def _all_arrive(channel: "MPI.Intracomm") -> bool:
    arrival, deadline = channel.Ibarrier(), time.monotonic() + _WAIT_FOR_OTHERS
    while not arrival.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def _abort(channel: "MPI.Intracomm", message: str, status: int) -> NoReturn:
    """The lowest of the failed ranks speaks: each tells those above it to keep quiet."""
    notices = [channel.isend(None, rank) for rank in range(channel.rank + 1, channel.size)]
    deadline, outranked = time.monotonic() + _WAIT_FOR_DELIVERY, False
    while time.monotonic() < deadline:
        notices = [notice for notice in notices if not notice.Test()]
        outranked = outranked or channel.iprobe()
        time.sleep(0.002)
    if outranked:
        time.sleep(5 * _WAIT_FOR_OTHERS)
    _say(message)
    if channel.rank > 0:
        channel.send(None, 0)  # so that it does not take the launcher's signal for an interruption
    time.sleep(_WAIT_FOR_DELIVERY)
    _discard(sys.stderr.fileno())  # MPI would add a message of its own
    from mpi4py import MPI

    # On any other communicator MPICH only exits, and its launcher may report the killed ranks' status.
    MPI.COMM_WORLD.Abort(status)


@contextmanager
def blaming(file: object) -> Iterator[None]:
    """Name the file in a refusal by the numerical layers, which know none."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{file}: {error}") from error


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """End the process at once on Ctrl-C or SIGTERM. Files are written atomically, so that is safe.

    A thread does it, since Python runs no signal handler while the main thread waits inside MPI.
    """
    receiver, sender = os.pipe()
    os.set_blocking(sender, False)
    earlier_sender = signal.set_wakeup_fd(sender)
    earlier = [signal.signal(number, lambda *_: None) for number in _STOP_SIGNALS]
    threading.Thread(target=_await_signal, args=(receiver,), daemon=True).start()
    try:
        yield
    finally:
        for number, handler in zip(_STOP_SIGNALS, earlier, strict=True):
            signal.signal(number, handler or signal.SIG_DFL)
        signal.set_wakeup_fd(earlier_sender)
        os.close(sender)


@contextmanager
def advice_on_interrupt(sentence: str) -> Iterator[None]:
    """Add a sentence to the message of an interruption inside the block."""
    _advice.append(sentence)
    try:
        yield
    finally:
        _advice.pop()


def _await_signal(receiver: int) -> None:
    while received := os.read(receiver, 1):
        if received[0] in _STOP_SIGNALS:
            if launcher_rank() == 0 and not _another_rank_failed():
                _say_last(" ".join(["\nfemconvex: interrupted.", *_advice]))
            else:
                time.sleep(_WAIT_FOR_OTHERS)  # the launcher kills rank 0 as soon as another exits
            os._exit(128 + received[0])
    os.close(receiver)


def _another_rank_failed() -> bool:
    """Open MPI ends a failed job with SIGTERM, where MPICH kills it."""
    if not (under_open_mpi() and _channels):
        return False
    from mpi4py import MPI

    return MPI.Query_thread() == MPI.THREAD_MULTIPLE and bool(_channels[0].iprobe())


def _say_last(message: str) -> None:
    """Once Open MPI's launcher is told to stop, it passes on no more output. So write to its own stream."""
    with suppress(OSError):
        if under_open_mpi() and (stream := launcher_stderr()):
            os.write(os.open(stream, os.O_WRONLY | os.O_APPEND | os.O_NONBLOCK), f"{message}\n".encode())
            return
    _say(message)


def _say(message: str) -> None:
    with suppress(OSError):
        sys.stderr.write(f"{message}\n")
        sys.stderr.flush()


def _discard(descriptor: int) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
