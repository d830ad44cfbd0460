"""Distributed meshes, their difference operators, and norms.

A user's function calls the operators of a `Patch`. `calculus` finds the `boundary` that belongs to
each call, and `operators` does the arithmetic on a `mesh`, with the formulas of `differences`.
`readings` has the weights of those that give one number: integrals, wall fluxes and probes.
`fluxes` has the operators that are written on `faces`, and all those on a shape, whose factors are
in `cut`. `conservation` has the fluxes of conservation laws.
`inspection` and `spy` find out, before a run, what the function does with its arguments.

For the solvers, `stencil` and `pattern` say where a Jacobian has entries, `colouring` finds them
from a few differences, and `coarsening` has the grids of multigrid.
"""
