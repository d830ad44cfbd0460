"""Array types that say what they hold. Here n counts a rank's unknowns, and k members."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

Times = Array  # shape (k,): a time for each member, or the points of a time grid
Sizes = Array  # shape (k,): a norm for each member, in units of the tolerance
States = Array  # shape (k, n): a flat state in each row, as the layers above the stepper have them
Batch = Array  # shape (n, k): a flat state in each column, so that the members are adjacent
Entries = Array  # shape (entries of a pattern, k): a sparse matrix in each column
Indices = Array  # whole numbers that index another array
Mask = Array  # booleans
