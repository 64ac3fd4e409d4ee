#!/usr/bin/env bash
# The image's entry point: run the command given, or else serve the notebooks.
# Arguments that start with a dash go to JupyterLab, which prints its address with a login token.
set -euo pipefail
scripts=$(dirname "$0")/../scripts

if [ $# = 0 ] || [[ $1 == -* ]]; then
    # A published port reaches the container from outside its loopback interface.
    set -- bash "$scripts/open-notebooks.sh" --no-browser --ip="${JUPYTER_IP:-0.0.0.0}" "$@"
fi
exec bash "$scripts/in-environment.sh" "$@"
