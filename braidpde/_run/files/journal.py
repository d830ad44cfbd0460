"""The file of `--journal`, and the report of `--verbose` on the critical path."""

import json
from collections import defaultdict
from typing import Any, NamedTuple

from ..._base.errors import InputError
from ..._base.text import read_text
from ..._parallel.journal import GO_ON, MEET, RECEIVE, SEND, Entry, Tally
from ..._parallel.journal import Journals as Journals
from ..._parallel.replay import critical_path
from .atomic import replacing

FORMAT, VERSION = "braidpde journal", 1
_COLUMNS = "phase calls solves batches rounds seconds action peer bytes".split()
_LARGEST = 2**62  # of any number in a file
_SUMMARY = {"status": str, "message": str, "problem": dict, "options": dict}  # what readers need
_LAYOUT = "time_ranks", "stage_ranks", "space_ranks"


class Recording(NamedTuple):
    """The contents of a file."""

    path: str
    journals: Journals
    points: tuple[int, ...]
    unknowns: int
    summary: dict[str, Any]


def write_journal(path: str, journals: Journals, job: dict[str, Any]) -> None:
    """`job` says what was solved, and on which layout."""
    ranks = [[[e.phase, *e.work, *e[2:]] for e in journal] for journal in journals]
    content = {"format": FORMAT, "version": VERSION, **job, "columns": _COLUMNS, "ranks": ranks}
    with replacing(path) as file:
        file.write(json.dumps(content, separators=(",", ":")).encode())


def read_journal(path: str) -> Recording:
    """Return a file's contents, of which every part that a replay needs has been checked."""
    text = read_text(path, "the journal")
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        if FORMAT in text[:100]:
            raise _damaged(path, "it is cut short, or no longer JSON") from None
        content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path} is not a journal: name a file that a run's --journal has written")
    version = content.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"{path} has the newer format version {version}, and this braidpde reads up to "
            f"{VERSION}: upgrade braidpde, or record the run again with this one"
        )
    try:
        return _recording(path, content)
    except KeyError as error:
        raise _damaged(path, f"it has no {error}") from None
    except ValueError as error:
        raise _damaged(path, f"{error}") from None
    except TypeError:
        raise _damaged(path, "a part of it has the wrong type") from None


def _damaged(path: str, why: str) -> InputError:
    return InputError(f"the journal {path} is damaged ({why}): copy it or record the run again")


def _recording(path: str, content: dict[str, Any]) -> Recording:
    summary, points, ranks = content["summary"], tuple(content["points"]), content["ranks"]
    sizes = content["version"], content["unknowns"], *points, *(summary[key] for key in _LAYOUT)
    if not all(type(size) is int and 0 < size < _LARGEST for size in sizes) or len(points) > 3:
        raise ValueError("a size or a number of ranks is impossible")
    if not all(isinstance(summary[key], kind) for key, kind in _SUMMARY.items()):
        raise ValueError("its summary is not that of a run")
    if content["columns"][: len(_COLUMNS)] != _COLUMNS:  # a later release may add some
        raise ValueError("its columns have other names")
    if not ranks or not all(ranks) or summary["time_ranks"] % len(ranks):
        raise ValueError("the entries of a rank are missing")
    journals = [[_entry(row, len(ranks)) for row in rows] for rows in ranks]
    try:
        critical_path(journals, lambda entry: 0.0)
    except ValueError:
        raise ValueError("the ranks' messages do not match") from None
    return Recording(path, journals, points, content["unknowns"], summary)


def _entry(row: list[Any], ranks: int) -> Entry:
    if len(row) >= len(_COLUMNS):
        phase, *counts, seconds, action, peer, size = row[: len(_COLUMNS)]
        # The counts are differences of sums of fractions, and so have round-off.
        numbers = *(round(count, 6) for count in counts), seconds, size
        is_named = isinstance(phase, str) and action in (SEND, RECEIVE, MEET, GO_ON)
        if is_named and peer in range(ranks) and all(0 <= x < _LARGEST for x in numbers):
            return Entry(phase, Tally(*(max(n, 0) for n in counts)), seconds, action, peer, size)
    raise ValueError(f"{json.dumps(row)[:80]} is no entry")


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
