"""Newton's method for one step at a kink, whatever the Runge-Kutta method.

It solves M d[j] = h f(t[j], y[j]) with y = base + d @ rises, for the increments d of all stages.
Every iteration has a new Jacobian for each stage, from that side of the kink on which the stage
lies. That is the semismooth method of Qi and Sun (1993), which for a penalty is an active-set
method. It costs many times the simplified iteration, so it serves only where `kinks` finds one.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._base.types import Array, Batch, Entries, Mask, Times
from .._space.norm import EPS
from .._systems.border import Border, Bordered
from .._systems.mass import LARGEST_BLOCK, LARGEST_FACTORED, SparseSolver
from .._systems.system import Linearisation, System
from .kinks import row_sums
from .shifted import Context

_MOST_ITERATIONS = 40  # halving an oscillation takes two of them
_PATIENCE = 6  # iterations that must halve the error
# Of the error tolerance. Estimates near a kink are magnified, and with them what is left here. The
# second will do where the iteration gets no further.
_TOLERANCE = 1e-4
_BEARABLE = 0.01
# Differences over this share of the state stay on their side of a kink. They have three digits at
# best, so they replace an entry only where they contradict it by several times their rounding.
_SHORT = 500 * EPS
_CONTRADICTS = 4 * EPS
_BENT = 0.03  # of an entry of a border, whose terms are not known: several times that rounding
_UNDERSHOOT = 1 - 1e-5  # so that an error in J does not carry a stage over a kink
_ROUNDING = 2 * EPS  # of the terms of a residual
_LARGEST_DENSE = 100  # unknowns times stages


class Stages(NamedTuple):
    """The equations of one member. Arrays have a column for each stage."""

    t: Times
    h: float
    base: Batch
    rises: Array


class Root(NamedTuple):
    d: Batch
    found: Linearisation  # at each stage, which tells its side of the kink


class _Iterate(NamedTuple):
    residual: Batch
    correction: Batch  # of y, as Newton's method would make it
    move: Batch  # what was made of it


def solve_at_kink(context: Context, stages: Stages, d: Batch) -> Root | None:
    """Find the increments, starting from d. Return None if they are not found."""
    system, norm = context.system, context.discretisation.norm
    t, h, base, rises = stages
    to_increments = np.linalg.inv(rises)
    last = _Iterate(*np.zeros((3, *d.shape)))
    sizes: list[float] = []
    bearable = None
    for _ in range(_MOST_ITERATIONS):
        y = base + d @ rises
        system.residual(t, y, d, np.full(len(t), h), residual := np.empty_like(d))
        if not norm.finite(residual.T).all():
            return None
        found = _one_sided(context, t, y, d / h, np.abs(d / h) + np.abs(residual / h))
        if system.floating is not None:
            residual = system.floating.balanced(residual)
        correction = _solved(system, found, stages, residual) @ rises
        overshot = has_overshot(residual, correction, last)
        move = np.where(overshot, -last.move / 2, _UNDERSHOOT * correction)
        if system.floating is not None:
            system.floating.centre(correction)
            system.floating.centre(move)
        d = d - move @ to_increments

        error = np.abs(correction) + _unexplained(system, found, h, y, d, residual)
        # Corrections that point at each other enclose the root, if one of them is small. Across
        # a jump in f neither is, and there is no root.
        enclosed = np.abs(last.move) + np.minimum(np.abs(correction), np.abs(last.correction))
        error = np.where(correction * last.move < 0, np.minimum(error, enclosed), error)
        size = norm.columns(np.ascontiguousarray(error), norm.weights(y)).max()
        if size <= _TOLERANCE:
            return Root(d, found)
        if size <= min([_BEARABLE, *sizes]):
            bearable = Root(d, found)
        sizes.append(size)
        if is_stuck(sizes) or not norm.finite(correction.T).all():
            break
        last = _Iterate(residual, correction, move)
    return bearable


def is_stuck(sizes: list[float]) -> bool:
    """Tell whether the errors have long ceased to fall, as at a jump, where there is no root."""
    return len(sizes) > _PATIENCE and not min(sizes[-_PATIENCE:]) < min(sizes[:-_PATIENCE]) / 2


def has_overshot(residual: Batch, correction: Batch, last: _Iterate) -> Mask:
    """Tell which unknowns have left the stiff side of a kink, and are now sent far back into it.

    Their residual has fallen and yet their correction has not. Newton's method would cycle, as it
    does on a square root, so they go back half the way instead.
    """
    returns = (correction * last.move < 0) & (2 * np.abs(correction) > np.abs(last.move))
    return returns & (np.abs(residual) < np.abs(last.residual))


def _one_sided(context: Context, t: Times, y: Batch, rate: Batch, sizes: Batch) -> Linearisation:
    """Differentiate at each stage, on its own side of a kink.

    Long and short differences agree in the direction that leads away from the kink. Where they
    agree in neither, as on a square root, the short ones are nearer. `sizes` bounds f.
    """
    system, norm = context.system, context.discretisation.norm
    given = rate if system.has_mass else None
    found = context.jacobians.at(t, y, given, tolerances := norm.tolerances(y))
    if context.jacobians.from_user:
        return found
    largest = norm.largest_entries(np.abs(y) / tolerances)
    delta = np.broadcast_to(_SHORT * tolerances * np.maximum(largest, 1.0), y.shape).copy()
    gather, rows = system.ghosts.gather, system.pattern.rows
    long = found.jacobian
    short = system.jacobian_by(t, y, given, delta)
    terms = system.pattern.times(np.maximum(abs(long), abs(short)), gather(abs(y))) + sizes
    noise = _CONTRADICTS * terms[rows] / gather(delta)
    crossed = abs(long - short) > noise
    if system.anywhere(crossed.any()):
        long_back = system.jacobian_by(t, y, given, -system.increments(y, tolerances))
        short_back = system.jacobian_by(t, y, given, -delta)
        back = crossed & (abs(long_back - short_back) < abs(long - short))
        long, short = np.where(back, long_back, long), np.where(back, short_back, short)
    found = found._replace(jacobian=np.where(abs(long - short) > noise, short, long))
    if found.border is None:
        return found
    moves = delta, -system.increments(y, tolerances), -delta
    others = [system.border(t, y, given, each) for each in moves]
    return found._replace(border=_one_sided_border(found.border, others))


def _one_sided_border(long: Border, others: list[Border | None]) -> Border:
    """Choose likewise, given those from short moves, and from long and short ones backwards."""
    alike = [each for each in others if each and each.rows.shape == long.rows.shape]
    if len(alike) < len(others):  # the user's function has raised, or taken another branch
        return long

    def chosen(ahead: Array, short: Array, behind: Array, short_behind: Array) -> Array:
        def differ(a: Array, b: Array) -> Mask:
            return abs(a - b) > _BENT * np.maximum(abs(a), abs(b))

        back = differ(ahead, short) & (abs(behind - short_behind) < abs(ahead - short))
        ahead, short = np.where(back, behind, ahead), np.where(back, short_behind, short)
        return np.where(differ(ahead, short), short, ahead)

    columns = chosen(long.columns, *(each.columns for each in alike))
    return Border(columns, chosen(long.rows, *(each.rows for each in alike)), long.comm)


def _unexplained(
    system: System, found: Linearisation, h: float, y: Batch, d: Batch, residual: Batch
) -> Batch:
    """Bound the error if J were to vanish just ahead: the residual beyond round-off, over M."""
    pattern, gather = system.pattern, system.ghosts.gather
    inertia = row_sums(system, found.mass)
    terms = inertia * np.abs(d) + h * pattern.times(np.abs(found.jacobian), gather(np.abs(y)))
    if found.border is not None:
        terms += h * found.border.times(y)[1]
    excess = np.maximum(np.abs(residual) - _ROUNDING * terms, 0.0)
    # A constraint has no M. Its unknown is as far off as the next iteration says.
    return np.divide(excess, inertia, out=np.zeros_like(excess), where=np.greater(inertia, 0))


def _solved(system: System, found: Linearisation, stages: Stages, residual: Batch) -> Batch:
    """Solve with Newton's matrix of all stages, in which the stages of an unknown are adjacent."""
    pattern = system.pattern
    s = len(stages.t)
    jacobian: Entries = np.broadcast_to(found.jacobian, (len(pattern), s))
    blocks = -stages.h * jacobian[:, :, None] * stages.rises.T
    if found.mass is None:
        blocks[pattern.diagonal] += np.eye(s)
    else:
        blocks += found.mass[:, :, None] * np.eye(s)
    # Stiff rows would outweigh all others in a Krylov method's residual.
    scale = 1 / np.maximum.reduceat(np.abs(blocks).max(axis=2), pattern.starts[:-1])
    blocks *= scale[pattern.rows, :, None]
    right = (scale * residual).reshape(-1, 1)
    if found.border is None:
        return _solved_blocks(system, blocks, right).reshape(residual.shape)
    # Each reading at each stage j has a column, in the equations of that stage alone.
    columns, rows = found.border.columns, found.border.rows
    columns = np.einsum("jki,ij,jl->iljk", columns, -stages.h * scale, np.eye(s))
    rows = np.einsum("jki,lj->jkil", rows, stages.rises).reshape(-1, residual.size)
    solved = _solved_blocks(system, blocks, np.hstack([right, columns.reshape(residual.size, -1)]))
    bordered = Bordered(solved[:, 1:], rows, system.comm)
    return bordered.corrected(solved[:, :1]).reshape(residual.shape)


def _solved_blocks(system: System, blocks: Array, right: Array) -> Array:
    """Solve for each column, with a square block for each entry of the pattern."""
    pattern = system.pattern
    s = blocks.shape[-1]
    size = len(right)
    if system.anywhere(not np.isfinite(blocks).all()):
        return np.full(right.shape, np.nan)
    if system.comm.size == 1 and size <= _LARGEST_DENSE:
        dense = np.zeros((size // s, s, size // s, s))
        dense[pattern.rows, :, pattern.columns] = blocks
        try:
            return np.linalg.solve(dense.reshape(size, -1), right)
        except np.linalg.LinAlgError:
            return np.full(right.shape, np.nan)
    shape = size, s * pattern.size
    rows = sparse.bsr_matrix((blocks, pattern.columns, pattern.starts), shape).tocsr()
    is_small = shape[1] <= LARGEST_BLOCK  # and so is factored on space ranks too
    largest = LARGEST_BLOCK if system.dimension > 1 else LARGEST_FACTORED  # for the fill
    solver = SparseSolver(system.comm, rows, "kink_", is_small, largest)
    solution = solver.solve(right)
    solver.destroy()
    return solution
