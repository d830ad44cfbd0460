"""States that are spread over the ranks, in time and in space."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._base.types import Array, States, Times
from ..._parallel.partition import balanced, overlaps
from ..._systems.block import Block

if TYPE_CHECKING:  # files are also read without MPI
    from ..._methods.known import Known
    from ..._parallel.layout import Layout

Box = tuple[slice, ...]
# Values that one rank assembles at a time: long writes, short of any limit on messages.
SLAB_VALUES = 2**19


@dataclass
class Rows:
    """An array of `count` states. This rank has its block of some runs of them."""

    count: int
    block: Block
    runs: list[tuple[int, States]]  # the index of the first state, and the flat states
    everyone: bool = False  # whether all space groups have the same runs
    spare: bool = False  # whether this rank's runs are such copies of the first group's

    @classmethod
    def of_shares(cls, share: Array, count: int, block: Block, comm: Any) -> Rows:
        """Undo `dealt`."""
        first = int(balanced(count, comm.size)[comm.rank])
        return cls(count, block.whole, [(first, block.whole.flatten(share))])

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count, *self.block.shape)

    @property
    def nbytes(self) -> int:
        return prod(self.shape) * np.dtype(self.block.dtype).itemsize

    def is_whole_on(self, comm: Any) -> bool:
        """Tell whether each rank has the whole array already."""
        return comm.size == 1 or (self.everyone and self.block.local_shape == self.block.shape)

    def once(self) -> Rows:
        """Return the array with each state on one space group only."""
        return Rows(self.count, self.block, [] if self.spare else self.runs)

    def dealt(self, comm: Any, count: int) -> Array:
        """Share the first `count` states evenly among the ranks, and return this one's, whole.

        Any that the array lacks are NaN. All ranks go through the parts in one order.
        """
        bounds = balanced(count, comm.size)
        everything = [slice(0, n) for n in self.block.shape]
        own = (slice(*bounds[comm.rank :][:2]), *everything)
        share = self._empty(own)
        share[max(self.count - own[0].start, 0) :] = np.nan
        mine = self._by_range()
        for span, owners in self._owners(comm).items():
            for (taker, rows), (rank, box) in product(overlaps(*span, bounds), owners):
                times = slice(span[0] + rows.start, span[0] + rows.stop)
                for slab in _slabs((times, *box)) if comm.rank in (rank, taker) else ():
                    if comm.rank != taker:
                        comm.Ssend(self._part(mine, span, slab), taker)
                    elif comm.rank != rank:
                        comm.Recv(part := self._empty(slab), rank)
                        share[_within(slab, own)] = part
                    else:
                        share[_within(slab, own)] = self._view(mine, span, slab)
        return share

    def everywhere(self, comm: Any) -> Array:
        """Return the whole array on every rank."""
        whole: Array = np.empty(self.shape, self.block.dtype)
        if self.is_whole_on(comm):
            for first, states in self.runs:
                whole[first : first + len(states)] = self.block.unflatten(states)
            return whole
        mine = self._by_range()
        for span, owners in self._owners(comm).items():
            for rank, box in owners:
                for slab in _slabs((slice(*span), *box)):
                    part = self._part(mine, span, slab) if rank == comm.rank else self._empty(slab)
                    comm.Bcast(part, rank)
                    whole[slab] = part
        return whole

    def to_first(self, comm: Any) -> Iterator[tuple[Box, Array]]:
        """Yield the array on rank 0, in slabs that are contiguous in it. All must run it out."""
        mine = self._by_range()
        everything = [slice(0, n) for n in self.block.shape]
        for span, owners in sorted(self._owners(comm).items()):
            if comm.rank > 0 and span not in mine:
                continue
            for slab in _slabs((slice(*span), *everything)):
                whole = self._empty(slab if comm.rank == 0 else ())
                for rank, box in owners if comm.rank == 0 else [(comm.rank, self.block.slices)]:
                    if (shared := _overlap(slab, (slab[0], *box))) is None:
                        continue
                    if comm.rank > 0:
                        comm.Ssend(self._part(mine, span, shared), 0)
                    elif rank > 0:
                        comm.Recv(part := self._empty(shared), rank)
                        whole[_within(shared, slab)] = part
                    else:
                        whole[_within(shared, slab)] = self._part(mine, span, shared)
                if comm.rank == 0:
                    yield slab, whole

    def _by_range(self) -> dict[tuple[int, int], States]:
        return {(first, first + len(states)): states for first, states in self.runs if len(states)}

    def _owners(self, comm: Any) -> dict[tuple[int, int], list[tuple[int, Box]]]:
        """The ranks of a space group have the same runs, each with its own box."""
        owners = defaultdict(list)
        for rank, (spans, box) in enumerate(
            comm.allgather(([*self._by_range()], self.block.slices))
        ):
            for span in spans:
                owners[span].append((rank, box))
        return owners

    def _part(self, mine: dict[tuple[int, int], States], span: tuple[int, int], box: Box) -> Array:
        return np.array(self._view(mine, span, box), order="C")

    def _view(self, mine: dict[tuple[int, int], States], span: tuple[int, int], box: Box) -> Array:
        inside = _within(box, (slice(*span), *self.block.slices))
        return self.block.unflatten(mine[span][inside[0]])[(slice(None), *inside[1:])]

    def _empty(self, box: Box) -> Array:
        return np.empty([part.stop - part.start for part in box], self.block.dtype)


def spread_rows(pieces: Sequence[Known], block: Block, layout: Layout) -> tuple[Times, Rows]:
    """Return the times of all time ranks' pieces, and their states as one array."""
    pieces = [piece for piece in pieces if len(piece.t)]
    times = np.concatenate([[], *(piece.t for piece in pieces)])
    times = np.sort(layout.join(times) if layout.size > 1 else times)
    runs = [(int(times.searchsorted(piece.t[0])), piece.u) for piece in pieces]
    return times, Rows(len(times), block, _joined(runs, block) if layout.replica == 0 else [])


def _joined(runs: list[tuple[int, States]], block: Block) -> list[tuple[int, States]]:
    """Join small runs that follow each other, so that each is worth a message."""
    groups: list[tuple[int, list[States]]] = []
    end = -1
    most = SLAB_VALUES // prod(block.shape)
    for first, states in runs:
        if first != end or first + len(states) - groups[-1][0] > most:
            groups.append((first, []))
        groups[-1][1].append(states)
        end = first + len(states)
    return [(first, np.concatenate(parts) if parts[1:] else parts[0]) for first, parts in groups]


def _slabs(box: Box) -> Iterator[Box]:
    """Cut a box along its leading axes, in C order."""
    lengths = [part.stop - part.start for part in box]
    axis = next(i for i in range(len(box)) if prod(lengths[i + 1 :]) <= SLAB_VALUES)
    thickness = SLAB_VALUES // max(prod(lengths[axis + 1 :]), 1)
    cut = box[axis]
    for leading in product(*(range(part.start, part.stop) for part in box[:axis])):
        for start in range(cut.start, cut.stop, thickness):
            along = slice(start, min(start + thickness, cut.stop))
            yield (*(slice(i, i + 1) for i in leading), along, *box[axis + 1 :])


def _overlap(a: Box, b: Box) -> Box | None:
    box = tuple(
        slice(max(p.start, q.start), min(p.stop, q.stop)) for p, q in zip(a, b, strict=True)
    )
    return box if all(part.start < part.stop for part in box) else None


def _within(box: Box, outer: Box) -> Box:
    return tuple(
        slice(p.start - q.start, p.stop - q.start) for p, q in zip(box, outer, strict=True)
    )
