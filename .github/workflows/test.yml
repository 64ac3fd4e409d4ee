name: Tests

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1" # DOLFINx's main branch moves without us

permissions:
  contents: read

jobs:
  conda-forge:
    name: All checks, on environment.yml
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      # As root, so that it can install the system libraries of Gmsh and PyVista.
      - run: sudo env DOLFINX_CRE_CONDA="$CONDA/bin/conda" .ci/run

  test:
    name: DOLFINx ${{ matrix.dolfinx }}
    runs-on: ubuntu-latest
    timeout-minutes: 60
    continue-on-error: ${{ matrix.dolfinx == 'nightly' }}
    strategy:
      fail-fast: false
      matrix:
        dolfinx: [v0.9.0, v0.10.0, v0.11.0, nightly]
    container:
      image: ghcr.io/fenics/dolfinx/dolfinx:${{ matrix.dolfinx }}
      options: --shm-size=1g
    steps:
      - uses: actions/checkout@v4
      - run: make lint
        if: matrix.dolfinx == 'v0.11.0'
      - run: make test
      - run: CRE_DEMO_SMALL=1 make docs
        if: matrix.dolfinx == 'v0.11.0'
