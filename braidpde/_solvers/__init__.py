"""Solve the equations of an implicit step.

There is one Newton's method, in `newton`, which knows nothing of time. Two kinds of equations meet
its protocol: the stages of a Runge-Kutta step (`equations`), and the constraints of a DAE
(`constraints`). A stepper uses it through `stages`, which keeps the Jacobian from step to step::

    solver = StageSolver(NewtonMatrix(context, coupling, members), solves_a_step=1)
    solver.begin_step(t0, u, h, Accuracy(tolerance, noise), continued=False, is_guess=False)
    solver.equations.base[...] = u[..., None]
    solver.equations.begin(times, d)    # d is the guess, and becomes the solution
    solver.solve()

Below it, every linear solver meets the interface in `shifted`, and `choose` picks one. Beside it,
`safeguards` and `kinks` find the cases in which a small correction does not mean a small error, and
`semismooth` solves the steps at a kink. `snes` shows the stages of a diagonal method to PETSc.
`compiled` has the ordinary course of all this for the compiled loop.
"""
