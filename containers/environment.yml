# A conda environment for Linux or macOS. From the top of the checkout:
#
#   conda env create -f containers/environment.yml
#   conda activate hdsa
#   pip install ".[explore]"
name: hdsa
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - slepc=*=*real*
  - slepc4py
  - mpich
  - c-compiler
  - matplotlib-base
  - pyvista
  - scipy
  - python-gmsh
  - jupyterlab
  - jupytext
  - pip
