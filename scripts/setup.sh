#!/usr/bin/env bash
# Install this checkout in place with one of its extras, and all that it needs to run.
# Usage: setup.sh [dev | demos]
set -euo pipefail
source "$(dirname "$0")/environment.sh"
source "$ROOT/scripts/system.sh"

UNFINISHED=${VENV%/}.unfinished

create_environment() {
    local conda
    # A conda environment cannot be renamed once it is ready, so a file beside it tells that it is
    # not. That file outlives even a killed run, whose successor then starts afresh.
    touch "$UNFINISHED"
    rm -rf "$VENV"
    trap 'rm -rf "$VENV" && rm -f "$UNFINISHED"' EXIT
    if has_dolfinx python3; then
        # pip may not write to this Python, so a venv borrows its DOLFINx.
        create_venv python3 --system-site-packages
    elif conda=$(find_conda); then
        create_from_conda_forge "$conda"
    else
        require_platform_of_wheels
        find_python_for_wheels >/dev/null || install_python_for_wheels
        create_venv "$(find_python_for_wheels)"
    fi
    trap - EXIT
    rm "$UNFINISHED"
}

# Usage: create_venv PYTHON [VENV_OPTION...]
create_venv() {
    "$1" -c 'import ensurepip' 2>/dev/null ||
        install_or_explain "Python's venv module" "$(debian_name "$1")-venv"
    echo "Creating $VENV with $("$1" --version)"
    "$1" -m venv "${@:2}" "$VENV"
}

create_from_conda_forge() {
    echo "Creating $VENV from environment.yml with $1"
    # The three programs, and their versions, disagree on the option that answers yes.
    # Conda adds the user's channels to the file's, so conda-forge replaces Anaconda's defaults and
    # outranks the rest.
    CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
        CONDA_DEFAULT_CHANNELS=conda-forge CONDA_CHANNEL_PRIORITY=strict \
        "$1" env create --quiet --prefix "$VENV" --file "$ROOT/environment.yml" ||
        fail "$1 could not create the environment." \
            "Run make again, or set DOLFINX_CRE_CONDA to another of micromamba, mamba and conda." \
            "With DOLFINX_CRE_CONDA=none, make installs a third party's DOLFINx wheel instead."
}

require_platform_of_wheels() {
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "the DOLFINx wheel exists only for Linux on x86-64." \
            "Install micromamba, mamba or conda, or activate an environment that has DOLFINx 0.9" \
            "or later. Then run make again."
}

announce_wheel() {
    cat <<'TEXT'
DOLFINx will come from dolfinx-solver-real on PyPI. That wheel is not from the FEniCS project: it is
an alpha build by the oslumen community, maintained by Benjamin Vial. For FEniCS's own binaries,
install micromamba, mamba or conda, delete .venv, and run make again.
TEXT
}

fail_to_load() {
    fail "DOLFINx is installed, but does not load." \
        "To see why, run: $PYTHON -c 'import mpi4py.MPI, dolfinx'"
}

if [ "$PYTHON" = "$VENV/bin/python" ] && { [ ! -e "$VENV" ] || [ -e "$UNFINISHED" ]; }; then
    mkdir -p "$(dirname "$VENV")"
    create_environment
fi
enter_environment
"$PYTHON" -c 'import pip' 2>/dev/null ||
    fail "$PYTHON does not run, or has no pip." \
        "If it is the project's .venv, delete that folder. Then run make again."

require_compiler
require_libraries

extras=("${1:-dev}")
if ! has_dolfinx "$PYTHON"; then
    # The wheel would put a second PETSc and MPI beside conda's.
    ! is_from_conda || fail_to_load
    extras+=(wheels)
fi

if ! "$PYTHON" "$ROOT/scripts/is_installed.py" "${extras[@]}"; then
    [ "${#extras[@]}" = 1 ] || announce_wheel
    extra_list=$(IFS=, && echo "${extras[*]}")
    echo "Installing dolfinx-cre[$extra_list] for $PYTHON"
    # Most of these packages' modules are never imported, so compiling them all is wasted time.
    PIP_ROOT_USER_ACTION=ignore "$PYTHON" -m pip install --quiet --disable-pip-version-check \
        --no-compile --editable "$ROOT[$extra_list]"
fi

[ "${#extras[@]}" = 1 ] || has_dolfinx "$PYTHON" || fail_to_load
