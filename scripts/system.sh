# Sourced by setup.sh: what the project needs from the operating system.

fail() {
    printf 'Set-up failed: %s\n' "$1" >&2
    shift
    printf '  %s\n' "$@" >&2
    exit 1
}

can_use_apt() {
    [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null
}

# Usage: install_or_explain WHAT_IS_MISSING DEBIAN_PACKAGE...
install_or_explain() {
    local missing=$1
    shift
    can_use_apt || fail "missing $missing." \
        "On Debian or Ubuntu, run: sudo apt-get install $*" \
        "Elsewhere, install the equivalent packages. Then run make again."
    echo "Installing $*" >&2
    { apt-get update -qq &&
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"; } >&2 ||
        fail "missing $missing." "apt-get could not install: $*"
}

# Print a program that creates conda environments, or the user's choice in DOLFINX_CRE_CONDA.
find_conda() {
    local candidate
    case ${DOLFINX_CRE_CONDA:-} in
    none) return 1 ;;
    ?*) echo "$DOLFINX_CRE_CONDA" && return ;;
    esac
    # A shell's start-up file often defines these as functions, and exports only their paths.
    for candidate in micromamba mamba "${MAMBA_EXE:-}" conda "${CONDA_EXE:-}"; do
        type -P "$candidate" && return
    done
    return 1
}

# Print a Python that the DOLFINx wheels support, looking behind pyenv's shims too.
find_python_for_wheels() {
    local candidate
    for candidate in python3.12 "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python3 \
        python3 python3.13 python3.14; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

install_python_for_wheels() {
    local version
    if can_use_apt && apt-get update -qq; then
        for version in 3.12 3.13 3.14; do
            if apt-cache show "python$version-venv" >/dev/null 2>&1; then
                install_or_explain "Python $version" "python$version-venv" "python$version-dev"
                return
            fi
        done
    fi
    fail "the DOLFINx wheels need Python 3.12 or later, and none was found." \
        "Install one with your package manager, 'pyenv install 3.12' or 'uv python install 3.12'," \
        "or install micromamba, mamba or conda, or activate an environment that has DOLFINx 0.9" \
        "or later. Then run make again."
}

# Print the name that Debian's packages for the given Python start with, such as python3.12.
debian_name() {
    "$1" -c 'import sys; print("python%d.%d" % sys.version_info[:2])'
}

# DOLFINx compiles each form into a Python extension at run time.
require_compiler() {
    local compiler=${CC:-cc}
    command -v "${compiler%% *}" >/dev/null || install_or_explain "a C compiler" gcc libc6-dev
    [ -f "$("$PYTHON" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ] ||
        install_or_explain "Python's C headers" "$(debian_name "$PYTHON")-dev"
}

require_libraries() {
    [ "$(uname -s)" = Linux ] || return 0
    local packages
    packages=$("$PYTHON" "$ROOT/scripts/missing_libraries.py")
    # shellcheck disable=SC2086 # One word for each package.
    [ -z "$packages" ] || install_or_explain "system libraries for Gmsh or PyVista" $packages
}
