"""One module a case. Its `run(repeats)` yields the tables."""
