"""A system's derivatives, accurate enough to be integrated: those of Newton's method need not be.

A small change s of the solution of F = f(t, u, p) - M u' = 0 obeys

    M s' = J s + B dp,   with J = dF/du and B = dF/dp.

| file | its job |
|---|---|
| `variational` | that equation, with its start and its prescribed values, and their transposes |
| `by_state` | J, from a trace or from differences |
| `by_parameters` | B dp and B^T v, likewise; `fields` colours a parameter that covers the grid |
| `quotients` | difference quotients of fourth order, which find their own step |
| `transposed` | J^T and M^T as a system that the usual linear solvers take |
"""
