#!/usr/bin/env bash
# Run a command in this checkout with Debian 13's own DOLFINx 0.9 and Open MPI, in a chroot.
# Usage, as root on Debian: in-debian.sh [NAME=VALUE...] COMMAND...
# The first run makes the chroot, in DOLFINX_CRE_CHROOT if that is set. Delete it to start afresh.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd -P)
source "$root/scripts/system.sh"

chroot=${DOLFINX_CRE_CHROOT:-/var/cache/dolfinx-cre/debian-13}
packages=(
    python3-dolfinx python3-venv python3-setuptools make git xvfb xauth libgl1-mesa-dri
    libopenblas0-pthread # the reference BLAS takes minutes over one test
    python3-{numba,scipy,threadpoolctl}
    python3-{gmsh,ipykernel,jupytext,matplotlib,nbclient,pytest,pytest-xdist,pyvista}
)

create_chroot() {
    command -v mmdebstrap >/dev/null || install_or_explain mmdebstrap mmdebstrap
    apt-get update -qq
    local mirror
    # shellcheck disable=SC2016 # apt fills in the field.
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
    [ -n "$mirror" ] || fail "apt knows no Debian mirror." "Run this on Debian, or in its container."
    mkdir -p "$(dirname "$chroot")"
    # Only a finished chroot gets the name, so that an interrupted run is never taken for one.
    rm -rf --one-file-system "$chroot.partial"
    unshare --mount mmdebstrap --variant=apt --include="${packages[*]}" \
        --dpkgopt=force-unsafe-io trixie "$chroot.partial" "$mirror"
    mv "$chroot.partial" "$chroot"
}

# The mounts are in a namespace of their own, and vanish with the command.
enter_chroot() {
    local chroot=$1 root=$2
    shift 2
    mkdir -p "$chroot/src/checkout" "$chroot/src/shared"
    mount --bind "$root" "$chroot/src/checkout"
    [ ! -d "$root/../shared" ] || mount --bind "$root/../shared" "$chroot/src/shared"
    for folder in dev proc sys; do
        mount --rbind "/$folder" "$chroot/$folder"
    done
    cp /etc/hosts "$chroot/etc/hosts"
    # All ranks are on this machine, so Open MPI has no use for the network.
    exec chroot "$chroot" env --ignore-environment --chdir=/src/checkout \
        HOME=/root LANG=C.UTF-8 PATH=/usr/bin TERM="${TERM:-dumb}" \
        OMPI_MCA_btl=self,sm ${OPENBLAS_CORETYPE:+"OPENBLAS_CORETYPE=$OPENBLAS_CORETYPE"} \
        NUMBA_CACHE_DIR=/root/.cache/numba DOLFINX_CRE_VENV=/opt/venv "$@"
}

can_use_apt || fail "a chroot needs root and apt." "On Debian, run this with sudo."
[ -d "$chroot" ] || create_chroot
export -f enter_chroot
exec unshare --mount bash -euc 'enter_chroot "$@"' bash "$chroot" "$root" "$@"
