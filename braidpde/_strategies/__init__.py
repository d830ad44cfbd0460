"""Which grid, which cycle next, and when to stop."""
