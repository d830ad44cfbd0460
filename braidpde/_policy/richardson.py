"""Richardson's extrapolation, at the orders that the grids show.

The answers u[k] on grids with falling spacings h[k] are taken to be u + a h^p + b h^q + ..., with
unknown orders. Three of them show p. Taking that term out leaves a shorter sequence, which is
treated likewise. So every term that is taken out is checked by what it leaves behind.

A term of a lower order than the scheme's is never taken out. It comes from rough data, and depends
on where they fall between the points. Halved grids can put a jump at the same point many times
over, and then converge neatly to the solution with the jump there.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.types import Array

SCHEME = 2.0  # the order of the operators, which serves where the grids show none
ROUGH = np.inf  # as that order, for data with jumps: then no term is taken out
_ORDERS = -4.0, 12.0  # between which one is looked for
_SLOWEST = 0.2  # the least order that counts as convergence
_GUESSED = 0.5  # the least order for a guess, which otherwise would be without bounds
_SAFETY = 1.25  # Roache's factor for a grid convergence index from three grids
# Of the last difference: the least bound. A term of lower order may hide under the one that shows.
_LEAST_BOUND = 1 / 3


class Expansion(NamedTuple):
    """The error of the finest answer is about `removable + remainder`."""

    removable: Array | float  # the terms that extrapolation takes out
    remainder: Array  # the best guess of what it leaves
    bound: float  # on the size of what it leaves. Infinite if the grids do not converge
    order: float | None  # of the leading term, as observed


def observed_order(coarse: float, fine: float, spacings: Sequence[float]) -> float:
    """Return the p at which h^p has differences of these sizes, between three falling spacings."""
    h0, h1, h2 = (h / spacings[1] for h in spacings)
    low, high = _ORDERS
    for _ in range(30):
        p = (low + high) / 2 + 1e-12  # never 0
        is_below = fine * (h0**p - h1**p) / (h1**p - h2**p) < coarse
        low, high = (p, high) if is_below else (low, p)
    return p


def expand(
    differences: Sequence[Array],
    spacings: Sequence[float],
    size: Callable[[Array], float],
    noise: float = 0.0,
    scheme: float = SCHEME,
    removed: float = 0.0,
) -> Expansion:
    """Return the expansion with the least bound.

    `differences[k]` is u[k] - u[k + 1], and `size` is a norm. A difference within the `noise` shows
    no order. Terms up to the order `removed` have been taken out before. `scheme` is the lowest
    order that the operators have.
    """
    last = differences[-1]
    sizes = [size(each) for each in differences[-3:]]
    ratio = spacings[-2] / spacings[-1]
    # The last difference may be small by chance, as where two jumps move alike.
    if scheme == ROUGH:
        sizes_at_first_order = (each * ratio**-k for k, each in enumerate(reversed(sizes)))
        least = _SAFETY * max(sizes_at_first_order) / (ratio - 1)
        plain = expand(differences[-2:], spacings[-3:], size, noise, _ORDERS[1])
        return plain._replace(bound=max(plain.bound, least))
    if len(sizes) == 1 or sizes[-1] <= noise:
        # The bound holds for any order from 1 on.
        guess = removed + 1 if removed else SCHEME
        return Expansion(0.0, last / (ratio**guess - 1), sizes[-1] / (ratio - 1), None)

    order = observed_order(sizes[-2], sizes[-1], spacings[-3:])
    share = max(_SAFETY / (ratio**order - 1), _LEAST_BOUND) if order > _SLOWEST else np.inf
    guess = min(max(order, _GUESSED), (removed or SCHEME) + 2)
    bound = share * sizes[-1]
    if not removed:
        expected = SCHEME if order > scheme - 0.5 else 1.0
        bound = max(bound, _SAFETY * sizes[-2] / ratio**expected / (ratio**expected - 1))
    best = Expansion(0.0, last / (ratio**guess - 1), bound, order)

    # The order of the last three grids would explain them by construction, so it is never used.
    candidates = [float(round(order))]
    if len(sizes) == 3 and sizes[-2] > 0:
        candidates.append(observed_order(sizes[-3], sizes[-2], spacings[-4:-1]))
    for p in candidates:
        if order > _SLOWEST and p > max(removed + _GUESSED, scheme - 0.5) and abs(p - order) <= 0.5:
            terms = [
                d / ((spacings[k] / spacings[k + 1]) ** p - 1) for k, d in enumerate(differences)
            ]
            left = [differences[k] - terms[k - 1] + terms[k] for k in range(1, len(terms))]
            rest = expand(left, spacings[1:], size, noise, scheme, p)
            # What is left may fall as slowly as the term that has been taken out.
            bound = rest.bound * max(1.0, 1 / (2 ** min(p, order) - 1))
            if bound < best.bound:
                best = Expansion(terms[-1] + rest.removable, rest.remainder, bound, order)
    return best


def expand_erratic(
    differences: Sequence[Array], spacings: Sequence[float], size: Callable[[Array], float],
    noise: float = 0.0,
) -> Expansion:  # fmt: skip
    """As `expand`, for an error of the scheme's order whose factor changes from grid to grid.

    That is so where a wall cuts the cells. Each two grids must foretell the same limit.
    """
    plain = expand(differences, spacings, size, noise, _ORDERS[1])
    if plain.order is None or len(differences) < 2:
        return plain
    terms = [d / ((spacings[k] / spacings[k + 1]) ** SCHEME - 1) for k, d in enumerate(differences)]
    changes = [size(differences[k] - terms[k - 1] + terms[k]) for k in range(1, len(terms))]
    ratio = (spacings[-2] / spacings[-1]) ** SCHEME
    bound = max(change * ratio**-k for k, change in enumerate(reversed(changes[-2:])))
    return Expansion(terms[-1], 0 * terms[-1], bound, plain.order)
