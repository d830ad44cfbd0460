"""Give every rank the solutions of all members."""

import json
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import count, pairwise
from operator import attrgetter
from types import MappingProxyType
from typing import Any

import numpy as np
from mpi4py import MPI

from ..._base.errors import InputError
from ..._base.types import Array
from ..._parallel.failure import wait_for_all
from ..._run.files.results import Outcome, to_json
from ..._run.files.rows import Rows
from .. import solution
from ..solution import Solution

_LONGEST_MESSAGE = 2**30  # bytes, as MPI counts in 32 bits
_LARGE_ARRAY = 4096  # bytes: a smaller one is copied sooner than it is listed
# Listed this way round, a part that an outcome gains later reaches the members' solutions too.
_USUAL = {"t", "u", "grid", "stats", "sketch", "observed", "journals", "roughness", "parameters"}
_other_parts = attrgetter(*(name for name in Outcome._fields if name not in _USUAL))


def solutions_everywhere(
    outcomes: Mapping[int, Outcome], members: int, comm: MPI.Comm
) -> list[Solution]:
    """Collective. Large states stay where they are until they are used."""
    everyones = dict(outcomes)
    if comm.size > 1:
        size = comm.allreduce(sum(map(_bytes_of_states, outcomes.values())))
        if size <= solution.GATHERED_BYTES:
            everyones |= gathered(outcomes, comm)
        else:
            everyones = _with_late_states(outcomes, comm.Dup(), size)
    return [_solution_of(everyones[k]) for k in range(members)]


def _solution_of(outcome: Outcome) -> Solution:
    """Every rank makes all of them, so the usual kind is made with few objects and no copy."""
    rows, more = outcome.u, _other_parts(outcome)
    if type(rows) is not Rows or len(rows.runs) != 1 or any(x is not None for x in more):
        return Solution._of(outcome, MPI.COMM_SELF, False)
    states = np.ascontiguousarray(rows.block.unflatten(rows.runs[0][1]))
    found = Solution(outcome.t, outcome.grid, outcome.stats, rows.block.domain, states.view)
    if outcome.observed is not None:
        found._observe(outcome.observed)
    found.parameters = {name: value.copy() for name, value in outcome.parameters.items()}
    return found


def _bytes_of_states(outcome: Outcome) -> int:
    dense = [outcome.dense.u] if outcome.dense else []
    crossings = [rows for _, rows in outcome.crossings or ()]
    return sum(rows.nbytes for rows in (outcome.u, *dense, *crossings, *(outcome.errors or ())))


def gathered(outcomes: Mapping[int, Outcome], comm: MPI.Comm) -> dict[int, Outcome]:
    """Return those of the other ranks. Collective."""
    if comm.size == 1:
        return {}
    try:
        mine = _packed(outcomes)
    except (pickle.PicklingError, TypeError, AttributeError):  # a problem's arguments are anything
        mine = _packed({k: _without_objects(outcome) for k, outcome in outcomes.items()})
    ends = comm.allgather(np.cumsum([len(part) for part in mine]))
    data = [
        np.concatenate(mine) if rank == comm.rank else np.empty(each[-1], np.uint8)
        for rank, each in enumerate(ends)
    ]
    MPI.Request.Waitall([
        comm.Ibcast(each[first : first + _LONGEST_MESSAGE], rank)
        for rank, each in enumerate(data)
        for first in range(0, len(each), _LONGEST_MESSAGE)
    ])  # fmt: skip
    others: dict[int, Outcome] = {}
    for rank in set(range(comm.size)) - {comm.rank}:
        *arrays, rest = (data[rank].data[a:b] for a, b in pairwise([0, *ends[rank].tolist()]))
        others |= pickle.loads(rest, buffers=arrays)
    return others


def _packed(outcomes: Mapping[int, Outcome]) -> list[Array]:
    """Return the bytes of each large array, which the receiver need not copy, and then the rest."""
    parts: list[Array] = []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        raw = buffer.raw()
        if raw.nbytes < _LARGE_ARRAY or raw.nbytes % 8:  # which would misalign the next
            return True
        parts.append(np.frombuffer(raw, np.uint8))
        return False

    rest = pickle.dumps(dict(outcomes), 5, buffer_callback=stays_inside)
    return [*parts, np.frombuffer(rest, np.uint8)]


def _without_objects(outcome: Outcome) -> Outcome:
    stats = outcome.stats | {"problem": json.loads(to_json(outcome.stats["problem"]))}
    return outcome._replace(stats=stats, parameters=dict(outcome.parameters))


@dataclass
class _Late(Rows):
    """States that one rank has, and sends to the others when all ask for them."""

    place: tuple[int, int] = 0, 0  # the member, and which of its arrays this is
    line: Any = None  # so that no collective of the user's is taken for the missing partner
    total: float = 0.0  # bytes, of all members

    def everywhere(self, comm: Any) -> Array:
        line, member = self.line, self.place[0]
        cure = "Read the same members in the same order on all ranks, before `if rank == 0`"
        what = f"the states of member {member}, as the scan's {self.total / 1e6:.0f} MB are spread"
        wait_for_all(line, f"read {what} over them", cure)
        if len(set(line.allgather(self.place))) > 1:
            raise InputError(f"not all ranks are reading {what} over them. {cure}")
        return Rows(self.count, self.block, self.runs).everywhere(line)


def _with_late_states(
    outcomes: Mapping[int, Outcome], line: MPI.Comm, total: float
) -> dict[int, Outcome]:
    def late(member: int, outcome: Outcome, with_states: bool) -> Outcome:
        places = count()

        def replaced(rows: Rows) -> Rows:
            if isinstance(rows, _Late):
                rows.line = line
                return rows
            runs = rows.runs if with_states else []
            place = member, next(places)
            own = line if with_states else None
            return _Late(rows.count, rows.block, runs, False, False, place, own, total)

        return _with_rows(outcome, replaced)

    others = gathered({k: late(k, each, False) for k, each in outcomes.items()}, line)
    return {k: late(k, each, True) for k, each in (others | dict(outcomes)).items()}


def _with_rows(value: Any, replaced: Callable[[Rows], Rows]) -> Any:
    """Return an outcome, or a part of one, with others in the place of all its `Rows`."""
    if isinstance(value, Rows):
        return replaced(value)
    if isinstance(value, Outcome):
        return Outcome._make(x if x is value.stats else _with_rows(x, replaced) for x in value)
    if isinstance(value, tuple | list):
        parts: list[Any] = []
        for each in value:  # the total error of ODEs is their error in time, and must stay so
            same = [new for old, new in zip(value, parts, strict=False) if old is each]
            parts.append(same[0] if same else _with_rows(each, replaced))
        return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    if isinstance(value, dict | MappingProxyType):
        return {name: _with_rows(each, replaced) for name, each in value.items()}
    return value
