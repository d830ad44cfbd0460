"""A sweep's results as scaling.csv, as a printed table, and in words."""

import csv
import io
import textwrap
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

from .picture import draw
from .records import BASELINE, BEST, ONE_RANK, read_runs, write
from .rows import Row, Size, compare

# `efficiency` stays in the file alone: it includes batching, and would be read as parallel.
_STRONG = (
    "run strategy method ranks seconds speedup batching_gain rank_gain parallel_efficiency "
    "projected_speedup speedup_over_best iterations status"
)
_WEAK = (
    "size run method ranks steps seconds weak_efficiency speedup batching_gain rank_gain "
    "parallel_efficiency speedup_over_best status"
)
# Timings scatter by less than this factor, so that beyond it the work is out of proportion.
_IN_PROPORTION = 1.25


def _cell(value: Any, digits: int = 6) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "" if value is None else str(value)


def _shown(row: Row, column: str) -> str:
    if column == "run" and row.is_auto and row.space_ranks:
        return f"auto:{row.time_ranks}x{row.space_ranks}"
    if column == "status" and row.oversubscribed:
        return f"{row.status}, oversubscribed"
    return _cell(getattr(row, column), 4 if column == "seconds" else 3)


def _gains(size: Size) -> list[str]:
    """Say how much of the speed-up is batching, and how much is due to ranks."""
    baseline, one = size.row(BASELINE), size.row(ONE_RANK)
    if one is None:
        return ["Without a converged 1x1 run, batching and ranks cannot be told apart."]
    said = []
    if one.batching_gain and one.strategy != "sequential":
        said.append(
            f"On ONE rank, {one.strategy} runs at {one.batching_gain:.3g} times the baseline's "
            "speed, and none of that is parallelism."
        )
    if baseline and baseline.method and one.method and baseline.method != one.method:
        said.append(f"Its batching_gain includes a change from {baseline.method} to {one.method}.")
    if parallel := [row for row in size.rows if row.ranks > 1 and row.rank_gain]:
        top = max(parallel, key=lambda row: row.rank_gain or 0)
        shared = ", but its ranks shared cores" * top.oversubscribed
        said.append(
            f"The fastest parallel row, {_shown(top, 'run')}, runs at {top.rank_gain:.3g} times "
            f"the speed of 1x1: a parallel efficiency of {top.parallel_efficiency:.0%}{shared}."
        )
    return said


def _against_best(size: Size) -> list[str]:
    """Say whether the ranks were worth more than a better method."""
    said = [f"There is no row for the best method, as {size.no_best}."] if size.no_best else []
    if (best := size.best) is None:
        failed = any(row.run == BEST for row in size.rows)
        return said + ["The run of the best sequential method did not converge."] * failed
    name = f"best sequential method ({best.method or 'auto'}, {best.seconds:.3g} s on one rank)"
    if parallel := [row for row in size.rows if row.ranks > 1 and row.speedup_over_best]:
        top = max(parallel, key=lambda row: row.speedup_over_best or 0)
        gain, run = top.speedup_over_best or 0, _shown(top, "run")
        said.append(
            f"The {name} BEATS EVERY PARALLEL ROW: it is {1 / gain:.3g} times as fast as {run}."
            if gain < 1
            else f"{run} is {gain:.3g} times as fast as the {name}."
        )
    if best.speedup and best.speedup < 1:
        said.append("Here --method auto is slower than the baseline, so go by speedup.")
    return said


def _growth(sizes: list[Size]) -> list[str]:
    """Warn if the work does not follow the size, as adaptive steps need not."""
    timed = [(size.scale, row.seconds) for size in sizes if (row := size.row(BASELINE))]
    if len(timed) < 2:
        return []
    (least, short), (most, long) = timed[0], timed[-1]
    wanted, growth = most / least, (long or 0) / (short or 1)
    if 1 / _IN_PROPORTION <= growth / wanted <= _IN_PROPORTION:
        return []
    return [
        f"The work is not in proportion to the ranks: for {wanted:.3g} times the size, the "
        f"baseline takes {growth:.3g} times as long. So weak_efficiency "
        f"{'overstates' if growth < wanted else 'understates'} the scaling: go by "
        "parallel_efficiency, which compares runs of one size."
    ]


def findings(sizes: list[Size], weak: str) -> list[str]:
    """Return what the table says, a paragraph at a time. `weak` is the flag that grows."""
    said = []
    for size in sizes:
        start = f"{weak} {size.rows[0].size}: " if weak else ""
        said += [start + " ".join(part) for part in (_gains(size), _against_best(size)) if part]
    return said + _growth(sizes)


def _key(sizes: list[Size], weak: str) -> list[str]:
    same = " of the same size" if weak else ""
    key = [
        f"speedup is over the baseline{same}. For a layout it is batching_gain x rank_gain.",
        "batching_gain is the baseline's time over that of 1x1: what the strategy gains on one "
        "rank by advancing many intervals in one call, less its extra work.",
        "rank_gain is the time of 1x1 over this row's, and parallel_efficiency is that per rank. "
        "The column efficiency of scaling.csv includes batching, so it is no parallel efficiency.",
        "weak_efficiency is the time of 1x1 at the first size over this row's. Ideally it stays 1."
        if weak
        else "projected_speedup is a projection from counts of calls, not a measured time. It "
        "leaves out batching.",
    ]
    if any(size.best for size in sizes):
        key.append(
            "speedup_over_best is over sequential steps with --method auto, at equal tolerance, "
            "not at equal error."
        )
    return key


def table(folder: Path) -> int:
    """Write scaling.csv and scaling.png from the records in `folder`, and print the table."""
    job, *more = (folder / "job.txt").read_text(errors="replace").splitlines()
    weak = next((line.split()[1] for line in more[:1] if line.startswith("weak: ")), "")
    sizes = compare(read_runs(folder), bool(weak))
    rows = [row for size in sizes for row in size.rows]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(column.name for column in fields(Row))
    writer.writerows(map(_cell, astuple(row)) for row in rows)
    write(folder / "scaling.csv", text.getvalue().encode())
    write(folder / "scaling.png", draw(sizes, job, weak))

    columns = (_WEAK if weak else _STRONG).split()
    lines = [[weak.lstrip("-") if name == "size" else name for name in columns]]
    lines += [[_shown(row, name) for name in columns] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print()
    for *cells, status in lines:
        print(
            *(cell.rjust(width) for cell, width in zip(cells, widths, strict=False)),
            status,
            sep="  ",
        )
    for paragraphs in _key(sizes, weak), findings(sizes, weak):
        print()
        for paragraph in paragraphs:
            print(textwrap.fill(paragraph, 100, subsequent_indent="  ", break_on_hyphens=False))
    print(f"\nWrote scaling.csv and scaling.png in {folder}")
    return 0
