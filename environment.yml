# FEniCS's own binaries, from conda-forge. Without an active DOLFINx, the make targets create this
# environment in .venv, and then add the package and its extras with pip. By hand:
#   conda env create --file environment.yml && conda activate dolfinx-cre && pip install .
name: dolfinx-cre
# No `nodefaults`, which conda 26.7 takes for a channel to fetch. The make targets keep others out.
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - fenics-dolfinx=0.11
  - mpich
  - petsc=*=real*
  - petsc4py
  # Left to itself, the solver may pair another BLAS with the slow reference LAPACK.
  - libblas=*=*openblas
  - numba>=0.60
  - numpy>=1.26
  - scipy>=1.13.1
  - threadpoolctl>=3
  - pip
  # The package runs without these two.
  - dolfinx_mpc
  - slepc4py
