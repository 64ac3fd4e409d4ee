#!/usr/bin/env bash
# Run a command with the project's Python, and its mpirun and compiler, first on the PATH.
# Usage: in-environment.sh [--oversubscribe] COMMAND...
set -euo pipefail
source "$(dirname "$0")/environment.sh"

enter_environment

# Open MPI refuses to run as root, which is who containers and CI run as.
if [ "$(id -u)" = 0 ]; then
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
fi
# Let Open MPI 4 and 5 start more ranks than there are cores, as the tests do.
export OMPI_MCA_rmaps_base_oversubscribe=1
export PRTE_MCA_rmaps_default_mapping_policy=${PRTE_MCA_rmaps_default_mapping_policy:-:oversubscribe}

if [ "${1:-}" = --oversubscribe ]; then
    shift
    # A waiting rank must give up its core, or it starves the rank that it waits for.
    export MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=64
    export OMPI_MCA_mpi_yield_when_idle=1
    export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
fi

exec "$@"
