"""How near the estimates of the total error come, and what they and an accuracy cost."""

from collections.abc import Iterator

from benchmarks.measure import rows_from
from benchmarks.report import Row, Table, at_least, at_most, goals


def run(repeats: int = 2) -> Iterator[Table]:
    estimates, cost, accuracy = (
        rows_from("benchmarks.total_error", table, repeats)
        for table in ("estimates", "cost", "accuracy")
    )
    yield Table("errors-estimates", "The estimate over the true error.", estimates)
    yield Table("errors-cost", "The time with `estimate_error` over that without.", cost)
    caption = "`accuracy=1e-6`, and its time over that of the one plain solve that meets it."
    yield Table("errors-accuracy", caption, accuracy)

    def worst(rows: list[Row], *axes: int) -> float:
        return max(row["ratio"] for row in rows if row["axes"] in axes)

    trusted = [row for row in estimates if row["trusted"] == "yes"]
    in_time, in_space = ([row[part] for row in trusted] for part in ("in time", "in space"))
    yield goals(
        "errors",
        at_least("least trusted estimate / error, in time", min(in_time), 0.5),
        at_most("largest, in time", max(in_time), 2),
        at_least("least, in space", min(in_space), 0.7),
        at_most("largest, in space", max(in_space), 1.5),
        at_most("cost of the estimate in 1D", worst(cost, 1), 2.5),
        at_most("cost of the estimate in 2D and 3D", worst(cost, 2, 3), 2),
        at_most("error / accuracy", max(row["largest error / EPS"] for row in accuracy), 1),
        at_most("accuracy / plain refinement in 1D", worst(accuracy, 1), 0.1),
        at_most("accuracy / plain refinement in 2D and 3D", worst(accuracy, 2, 3), 0.1),
    )
