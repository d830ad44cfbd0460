"""What a periodic state costs, in plain solves of one period."""

from collections.abc import Iterator

from benchmarks.measure import rows_from
from benchmarks.report import Table, at_most, goals


def run(repeats: int = 3) -> Iterator[Table]:
    rows = rows_from("benchmarks.periodic", repeats)
    yield Table("periodic", f"Best of {repeats}, on one rank.", rows)
    costs = ((row["problem"], max(row["by calls"], row["by time"])) for row in rows)
    yield goals("periodic", *(at_most(name, cost, 30) for name, cost in costs))
