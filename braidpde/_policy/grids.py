"""Time grids from error estimates."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from .._base.types import Array
from . import tuning
from .controller import wanted_factor

# The paper's refinement factors, before rounding up, from e / TOL, q and c.
REFINEMENTS: dict[str, Callable[[Array, int, float], Array]] = {
    "r": lambda error, q, c: error ** (1 / q),
    "rmod": lambda error, q, c: error ** (1 / q) - c,
    "rexp": lambda error, q, c: error ** (2 / (3 * q)),
}
# Of its neighbours' density, which a step keeps where its estimate passes through zero.
_BESIDE = 0.9
_ROUNDING = 1e-9  # of a step


def refinement_factors(error: Array, q: int, rule: str, c: float) -> Array:
    """Return into how many equal parts the paper's algorithm splits each step."""
    parts = np.clip(np.ceil(REFINEMENTS[rule](error, q, c)), 1, tuning.MOST_PARTS)
    return np.where(np.isfinite(error), parts, 2).astype(int)


def subdivide(t: Array, parts: Array | int) -> Array:
    """Split each step into equal parts. The old points stay, exactly."""
    parts = np.broadcast_to(parts, len(t) - 1)
    step = np.repeat(np.arange(len(parts)), parts)
    share = (np.arange(len(step)) - (np.cumsum(parts) - parts)[step]) / parts[step]
    return np.append(t[step] + share * np.diff(t)[step], t[-1])


def thin(t: Array, c: Array, k: int) -> Array:
    """Return a grid with k steps between the points t[c], graded as t is."""
    return np.interp(subdivide(c.astype(float), k), np.arange(len(t)), t)


def steps_wanted(t: Array, error: Array, q: int, max_step: float | Array) -> Array:
    """Return how many steps, as a real number, should replace each step of t."""
    return np.maximum(1 / wanted_factor(error, q), np.diff(t) / max_step)


def equidistribute(t: Array, wanted: Array, fixed: Array, max_step: float = np.inf) -> Array:
    """Place points at equal increments of the integral of the density wanted / h.

    The indices `fixed`, which include both ends, name points of t that must stay.
    """
    pieces = [t[:1]]
    for first, last in pairwise(fixed):
        edges = t[first : last + 1]
        density = wanted[first:last] / np.diff(edges)
        padded = np.pad(density, 1, mode="edge")
        density = np.maximum(density, _BESIDE * np.sqrt(padded[:-2] * padded[2:]))
        pieces.append(_invert(edges, density, max_step)[1:])
    return np.concatenate(pieces)


def _invert(edges: Array, density: Array, max_step: float) -> Array:
    """Interpolate log h between the middles of the cells, so that h has no stairs."""
    total = np.append(0, np.cumsum(density * np.diff(edges)))
    steps = max(1, int(np.ceil(total[-1] - _ROUNDING)))
    middles = (total[:-1] + total[1:]) / 2
    # Work on a sampling fine enough for both the cells and the new steps.
    s = np.union1d(total, np.linspace(0, total[-1], steps + 1))
    rise = np.diff(s) * np.exp(-np.interp((s[:-1] + s[1:]) / 2, middles, np.log(density)))
    # Rescale within each cell, so that its edges stay where the estimates put them.
    cell = np.searchsorted(total, s[:-1], side="right") - 1
    cell = np.minimum(cell, len(density) - 1)
    rise *= (np.diff(edges) / np.maximum(np.bincount(cell, rise, len(density)), 1e-300))[cell]
    points = np.interp(
        np.linspace(0, total[-1], steps + 1), s, edges[0] + np.append(0, np.cumsum(rise))
    )
    points[[0, -1]] = edges[[0, -1]]
    return limit_steps(np.unique(np.clip(points, edges[0], edges[-1])), max_step)


def limit_steps(t: Array, max_step: float) -> Array:
    """Split the steps that are longer than `max_step`."""
    return subdivide(t, np.maximum(np.ceil(np.diff(t) / max_step - _ROUNDING), 1).astype(int))


def with_points(t: Array, points: Array) -> Array:
    """Add the points that lie inside t, replacing any that differ from them by round-off."""
    points = points[(points > t[0]) & (points < t[-1])]
    nearest = np.searchsorted((t[:-1] + t[1:]) / 2, points)
    close = np.abs(t[nearest] - points) < _ROUNDING * np.diff(t).min()
    return np.union1d(np.delete(t, nearest[close & (nearest > 0) & (nearest < len(t) - 1)]), points)


def anchors(t: Array, breakpoints: Array) -> Array:
    """Return the indices of the ends of t and of the breakpoints, which t must contain."""
    inside = breakpoints[(breakpoints > t[0]) & (breakpoints < t[-1])]
    return np.concatenate([[0], np.searchsorted(t, inside), [len(t) - 1]])


def every(factor: int, fixed: Array) -> Array:
    """Pick every factor-th index, starting anew at each of the indices `fixed`."""
    runs = [np.arange(a, b, factor) for a, b in pairwise(fixed)]
    return np.concatenate([*runs, fixed[-1:]])


def evenly(count: int, fixed: Array) -> Array:
    """Pick indices that cut the steps into about `count` equal runs, and the indices `fixed`."""
    lengths = np.diff(fixed)
    parts = np.clip(np.rint(count * lengths / lengths.sum()), 1, lengths).astype(int)
    return np.unique(np.rint(subdivide(fixed.astype(float), parts)).astype(int))


def lighter_at_ends(count: int, fixed: Array, ranks: int) -> Array:
    """As `evenly`, but the first and the last of so many ranks get half as many steps.

    Theirs cost up to twice the others: they have the transient, the longest steps and most of the
    output, and their density is known from one side only.
    """
    steps = int(fixed[-1])
    half = steps // (2 * (ranks - 1))
    index = [0, half, steps - half, steps]
    load = [0, 2 * half, steps, steps + 2 * half]
    cuts = evenly(count, np.interp(fixed, index, load).astype(int))
    return np.unique(np.interp(cuts, load, index).astype(int))


def look_ahead_grid(
    t: float, end: float, longest: float, breakpoints: Array
) -> tuple[Array, float]:
    """Return a grid on which to test a steady state, and up to when its steps obey `longest`."""
    horizon = min(end, t + tuning.STEADY_SHORT_STEPS * longest)
    grid = with_points(np.linspace(t, end, tuning.STEADY_LOOK_AHEAD + 1), breakpoints)
    near = limit_steps(np.append(grid[grid < horizon], horizon), longest)
    return np.append(near, grid[grid > horizon]), horizon


def onward(grid: Array, t: float, steps: int) -> Array:
    """Return up to so many steps of a grid from the time t, which a reset may have put in one."""
    first = grid.searchsorted(t, side="right")
    return np.append(t, grid[first : first + steps])
