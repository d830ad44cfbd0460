"""Replay the journals of all time ranks at other costs, and find the longest chain of work."""

from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .journal import MEET, RECEIVE, SEND, Entry, Journals


class Chain(NamedTuple):
    """The entries that had to follow one another, from the last back to the first."""

    cost: float = 0.0
    last: Entry | None = None
    before: "Chain | None" = None

    def entries(self) -> list[Entry]:
        found = []
        link: Chain | None = self
        while link is not None and link.last is not None:
            found.append(link.last)
            link = link.before
        return found[::-1]


def critical_path(
    journals: Journals,
    work: Callable[[Entry], float],
    delay: Callable[[Entry], float] = lambda entry: 0.0,
) -> Chain:
    """Return the costliest chain, given the cost of each entry's `work`.

    A sender goes on at once, and its message arrives after a `delay`. A meeting ends that long
    after the last rank has come. Every journal must have the same meetings.
    """
    chains = [Chain() for _ in journals]
    left = [deque(journal) for journal in journals]
    mail: dict[tuple[int, int], deque[Chain]] = defaultdict(deque)

    def advance(rank: int) -> bool:
        """Go on to a meeting, or to a message that is not yet sent. Tell if that was any way."""
        entries, count = left[rank], len(left[rank])
        while entries and (entry := entries[0]).action != MEET:
            if entry.action == RECEIVE and not mail[entry.peer, rank]:
                break
            chain = Chain(chains[rank].cost + work(entry), entries.popleft(), chains[rank])
            if entry.action == SEND:
                mail[rank, entry.peer].append(chain._replace(cost=chain.cost + delay(entry)))
            elif entry.action == RECEIVE:
                chain = _costliest([chain, mail[entry.peer, rank].popleft()])
            chains[rank] = chain
        return len(entries) < count

    while any(left):
        if any([advance(rank) for rank in range(len(journals))]):
            continue
        if not all(entries and entries[0].action == MEET for entries in left):
            raise ValueError("the journals do not belong to one run")
        arrivals = [entries.popleft() for entries in left]
        wait = max(map(delay, arrivals))
        pairs = zip(chains, arrivals, strict=True)
        chains[:] = [_costliest([Chain(c.cost + work(e) + wait, e, c) for c, e in pairs])] * len(
            left
        )
    return _costliest(chains)


def _costliest(chains: Sequence[Chain]) -> Chain:
    return max(chains, key=lambda chain: chain.cost)
