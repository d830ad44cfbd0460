"""run_scaling.sh on real ranks, and the arithmetic of its table."""

import csv
import json
import os
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from launch import launch

from braidpde._api.options import CYCLE_OPTIONS, flag
from braidpde._app.scaling import picture, records, report
from braidpde._app.scaling.rows import compare

ROOT = Path(__file__).resolve().parents[2]
SCRIPT = str(ROOT / "run_scaling.sh")
SETTINGS = ["env", "-u", "SLURM_JOB_ID", "-u", "MPIEXEC", f"BRAIDPDE_PYTHON={sys.executable}"]
JOB = ["--", "heat", "--p", "2", "--nx", "17", "--tol", "1e-4", "--always-cycle", "--cycle", "V"]
RELEASED_COLUMNS = (
    "strategy,ranks,time_ranks,space_ranks,seconds,speedup,efficiency,projected_speedup,"
    "iterations,oversubscribed,status,placement"
)


def sweep(folder, *arguments, settings=(), script=SCRIPT):
    return launch([*SETTINGS, *settings, script, *arguments], cwd=folder, timeout=300)


def read_table(folder):
    lines = (folder / "scaling.csv").read_text().splitlines()
    assert lines[0].startswith(RELEASED_COLUMNS + ",")
    return list(csv.DictReader(lines))


def column(rows, name):
    return [row[name] for row in rows]


def cells(folder, names):
    return [",".join(row[name] for name in names.split(",")) for row in read_table(folder)]


def words_of(text):
    return " ".join(text.split())


def program(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return str(path)


def test_sweep_survives_a_failure_and_an_interruption(tmp_path):
    out = tmp_path / "my results é"
    options = ["--ranks", "1 2", "--space-ranks", "1 2", "--repeats", "1", "--cores", "1"]
    arguments = [*options, "--out", out.name, *JOB]
    # Of the layouts, 1x1 fails, 2x1 runs, and 1x2 hangs until the sweep is interrupted.
    unreliable = program(
        tmp_path / "unreliable launcher",
        """case "$*" in
        */1x1-1/*) echo node is down; exit 1 ;;
        */1x2-1/*) echo $$ >pid; mv pid hanging; exec sleep 120 ;;
        esac
        exec mpirun "$@" """,
    )
    command = [*SETTINGS, SCRIPT, "--launcher", unreliable, *arguments]
    # An explicit environment leaves out what an MPI started in this process has added to its own.
    with subprocess.Popen(
        command, cwd=tmp_path, env=dict(os.environ), stdout=subprocess.PIPE, text=True
    ) as process:
        deadline = time.monotonic() + 120
        hanging = tmp_path / "hanging"
        while not hanging.exists() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
        process.terminate()
        output, _ = process.communicate(timeout=60)
    assert process.returncode == 143, output
    assert "node is down" in output
    with pytest.raises(ProcessLookupError):
        os.kill(int(hanging.read_text()), 0)
    before = read_table(out)
    assert column(before, "status") == ["converged", "failed", "converged", "converged"]
    assert before[1]["seconds"] == before[1]["speedup"] == ""

    result = sweep(tmp_path, *arguments)
    assert result.returncode == 0, result.stdout + result.stderr
    rows = read_table(out)
    assert before[2]["rank_gain"] == before[2]["batching_gain"] == ""
    assert [rows[0], rows[2]["seconds"], rows[4]] == [before[0], before[2]["seconds"], before[3]]
    assert column(rows, "run") == ["baseline", "1x1", "2x1", "1x2", "best"]
    assert column(rows, "method") == ["sdirk2"] * 4 + ["radau"]
    assert column(rows, "status") == ["converged"] * 5
    assert column(rows, "strategy") == ["sequential", "nested", "nested", "nested", "sequential"]
    assert column(rows, "time_ranks") == ["1", "1", "2", "1", "1"]
    assert column(rows, "space_ranks") == ["1", "1", "1", "2", "1"]
    assert column(rows, "oversubscribed") == ["false", "false", "true", "true", "false"]
    baseline, parallel = (
        json.loads((out / "runs" / name / "summary.json").read_text())
        for name in ("baseline-1", "2x1-1")
    )
    speedup = baseline["solve_seconds"] / parallel["solve_seconds"]
    assert float(rows[2]["speedup"]) == pytest.approx(speedup, rel=1e-5)
    assert baseline["sequential_fraction"] == 1
    assert (out / "scaling.png").read_bytes().startswith(b"\x89PNG")

    other = sweep(tmp_path, *arguments, "--forcing", "1")
    assert other.returncode == 2 and "another job" in other.stderr
    assert read_table(out) == rows


def test_a_failed_layout_is_not_repeated_and_fails_the_sweep(tmp_path):
    result = sweep(tmp_path, "--ranks", "2", "--launcher", "false", "--out", ".")
    assert result.returncode == 1
    assert column(read_table(tmp_path), "status") == ["failed"] * 4
    made = sorted(path.name for path in (tmp_path / "runs").iterdir())
    assert made == ["1x1-1", "2x1-1", "baseline-1", "best-1"]


def test_a_weak_sweep_outlives_its_best_method_and_shows_the_chosen_layout(tmp_path):
    launcher = program(
        tmp_path / "launcher", 'case "$*" in */best@*) exit 1 ;; esac; exec mpirun "$@"'
    )
    options = ["--ranks", "2", "--space-ranks", "auto", "--repeats", "1", "--out", "."]
    result = sweep(tmp_path, *options, "--launcher", launcher, "--weak", "t-end=0.5", *JOB)
    assert result.returncode == 0, result.stdout + result.stderr
    assert cells(tmp_path, "size,run,time_ranks,space_ranks,status") == [
        "0.5,baseline,1,1,converged",
        "0.5,1x1,1,1,converged",
        "0.5,best,1,1,failed",
        "1,baseline,1,1,converged",
        "1,1x1,1,1,converged",
        "1,auto2,2,1,converged",
        "1,best,1,1,failed",
    ]
    assert "auto:2x1" in result.stdout
    assert "best sequential method did not converge" in words_of(result.stdout)
    summary = json.loads((tmp_path / "runs/auto2@2-1/summary.json").read_text())
    assert (summary["t_reached"], summary["options"]["space_ranks"]) == (1, "auto")
    other = sweep(tmp_path, *options, "--weak", "t-end=1", *JOB)
    assert other.returncode == 2 and "another job" in other.stderr


def test_the_best_method_is_skipped_where_the_problem_defaults_to_it(tmp_path):
    (tmp_path / "job.txt").write_text("burgers\n")
    add_run(tmp_path, "baseline-1", 3, 1, options={"method": "auto"})
    add_run(tmp_path, "1x1-1", 2, 1)
    result = sweep(tmp_path, "--ranks", "1", "--repeats", "1", "--out", ".", "--", "burgers")
    assert result.returncode == 0, result.stdout + result.stderr
    assert f"best: skipped, as {records.ALREADY_BEST}" in result.stdout
    rows = read_table(tmp_path)
    assert column(rows, "run") == ["baseline", "1x1"]
    assert column(rows, "speedup_over_best") == column(rows, "speedup")


def test_a_weak_flag_that_the_job_lacks_ends_the_sweep_at_once(tmp_path):
    result = sweep(tmp_path, "--weak", "tend=5", "--out", ".")
    assert result.returncode == 2
    (line,) = result.stderr.splitlines()
    assert "'--tend': did you mean --t-end?" in line
    assert [path.name for path in (tmp_path / "runs").iterdir()] == ["baseline@1-1"]


def dry_run(folder, *arguments, **options):
    """The words of each printed command, as a shell reads them."""
    result = sweep(folder, "--dry-run", *arguments, **options)
    assert result.returncode == 0, result.stderr
    return [shlex.split(line) for line in result.stdout.splitlines()]


def test_dry_run_keeps_text_as_text_and_writes_nothing(tmp_path):
    awkward = "my $(touch x) `touch y`; *'model'.py"
    options = "--ranks=4 3 4", "--space-ranks", "1 2", "--repeats", "2"
    launcher = "--launcher", "mpirun -x 'A=$(touch z) b'"
    job = "--", awkward, "--strategy=paper", "--refine", "r", "-ksp_type", "cg"
    commands = dry_run(tmp_path, *options, *launcher, *job)
    assert not list(tmp_path.iterdir())
    assert [words[words.index("-n") + 1] for words in commands] == list("111344") * 2
    assert all("A=$(touch z) b" in words for words in commands)
    baseline, *_, last = (words[words.index("braidpde") + 1 : -2] for words in commands)
    assert baseline == [awkward, "-ksp_type", "cg", "--strategy", "sequential"]
    assert last == [*job[1:], "--space-ranks", "2"]


def jobs(folder, *arguments):
    """The ranks and the flags after the problem of each run, by its name."""
    return {
        Path(words[-1]).parent.name.removesuffix("-1"): (
            int(words[words.index("-n") + 1]),
            " ".join(words[words.index("braidpde") + 2 : -2]),
        )
        for words in dry_run(folder, "--repeats", "1", *arguments)
    }


def test_the_sequential_jobs_drop_every_flag_of_cycles(tmp_path):
    cycles = [word for name in CYCLE_OPTIONS for word in (flag(name), "1")]
    job = ["--method=sdirk2", *cycles, "--space-coarsening", "on", "--tol", "u=1e-3"]
    made = jobs(tmp_path, "--ranks", "1 2", "--space-ranks", "auto 2", "--", *job)
    given = " ".join(job)
    assert made == {
        "baseline": (1, "--method=sdirk2 --tol u=1e-3 --strategy sequential"),
        "best": (1, "--tol u=1e-3 --method auto --strategy sequential"),
        "1x1": (1, f"{given} --space-ranks 1"),
        "auto2": (2, f"{given} --space-ranks auto"),
        "1x2": (2, f"{given} --space-ranks 2"),
    }


@pytest.mark.parametrize(
    ("job", "one_rank"),
    [
        ("--stage-ranks 2", "--method radau"),
        ("--stage-ranks=2 --method radau5", "--method radau5"),
        ("--stage-ranks auto --nx 9", "--nx 9"),
    ],
)
def test_one_rank_keeps_the_method_but_shares_no_stages(tmp_path, job, one_rank):
    made = jobs(tmp_path, "--ranks", "2", "--", *job.split())
    assert made["1x1"] == (1, f"{one_rank} --space-ranks 1")
    assert made["2x1"] == (2, f"{job} --space-ranks 1")


@pytest.mark.parametrize("job", ["--steps 64", "--method auto"])
def test_a_dry_run_leaves_out_a_needless_best_method(tmp_path, job):
    assert list(jobs(tmp_path, "--ranks", "1", "--", *job.split())) == ["baseline", "1x1"]


@pytest.mark.parametrize(
    ("weak", "sizes"),
    [
        ("--weak t_end=0.1", {1: "--t-end 0.1", 3: "--t-end 0.3", 64: "--t-end 6.4"}),
        ("--weak=steps=1e5", {1: "--steps 100000", 3: "--steps 300000", 64: "--steps 6400000"}),
        ("--weak nx=100 --weak-dim 2", {1: "--nx 100", 3: "--nx 173", 64: "--nx 800"}),
        ("--weak nx=10 --weak-dim 3", {1: "--nx 10", 3: "--nx 14", 64: "--nx 40"}),
    ],
)
def test_each_weak_size_has_its_own_runs_on_one_rank(tmp_path, weak, sizes):
    made = jobs(tmp_path, "--ranks", "3 64", *weak.split())
    for ranks, size in sizes.items():
        mine = {name: run for name, run in made.items() if name.endswith(f"@{ranks}")}
        assert set(mine) == {f"{n}@{ranks}" for n in ("baseline", "best", "1x1", f"{ranks}x1")}
        assert mine[f"{ranks}x1@{ranks}"][0] == ranks
        assert all(flags.endswith(size) for _, flags in mine.values())


def test_a_copy_run_by_sbatch_finds_the_checkout_and_uses_srun(tmp_path):
    copy = shutil.copy(SCRIPT, tmp_path / "slurm_script")
    program(tmp_path / "srun", "echo none pmi2 pmix")
    answers = f"   Command={SCRIPT} --dry-run", "MpiDefault              = none"
    program(tmp_path / "scontrol", f"printf '%s\\n' {shlex.join(answers)}")
    settings = [f"PATH={tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID=7", "SLURM_NTASKS=6"]
    settings += [f"SLURM_SUBMIT_DIR={tmp_path}", "SLURM_MPI_TYPE=", "SLURM_JOB_NUM_NODES=3"]
    commands = dry_run(tmp_path, "--repeats", "1", settings=settings, script=str(copy))
    launchers = [words[words.index("srun") : words.index(sys.executable)] for words in commands]
    placed = [[f"--nodes={nodes}", "-n", n] for nodes, n in zip("111123", "111246", strict=True)]
    assert [words[2:] for words in launchers] == placed
    assert launchers[0][1] in ("--mpi=pmix", "--mpi=pmi2")


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["--ranks", "1 two"], "'two'"),
        (["--ranks", "0"], "'0'"),
        (["--ranks", " "], "--ranks"),
        (["--repeats", "1.5"], "'1.5'"),
        (["--out"], "--out"),
        (["--rank", "2"], "--rank"),
        (["--ranks", "3", "--space-ranks", "2"], "divides"),
        (["--launcher", "no-such-launcher"], "no-such-launcher"),
        (["--out", "/dev/null/x"], "cannot write"),
        (["--", "heat", "--json", "x"], "--json"),
        (["--", "heat", "--strategy", "=1+1"], "=1+1"),
        (["--", "heat", "--journal=x"], "--journal"),
        (["--ranks", "auto"], "'auto'"),
        (["--space-ranks", "automatic"], "or auto"),
        (["--weak", "t-end"], "FLAG=VALUE"),
        (["--weak", "--t-end=5"], "without dashes"),
        (["--weak", "t-end=0.0e1"], "positive"),
        (["--weak", "t-end=a[$(touch x)]"], "a[$(touch x)]"),
        (["--weak", "t-end=1", "--weak", "nx=9"], "once"),
        (["--weak", "t-end=1", "--", "heat", "--t-end=2"], "remove it"),
        (["--weak", "levels=2"], "not a size"),
        (["--weak", "nx=9"], "--weak-dim 2"),
        (["--weak", "nx=9.5", "--weak-dim", "2"], "whole number"),
        (["--weak", "nx=9", "--weak-dim", "1+1"], "'1+1'"),
        (["--weak-dim", "2"], "--weak nx"),
    ],
)
def test_bad_input_gets_one_line_and_exit_2(tmp_path, arguments, named):
    result = sweep(tmp_path, *arguments)
    assert result.returncode == 2
    (line,) = result.stderr.splitlines()
    assert named in line
    assert not list(tmp_path.iterdir())


def add_run(out, name, seconds, ranks, exit_status=0, space=1, size="", **changes):
    folder = out / "runs" / name
    folder.mkdir(parents=True)
    (folder / "log.txt").touch()
    summary = {"time_ranks": ranks, "space_ranks": 1, "solve_seconds": seconds, "steps": 1000}
    summary |= {"critical_path_steps": 1000, "iterations": 5, "sequential_fraction": 0}
    summary |= {"function_calls": 3000, "critical_path_calls": 3000, "ranks_per_node": [ranks]}
    summary |= {"method": "radau" if name.startswith("best") else "sdirk2"}
    (folder / "summary.json").write_text(json.dumps(summary | changes))
    strategy = "sequential" if name.startswith(("baseline", "best")) else "nested"
    records.record(folder, strategy, ranks, space, 8, exit_status, size)


def test_table_takes_medians_and_credits_only_converged_runs(tmp_path):
    (tmp_path / "job.txt").write_text("$\\bad{$.py\n")
    for repeat, (sequential, parallel) in enumerate([(12, 90), (11, 4), (40, 3)]):
        add_run(tmp_path, f"baseline-{repeat}", sequential, 1)
        add_run(
            tmp_path, f"4x1-{repeat}", parallel, 4, critical_path_calls=1200, ranks_per_node=[3, 1]
        )
    add_run(tmp_path, "8x1-0", 1, 8)
    add_run(tmp_path, "8x1-1", 1, 8, exit_status=3)
    # A launcher of another MPI starts 16 jobs of one rank.
    add_run(tmp_path, "16x1-0", 1, 16, time_ranks=1)
    report.table(tmp_path)
    assert cells(tmp_path, RELEASED_COLUMNS) == [
        "sequential,1,1,1,12,1,1,1,5,false,converged,1",
        "nested,4,4,1,4,3,0.75,2.5,5,false,converged,3+1",
        "nested,8,8,1,1,,,,5,false,not_converged,8",
        "nested,16,16,1,,,,,,true,failed,",
    ]


def said(folder, weak=""):
    return " ".join(report.findings(compare(records.read_runs(folder), bool(weak)), weak))


def test_batching_is_kept_apart_from_the_gain_of_ranks(tmp_path, capsys):
    (tmp_path / "job.txt").write_text("heat\n")
    for name, seconds, ranks in ("baseline", 24, 1), ("1x1", 6, 1), ("4x1", 3, 4), ("best", 1.5, 1):
        add_run(tmp_path, f"{name}-1", seconds, ranks)
    add_run(tmp_path, "auto4-1", 2, 4, space=records.CHOSEN, time_ranks=2, space_ranks=2)
    add_run(tmp_path, "auto8-1", 1, 8, space=records.CHOSEN, time_ranks=1)
    report.table(tmp_path)
    names = "run,space_ranks,efficiency,batching_gain,rank_gain,parallel_efficiency"
    assert cells(tmp_path, f"{names},speedup_over_best") == [
        "baseline,1,1,,,,0.0625",
        "1x1,1,4,4,1,1,0.25",
        "4x1,1,2,4,2,0.5,0.5",
        "auto4,2,3,4,3,0.75,0.75",
        "auto8,,,,,,",
        "best,1,16,,,,1",
    ]
    printed = capsys.readouterr().out
    header = next(line for line in printed.splitlines() if "rank_gain" in line).split()
    assert "parallel_efficiency" in header and "efficiency" not in header
    for text in (
        "nested runs at 4 times the baseline's speed",
        "auto:2x2, runs at 3 times the speed of 1x1: a parallel efficiency of 75%",
        "BEATS EVERY PARALLEL ROW: it is 1.33 times as fast as auto:2x2",
        "at equal tolerance, not at equal error",
    ):
        assert text in words_of(printed)
    curves = picture.series(compare(records.read_runs(tmp_path), False), False)
    drawn = [[row.run for row in rows] for rows in curves.values()]
    assert drawn == [["1x1", "4x1"], ["1x1", "auto4"]]

    add_run(tmp_path, "8x1-1", 0.5, 8)
    assert "8x1 is 3 times as fast as the best" in said(tmp_path)
    assert "BEATS" not in said(tmp_path)


def test_a_change_of_method_and_a_slow_best_method_are_owned_up_to(tmp_path):
    add_run(tmp_path, "baseline-1", 2, 1, method="dopri5")
    add_run(tmp_path, "1x1-1", 1, 1, method="radau")
    add_run(tmp_path, "best-1", 3, 1)
    assert "a change from dopri5 to radau" in said(tmp_path)
    assert "slower than the baseline" in said(tmp_path)


@pytest.mark.parametrize(
    ("summary", "reason"),
    [
        ({"method": None, "options": {"method": "auto"}}, "own stepper"),
        ({"method": "esdirk4", "options": {"method": "auto", "steps": 64}}, "fixed grid"),
        ({"method": "radau", "options": {"method": "auto", "steps": None}}, "already"),
        ({"method": "bs3", "problem": {"parameter method": "upwind"}}, "parameter"),
        ({"method": "sdirk2", "options": {"method": "sdirk2", "steps": None}}, ""),
    ],
)
def test_why_the_best_method_is_not_run(tmp_path, summary, reason):
    add_run(tmp_path, "baseline-1", 1, 1, **summary)
    assert records.needs_best(tmp_path / "runs/baseline-1") == (not reason)
    assert reason in records.why_no_best(summary) and reason in said(tmp_path)


@pytest.mark.parametrize(("baseline", "warning"), [(40, ""), (20, "overs"), (80, "unders")])
def test_weak_efficiency_is_against_the_same_strategy_at_the_first_size(
    tmp_path, baseline, warning
):
    runs = ("baseline@1", 10), ("1x1@1", 2), ("baseline@4", baseline), ("1x1@4", 5)
    for name, seconds in runs:
        add_run(tmp_path, f"{name}-1", seconds, 1, size=name[-1])
    add_run(tmp_path, "4x1@4-1", 2.5, 4, size="4")
    sizes = compare(records.read_runs(tmp_path), True)
    assert [row.weak_efficiency for size in sizes for row in size.rows] == [
        None,
        1,
        None,
        None,
        0.8,
    ]
    last = sizes[-1].rows[-1]
    assert (last.speedup, last.parallel_efficiency) == (baseline / 2.5, 0.5)
    assert [row.seconds for row in picture.series(sizes, True)["1 space rank"]] == [2, 2.5]
    text = said(tmp_path, "--t-end")
    assert warning in text and ("not in proportion" in text) == bool(warning)


def test_the_folder_of_an_earlier_release_continues(tmp_path):
    (tmp_path / "job.txt").write_text("heat --p 2 --nx 1025 --tol 1e-9\n")
    for name, seconds, ranks in ("baseline", 8, 1), ("1x1", 4, 1), ("2x1", 2.5, 2):
        add_run(tmp_path, f"{name}-1", seconds, ranks)
        path = tmp_path / f"runs/{name}-1/record.json"
        # An earlier release had the fields up to the iterations.
        path.write_text(json.dumps(dict(list(json.loads(path.read_text()).items())[:9])))
    (tmp_path / "runs/2x1-1/summary.json").unlink()
    result = sweep(
        tmp_path, "--ranks", "1 2", "--repeats", "1", "--launcher", "false", "--out", "."
    )
    assert result.returncode == 0 and result.stdout.count("done earlier") == 3
    assert cells(tmp_path, "run,method,speedup,rank_gain") == [
        "baseline,sdirk2,1,",
        "1x1,sdirk2,2,1",
        "2x1,,3.2,1.6",
        "best,,,",
    ]
