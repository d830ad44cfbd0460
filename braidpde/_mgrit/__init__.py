"""Multigrid reduction in time, for any stepper."""
