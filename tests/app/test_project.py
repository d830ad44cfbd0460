"""`braidpde project`: the replay, the model of space ranks, the journal's file, and refusals."""

import csv
import json
import math
import os
import sys
from pathlib import Path

import pytest
from launch import BRAIDPDE, full_disk, launch

from braidpde._app.main import main
from braidpde._parallel import journal
from braidpde._parallel.journal import GO_ON, MEET, RECEIVE, SEND, Entry, Stopwatch, Tally
from braidpde._parallel.replay import critical_path
from braidpde._policy import projection
from braidpde._policy.projection import Network, Projection, Run, project
from braidpde._run.files.journal import read_journal, write_journal

FORMATS = Path(__file__).parents[1] / "formats"
ONE, TWO = (str(FORMATS / name) for name in ("journal-1.json", "journal-1-two-ranks.json"))
FREE = Network(0.0, math.inf)
SQUARE = 128, 128


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def entry(seconds, action=GO_ON, peer=0, size=0, work=(), phase="rounds"):
    return Entry(phase, Tally(*work), seconds, action, peer, size)


def run(*journals, points=SQUARE):
    return Run(journals, points, math.prod(points), len(journals))


def test_a_late_message_joins_the_chain_and_an_early_one_does_not():
    first = [entry(1, SEND, 1, 100), entry(1, MEET)]
    waiting, busy = ([entry(seconds, RECEIVE, 0), entry(3, MEET)] for seconds in (1, 9))
    network = Network(latency=0.5, bandwidth=50)
    assert project(run(first, waiting), 1, network).seconds == 1 + (0.5 + 2) + 3 + 0.5
    assert project(run(first, busy), 1, network).seconds == 9 + 3 + 0.5
    assert critical_path([first, waiting], lambda e: e.seconds, lambda e: 1).entries() == [
        first[0],
        waiting[1],
    ]


def test_messages_that_only_go_forward_make_a_pipeline():
    def rank(j):
        taken = [entry(0, RECEIVE, j - 1)] * (j > 0)
        return [*taken, entry(1, SEND, j + 1) if j < 3 else entry(1)] * 10

    assert project(run(*map(rank, range(4))), 1, Network(0.25)).seconds == 10 + 3 * 1.25


def test_a_meeting_waits_for_the_last_rank_and_then_for_two_trees():
    ranks = [[entry(j, MEET, size=10), entry(8 - j)] for j in range(8)]
    assert project(run(*ranks), 1, Network(1, 10)).seconds == 7 + 3 + (3 + 2) + 8


def test_the_set_up_is_counted_apart():
    recorded = run([entry(5, phase="set-up"), entry(2)])
    assert (project(recorded, 1, FREE).seconds, projection.set_up_seconds(recorded)) == (2, 5)


def test_space_ranks_divide_the_work_but_not_the_overhead():
    recorded = run([entry(8, work=(40, 0, 10, 0))])
    fixed = projection.ENTRY_SECONDS + 10 * projection.BATCH_SECONDS
    face = projection.EXCHANGE_SECONDS + 1e-3 + 64 * 4 * 8 / 1e6  # of a box of 64 x 64, 4 states
    expected = fixed + (8 - fixed) / 4 + 10 * (4 * face + 2 * 1e-3)
    assert project(recorded, 4, Network(1e-3, 1e6)).seconds == pytest.approx(expected)


def test_a_cycle_pays_the_latency_on_each_level_that_is_split():
    recorded = run([entry(1, work=(0, 4, 0, 1))], points=(513, 513))
    late, prompt = (project(recorded, 16, Network(x, math.inf)).seconds for x in (1, 0))
    levels, reductions = 3, 2  # of 513, 257 and 129 points a side
    assert late - prompt == pytest.approx(levels * 8 * 4 + reductions * 4)


def test_messages_along_time_shrink_with_the_space_ranks():
    recorded = run([entry(0, SEND, 1, 800)], [entry(0, RECEIVE, 0)])
    assert [project(recorded, n, Network(1, 100)).seconds for n in (1, 4)] == [9, 3]


def test_the_coarser_grid_is_not_split_and_bounds_the_space_ranks():
    fine = run([entry(1)], points=(513, 513))
    coarse = run([entry(1, work=(0.1, 0.1), phase="coarse grid")], points=(513, 513))
    assert project(coarse, 16, FREE).seconds > 2 * project(fine, 16, FREE).seconds
    assert project(coarse, 4096, FREE) is None and project(fine, 4096, FREE) is not None


@pytest.mark.parametrize(("points", "most"), [((), 1), ((10**6,), 1), ((5, 9), 32)])
def test_the_grid_bounds_the_space_ranks(points, most):
    layouts = projection.projections([run([entry(1)], points=points)], 4096, FREE)
    assert max(layout.space_ranks for layout in layouts) == most


def test_time_ranks_overtake_where_they_gain_clearly_and_for_good():
    alone = [Projection(1, 2**k, seconds) for k, seconds in enumerate([16, 8, 5, 4, 4.5])]
    shared = [Projection(2, 2**k, seconds) for k, seconds in enumerate([6, 4.9, 3, 2])]
    chosen = projection.choices(alone + shared, 20)
    assert [(c.ranks, c.space_alone.space_ranks, *c.best[:2]) for c in chosen] == [
        (1, 1, 1, 1), (2, 2, 2, 1), (4, 4, 1, 4), (8, 8, 2, 4), (16, 8, 2, 8), (20, 8, 2, 8),
    ]  # fmt: skip
    assert (projection.overtaking(chosen), projection.overtaking(chosen[:3])) == (8, None)


def test_the_stopwatch_leaves_out_each_wait_once(monkeypatch):
    # In 10 s the thread runs for 2 and is queued for 8. Half of both is spent loading. It then
    # loses its core for 5 s just after it has read the scheduler's counts.
    counts = iter([(0, 0)] * 3 + [(2, 8)] * 3 + [(2, 13)] * 2)
    times, loading = iter([0, 10, 15, 15]), iter([0, 0, 5, 5])
    monkeypatch.setattr(Stopwatch, "_scheduled", lambda self: next(counts))
    monkeypatch.setattr(journal, "time", type("Time", (), {"perf_counter": times.__next__}))
    watch = Stopwatch(loading.__next__)
    watch.close()
    assert [watch(), watch(), watch()] == [0, 1, 1]


def test_a_real_journal_has_the_critical_path_of_its_summary(capsys):
    job = "heat --p 2 --nx 33 --tol 1e-7 --save-at 5 --quiet --journal three.json"
    done = launch([*BRAIDPDE, *job.split()], 3, cwd=os.getcwd())
    assert done.returncode == 0, done.stderr
    recording = read_journal("three.json")
    calls = critical_path(recording.journals, lambda e: e.work.calls).cost
    assert calls == recording.summary["critical_path_calls"] < recording.summary["function_calls"]
    assert (len(recording.journals), recording.points, recording.unknowns) == (3, (33,), 33)
    assert main(["project", ONE, "three.json", "--ranks", "4"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines[4:8]] == ["1", "2", "3", "4"]


def test_journals_of_format_1_open_without_mpi():
    recording = read_journal(TWO)
    assert critical_path(recording.journals, lambda e: e.work.calls).cost == 7188
    program = (
        "import sys; from braidpde._app.main import main;"
        f"sys.exit(main(['project', {ONE!r}, {TWO!r}]) or 'mpi4py.MPI' in sys.modules)"
    )
    done = launch([sys.executable, "-c", program])
    assert done.returncode == 0 and "projected to gain nothing" in done.stdout, done.stderr


def test_the_table_the_verdict_and_the_files(capsys):
    summary = read_journal(ONE).summary
    for ranks in 1, 8:  # which share the rounds perfectly, with a quarter more of them
        rounds = 800 if ranks == 1 else 125
        work = entry(rounds / 100, MEET, work=(4 * rounds, 4 * rounds, rounds, rounds))
        job = {"points": [513, 513], "unknowns": 513**2, "summary": summary | {"time_ranks": ranks}}
        write_journal(f"{ranks}.json", [[work]] * ranks, job)
    assert main(["project", "8.json", "1.json", "--latency", "1e-5", "--out", "new/plan"]) == 0
    with open("new/plan/projection.csv") as file:
        rows = list(csv.DictReader(file))
    assert [int(row["ranks"]) for row in rows] == [2**k for k in range(13)]
    assert all("projected" in name for name in rows[0] if "seconds" in name or "speedup" in name)
    assert (rows[0]["best_projected_seconds"], rows[-1]["best_time_ranks"]) == ("8.0", "8")
    first = next(row["ranks"] for row in rows if row["best_time_ranks"] == "8")
    assert f"overtake further space ranks from {first} ranks" in capsys.readouterr().out
    assert Path("new/plan/projection.png").read_bytes().startswith(b"\x89PNG")


def test_a_full_disk_is_no_traceback(capsys):
    with full_disk():
        assert main(["project", ONE, "--out", "."]) == 1
    assert "cannot write in ." in capsys.readouterr().err


def refusal(capsys, *words):
    assert main(["project", *words]) == 2
    out, err = capsys.readouterr()
    assert not out and err.count("\n") == 1
    return err


@pytest.mark.parametrize(
    ("words", "cure"),
    [
        ([], "JOURNAL"),
        (["absent.json"], "check the path"),
        (["."], "check the path"),
        ([str(FORMATS / "results-1.h5")], "is not a journal"),
        ([TWO], "without mpirun"),
        ([ONE, "--latency", "-1e-6"], "zero or above"),
        ([ONE, "--latency", "nan"], "zero or above"),
        ([ONE, "--latency", "2us"], "not a number"),
        ([ONE, "--bandwidth", "0"], "above zero"),
        ([ONE, "--ranks", "0"], "from 1 to"),
        ([ONE, "--ranks", "2.5"], "whole number"),
        ([ONE, "--latancy", "1"], "--latency"),
        ([ONE, "--out", ONE], "choose another"),
    ],
)
def test_bad_words_are_refused(words, cure, capsys):
    assert cure in refusal(capsys, *words)


@pytest.mark.parametrize(
    ("length", "cure"), [(0, "not a journal"), (40, "cut short"), (-1, "cut short")]
)
def test_a_truncated_journal_is_refused(length, cure, capsys):
    Path("cut.json").write_bytes(Path(ONE).read_bytes()[:length])
    assert cure in refusal(capsys, "cut.json")


@pytest.mark.parametrize(
    ("place", "value", "cure"),
    [
        (["format"], "other", "not a journal"),
        (["version"], 2, "upgrade braidpde"),
        (["version"], "1", "damaged"),
        (["summary"], {}, "damaged"),
        (["summary"], None, "damaged"),
        (["columns", 1], "other", "damaged"),
        (["points"], [0], "damaged"),
        (["ranks"], [], "damaged"),
        (["ranks", 1], [["output", 0, 0, 0, 0, 0, "meet", 0, 0]], "do not match"),
        (["ranks", 0, 0], ["output", 0], "no entry"),
        (["ranks", 0, 0], {"a": 1}, "no entry"),
        (["ranks", 0, 0, 1], "many", "damaged"),
        (["ranks", 0, 0, 5], -1.0, "no entry"),
        (["ranks", 0, 0, 5], math.nan, "no entry"),
        (["ranks", 0, 0, 7], 2, "no entry"),
        (["summary", "status"], "not_converged", "record one that does"),
        (["summary", "space_ranks"], 2, "--space-ranks 1"),
        (["summary", "options", "resume"], "run.h5", "without --resume"),
        (["summary", "options", "tol"], 1e-3, "differ in --tol (1e-07 and 0.001)"),
        (["summary", "problem", "parameter p"], 3, "differ in parameter p"),
        (["unknowns"], 66, "different jobs"),
    ],
)
def test_an_unfit_journal_is_refused(place, value, cure, capsys):
    part = content = json.loads(Path(TWO).read_text())
    for key in place[:-1]:
        part = part[key]
    part[place[-1]] = value
    Path("other.json").write_text(json.dumps(content))
    assert cure in refusal(capsys, ONE, "other.json")
