"""Radau IIA: collocation methods whose stages are solved for side by side.

`tableau` derives the coefficients from the nodes, `prediction` guesses a step's stages from the
step before, and `stepper` has the step with its error estimate and dense output.

Arrays of stages have the shape (unknowns, members, stages). So they are a `Batch` of
members x stages columns to a system, and one matrix product mixes the stages of all members.
"""
