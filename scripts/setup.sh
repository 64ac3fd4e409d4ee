#!/usr/bin/env bash
# Install this checkout in place with one of its extras, and all that it needs to run.
# Usage: setup.sh [dev | demos]
set -euo pipefail
source "$(dirname "$0")/environment.sh"
source "$ROOT/scripts/system.sh"

create_venv() {
    local base options=()
    if has_dolfinx python3; then
        # pip may not write to this Python, so a venv borrows its DOLFINx.
        base=python3
        options=(--system-site-packages)
    else
        require_platform_of_wheels
        find_python_for_wheels >/dev/null || install_python_for_wheels
        base=$(find_python_for_wheels)
    fi
    "$base" -c 'import ensurepip' 2>/dev/null ||
        install_or_explain "Python's venv module" "$(debian_name "$base")-venv"
    echo "Creating $VENV with $("$base" --version)"
    "$base" -m venv ${options[@]+"${options[@]}"} "$VENV"
}

require_platform_of_wheels() {
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "the DOLFINx wheels exist only for Linux on x86-64." \
            "Activate an environment that has DOLFINx 0.9 or later, for instance after:" \
            "conda create -n fenicsx -c conda-forge fenics-dolfinx=0.11 mpich"
}

[ "$PYTHON" != "$VENV/bin/python" ] || [ -d "$VENV" ] || create_venv
"$PYTHON" -c 'import pip' 2>/dev/null ||
    fail "$PYTHON does not run, or has no pip." \
        "If it is the project's .venv, delete that folder. Then run make again."

require_compiler
require_libraries

extras=("${1:-dev}")
has_dolfinx "$PYTHON" || extras+=(wheels)

if ! "$PYTHON" "$ROOT/scripts/is_installed.py" "${extras[@]}"; then
    extra_list=$(IFS=, && echo "${extras[*]}")
    echo "Installing dolfinx-cre[$extra_list] for $PYTHON"
    # Most of these packages' modules are never imported, so compiling them all is wasted time.
    "$PYTHON" -m pip install --quiet --disable-pip-version-check --no-compile \
        --editable "$ROOT[$extra_list]"
fi

if [ "${#extras[@]}" -gt 1 ]; then
    has_dolfinx "$PYTHON" || fail "DOLFINx is installed, but does not load." \
        "To see why, run: $PYTHON -c 'import mpi4py.MPI, dolfinx'"
fi
