"""Run the chosen cases, print their tables, and save them under benchmarks/results."""

import argparse
import sys
from itertools import chain

from benchmarks import hardware
from benchmarks.cases import (
    derivatives,
    ensembles,
    errors,
    gallery,
    growth,
    job_a,
    job_b,
    models,
    multigrid,
    periodic,
    projection,
    replay,
    sleep,
    start,
    suite,
)
from benchmarks.paths import RESULTS

CASES = {
    "suite": suite,
    "gallery": gallery,
    "job-a": job_a,
    "job-b": job_b,
    "sleep": sleep,
    "start": start,
    "growth": growth,
    "errors": errors,
    "models": models,
    "ensembles": ensembles,
    "derivatives": derivatives,
    "periodic": periodic,
    "multigrid": multigrid,
    "projection": projection,
    "replay": replay,
}


def parse() -> argparse.Namespace:
    summaries = (f"  {name:16}{case.__doc__.splitlines()[0]}" for name, case in CASES.items())
    parser = argparse.ArgumentParser(
        prog="benchmarks/run.sh",
        description=__doc__,
        epilog="\n".join(["cases:", *summaries, "", "MPIEXEC names a launcher other than mpirun."]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help="default: all of them")
    parser.add_argument(
        "--repeats", type=int, metavar="N", help="keep the best of N runs (default: by the case)"
    )
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    if arguments.repeats is not None and arguments.repeats < 1:
        parser.error("--repeats must be at least 1")
    return arguments


def main() -> int:
    """Return 1 if a run failed. A missed goal is a result like any other."""
    arguments = parse()
    RESULTS.mkdir(exist_ok=True)
    override = {"repeats": arguments.repeats} if arguments.repeats else {}
    cases = (CASES[name].run(**override) for name in arguments.cases or CASES)
    failed = False
    for table in chain([hardware.describe()], *cases):
        print(table.markdown(), flush=True)
        table.save()
        failed |= any(row.get("status") == "failed" for row in table.rows)
    return int(failed)


sys.exit(main())
