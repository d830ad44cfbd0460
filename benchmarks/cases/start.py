"""Whole commands from the shell: on 32 ranks against a bare start, and a small job on one."""

import subprocess
import sys
from collections.abc import Iterator
from time import perf_counter

from benchmarks.measure import launcher
from benchmarks.report import Table, at_most, goals

COMMANDS = {
    "import PETSc": ["-c", "from petsc4py import PETSc"],
    "braidpde heat --p 2": ["-m", "braidpde", "heat", "--p", "2"],
}


SMALL = ["-m", "braidpde", "robertson", "--compile"]


def seconds(arguments: list[str], ranks: int = 32) -> float:
    begun, command = perf_counter(), [*launcher(ranks), sys.executable, *arguments]
    subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=True)
    return perf_counter() - begun


def run(repeats: int = 2) -> Iterator[Table]:
    rounds = [list(map(seconds, COMMANDS.values())) for _ in range(repeats)]
    bare, whole = best = [min(times) for times in zip(*rounds, strict=True)]
    rows = [{"command": name, "seconds": time} for name, time in zip(COMMANDS, best, strict=True)]
    yield Table("start", f"Wall time on 32 ranks, best of {repeats}.", rows)
    small = [[seconds([*SMALL, mode], 1) for mode in ("auto", "off")] for _ in range(3 * repeats)]
    traced, plain = map(min, zip(*small, strict=True))
    yield goals(
        "start",
        at_most("the whole command / the bare start", whole / bare, 4),
        at_most(f"robertson on one rank, traced / not ({plain:.2f} s)", traced / plain, 1.05),
    )
