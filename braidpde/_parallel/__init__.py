"""Start-up, the split of the ranks, messages and failure handling. No numerics.

`layout` splits the ranks into space, stage and time groups, and carries every message along time.
`partition` says who owns what, and `crew` shares the columns of one batch. All waits along time go
through `failure`, so that a rank that raises is heard by the others. `database` borrows PETSc's
options for one solve.
"""
