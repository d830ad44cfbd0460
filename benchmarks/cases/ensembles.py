"""A thousand members beside a loop of solves, and what a second rank adds."""

from collections.abc import Iterator

from benchmarks.measure import rows_from
from benchmarks.report import Table, at_least, goals


def run(repeats: int = 7) -> Iterator[Table]:
    rows = rows_from("benchmarks.ensembles", repeats, ranks=2)
    yield Table("ensembles", f"Best of {repeats}, on one rank and on two.", rows)
    bounds = {"over a loop": 5, "gain of all ranks": 1.7}
    yield goals(
        "ensembles",
        *(at_least(f"{row['problem']}: {k}", row[k], v) for row in rows for k, v in bounds.items()),
    )
