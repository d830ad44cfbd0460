"""The file of `--journal`, and the report of `--verbose` on the critical path."""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from ..._parallel.journal import GO_ON, Entry
from ..._parallel.replay import critical_path
from .atomic import replacing

FORMAT, VERSION = "braidpde journal", 1
_COLUMNS = "phase calls solves batches rounds seconds action peer bytes".split()
Journals = Sequence[Sequence[Entry]]  # one for each time rank


def write_journal(path: str, journals: Journals, job: dict[str, Any]) -> None:
    """`job` says what was solved, and on which layout."""
    ranks = [[[e.phase, *e.work, *e[2:]] for e in journal] for journal in journals]
    content = {"format": FORMAT, "version": VERSION, **job, "columns": _COLUMNS, "ranks": ranks}
    with replacing(path) as file:
        file.write(json.dumps(content, separators=(",", ":")).encode())


def report(journals: Journals) -> list[str]:
    """Say in which phases the longest chain of calls lies, and where all ranks' calls went."""
    rows: dict[str, list[float]] = defaultdict(lambda: [0.0] * 4)
    for entry in critical_path(journals, lambda entry: entry.work.calls).entries():
        row = rows[entry.phase]
        row[0] += entry.work.calls
        row[1] += entry.work.solves
        row[2] += entry.action != GO_ON
    for entry in (entry for journal in journals for entry in journal):
        rows[entry.phase][3] += entry.work.calls
    totals = [sum(column) for column in zip(*rows.values(), strict=True)]
    lines = [f"{'critical path':<16}{'calls':>9}{'solves':>9}{'messages':>9}{'all calls':>11}"]
    for phase, (calls, solves, messages, everywhere) in [*rows.items(), ("in all", totals)]:
        if everywhere or solves:
            lines.append(f"  {phase:<14}{calls:9.0f}{solves:9.0f}{messages:9.0f}{everywhere:11.0f}")
    return lines
