"""Other solvers of the heat problem: one module each, with a function `solve`."""

import math
from typing import NamedTuple

from benchmarks.heat import Array


class Outcome(NamedTuple):
    """What a peer's `solve` returns, on its first rank. The others return None."""

    u: Array
    seconds: float
    steps: float = math.nan  # not every peer counts them
