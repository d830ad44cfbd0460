"""Descriptions of problems, and checks of them. Nothing here needs MPI or PETSc.

A `Problem` holds one of the four kinds of `equations`, and a `Grid` holds an `axis` for each
direction with the `conditions` on its sides. They are plain data, alike on all ranks, which
`_systems` lays out when a solve starts. What can be refused without a call of the user's functions
is refused here.
"""
