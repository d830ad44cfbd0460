"""What every layer may use, and what needs neither MPI nor PETSc.

`types` names the shapes of arrays, and `errors` has the exceptions, each of which stands for one
way in which a solve ends. `text` has the phrases and readers that several layers share.
"""
