"""Compiled loops over batches, whose members are columns.

The batch index is the fastest, so most loops run over a flat array and vectorise. Importing this
package compiles them, or loads them from Numba's cache.
"""

from . import columns, matrices, stages

__all__ = ["columns", "matrices", "stages"]
