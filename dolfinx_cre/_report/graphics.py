"""Whether this machine can draw.

VTK does not raise when it finds no OpenGL: it crashes or aborts, and under mpirun takes the whole
job along. No test of libraries and variables foresees every such case, so a child process tries.
"""

import functools
import os
import signal
import subprocess
import sys
from typing import NamedTuple

# The child imports neither this package nor MPI, so it cannot try to join its parent's job.
_TRIAL = """
import contextlib, sys
sys.path[:] = sys.argv[1:]
with contextlib.suppress(ImportError):
    import resource
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import pyvista
plotter = pyvista.Plotter(off_screen=True, notebook=False, window_size=[16, 16])
plotter.set_background("red")
plotter.enable_anti_aliasing("ssaa")
red, green, _ = plotter.screenshot(return_img=True)[8, 8]
window = plotter.render_window.GetClassName()
plotter.close()
if red <= green:
    sys.exit("the picture is blank")
print("\\ndrawn in", window)
"""
# Loading VTK from a cluster's file system is slow, but a dead X server may never answer.
_PATIENCE_SECONDS = 120
# The variables that choose a display or a driver start like this.
_SETTINGS = (
    *("DISPLAY", "WAYLAND_", "XAUTHORITY", "VTK_", "PYVISTA_"),
    *("__EGL_", "__GLX_", "EGL_", "LIBGL_", "MESA_", "GALLIUM_"),
)


class _Trial(NamedTuple):
    """The class of VTK's window if a picture was drawn, and otherwise what went wrong."""

    window: str = ""
    failure: str = ""


def why_no_pictures() -> str | None:
    """Say what keeps this process from drawing, even into a file, and the way out; or give None."""
    try:
        import pyvista  # noqa: F401
    except ImportError as error:
        return f"Plotting needs PyVista ({error}): pip install 'dolfinx-cre[plot]'."
    if failure := _try_drawing(_settings()).failure:
        return (
            f"VTK cannot draw on this machine: a trial picture {failure}. It needs an OpenGL "
            "driver, even for a file. Install one (on Debian, libosmesa6 or libegl-mesa0), or draw "
            "on another machine. Before version 9.4, VTK also needs a working X server, which "
            "xvfb-run provides."
        )
    return None


def has_screen() -> bool:
    """Tell whether a window can open. A DISPLAY that is set may still be dead."""
    window = _try_drawing(_settings()).window
    if window == "vtkEGLRenderWindow":
        return bool(os.environ.get("WAYLAND_DISPLAY"))
    return window not in ("", "vtkOSOpenGLRenderWindow")


def _settings() -> frozenset[tuple[str, str]]:
    return frozenset(item for item in os.environ.items() if item[0].startswith(_SETTINGS))


@functools.cache
def _try_drawing(settings: frozenset[tuple[str, str]]) -> _Trial:
    """Draw in a child process, once for each `settings`, since a script may start an X server."""
    try:
        done = subprocess.run(
            [sys.executable or "", "-P", "-c", _TRIAL, *map(str, sys.path)],
            stdin=subprocess.DEVNULL,  # mpirun gives rank 0 the user's input
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_PATIENCE_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return _Trial(failure=f"did not finish in {_PATIENCE_SECONDS} seconds")
    except OSError as error:
        return _Trial(failure=f"could not be started ({error})")
    if done.returncode < 0:
        return _Trial(failure=f"crashed ({signal.strsignal(-done.returncode)})")
    _, drawn, window = done.stdout.partition("\ndrawn in ")
    if done.returncode == 0 and drawn:
        return _Trial(window=window.split()[0])
    reason = done.stderr.strip().rpartition("\n")[2] or f"exit status {done.returncode}"
    return _Trial(failure=f"failed ({reason})")
