"""Print the Debian packages for the libraries that Gmsh and PyVista need and cannot load."""

import ctypes

# What Gmsh's wheel links to, even when it opens no window.
GMSH_PACKAGES = {
    "libGL.so.1": "libgl1",
    "libGLU.so.1": "libglu1-mesa",
    "libXcursor.so.1": "libxcursor1",
    "libXft.so.2": "libxft2",
    "libXinerama.so.1": "libxinerama1",
    "libXrender.so.1": "libxrender1",
    "libfontconfig.so.1": "libfontconfig1",
    "libgomp.so.1": "libgomp1",
}
# Any one of these lets VTK draw without a screen. libEGL alone does not: it needs a driver.
OFF_SCREEN_RENDERERS = (
    "libOSMesa.so.8",
    "libOSMesa.so.6",
    "libEGL_mesa.so.0",
    "libEGL_nvidia.so.0",
)


def loads(library: str) -> bool:
    """Return whether the dynamic linker can load the library."""
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


if __name__ == "__main__":
    missing = [package for library, package in GMSH_PACKAGES.items() if not loads(library)]
    if not any(map(loads, OFF_SCREEN_RENDERERS)):
        missing.append("libosmesa6")
    print(*missing)
