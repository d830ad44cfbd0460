"""Exceptions, array types and text, which every layer may use."""
