"""Project the time of a recorded run onto a stated network, and onto more ranks in space.

Time ranks are replayed as they were recorded. Space ranks are a model: the work divides among
them, the interpreter's overhead does not, and the messages are those of the stencil multigrid.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .._parallel.journal import GO_ON, MEET, Entry, Journals
from .._parallel.replay import critical_path
from .flights import coarse_shape

SET_UP, COARSE_GRID, TRUE_STEPS = "set-up", "coarse grid", "true steps"  # phases

# Seconds that no number of ranks divides. A batch and a round of Radau take 0.2 ms together on
# 17 x 17 points, where there is next to no arithmetic.
BATCH_SECONDS = 5e-5
ROUND_SECONDS = 1.5e-4
ENTRY_SECONDS = 1e-4  # around a message or a meeting along time
EXCHANGE_SECONDS = 3e-6  # to pack one face of a halo, and to call MPI from Python
POINT_SECONDS = 5e-9  # of a cycle for an unknown and a stage, on the levels that are not split

# As in _solvers/multigrid:
FILLS_A_LEVEL = 8  # of the halo: five for the smoother, and three for the residual and transfers
LARGEST_WHOLE_LEVEL = 4500  # points, from which on every rank works on the whole level
CYCLE_BYTES = 4  # of a number in a cycle, which has single precision
STATE_BYTES = 8
STAGES = 4  # of a round on the coarser grid, where only the solves are counted

CLEAR_GAIN = 1.1  # two recordings of one run differ by this much, so less is no reason for a layout


class Network(NamedTuple):
    """By default InfiniBand, whose 100 Gbit/s a dozen ranks of a node use at once."""

    latency: float = 2e-6  # seconds
    bandwidth: float = 1e9  # bytes a second, for each rank

    def message(self, size: float) -> float:
        return self.latency + size / self.bandwidth

    def collective(self, ranks: int, size: float = 0.0) -> float:
        """A tree, in which long data is scattered and then gathered, and so travels twice."""
        if ranks == 1:
            return 0.0
        return math.ceil(math.log2(ranks)) * self.latency + 2 * size / self.bandwidth


class Run(NamedTuple):
    """What was recorded, on one rank in space."""

    journals: Journals
    points: tuple[int, ...]  # on each axis of the grid, if there is one
    unknowns: int
    time_ranks: int  # with the stage ranks, which keep no journals
    stage_ranks: int = 1


class Projection(NamedTuple):
    time_ranks: int
    space_ranks: int
    seconds: float

    @property
    def ranks(self) -> int:
        return self.time_ranks * self.space_ranks


class Choice(NamedTuple):
    """The quickest layouts of at most so many ranks."""

    ranks: int
    space_alone: Projection
    best: Projection


def splits_in_space(points: Sequence[int]) -> bool:
    """A line is solved directly, and ODEs have no grid, so space ranks speed up neither."""
    return len(points) > 1


def cuts_of(points: Sequence[int], space_ranks: int) -> list[int] | None:
    """Share a power of two among the axes by halving the longest, if that leaves all a point."""
    cuts = [1] * len(points)
    while math.prod(cuts) < space_ranks:
        cuts[max(range(len(cuts)), key=lambda axis: points[axis] / cuts[axis])] *= 2
    return cuts if all(k <= n for k, n in zip(cuts, points, strict=True)) else None


def set_up_seconds(run: Run) -> float:
    """Projections leave this out: it is mostly imports and tracing, and swings with the load."""
    return critical_path(run.journals, lambda entry: entry.seconds * (entry.phase == SET_UP)).cost


def project(run: Run, space_ranks: int, network: Network) -> Projection | None:
    """Replay a run with a power of two of space ranks, unless it could not have so many."""
    if space_ranks > 1 and not _can_split(run, space_ranks):
        return None
    costs = Costs(run, space_ranks, network)
    seconds = critical_path(run.journals, costs.work, costs.delay).cost
    return Projection(run.time_ranks, space_ranks, seconds)


def projections(runs: Sequence[Run], most: int, network: Network) -> Iterator[Projection]:
    """Yield every layout of up to `most` ranks that the runs stand for."""
    for run in runs:
        for space_ranks in _powers_of_two(most // run.time_ranks):
            if (found := project(run, space_ranks, network)) is not None:
                yield found


def choices(layouts: Sequence[Projection], most: int) -> list[Choice]:
    """Choose for rising numbers of ranks. One of the layouts must be that of one rank."""

    def quickest(some: list[Projection]) -> Projection:
        return min(some, key=lambda layout: (layout.seconds, layout.ranks))

    recorded = (layout.ranks for layout in layouts if layout.space_ranks == 1)
    found = []
    for ranks in sorted({*_powers_of_two(most), *recorded, most}):
        fitting = [layout for layout in layouts if layout.ranks <= ranks]
        alone = quickest([layout for layout in fitting if layout.time_ranks == 1])
        best = quickest(fitting)
        is_clear = CLEAR_GAIN * best.seconds <= alone.seconds
        found.append(Choice(ranks, alone, best if is_clear else alone))
    return found


def overtaking(chosen: Sequence[Choice]) -> int | None:
    """Return the ranks from which on every best layout has time ranks, if there are such."""
    ranks = None
    for choice in reversed(chosen):
        if choice.best.time_ranks == 1:
            break
        ranks = choice.ranks
    return ranks


class Costs:
    """The seconds of a run's entries, if each of its time ranks were so many space ranks."""

    def __init__(self, run: Run, space_ranks: int, network: Network) -> None:
        self._run = run
        self._ranks = space_ranks
        self._network = network
        self._cuts = cuts_of(run.points, space_ranks) or []
        self._share = math.prod(self._box(run.points)) / math.prod(run.points)
        self._fields = run.unknowns / math.prod(run.points)
        self._coarse = _coarse_share(run.points, 1)
        self._shrunk = _coarse_share(run.points, space_ranks) / self._coarse

    def work(self, entry: Entry) -> float:
        if entry.phase == SET_UP:
            return 0.0
        calls, solves, batches, rounds = entry.work
        if entry.phase == TRUE_STEPS and not solves:
            batches = max(batches, round(calls))  # the compiled loop does not count its batches
        seconds = batches * self._among_stages(calls / max(batches, 1))
        if self._ranks == 1:
            return seconds + entry.seconds
        coarse_rounds = 0.0 if rounds else solves / self._coarse / STAGES
        overhead = ENTRY_SECONDS + (batches + coarse_rounds) * BATCH_SECONDS
        overhead = min(overhead + (rounds + coarse_rounds) * ROUND_SECONDS, entry.seconds)
        seconds += overhead + (entry.seconds - overhead) * self._share_of(entry)
        if batches:
            seconds += batches * self._batch(calls / batches)
        if rounds:
            seconds += rounds * self._round(solves / rounds)
        if coarse_rounds:  # all ranks add up their parts of a state on the coarser grid
            size = STATE_BYTES * self._run.unknowns * self._coarse * self._shrunk
            seconds += self._network.collective(self._ranks, size)
        return seconds

    def delay(self, entry: Entry) -> float:
        if entry.phase == SET_UP or entry.action == GO_ON:
            return 0.0
        network, size = self._network, entry.size * self._share_of(entry)
        if entry.action != MEET:
            return network.message(size)
        teams = len(self._run.journals)
        agreeing = network.collective(self._ranks * self._run.stage_ranks)
        agreeing += network.collective(teams)
        return agreeing + (network.collective(teams, size) if size else 0.0)

    def _share_of(self, entry: Entry) -> float:
        """The coarser grid is never split, but the solver poses a smaller one for more ranks."""
        return self._shrunk if _is_coarse(entry) else self._share

    def _among_stages(self, width: float) -> float:
        """Stage ranks tell each other their values of the right-hand side."""
        ranks = self._run.stage_ranks
        size = STATE_BYTES * self._run.unknowns * self._share * width
        return self._network.collective(ranks, size * (ranks - 1) / 2)

    def _batch(self, width: float) -> float:
        """The right-hand side needs a halo, and its residual a norm."""
        norm = self._network.collective(self._ranks)
        return self._halo(self._run.points, STATE_BYTES * width) + norm

    def _round(self, width: float) -> float:
        """A cycle exchanges halos down to a small level, which all ranks add up and then finish."""
        points, seconds = self._run.points, 0.0
        while True:
            seconds += FILLS_A_LEVEL * self._halo(points, CYCLE_BYTES * width)
            points = tuple(n // 2 + 1 if n > 2 else n for n in points)
            if math.prod(points) <= LARGEST_WHOLE_LEVEL or cuts_of(points, self._ranks) is None:
                break
        whole = math.prod(points) * self._fields * width
        seconds += self._network.collective(self._ranks, CYCLE_BYTES * whole)
        return seconds + POINT_SECONDS * whole + self._network.collective(self._ranks)

    def _halo(self, points: Sequence[int], size: float) -> float:
        """Two exchanges along each axis that is cut, in turn, with `size` bytes an unknown."""
        box = self._box(points)
        faces = (math.prod(box) / n for n, k in zip(box, self._cuts, strict=True) if k > 1)
        sizes = (face * self._fields * size for face in faces)
        return sum(2 * (EXCHANGE_SECONDS + self._network.message(each)) for each in sizes)

    def _box(self, points: Sequence[int]) -> list[int]:
        """Return the points of the rank that has most, for which the others wait."""
        return [math.ceil(n / k) for n, k in zip(points, self._cuts, strict=True)]


def _can_split(run: Run, space_ranks: int) -> bool:
    if not splits_in_space(run.points) or cuts_of(run.points, space_ranks) is None:
        return False
    entries = (entry for journal in run.journals for entry in journal)
    if not any(_is_coarse(entry) and entry.work.solves for entry in entries):
        return True
    # Beside very small boxes the solver poses no coarser grid, and would not run as recorded.
    return coarse_shape(run.points, [False] * len(run.points), space_ranks, False) is not None


def _is_coarse(entry: Entry) -> bool:
    """Other phases work on the coarser grid too, where a call counts as a fraction."""
    calls, _, batches, _ = entry.work
    return entry.phase == COARSE_GRID or (not batches and abs(calls - round(calls)) > 1e-6)


def _coarse_share(points: Sequence[int], space_ranks: int) -> float:
    if not splits_in_space(points):
        return 1.0
    shape = coarse_shape(points, [False] * len(points), space_ranks, True)
    return math.prod(shape or points) / math.prod(points)


def _powers_of_two(most: int) -> list[int]:
    return [2**k for k in range(most.bit_length())]
