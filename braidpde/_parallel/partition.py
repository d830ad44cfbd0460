"""Who owns which rows. Rank r owns rows bounds[r] to bounds[r + 1]."""

from collections.abc import Sequence

import numpy as np

from .._base.types import Array


def balanced(count: int, ranks: int) -> Array:
    """Return bounds that share `count` rows evenly. Only the last ranks can go empty."""
    each, extra = divmod(count, ranks)
    rank = np.arange(ranks + 1)
    return rank * each + np.minimum(rank, extra)


def on_first(count: int, ranks: int) -> Array:
    """Return bounds that give all `count` rows to rank 0."""
    return np.minimum(np.arange(ranks + 1), 1) * count


def overlaps(start: int, stop: int, bounds: Array) -> list[tuple[int, slice]]:
    """List the owners of rows start to stop, each with its rows counted from `start`."""
    cuts = np.clip(bounds, start, stop) - start
    return [(int(r), slice(cuts[r], cuts[r + 1])) for r in np.flatnonzero(np.diff(cuts))]


def batches(count: int, width: int) -> list[slice]:
    """Cut `count` rows into the fewest near-equal slices of at most `width`."""
    bounds = balanced(count, -(-count // width)) if count else np.zeros(1)
    return [slice(bounds[i], bounds[i + 1]) for i in range(len(bounds) - 1)]


def share_out(costs: Sequence[float], ranks: int) -> list[tuple[range, list[int]]]:
    """Return groups of ranks, each with the tasks that it does in turn.

    The costliest task gets every rank for which there is no other task.
    """
    groups: list[list[int]] = [[] for _ in range(min(len(costs), ranks))]
    for task in sorted(range(len(costs)), key=lambda i: -costs[i]):
        min(groups, key=lambda tasks: sum(costs[i] for i in tasks)).append(task)
    bounds = [0, *range(ranks - len(groups) + 1, ranks + 1)]
    return [(range(*bounds[i : i + 2]), tasks) for i, tasks in enumerate(groups)]
