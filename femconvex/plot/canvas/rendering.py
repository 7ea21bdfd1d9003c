"""Whether this machine can draw in 3D, and a plotter that is safe to use."""

import json
import subprocess
import sys
from functools import cache
from typing import Any, NamedTuple

from femconvex.errors import InstallationError

# Without OpenGL, VTK crashes instead of raising. So the first attempt is made in another process.
_TRIAL = """
import json, sys
if sys.platform != "win32":
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.SetSize(8, 8)
window.Render()
print(json.dumps([window.GetClassName(), bool(window.SupportsOpenGL())]))
"""
_TRIAL_SECONDS = 120
_WINDOWLESS = ("vtkEGLRenderWindow", "vtkOSOpenGLRenderWindow")
_NO_OPENGL = (
    "VTK found no working OpenGL. Install Mesa's software renderer: "
    "`apt-get install libegl1 libgl1 libgl1-mesa-dri` on Debian or Ubuntu, "
    "`dnf install mesa-libEGL mesa-libGL mesa-dri-drivers` on Fedora, or `conda install mesalib`"
)


class _Outcome(NamedTuple):
    problem: str | None
    on_screen: bool = False


@cache
def _try_rendering() -> _Outcome:
    try:
        trial = subprocess.run(
            [sys.executable, "-P", "-c", _TRIAL],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TRIAL_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return _Outcome(f"VTK drew nothing in {_TRIAL_SECONDS} s. If DISPLAY names a dead server, unset it")
    if "No module named 'vtkmodules'" in trial.stderr:
        return _Outcome("VTK is not installed: run `pip install pyvista`")
    if trial.returncode != 0:
        return _Outcome(_NO_OPENGL)
    window, works = json.loads(trial.stdout.splitlines()[-1])
    return _Outcome(None, window not in _WINDOWLESS) if works else _Outcome(_NO_OPENGL)


def rendering_problem() -> str | None:
    """Why 3D pictures cannot be drawn here, with the remedy. None if they can."""
    return _try_rendering().problem


def window_problem() -> str | None:
    """Why no interactive window can open here. None if one can."""
    outcome = _try_rendering()
    return outcome.problem or (None if outcome.on_screen else "there is no display")


def new_plotter(**options: Any) -> Any:
    """A ``pyvista.Plotter`` on white, whatever the user's theme. Raises where VTK would crash."""
    if problem := rendering_problem():
        raise InstallationError(problem)
    import pyvista
    from vtkmodules.vtkCommonCore import vtkObject

    # VTK warns of each kind of window that it tries before the one that works.
    warnings = vtkObject.GetGlobalWarningDisplay()
    vtkObject.SetGlobalWarningDisplay(False)
    try:
        return pyvista.Plotter(theme=pyvista.themes.DocumentTheme(), **options)
    finally:
        vtkObject.SetGlobalWarningDisplay(warnings)
