"""Step many members, which differ in their parameters, on one laid-out system and one rank.

`starts` finds each member's initial value and method. `in_turn` then runs the compiled loop for one
after another, and `lockstep` marches them as a batch, for functions that have no trace. Both take
only the ordinary course. A member that leaves it has no `Run`, and needs a solve of its own.
"""
