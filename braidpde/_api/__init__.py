"""`solve`, `solve_ivp`, their options and their result: where the layers are wired together.

`options` is the one table of keywords and flags. `admission` refuses what cannot be done, and
`agreement` what differs between ranks. `job` then has `parts` build the layout, the discretisation
and the steppers, and `integration` runs a strategy on them, with `checkpoint` beside it. `summary`
and `store` make the result. If an assumption about the user's functions proves false on the way,
`job` starts again with what `hindsight` has kept.

`accuracy`, `derivatives`, `ensemble` and `periodic` each answer with more than one solve.
"""
