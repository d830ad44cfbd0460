# The newest stack that conda-forge has. docs/install.md says how to use it.
name: braidpde
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python
  # Without these floors, the solver may give up a release of NumPy for one of Python.
  - numpy>=2.5
  - scipy>=1.18
  - petsc=*=real*
  - petsc4py
  - openmpi
  - mpi4py
  - h5py
  - matplotlib-base
  - pillow
  - numba
  - threadpoolctl
  - pip
