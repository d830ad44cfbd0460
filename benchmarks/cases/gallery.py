"""Three problems of the gallery on one rank, against py-pde and FiPy at equal error."""

import json
import math
import subprocess
import sys
from collections.abc import Iterator

from benchmarks.cases.suite import Points, seconds_at
from benchmarks.paths import PEERS
from benchmarks.peers.gallery import ENDS
from benchmarks.report import Table, at_least, goals

PY_PDE = "py-pde BDF", "py-pde LSODA"
ERRORS = 1e-4, 1e-6


def measure(name: str, solver: str) -> Points:
    if solver != "braidpde" and not (PEERS / "pde.installed").exists():
        return []
    print(f"  {name}: {solver}", file=sys.stderr)
    python = sys.executable if solver == "braidpde" else str(PEERS / "pde/bin/python")
    command = [python, "-m", "benchmarks.peers.gallery", name, solver]
    return json.loads(subprocess.check_output(command, stdin=subprocess.DEVNULL))


def run(repeats: int = 1) -> Iterator[Table]:
    rows = []
    for name in ENDS:
        ours, fipy, *others = (measure(name, each) for each in ("braidpde", "FiPy", *PY_PDE))
        for error in ERRORS:
            seconds = seconds_at(ours, error)
            row = {"problem": name, "error": error, "seconds": seconds}
            row |= {
                peer: seconds_at(points, error) / seconds
                for peer, points in zip(PY_PDE, others, strict=True)
            }
            # Where FiPy's longest run falls short of the error, its time is a lower bound.
            at = seconds_at(fipy, error)
            rows.append(
                row | {"FiPy, at least": (fipy[-1][2] if fipy and math.isnan(at) else at) / seconds}
            )
    yield Table("gallery", "Each peer's time over braidpde's. py-pde uses SciPy's solvers.", rows)
    yield goals(
        "gallery",
        *(
            at_least(f"{peer}, least", min(row[peer] for row in rows), 1 if "LSODA" in peer else 5)
            for peer in list(rows[0])[3:]
        ),
    )
