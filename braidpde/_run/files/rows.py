"""States that are spread over the ranks, in time and in space."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._base.types import Array

if TYPE_CHECKING:
    from ..._systems.system import Block

_CHUNK = 2**22  # values in a message, far below MPI's limit on counts


@dataclass
class Rows:
    """An array of `count` states. This rank has its block of some runs of them."""

    count: int
    block: Block
    runs: list[tuple[int, Array]]  # the index of the first state, and the flat states

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count, *self.block.shape)

    def everywhere(self, comm: Any) -> Array:
        """Return the whole array on every rank."""
        whole, mine = np.empty(self.shape), list(self._chunks())
        for rank, places in enumerate(comm.allgather([place for place, _ in mine])):
            for i, place in enumerate(places):
                chunk = np.array(mine[i][1], order="C") if rank == comm.rank else _empty(place)
                comm.Bcast(chunk, rank)
                whole[place] = chunk
        return whole

    def to_first(self, comm: Any) -> Iterator[tuple[tuple[slice, ...], Array]]:
        """Yield the array on rank 0 a chunk at a time, with each chunk's place. Run it out."""
        mine = list(self._chunks())
        places = comm.gather([place for place, _ in mine])
        if comm.rank > 0:
            for _, chunk in mine:
                comm.Ssend(np.ascontiguousarray(chunk), 0)
            return
        yield from mine
        for rank in range(1, comm.size):
            for place in places[rank]:
                comm.Recv(chunk := _empty(place), rank)
                yield place, chunk

    def _chunks(self) -> Iterator[tuple[tuple[slice, ...], Array]]:
        for first, states in self.runs:
            length = max(1, _CHUNK // max(states.shape[1], 1))
            for i in range(0, len(states), length):
                chunk = self.block.unflatten(states[i : i + length])
                yield (slice(first + i, first + i + len(chunk)), *self.block.slices), chunk


def _empty(place: tuple[slice, ...]) -> Array:
    return np.empty([part.stop - part.start for part in place])
