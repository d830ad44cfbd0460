"""What a solve keeps: its front, counts, output, snapshots and their files.

A strategy hands each piece of solution to `Record.settle`, which is the only way in which it
becomes final. Settling finds the `events`, feeds the `auditor`, makes the `output`, moves the
`front` and updates the `ledger`. Between pieces of work the strategy offers `pauses`, at which a
`snapshot` may be written.
"""
