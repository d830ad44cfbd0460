"""Studies that take many solves, and write tables and pictures."""
