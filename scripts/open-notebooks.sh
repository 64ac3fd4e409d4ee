#!/usr/bin/env bash
# Turn the demos that are jupytext scripts into notebooks, and serve them with JupyterLab.
# Usage: open-notebooks.sh [JUPYTERLAB_OPTION...]
set -euo pipefail
cd "$(dirname "$0")/../demos"

for script in *.py; do
    grep -qs '^# \+jupytext:' "$script" || continue
    # A notebook that is newer than its script may hold the user's own work.
    if [ "$script" -nt "${script%.py}.ipynb" ]; then
        python3 -m jupytext --to notebook --set-kernel python3 --output "${script%.py}.ipynb" "$script"
    fi
done

# JupyterLab refuses to run as root, which is who containers run as.
if [ "$(id -u)" = 0 ]; then
    set -- --allow-root "$@"
fi
exec python3 -m jupyterlab "$@"
