"""`braidpde project`: replay the journals of one job on more ranks than the machine has."""

import csv
import io
import math
import os
import textwrap
from collections.abc import Sequence
from typing import Any

from .._base.errors import BraidError, InputError
from .._policy import projection
from .._policy.projection import Choice, Network, Projection, Run
from .._run.files.atomic import check_writable, replacing
from .._run.files.figures import new_figure, save_figure
from .._run.files.journal import Recording, read_journal
from .parser import Parser, number, whole_number

MOST_RANKS = 4096  # by default
_RANKS_LIMIT = 2**20
_TABLE, _PICTURE = "projection.csv", "projection.png"
# Options that make another job. Those that only say how to solve it in parallel may differ.
_OF_THE_JOB = (
    "method", "tol", "rtol", "norm", "t_end", "until_steady", "steps", "max_step", "breakpoints",
    "save_at", "compile",
)  # fmt: skip
_ABOUT = """Project the time of a job on more ranks than this machine has.

Record the job with --journal FILE --space-ranks 1, on one rank and on several numbers of time
ranks, which may share cores. Each journal is replayed on the stated network, with 1, 2, 4, ...
space ranks for each of its time ranks. All results are projections, and none is a measured time."""


def main(arguments: list[str]) -> int:
    values = _parser().read(arguments)
    network, most, folder = _network(values), values["ranks"], values["out"]
    if not 1 <= most <= _RANKS_LIMIT:
        raise InputError(f"--ranks must be from 1 to {_RANKS_LIMIT}, not {most}")
    recordings = [read_journal(path) for path in values["journals"]]
    runs = _runs(recordings)
    if folder is not None:
        _make_folder(folder)
    layouts = list(projection.projections(runs, most, network))
    chosen = projection.choices(layouts, most)
    if not 0 < chosen[-1].best.seconds <= chosen[0].best.seconds < math.inf:
        raise InputError(
            "the journals and the network give no positive, finite time: check --latency and "
            "--bandwidth, or record a longer job"
        )
    title = _title(recordings[0], network)
    paragraphs = [textwrap.fill(text, 96) for text in _findings(runs, chosen)]
    print(title, "", *_table(chosen), "", *paragraphs, sep="\n")
    if folder is not None:
        table, picture = (os.path.join(folder, name) for name in (_TABLE, _PICTURE))
        try:
            _write_table(table, chosen, network)
            _draw(picture, title, layouts, chosen)
        except OSError as error:
            raise BraidError(f"cannot write in {folder} ({error.strerror or error})") from None
        print(f"Wrote {table} and {picture}")
    return 0


def _runs(recordings: Sequence[Recording]) -> list[Run]:
    """Refuse all but whole runs of one job, among which is one on a single rank."""
    for recording in recordings:
        _check_whole(recording)
        _check_same_job(recordings[0], recording)
    runs = [run_of(recording) for recording in recordings]
    if all(run.time_ranks > 1 for run in runs):
        raise InputError(
            "no journal is of a run on one rank, which the others are compared with: record the "
            "job without mpirun too, and name that journal as well"
        )
    return runs


def run_of(recording: Recording) -> Run:
    _, journals, points, unknowns, summary = recording
    return Run(journals, points, unknowns, summary["time_ranks"], summary["stage_ranks"])


def _parser() -> Parser:
    parser, usual = Parser(prog="braidpde project", description=_ABOUT), Network()
    parser.add_argument("journals", nargs="+", metavar="JOURNAL")
    parser.add_argument(
        "--latency", type=number, default=usual.latency, metavar="S",
        help="seconds that the shortest message takes (default: %(default)g)",
    )  # fmt: skip
    parser.add_argument(
        "--bandwidth", type=number, default=usual.bandwidth, metavar="BYTES_PER_S",
        help="of each rank, while its neighbours send too (default: %(default)g)",
    )  # fmt: skip
    parser.add_argument(
        "--ranks", type=whole_number, default=MOST_RANKS, metavar="N",
        help="the most ranks in all (default: %(default)d)",
    )  # fmt: skip
    parser.add_argument("--out", metavar="DIR", help=f"write {_TABLE} and {_PICTURE} there")
    return parser


def _network(values: dict[str, Any]) -> Network:
    latency, bandwidth = values["latency"], values["bandwidth"]
    if not 0 <= latency < math.inf:
        raise InputError(f"--latency must be seconds, zero or above, such as 2e-6, not {latency:g}")
    if not bandwidth > 0:
        raise InputError(
            f"--bandwidth must be bytes a second, above zero, such as 1e9 or inf, not {bandwidth:g}"
        )
    return Network(latency, bandwidth)


def _check_whole(recording: Recording) -> None:
    path, summary = recording.path, recording.summary
    if summary["status"] != "converged":
        raise InputError(
            f"the run of {path} did not converge ({summary['message']}): record one that does"
        )
    if summary["options"].get("resume") is not None:
        raise InputError(
            f"the run of {path} was resumed, so it may hold only a part of the job: record it "
            "without --resume"
        )
    if summary["space_ranks"] > 1:
        raise InputError(
            f"the run of {path} had {summary['space_ranks']} space ranks, whose waits for each "
            "other look like work: record it with --space-ranks 1"
        )


def _check_same_job(first: Recording, other: Recording) -> None:
    def facts(recording: Recording) -> dict[str, Any]:
        options = recording.summary["options"]
        sizes = {"grid": list(recording.points), "number of unknowns": recording.unknowns}
        flags = {f"--{name.replace('_', '-')}": options.get(name) for name in _OF_THE_JOB}
        return {**recording.summary["problem"], **sizes, **flags}

    ours, theirs = facts(first), facts(other)
    for name in ours | theirs:
        if ours.get(name) != theirs.get(name):
            a, b = (textwrap.shorten(f"{each.get(name)}", 40) for each in (ours, theirs))
            raise InputError(
                f"{first.path} and {other.path} are of different jobs, as they differ in {name} "
                f"({a} and {b}): record one job, and change only the number of ranks"
            )


def _make_folder(name: str) -> None:
    try:
        os.makedirs(name, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make --out {name} ({error.strerror}): choose another") from None
    for file in _TABLE, _PICTURE:
        check_writable(os.path.join(name, file), "the file")


def _title(recording: Recording, network: Network) -> str:
    name = recording.summary["problem"].get("problem", "the job")
    points = " x ".join(map(str, recording.points))
    size = f"on {points} points" if points else f"with {recording.unknowns} unknowns"
    return (
        f"A projection of {name} {size}, at a latency of {network.latency:g} s "
        f"and {network.bandwidth:g} bytes/s"
    )


def _table(chosen: Sequence[Choice]) -> list[str]:
    rows = [
        ("", "space ranks alone:", "best layout:", "projected", "projected"),
        ("ranks", "projected seconds", "time x space", "seconds", "speed-up"),
    ]
    for ranks, alone, best in chosen:
        figures = alone.seconds, best.seconds, chosen[0].best.seconds / best.seconds
        a, b, gain = (f"{x:.0f}" if 100 <= x < 1e9 else f"{x:#.3g}".rstrip(".") for x in figures)
        rows.append((f"{ranks}", a, f"{best.time_ranks} x {best.space_ranks}", b, gain))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join(map(str.rjust, row, widths)) for row in rows]


def _findings(runs: Sequence[Run], chosen: Sequence[Choice]) -> list[str]:
    most, alone, best = chosen[-1]
    recorded = max(run.time_ranks for run in runs)
    if (ranks := projection.overtaking(chosen)) is not None:
        texts = [
            f"In this projection, time ranks overtake further space ranks from {ranks} ranks on. "
            f"With up to {most} ranks they make the job {alone.seconds / best.seconds:.1f} times "
            "as fast as space ranks alone can."
        ]
        if best.time_ranks == recorded and 2 * recorded <= most:
            texts.append(f"No journal has more than {recorded} time ranks, and more may gain more.")
    elif recorded == 1:
        texts = ["No journal has time ranks: record the job on 8 or 32 ranks to project them too."]
    else:
        texts = [f"In this projection, time ranks bring no clear gain with up to {most} ranks."]
    if not projection.splits_in_space(runs[0].points):
        texts.append("Space ranks are projected to gain nothing, as there is no Grid in 2D or 3D.")
    set_up = projection.set_up_seconds(min(runs, key=lambda run: run.time_ranks))
    texts.append(
        f"The projection leaves out start-up, files, and the set-up ({set_up:.2g} s on one rank). "
        "Ranks that shared cores were recorded with cold caches, which counts against time ranks."
    )
    return texts


def _write_table(path: str, chosen: Sequence[Choice], network: Network) -> None:
    rows = [
        {
            "ranks": ranks,
            "space_alone_ranks": alone.space_ranks,
            "space_alone_projected_seconds": alone.seconds,
            "best_time_ranks": best.time_ranks,
            "best_space_ranks": best.space_ranks,
            "best_projected_seconds": best.seconds,
            "best_projected_speedup": chosen[0].best.seconds / best.seconds,
            **network._asdict(),
        }
        for ranks, alone, best in chosen
    ]
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def _draw(path: str, title: str, layouts: Sequence[Projection], chosen: Sequence[Choice]) -> None:
    figure = new_figure(7.5, 5, title.replace(", at", ",\nat"))
    axes = figure.subplots()
    for count in sorted({layout.time_ranks for layout in layouts}):
        curve: dict[int, float] = {}  # of two journals with as many ranks, the quicker
        for layout in (layout for layout in layouts if layout.time_ranks == count):
            curve[layout.ranks] = min(layout.seconds, curve.get(layout.ranks, math.inf))
        label = "space ranks alone" if count == 1 else f"{count} time ranks x space ranks"
        axes.plot(list(curve), list(curve.values()), "o-", markersize=4, label=label)
    ranks, one = [choice.ranks for choice in chosen], chosen[0].best.seconds
    axes.set(xscale="log", yscale="log", xlabel="ranks in all", ylabel="projected seconds")
    axes.plot(ranks, [one / n for n in ranks], ":", color="0.5", label="ideal", scaley=False)
    axes.set_ylim(chosen[-1].best.seconds / 2, 2 * max(layout.seconds for layout in layouts))
    if (first := projection.overtaking(chosen)) is not None:
        label = f"time ranks overtake at {first} (projected)"
        axes.axvline(first, color="black", linewidth=0.8, linestyle="--", label=label)
    ticks = [n for n in ranks if n.bit_count() == 1]
    ticks = ticks[:: 1 + len(ticks) // 14]
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small", loc="lower left")
    save_figure(figure, path)
