"""A thousand members beside a loop of solves, and what a second rank adds."""

from collections.abc import Iterator

from benchmarks.measure import rows_from
from benchmarks.report import Table, at_least, goals


def run(repeats: int = 3) -> Iterator[Table]:
    ones, twos = (rows_from("benchmarks.ensembles", repeats, ranks=n) for n in (1, 2))
    rows = [
        {name: one[name] for name in ("problem", "seconds", "loop", "ratio", "difference")}
        | {"second rank": one["seconds"] / two["seconds"]}
        for one, two in zip(ones, twos, strict=True)
    ]
    yield Table("ensembles", f"Best of {repeats}. The loop is on one rank.", rows)
    yield goals(
        "ensembles",
        *(at_least(f"{row['problem']}, over a loop", row["ratio"], 5) for row in rows),
        *(at_least(f"{row['problem']}, second rank", row["second rank"], 1.7) for row in rows),
    )
