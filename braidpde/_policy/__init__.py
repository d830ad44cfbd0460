"""Decisions, as pure functions of counts and error estimates."""
