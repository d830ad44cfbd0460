"""Each kind of problem, laid out on a space group as the same terms.

`lay_out` turns a description into a `System`, M u' = f(t, u), from ODEs (`ode`), a grid (`pde`) or
a PETSc TS (`ts`). With its norm that is a `Discretisation`, which no solve changes. What a run
learns goes into `Findings`, and its trust in each source of derivatives into `Jacobians`.

Where M is singular, `reduced` has the constraints, `floating` and `balance` the fields that they
fix only up to a constant, and `branches` their several roots. `audits` and `splitting` test what is
assumed of the user's functions, and `walls` makes their operators agree with the grid's sides.
`readouts` calls the events and the observers of a grid. `ties` and `roughness` tell what other
grids can say of its error.

`lumped` adds scalars to a grid. They and its readings give the Jacobian a `border`, which
`couplings` finds. `grid_resets` calls the resets of its events.

A system runs its `trace` in place of those functions if `vetting` finds it right, and `compiled` is
the same system for kernels. `members` and the `ensemble` files give it other parameters, and
`derivatives` differentiates it by those and by the state.
"""
