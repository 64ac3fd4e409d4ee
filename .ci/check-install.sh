#!/usr/bin/env bash
# Check that the package runs away from the checkout, installed from a wheel and from a git URL.
# Run it through in-environment.sh, whose Python supplies the dependencies.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd -P)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

pip=(python3 -m pip --quiet --disable-pip-version-check)

check() {
    local target=$scratch/$1
    "${pip[@]}" install --no-deps --target "$target" "$2"
    PYTHONPATH=$target${PYTHONPATH:+:$PYTHONPATH} python3 "$root/.ci/installed_estimate.py" "$target"
}

# Build from a clone, where no stale build folder or uncommitted file can make up for a missing one.
git clone --quiet "$root" source
"${pip[@]}" wheel --no-deps --wheel-dir dist ./source
check from-wheel dist/*.whl &
wheel_check=$!
check from-git "git+file://${root// /%20}"
wait "$wheel_check"
