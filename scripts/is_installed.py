"""Exit with 0 if this checkout is installed in place, with the extras named as arguments."""

import subprocess
import sys
import tomllib
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def is_installed(extras: list[str]) -> bool:
    """Return whether pip would have nothing to do. This takes a second, and needs no network."""
    package = find_spec("dolfinx_cre")
    if package is None or ROOT / "dolfinx_cre" != Path(package.origin or "").resolve().parent:
        return False
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    requirements = project["dependencies"] + [
        requirement for extra in extras for requirement in project["optional-dependencies"][extra]
    ]
    # With no index to fetch from, pip succeeds only when every requirement is met already.
    pip = [sys.executable, "-m", "pip", "--isolated", "install", "--no-index", *requirements]
    return subprocess.run(pip, capture_output=True).returncode == 0


if __name__ == "__main__":
    sys.exit(not is_installed(sys.argv[1:]))
