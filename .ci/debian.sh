#!/usr/bin/env bash
# Install as the manual tells Debian's users to, then test. `make test-debian` runs this in a chroot.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/environment.sh

copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -r dolfinx_cre pyproject.toml README.md LICENSE "$copy"
python3 -m venv --clear --system-site-packages "$VENV"
# Offline, so Debian's own packages must meet every requirement.
"$VENV/bin/pip" install --quiet --no-index --no-build-isolation "$copy"
"$VENV/bin/python" -P -m dolfinx_cre --version

# Debian's VTK draws only on an X server. The tests use the checkout, and compile it once.
PYTHONPATH=$ROOT xvfb-run --auto-servernum make --old-file=setup-dev test
