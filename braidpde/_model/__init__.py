"""Descriptions of problems, and checks of them. Nothing here needs MPI or PETSc."""
