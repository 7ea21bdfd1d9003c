"""Running a reader in a process of its own.

On some damaged files SciPy's MATLAB reader crashes the interpreter, and the HDF5 library loops for ever.
So this module is also a program. It writes a line of JSON that lists the file, and then answers the number
of an array with a line for its type, followed by its bytes.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError, InstallationError
from femconvex.io.options import ReadOptions
from femconvex.io.problems import about
from femconvex.io.readers import Format, read_here
from femconvex.io.readers.store import Store, Variable, damaged

_ERRORS = {"input": InputError, "installation": InstallationError}


def read_in_child(found: Format, path: Path) -> Store:
    """What the format's reader returns. The process ends with the store's resources."""
    command = [sys.executable, "-P", "-m", __name__, found.name, found.module, found.package, str(path)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    with ExitStack() as resources:
        complaints = resources.enter_context(tempfile.TemporaryFile())
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": complaints}
        child = resources.enter_context(subprocess.Popen(command, env=environment, **pipes))
        resources.callback(child.kill)
        ask = partial(_ask, child, complaints, found.name)
        listing = ask("")
        variables = [
            Variable(name, tuple(shape), kind, partial(_array, ask, child, number), tuple(dims), attributes)
            for number, (name, shape, kind, dims, attributes) in enumerate(listing.pop("variables"))
        ]
        return Store(**listing, variables=variables, resources=resources.pop_all())


def _ask(child: subprocess.Popen, complaints: IO[bytes], kind: str, question: str) -> dict[str, Any]:
    assert child.stdin and child.stdout
    with suppress(BrokenPipeError):
        os.write(child.stdin.fileno(), question.encode())
    if not (line := child.stdout.readline()).endswith(b"\n"):
        if child.wait() < 0:
            raise damaged(kind, "its reader crashed or stalled")
        complaints.seek(0)
        cause = complaints.read().decode(errors="replace").strip().rpartition("\n")[2]
        raise InstallationError(f"the reader of {kind} files failed ({cause}): run 'femconvex doctor'")
    answer = json.loads(line)
    if "error" in answer:
        raise _ERRORS[answer["error"]](answer["message"])
    return answer


def _array(ask: Any, child: subprocess.Popen, number: int) -> NDArray:
    header = ask(f"{number}\n")
    values = np.empty(header["shape"], header["dtype"])
    if child.stdout.readinto(values.reshape(-1).view(np.uint8)) != values.nbytes:  # type: ignore[union-attr]
        raise InputError("its reader was stopped, perhaps for lack of memory: use a smaller file")
    return values


def _allow_processor_time(seconds: float) -> None:
    """From now on. A slow disk or a busy machine does not count against it."""
    for limit, value in (
        (resource.RLIMIT_CORE, 0),
        (resource.RLIMIT_CPU, int(time.process_time() + seconds)),
    ):
        hard = resource.getrlimit(limit)[1]
        resource.setrlimit(limit, (value if hard == resource.RLIM_INFINITY else min(value, hard), hard))


def _say(answer: dict[str, Any], values: NDArray | None = None) -> None:
    sys.stdout.buffer.write(json.dumps(answer).encode() + b"\n")
    if values is not None:
        sys.stdout.buffer.write(values.reshape(-1).view(np.uint8).data)
    sys.stdout.buffer.flush()


def _refuse(error: Exception) -> None:
    cause = "installation" if isinstance(error, InstallationError) else "input"
    _say({"error": cause, "message": str(error).removeprefix(": ")})


def _serve(found: Format, path: Path) -> None:
    with suppress(ImportError):
        import_module(f"femconvex.io.readers.{found.module}")
    size = sum(
        file.stat().st_size for file in (path.iterdir() if path.is_dir() else [path]) if file.is_file()
    )
    # Far more than a sound file takes, even one that consists of thousands of tiny arrays.
    seconds = 4 + size / 5e5 + min(size / 5e4, 120)
    _allow_processor_time(seconds)
    try:
        with about(""):
            store = read_here(found, path, ReadOptions())
    except (InputError, InstallationError) as error:
        return _refuse(error)
    listed = [(each.name, each.shape, each.kind, each.dims, each.attributes) for each in store.variables]
    _say({name: value for name, value in vars(store).items() if name != "resources"} | {"variables": listed})
    for line in sys.stdin:
        variable = store.variables[int(line)]
        _allow_processor_time(seconds + variable.size / 1e6)
        try:
            with about(""):
                values = np.ascontiguousarray(variable.load())
        except InputError as error:
            _refuse(error)
        else:
            _say({"shape": variable.shape, "dtype": values.dtype.str}, values)
    return None


if __name__ == "__main__":
    _name, _module, _package, _path = sys.argv[1:]
    _serve(Format(_name, _module, lambda path, start: True, package=_package), Path(_path))
