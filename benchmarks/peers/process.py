"""The peers' venv, and a process in it that solves on request."""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from femconvex.waves.scene import Scene
from femconvex.waves.shapes import Sphere

HERE = Path(__file__).resolve().parent
VENV = HERE.parents[1] / ".venv-peers"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1") | {
    "JAX_PLATFORMS": "cpu",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}


class PeerError(Exception):
    """A peer did not install or did not run. The message is the last line that it printed."""


def _last_line(text: str) -> str:
    return (text.strip().splitlines() or ["no message"])[-1]


def _environment() -> dict[str, str]:
    # The packages on our own path must not stand in for the pinned ones.
    return {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | _ONE_THREAD


def install(venv: Path = VENV, pins: Path = HERE / "requirements.txt") -> None:
    """Make the venv, unless it already holds these pins."""
    installed = venv / "installed.txt"
    if installed.exists() and installed.read_text() == pins.read_text():
        return
    print(f"Installing the peers in {venv.name}, once.", file=sys.stderr)
    run(sys.executable, "-m", "venv", "--clear", venv)
    run(venv / "bin" / "python", "-m", "pip", "install", "--quiet", "--no-deps", "-r", pins)
    installed.write_text(pins.read_text())


def run(*command: str | Path) -> str:
    """Its output."""
    done = subprocess.run(command, capture_output=True, text=True, env=_environment())
    if done.returncode:
        raise PeerError(_last_line(done.stderr))
    return done.stdout


class PeerProcess:
    """One peer, kept running so that it compiles once."""

    def __init__(self, peer: str) -> None:
        self._peer = peer

    def __enter__(self) -> Self:
        self._log = TemporaryFile("w+")
        self._process = subprocess.Popen(
            [VENV / "bin" / "python", HERE / "worker.py"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
            env=_environment(),
        )
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.communicate()
        self._log.close()

    def solve(self, scene: Scene, settings: list[Any]) -> tuple[NDArray, float]:
        """The scattered field, shape (nx, ny, 1), and the seconds it took, with a worker's ``Grid``."""
        (sphere,), (k,), process = scene.targets, scene.wavenumbers, self._process
        assert isinstance(sphere, Sphere) and process.stdin and process.stdout
        geometry = {
            "c": sphere.c,
            "radius": sphere.radius,
            "centre": sphere.centre,
            "source": scene.source,
            "detectors": [(x, y, scene.plane) for x in scene.x for y in scene.y],
        }
        try:
            request = {"peer": self._peer, "scene": geometry, "k": k, "settings": settings}
            print(json.dumps(request), file=process.stdin, flush=True)
            answer = json.loads(process.stdout.readline())
        except (BrokenPipeError, json.JSONDecodeError):
            self._log.seek(0)
            raise PeerError(_last_line(self._log.read())) from None
        field = np.array(answer["real"]) + 1j * np.array(answer["imag"])
        return field.reshape(len(scene.x), len(scene.y), 1), answer["seconds"]
