"""Distributed meshes, their difference matrices, and norms."""
