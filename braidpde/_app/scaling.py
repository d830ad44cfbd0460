"""The records, table and plot behind run_scaling.sh.

The script calls `record` after each run and `table` at the end. A sweep's folder holds
`runs/NAME-REPEAT/record.json`, where NAME is `baseline` or a layout such as `4x2`.
"""

import csv
import io
import json
import os
import sys
import textwrap
from collections import defaultdict
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from statistics import median, median_low
from typing import Any

# From best to worst: a layout has the worst status of its repeats.
_STATUSES = ("converged", "not_converged", "failed")
_EXIT_STATUSES = {0: "converged", 3: "not_converged"}


@dataclass
class Run:
    """One run. A failed one has no measurements."""

    strategy: str
    time_ranks: int
    space_ranks: int
    oversubscribed: bool
    status: str = "failed"
    seconds: float = 0.0
    steps: int = 0
    critical_path_steps: int = 0
    iterations: int = 0
    calls: int = 0  # the records of an earlier release have only the steps
    critical_path_calls: int = 0
    placement: str = ""  # the ranks on each node, as in 16+16


@dataclass
class Row:
    """One line of scaling.csv. The fields are its columns, and None is an empty cell."""

    strategy: str
    ranks: int
    time_ranks: int
    space_ranks: int
    seconds: float | None = None
    speedup: float | None = None
    efficiency: float | None = None
    projected_speedup: float | None = None
    iterations: int | None = None
    oversubscribed: bool = False
    status: str = "failed"
    placement: str = ""


def _write(path: Path, content: bytes) -> None:
    """Replace the file in one step, so that an interrupted sweep leaves no half of it."""
    partial = path.with_name(path.name + ".partial")
    partial.write_bytes(content)
    os.replace(partial, path)


def _read_summary(run: Run, folder: Path, exit_status: int) -> str:
    """Fill in the run's measurements, and return a line on how it went."""
    if exit_status not in _EXIT_STATUSES:
        return "failed: " + ("bad input" if exit_status == 2 else f"exit status {exit_status}")
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        layout = summary["time_ranks"], summary["space_ranks"]
        run.seconds = summary["solve_seconds"]
        run.steps = summary["steps"]
        run.critical_path_steps = summary["critical_path_steps"]
        run.iterations = summary["iterations"]
        run.calls = summary["function_calls"]
        run.critical_path_calls = summary["critical_path_calls"]
        run.placement = "+".join(map(str, summary["ranks_per_node"]))
        stepped = run.strategy != "sequential" and summary["sequential_fraction"] > 0.5
    except (OSError, ValueError, KeyError):
        return "failed: it left no readable summary"
    if layout != (run.time_ranks, run.space_ranks):
        return f"failed: it ran on {layout[0]}x{layout[1]} ranks, so the launcher is at fault"
    run.status = _EXIT_STATUSES[exit_status]
    return f"{run.status} in {run.seconds:.3g} s" + (", mostly sequentially" if stepped else "")


def record(folder: Path, strategy: str, time: int, space: int, cores: int, exit_status: int) -> int:
    """Write the record of the run in `folder`. Return 0 if it converged and 1 otherwise."""
    run = Run(strategy, time, space, oversubscribed=time * space > cores)
    print(f"{folder.name}: {_read_summary(run, folder, exit_status)}")
    _write(folder / "record.json", json.dumps(asdict(run)).encode())
    if run.status == "converged":
        return 0
    log = folder / "log.txt"
    # The first line is the command. The cause comes early, and the launcher's banner after it.
    for line in log.read_text(errors="replace").splitlines()[1:6]:
        print(f"    {line}")
    print(f"    (all of it: {log})")
    return 1


def _row(runs: list[Run], baseline: list[Run]) -> Row:
    first = runs[0]
    ranks = first.time_ranks * first.space_ranks
    row = Row(first.strategy, ranks, first.time_ranks, first.space_ranks)
    row.oversubscribed = any(run.oversubscribed for run in runs)
    row.status = max((run.status for run in runs), key=_STATUSES.index)
    if row.status == "failed":
        return row
    row.placement = first.placement
    row.seconds = median(run.seconds for run in runs)
    row.iterations = median_low(run.iterations for run in runs)
    # The time to a wrong answer is no speed-up.
    if row.status == "converged" and baseline:
        row.speedup = median(run.seconds for run in baseline) / row.seconds
        row.efficiency = row.speedup / ranks
        if all(run.calls for run in (baseline[0], *runs)):
            path = median(run.critical_path_calls for run in runs)
            row.projected_speedup = baseline[0].calls / path
    return row


def _read_rows(folder: Path) -> tuple[list[Row], list[Row]]:
    """The baseline's row, if it has been run, and the layouts' rows in order of size."""
    groups = defaultdict(list)
    for path in folder.glob("runs/*/record.json"):
        groups[path.parent.name.rpartition("-")[0]].append(Run(**json.loads(path.read_bytes())))
    baseline = groups.pop("baseline", [])
    reference = [run for run in baseline if run.status == "converged"]
    rows = [_row(runs, reference) for runs in groups.values()]
    rows.sort(key=lambda row: (row.ranks, row.space_ranks))
    return [_row(baseline, reference)] if baseline else [], rows


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.6g}"
    return "" if value is None else str(value)


def _plot(rows: list[Row], job: str) -> bytes:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(12, 4.6), layout="constrained")
    # Escaped, or a path with two dollar signs would be read as a formula.
    figure.suptitle(textwrap.fill(f"Strong scaling of {job}", 110).replace("$", r"\$"))
    speedup, efficiency = figure.subplots(1, 2, sharex=True)
    ranks = sorted({1, *(row.ranks for row in rows)})
    speedup.plot(ranks, ranks, ":", color="0.5", label="ideal")
    speedup.axhline(1, color="black", linewidth=0.8, label="sequential strategy")
    efficiency.axhline(1, linestyle=":", color="0.5")

    measured = [row for row in rows if row.speedup is not None]
    for index, space in enumerate(sorted({row.space_ranks for row in measured})):
        series = [row for row in measured if row.space_ranks == space]
        label = f"{space} space rank{'s' * (space > 1)}"
        color = f"C{index}"
        x = [row.ranks for row in series]
        faces = ["white" if row.oversubscribed else color for row in series]
        for axes, column in (speedup, "speedup"), (efficiency, "efficiency"):
            y = [getattr(row, column) for row in series]
            axes.plot(x, y, color=color, label=f"{label}: measured")
            axes.scatter(x, y, facecolors=faces, edgecolors=color, zorder=3)
        projected = [row.projected_speedup for row in series]
        speedup.plot(x, projected, "x--", color=color, label=f"{label}: projection from calls")
    if any(row.oversubscribed for row in measured):
        speedup.scatter([], [], facecolors="white", edgecolors="black", label="oversubscribed")

    speedup.set(xscale="log", yscale="log", xlabel="ranks", ylabel="speed-up over sequential")
    speedup.set_xticks(ranks, [str(count) for count in ranks])
    speedup.set_xticks([], minor=True)
    speedup.yaxis.set_major_locator(LogLocator(base=2))
    speedup.yaxis.set_major_formatter("{x:g}")
    speedup.yaxis.set_minor_formatter(NullFormatter())
    entries = speedup.get_legend_handles_labels()
    efficiency.legend(*entries, fontsize="small", loc="upper left", bbox_to_anchor=(1.02, 1))
    efficiency.set(xlabel="ranks", ylabel="efficiency (speed-up per rank)", ylim=(0, None))
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130)
    return picture.getvalue()


def table(folder: Path) -> int:
    """Write scaling.csv and scaling.png from the records in `folder`, and print the table."""
    baseline, layouts = _read_rows(folder)
    lines = [[column.name for column in fields(Row)]]
    lines += [[_cell(value) for value in asdict(row).values()] for row in baseline + layouts]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(lines)
    _write(folder / "scaling.csv", text.getvalue().encode())
    job = (folder / "job.txt").read_text(errors="replace").splitlines()[0]
    _write(folder / "scaling.png", _plot(layouts, job))

    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print()
    for line in lines:
        print("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)))
    print("\nprojected_speedup is a projection from counts of calls, not a measured time.")
    print(f"Wrote scaling.csv and scaling.png in {folder}")
    return 0


if __name__ == "__main__":
    action, folder, *rest = sys.argv[1:]
    if action == "record":
        sys.exit(record(Path(folder), rest[0], *map(int, rest[1:])))
    sys.exit(table(Path(folder)))
