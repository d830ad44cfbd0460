"""Difference quotients that rise above the round-off of the constraints.

An algebraic unknown near 0 has no scale of its own, and a move that suits its size can vanish among
the other terms of its equation. For a differential unknown that only slows Newton's method, as M
keeps the matrix regular. For an algebraic one it makes the matrix singular.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._base.types import Batch, Entries, Mask
from .._space.norm import EPS

if TYPE_CHECKING:
    from .system import System

# Changes of an equation, in units of its round-off: one that Newton's method can work with, and one
# that is nearly as clear as that from an unknown of full size.
_USABLE = 1e4
_CLEAR = 1e7
_GROWTH = 1e3  # of a move that is lost: it then stays below a millionth of the equation's terms
_MOST_GROWTHS = 12  # enough for any choice of units


class AlgebraicPart(NamedTuple):
    """Marks, in a column, on the rank's equations and unknowns that the null spaces of M touch."""

    rows: Mask
    unknowns: Mask


def resolved_differences(
    system: System, part: AlgebraicPart, differences: Callable[[Batch], Entries], u: Batch,
    moves: Batch, values: Batch | None,
) -> Entries:  # fmt: skip
    """Return J, with moves that grow until each constraint feels an algebraic unknown, and each
    such unknown is felt by a constraint. An entry that a smaller move shows clearly is kept.

    With the `values` of the equations, whose round-off then counts too, the quotients are made
    clear enough to judge the index by, and to find the unknowns from a guess that is far off.
    """
    pattern = system.pattern
    gather = system.ghosts.gather
    columns = pattern.columns - pattern.first_row
    own = (columns >= 0) & (columns < len(u))
    in_part = part.rows[pattern.rows] & (gather(part.unknowns * 1.0) > 0)

    def in_columns(entries: Mask) -> Mask:
        marked = np.zeros(u.shape, bool)
        entry, member = np.nonzero(entries & own[:, None])
        marked[columns[entry], member] = True
        return marked

    sizes = abs(gather(u))
    row_level = _USABLE if values is None else _CLEAR
    column_level: Entries | float = _USABLE
    constants = 0.0 if values is None else abs(values)  # before a call overwrites them
    jacobian = differences(moves)
    for _ in range(_MOST_GROWTHS):
        changes = abs(jacobian * gather(moves))
        round_off = EPS * (pattern.times(abs(jacobian), sizes) + constants)[pattern.rows]
        # A NaN counts as felt, as a larger move is no cure for it.
        felt = in_part & ~(changes <= row_level * round_off)
        numb = part.rows & ~np.logical_or.reduceat(felt, pattern.starts[:-1])
        in_numb_row = in_part & numb[pattern.rows]
        unfelt = part.unknowns & ~in_columns(in_part & ~(changes <= column_level * round_off))
        growing = unfelt | in_columns(in_numb_row)
        if not system.anywhere(growing.any()):
            break
        moves = np.where(growing, (u + _GROWTH * moves) - u, moves)
        coarser = differences(moves)
        lost = (in_numb_row | (gather(unfelt * 1.0) > 0)) & (changes <= _CLEAR * round_off)
        # A longer move that contradicts a usable one has crossed a kink, such as that of a contact.
        bent = (changes > _USABLE * round_off) & (abs(coarser - jacobian) > abs(jacobian) / 2)
        jacobian = np.where(lost & ~bent & np.isfinite(coarser), coarser, jacobian)
        row_level = _CLEAR
        column_level = np.where(gather(growing * 1.0) > 0, _CLEAR, _USABLE)
    return jacobian
