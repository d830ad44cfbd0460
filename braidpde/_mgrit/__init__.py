"""Multigrid reduction in time (Falgout and others, 2014), for any stepper.

Stepping, u[i + 1] = step(u[i]), is one system of equations. A `Level` is a time grid with a
stepper, cut into intervals by its C-points, and an iterate is the states at those. A sweep crosses
all intervals side by side, which is F-relaxation::

    starts = level.starts(u, initial)
    ends = level.sweep(starts).ends     # the residual is ends - u
    u = hierarchy.correct(u, starts, ends)

`Hierarchy` corrects by the full approximation scheme, on levels whose points are the C-points of
the one above. `transfer` carries an iterate to another grid.
"""
