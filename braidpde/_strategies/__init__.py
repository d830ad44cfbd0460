"""Carry out the policy: which grid, which sweep next, and when to stop.

`driver` picks a strategy. The default, `nested`, alternates between `sequential` stepping and
whichever parallel scheme the cost model names: `windows`, or `segments` where the solution soon
ceases to depend on its past. `paper` has the textbook cycles, and `fixed` steps along a given grid.

Each works with `Tools`, and ends in `Record.settle`. `verify` repeats a whole run sequentially.

What comes after one run has a package each: `ensemble` steps the members of a scan, `derivatives`
carries changes along a solution, and `periodic` searches for the state that a period returns to.
"""
