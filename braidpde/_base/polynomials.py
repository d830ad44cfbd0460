"""Interpolation by one polynomial."""

import numpy as np

from .types import Array


def lagrange(nodes: Array, x: Array) -> Array:
    """Return, in a row for each x, the weights that interpolate values at the nodes."""
    own = np.eye(len(nodes), dtype=bool)
    factors = (x[..., None, None] - nodes) / (nodes[:, None] - nodes + own)
    return np.where(own, 1.0, factors).prod(axis=-1)
