"""The arithmetic of a sweep: from its runs to the rows of its table."""

from dataclasses import dataclass
from statistics import median, median_low

from .records import ALREADY_BEST, BASELINE, BEST, CHOSEN, ONE_RANK, Run, Runs

# From best to worst: a layout has the worst status of its repeats.
_STATUSES = ("converged", "not_converged", "failed")


@dataclass
class Row:
    """One line of scaling.csv. The fields are its columns, and None is an empty cell.

    Users' programs read the columns by position too, so a new one goes at the end.
    """

    strategy: str
    ranks: int
    time_ranks: int | None
    space_ranks: int | None
    seconds: float | None = None
    speedup: float | None = None
    efficiency: float | None = None
    projected_speedup: float | None = None
    iterations: int | None = None
    oversubscribed: bool = False
    status: str = "failed"
    placement: str = ""
    run: str = ""
    method: str = ""
    batching_gain: float | None = None
    rank_gain: float | None = None
    parallel_efficiency: float | None = None
    speedup_over_best: float | None = None
    steps: int | None = None
    size: str = ""
    weak_efficiency: float | None = None

    @property
    def is_layout(self) -> bool:
        return self.run not in (BASELINE, BEST)

    @property
    def is_auto(self) -> bool:
        return self.run.startswith("auto")

    @property
    def valid_seconds(self) -> float | None:
        """The time to a wrong answer is no speed-up."""
        return self.seconds if self.status == "converged" else None


@dataclass
class Size:
    """The rows of one job: all of a strong sweep, or one size of a weak one."""

    scale: int  # the ranks that the job is sized for
    rows: list[Row]
    no_best: str

    def row(self, name: str) -> Row | None:
        """Return the row of this name, if it converged."""
        return next((row for row in self.rows if row.run == name and row.valid_seconds), None)

    @property
    def best(self) -> Row | None:
        return self.row(BASELINE if self.no_best == ALREADY_BEST else BEST)


def _ratio(above: float | None, below: float | None) -> float | None:
    return above / below if above and below else None


def _seconds(row: Row | None) -> float | None:
    return row.valid_seconds if row else None


def _measured(name: str, runs: list[Run]) -> Row:
    first = runs[0]
    row = Row(first.strategy, first.ranks, None, None, run=name, size=first.size)
    if first.space_ranks != CHOSEN:
        row.time_ranks, row.space_ranks = first.time_ranks, first.space_ranks
    row.oversubscribed = any(run.oversubscribed for run in runs)
    row.status = max((run.status for run in runs), key=_STATUSES.index)
    if row.status != "failed":
        row.placement, row.method = first.placement, first.method
        row.seconds = median(run.seconds for run in runs)
        row.iterations = median_low(run.iterations for run in runs)
        row.steps = median_low(run.steps for run in runs)
    return row


def _place(row: Row) -> tuple[bool, bool, int, bool, int]:
    return row.run != BASELINE, row.run == BEST, row.ranks, row.is_auto, row.space_ranks or 0


def _size(scale: int, runs: Runs) -> Size:
    rows = sorted((_measured(name, repeats) for name, repeats in runs.items()), key=_place)
    size = Size(scale, rows, next((run.no_best for run in runs.get(BASELINE, [])), ""))
    reference = [run for run in runs.get(BASELINE, []) if run.status == "converged"]
    baseline = median(run.seconds for run in reference) if reference else None
    one_rank = _seconds(size.row(ONE_RANK))
    for row in rows:
        if not row.valid_seconds:
            continue
        row.speedup = _ratio(baseline, row.seconds)
        row.efficiency = _ratio(row.speedup, row.ranks)
        row.speedup_over_best = _ratio(_seconds(size.best), row.seconds)
        if reference and all(run.calls for run in runs[row.run]):
            path = median(run.critical_path_calls for run in runs[row.run])
            row.projected_speedup = _ratio(reference[0].calls, path)
        if row.is_layout:
            row.batching_gain = _ratio(baseline, one_rank)
            row.rank_gain = _ratio(one_rank, row.seconds)
            row.parallel_efficiency = _ratio(row.rank_gain, row.ranks)
    return size


def compare(runs: dict[int, Runs], weak: bool) -> list[Size]:
    """Return the rows of each size: the baseline, the layouts by ranks, and the best method."""
    sizes = [_size(scale, each) for scale, each in runs.items()]
    if weak:
        # Against the same strategy, or batching would count as efficiency.
        start = next((_seconds(size.row(ONE_RANK)) for size in sizes if size.scale == 1), None)
        for size in sizes:
            for row in size.rows:
                if row.is_layout and row.ranks == size.scale:
                    row.weak_efficiency = _ratio(start, row.valid_seconds)
    return sizes
