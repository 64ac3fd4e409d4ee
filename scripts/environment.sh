# Sourced by the other scripts: which Python environment the project runs in.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
VENV=${DOLFINX_CRE_VENV:-$ROOT/.venv}

# Whether the given Python has a DOLFINx that is recent enough.
has_dolfinx() {
    "$1" - 2>/dev/null <<'PYTHON'
import mpi4py.MPI
import dolfinx

raise SystemExit(tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 9))
PYTHON
}

# Whether pip may install into the given Python. A distribution's own Python forbids it.
accepts_packages() {
    "$1" - <<'PYTHON'
import os
import sys
import sysconfig

managed = sys.prefix == sys.base_prefix and os.path.exists(
    os.path.join(sysconfig.get_path("stdlib"), "EXTERNALLY-MANAGED")
)
raise SystemExit(managed or not os.access(sysconfig.get_path("purelib"), os.W_OK))
PYTHON
}

# Whether the project's own environment is in use, and is a conda environment.
is_from_conda() {
    [ "$PYTHON" = "$VENV/bin/python" ] && [ -d "$VENV/conda-meta" ]
}

# Put the environment's Python, mpirun and C compiler first. They need no more of `conda activate`.
enter_environment() {
    PATH=$(dirname "$PYTHON"):$PATH
    # Unlike a venv, a conda environment would prefer the packages in the user's home folder.
    if is_from_conda; then
        export PYTHONNOUSERSITE=1
    fi
}

if has_dolfinx python3 && accepts_packages python3; then
    PYTHON=$(python3 -c 'import sys; print(sys.executable)')
else
    PYTHON=$VENV/bin/python
fi
