"""Step-size control: pure functions from error estimates to steps and grids."""
