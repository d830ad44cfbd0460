"""The record of each run, in `runs/NAME-REPEAT/record.json` of a sweep's folder.

NAME is `baseline`, `best`, a layout such as `4x2`, or `auto8` where the solver lays out 8 ranks.
A weak sweep appends the ranks that the job is sized for, as in `baseline@8`.
"""

import json
import os
from collections import defaultdict
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

BASELINE, BEST, ONE_RANK = "baseline", "best", "1x1"
CHOSEN = 0  # in place of the space ranks, where the solver chooses them
ALREADY_BEST = "the baseline already uses --method auto"
_EXIT_STATUSES = {0: "converged", 3: "not_converged"}


@dataclass
class Run:
    """One run. A failed one has no measurements."""

    strategy: str
    time_ranks: int  # all the ranks, while space_ranks is CHOSEN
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
    method: str = ""
    no_best: str = ""  # why --method auto is not worth a run beside this one
    size: str = ""  # the value of the flag that a weak sweep grows

    @property
    def ranks(self) -> int:
        return self.time_ranks * (self.space_ranks or 1)


Runs = dict[str, list[Run]]  # the repeats, by name


def write(path: Path, content: bytes) -> None:
    """Replace the file in one step, so that an interrupted sweep leaves no half of it."""
    partial = path.with_name(path.name + ".partial")
    partial.write_bytes(content)
    os.replace(partial, path)


def why_no_best(summary: dict[str, Any]) -> str:
    """Return why a baseline with this summary needs no run with --method auto, or nothing.

    The flags would not tell, because a problem brings its own defaults.
    """
    options = summary.get("options", {})
    if summary.get("method", "") is None:
        return "the problem has its own stepper"
    if options.get("steps") is not None:
        return "on a fixed grid no tolerance makes two methods comparable"
    if options.get("method") == "auto":
        return ALREADY_BEST
    if "parameter method" in summary.get("problem", {}):
        return "--method is a parameter of the problem"
    return ""


def _note_method(run: Run, summary: dict[str, Any]) -> None:
    run.method = summary.get("method", "") or ("own" if "method" in summary else "")
    run.no_best = why_no_best(summary)


def _read_summary(run: Run, folder: Path, exit_status: int) -> str:
    """Fill in the run's measurements, and return a line on how it went."""
    if exit_status not in _EXIT_STATUSES:
        return "failed: " + ("bad input" if exit_status == 2 else f"exit status {exit_status}")
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        time, space = summary["time_ranks"], summary["space_ranks"]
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
    if time * space != run.ranks or run.space_ranks not in (space, CHOSEN):
        return f"failed: it ran on {time}x{space} ranks, so the launcher is at fault"
    run.time_ranks, run.space_ranks = time, space
    run.status = _EXIT_STATUSES[exit_status]
    _note_method(run, summary)
    return f"{run.status} in {run.seconds:.3g} s" + (", mostly sequentially" if stepped else "")


def record(
    folder: Path, strategy: str, time: int, space: int, cores: int, exit_status: int, size: str = ""
) -> int:
    """Write the record of the run in `folder`. Return 0 if it converged and 1 otherwise."""
    run = Run(strategy, time, space, oversubscribed=False, size=size)
    run.oversubscribed = run.ranks > cores
    print(f"{folder.name}: {_read_summary(run, folder, exit_status)}")
    write(folder / "record.json", json.dumps(asdict(run)).encode())
    if run.status == "converged":
        return 0
    log = folder / "log.txt"
    # The first line is the command. The cause comes early, and the launcher's banner after it.
    for line in log.read_text(errors="replace").splitlines()[1:6]:
        print(f"    {line}")
    print(f"    (all of it: {log})")
    return 1


def _load(folder: Path) -> Run:
    values = json.loads((folder / "record.json").read_bytes())
    run = Run(**values)
    # The records of an earlier release lack the method, but the summary beside them has it.
    if "method" not in values and run.status != "failed":
        with suppress(OSError, ValueError):
            _note_method(run, json.loads((folder / "summary.json").read_bytes()))
    return run


def needs_best(baseline: Path) -> bool:
    """Tell whether to run the best sequential method, given the folder of a baseline's run."""
    reason = _load(baseline).no_best
    if reason:
        print(f"{baseline.name.replace(BASELINE, BEST).rpartition('-')[0]}: skipped, as {reason}")
    return not reason


def read_runs(folder: Path) -> dict[int, Runs]:
    """Return a sweep's runs by the ranks that the job is sized for, which is 1 in a strong one."""
    sizes: dict[int, Runs] = defaultdict(lambda: defaultdict(list))
    for path in sorted(folder.glob("runs/*/record.json")):
        name, _, scale = path.parent.name.rpartition("-")[0].partition("@")
        sizes[int(scale or 1)][name].append(_load(path.parent))
    return {scale: dict(sizes[scale]) for scale in sorted(sizes)}
