"""Carry out the policy: which grid, which sweep next, and when to stop.

`driver` picks a strategy. The default, `nested`, alternates between `sequential` stepping and
whichever parallel scheme the cost model names: `windows`, or `segments` where the solution soon
ceases to depend on its past. `paper` has the textbook cycles, and `fixed` steps along a given grid.

Each works with `Tools`, and ends in `Record.settle`. `verify` repeats a whole run sequentially.
"""
