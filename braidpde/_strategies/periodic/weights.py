"""Guess the weights of conserved sums in a large system, from the left null space of a Jacobian.

A capacity that divides the diffusion is such a weight. `invariants` judges the guesses.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._base.types import Array, Mask
from ..._systems.system import System
from .samples import Samples

_MOST_FACTORED = {
    1: 300_000,
    2: 300_000,
    3: 30_000,
}  # unknowns, by dimension: LU then takes seconds
_GUESSES = 8  # vectors, and so the most quantities that can be found
_SHIFT = 1e-12  # of the largest entry: it keeps the factors regular, and is below any slow mode
_ITERATIONS = 4  # each of which gains that mode's rate over the shift


def likely_weights(system: System, samples: Samples, magnitudes: Array, still: Mask) -> Array:
    """Return them in rows, with this rank's columns. Collective, and all ranks do the same work."""
    nothing = np.zeros((0, len(still)))
    if system.has_border or system.size > _MOST_FACTORED[system.dimension]:
        return nothing
    t = samples.times(1)
    u = samples.near(t, 8)
    # Any difference of f conserves what f does, and a wide one has no error to speak of.
    with system.aside() as work:
        entries = system.jacobian_by(t, u, None, np.copysign(magnitudes[:, None], u))[:, 0]
    system.work.calls += work.calls
    parts = system.comm.allgather((system.pattern.matrix(entries), still))
    moves = ~np.concatenate([each[1] for each in parts])
    matrix = sparse.vstack([each[0] for each in parts], "csr")[moves][:, moves].T
    if not (moves.any() and 0 < (most := abs(matrix).max()) < np.inf):
        return nothing
    try:
        factors = splu((matrix / most - _SHIFT * sparse.identity(matrix.shape[0])).tocsc())
    except RuntimeError:  # exactly singular
        return nothing
    vectors = np.random.default_rng(0).random((matrix.shape[0], _GUESSES))
    for _ in range(_ITERATIONS):
        vectors = np.linalg.qr(factors.solve(vectors))[0]
    weights = np.zeros((vectors.shape[1], len(moves)))
    weights[:, moves] = vectors.T
    return weights[:, system.pattern.first_row : system.pattern.first_row + len(still)]
