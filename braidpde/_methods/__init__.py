"""One-step methods that advance a batch of states, behind the protocol in `protocol`.

    step = stepper.step(t0, t1, u)                  # a row of u, and its two times, for each member
    step = stepper.step(t1, t2, step.u, step.hint)  # if step.error <= 1

A method here is the equations of a step and its error estimate: `explicit`, `dirk` and `radau`,
with coefficients in `tableaux`. `_solvers` solves the implicit ones. `doubling` gives an estimate
to a stepper of the user's, and `consistent` wraps any method for a DAE.

`choice` and `selection` pick the method, `factory` makes it, and `steppers` keeps one for each role
in a run. Where the grid is given, `batch` forces a step whatever its error, `walk` goes along the
grid, and `known` reaches the times between its points.
"""
