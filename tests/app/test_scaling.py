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

from braidpde._app import scaling

ROOT = Path(__file__).resolve().parents[2]
SCRIPT = str(ROOT / "run_scaling.sh")
SETTINGS = ["env", "-u", "SLURM_JOB_ID", "-u", "MPIEXEC", f"BRAIDPDE_PYTHON={sys.executable}"]
JOB = ["--", "heat", "--p", "2", "--nx", "17", "--tol", "1e-4", "--always-cycle", "--cycle", "V"]
COLUMNS = (
    "strategy,ranks,time_ranks,space_ranks,seconds,speedup,efficiency,projected_speedup,"
    "iterations,oversubscribed,status,placement"
)


def sweep(folder, *arguments, settings=(), script=SCRIPT):
    return launch([*SETTINGS, *settings, script, *arguments], cwd=folder, timeout=300)


def read_table(folder):
    lines = (folder / "scaling.csv").read_text().splitlines()
    assert lines[0] == COLUMNS
    return list(csv.DictReader(lines))


def column(rows, name):
    return [row[name] for row in rows]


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
    assert column(before, "status") == ["converged", "failed", "converged"]
    assert before[1]["seconds"] == before[1]["speedup"] == ""

    result = sweep(tmp_path, *arguments)
    assert result.returncode == 0, result.stdout + result.stderr
    rows = read_table(out)
    assert [rows[0], rows[2]] == [before[0], before[2]]
    assert column(rows, "status") == ["converged"] * 4
    assert column(rows, "strategy") == ["sequential", "nested", "nested", "nested"]
    assert column(rows, "time_ranks") == ["1", "1", "2", "1"]
    assert column(rows, "space_ranks") == ["1", "1", "1", "2"]
    assert column(rows, "oversubscribed") == ["false", "false", "true", "true"]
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
    assert column(read_table(tmp_path), "status") == ["failed", "failed"]
    assert sorted(path.name for path in (tmp_path / "runs").iterdir()) == ["2x1-1", "baseline-1"]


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
    assert [words[words.index("-n") + 1] for words in commands] == ["1", "3", "4", "4"] * 2
    assert all("A=$(touch z) b" in words for words in commands)
    baseline, *_, last = (words[words.index("braidpde") + 1 : -2] for words in commands)
    assert baseline == [awkward, "-ksp_type", "cg", "--strategy", "sequential"]
    assert last == [*job[1:], "--space-ranks", "2"]


def test_a_copy_run_by_sbatch_finds_the_checkout_and_uses_srun(tmp_path):
    copy = shutil.copy(SCRIPT, tmp_path / "slurm_script")
    program(tmp_path / "srun", "echo none pmi2 pmix")
    answers = f"   Command={SCRIPT} --dry-run", "MpiDefault              = none"
    program(tmp_path / "scontrol", f"printf '%s\\n' {shlex.join(answers)}")
    settings = [f"PATH={tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID=7", "SLURM_NTASKS=6"]
    settings += [f"SLURM_SUBMIT_DIR={tmp_path}", "SLURM_MPI_TYPE=", "SLURM_JOB_NUM_NODES=3"]
    commands = dry_run(tmp_path, "--repeats", "1", settings=settings, script=str(copy))
    launchers = [words[words.index("srun") : words.index(sys.executable)] for words in commands]
    placed = [[f"--nodes={nodes}", "-n", n] for nodes, n in zip("11123", "11246", strict=True)]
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
    ],
)
def test_bad_input_gets_one_line_and_exit_2(tmp_path, arguments, named):
    result = sweep(tmp_path, *arguments)
    assert result.returncode == 2
    (line,) = result.stderr.splitlines()
    assert named in line
    assert not list(tmp_path.iterdir())


def add_run(out, name, seconds, ranks, exit_status=0, **changes):
    folder = out / "runs" / name
    folder.mkdir(parents=True)
    (folder / "log.txt").touch()
    summary = {"time_ranks": ranks, "space_ranks": 1, "solve_seconds": seconds, "steps": 1000}
    summary |= {"critical_path_steps": 1000, "iterations": 5, "sequential_fraction": 0}
    summary |= {"function_calls": 3000, "critical_path_calls": 3000, "ranks_per_node": [ranks]}
    (folder / "summary.json").write_text(json.dumps(summary | changes))
    strategy = "sequential" if name.startswith("baseline") else "nested"
    scaling.record(folder, strategy, ranks, 1, 8, exit_status)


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
    scaling.table(tmp_path)
    assert [",".join(row.values()) for row in read_table(tmp_path)] == [
        "sequential,1,1,1,12,1,1,1,5,false,converged,1",
        "nested,4,4,1,4,3,0.75,2.5,5,false,converged,3+1",
        "nested,8,8,1,1,,,,5,false,not_converged,8",
        "nested,16,16,1,,,,,,true,failed,",
    ]
