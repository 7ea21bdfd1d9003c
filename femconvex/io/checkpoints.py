"""The state of an unfinished inversion in one file, which any number of ranks can take up."""

import hashlib
import json
import logging
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from femconvex import __version__
from femconvex.errors import InputError
from femconvex.fem.parallel import on_root
from femconvex.imaging.result import Result
from femconvex.imaging.settings import InversionSettings
from femconvex.io.archives import read_archive
from femconvex.io.atomic import atomic_write
from femconvex.io.results import save_result
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces

if TYPE_CHECKING:
    from mpi4py import MPI

FORMAT = 3
"""The state is tied to the solver's mesh, basis and compression: changing those needs a migration."""
CHECKPOINT_FILE, PREVIEW_FOLDER = "checkpoint.npz", "stage-one"

_STATE_PREFIX = "state/"
_START_AGAIN = "To start again, give --force in place of --resume"
_PLANAR_NUMBERS = ("x", "y", "z", "k", "u", "du_dn", "source", "direction", "valid", "polarisation")
_WITH_REFERENCE = "+reference:"

logger = logging.getLogger(__name__)


def fingerprint(measurement: Measurement | Traces) -> str:
    """A digest of the scan's numbers, whatever file they came from.

    A reference has a digest of its own at the end, since checkpoints of format 1 knew nothing of it.
    """
    if isinstance(measurement, Traces):
        numbers = {field.name for field in fields(Traces)} - {
            "length_unit",
            "speed",
            "layers",
            "unknown_pulse",
        }
        ground = f"{measurement.layers}{measurement.unknown_pulse}" * bool(
            measurement.layers or measurement.unknown_pulse
        )
        return _digest(measurement, sorted(numbers), ground)
    digest = _digest(measurement, _PLANAR_NUMBERS)
    if measurement.reference is None:
        return digest
    return digest + _WITH_REFERENCE + _digest(measurement, ["reference"])


def _digest(scan: Measurement | Traces, names: Iterable[str], text: str = "") -> str:
    digest = hashlib.sha256(text.encode())
    for name in names:
        if isinstance(value := getattr(scan, name), str):
            digest.update(f"{name}={value}".encode())
        elif value is not None:
            array = np.ascontiguousarray(value, dtype="<c16")
            digest.update(f"{name}{array.shape}".encode())
            digest.update(array.data)
    return digest.hexdigest()


def changed_settings(before: Mapping[str, Any], settings: InversionSettings) -> str:
    """How the settings differ from stored ones, in words; empty if they do not.

    A setting that is not stored had its default, but for the method: before there was a choice, it was
    the logarithmic one, and may be named.
    """
    now, defaults = (json.loads(json.dumps(asdict(each))) for each in (settings, InversionSettings()))
    if settings.method == "logarithmic":
        defaults["method"] = settings.method
    return "; ".join(
        f"{name} was {old}, now {now.get(name)}"
        for name, old in (defaults | dict(before)).items()
        if now.get(name) != old
    )


class FileCheckpoint:
    """A ``Checkpoint`` that rank 0 keeps in a file. Making one is collective.

    Args:
        data: Identifies the scan, as its ``fingerprint`` does.
        resume: Take up the state in the file, if there is one. Otherwise start with none.
    """

    def __init__(
        self, path: Path, comm: "MPI.Comm", *, data: str, settings: InversionSettings, resume: bool
    ) -> None:
        self._path, self._comm, self.data, self._settings = path, comm, data, settings
        self._warned = False
        self._state: Mapping[str, NDArray] = on_root(comm, self._read) if resume else {}
        self.is_stored = bool(self._state)
        """On rank 0, whether the file holds a state of this run."""

    def load(self) -> Mapping[str, NDArray]:
        """The last state saved, on every rank; empty if there is none. Collective."""
        return on_root(self._comm, lambda: self._state)

    def save(self, state: Mapping[str, NDArray]) -> None:
        """Replace the stored state by rank 0's. Collective."""
        on_root(self._comm, lambda: self._write(state))

    def preview(self, result: Result) -> None:
        """Keep stage one's result in a folder beside the file. The run does not depend on it. Collective."""

        def write() -> None:
            with suppress(InputError):
                save_result(result, self._path.with_name(PREVIEW_FOLDER), overwrite=True)

        on_root(self._comm, write)

    def _write(self, state: Mapping[str, NDArray]) -> None:
        self._state = {name: np.array(array) for name, array in state.items()}
        arrays: dict[str, Any] = {_STATE_PREFIX + name: array for name, array in self._state.items()}
        try:
            with atomic_write(self._path) as draft:
                origin: dict[str, Any] = {
                    "version": __version__,
                    "data": self.data,
                    "settings": json.dumps(asdict(self._settings)),
                }
                np.savez(draft, format=FORMAT, **origin, **arrays)
            self.is_stored = True
        except InputError as error:
            # A full disk may have room again by the end, so the run is worth finishing.
            if not self._warned:
                logger.warning("the run goes on without a fresh checkpoint. %s", error)
            self._warned = True

    def _read(self) -> dict[str, NDArray]:
        path = self._path
        if not path.exists():
            logger.warning("%s holds no checkpoint, so the run starts from the beginning", path.parent)
            return {}
        arrays = read_archive(path, kind="checkpoint", newest_format=FORMAT, remedy=_START_AGAIN)
        accepted = {self.data}
        if arrays["format"] == 1:
            accepted.add(self.data.partition(_WITH_REFERENCE)[0])
        if str(arrays.get("data")) not in accepted:
            raise InputError(
                f"{path}: this checkpoint comes from other data. Give the same scan and reading options "
                f"as before. {_START_AGAIN}"
            )
        if changes := changed_settings(json.loads(str(arrays["settings"])), self._settings):
            raise InputError(
                f"{path}: this checkpoint comes from other settings ({changes}). Give the same "
                f"options as before. {_START_AGAIN}"
            )
        return {
            name.removeprefix(_STATE_PREFIX): array
            for name, array in arrays.items()
            if name.startswith(_STATE_PREFIX)
        }
