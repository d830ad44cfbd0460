"""What a shape and a lumped unknown cost, beside the same run without them."""

from collections.abc import Iterator

from benchmarks.measure import rows_from
from benchmarks.report import Table, at_most, goals


def run(repeats: int = 5) -> Iterator[Table]:
    rows = rows_from("benchmarks.models", repeats)
    yield Table("models", f"Best of {repeats}, on one rank.", rows)
    bounds = (
        at_most(row["model"], row["ratio"], 2 if "holes" in row["model"] else 1.5) for row in rows
    )
    yield goals("models", *bounds)
