"""The command line: parse, call `solve`, show.

`main` starts MPI and picks the command. `parser` makes the flags from the table of options and from
the arguments of a problem's function, after `petsc_args` has taken out what is PETSc's. `run`
solves one problem, `studies` and `scaling` solve many, and `doctor` checks an installation.
"""
