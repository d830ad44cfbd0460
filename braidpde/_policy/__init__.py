"""Decisions, as pure functions of counts and error estimates.

All ranks know the same counts, so they decide alike without a message, and a run can be repeated.
`controller` sets the next step. `cost` says whether a window would pay, `nesting` when to ask that,
`grids` and `regridding` lay a window out, and `verdicts` tells how much of it has converged.
`tuning` has the numbers of them all.
"""
