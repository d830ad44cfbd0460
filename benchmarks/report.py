"""Tables, as Markdown and as CSV."""

import csv
import math
from dataclasses import dataclass
from typing import Any

from benchmarks.paths import RESULTS

Row = dict[str, Any]


@dataclass(frozen=True)
class Table:
    name: str
    caption: str
    rows: list[Row]

    def markdown(self) -> str:
        columns = list(self.rows[0])
        cells = [columns, *([_show(row[column]) for column in columns] for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = ("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in cells)
        return "\n".join([f"### {self.name}", "", self.caption, "", *lines, ""])

    def save(self) -> None:
        (RESULTS / f"{self.name}.md").write_text(self.markdown())
        with (RESULTS / f"{self.name}.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, list(self.rows[0]))
            writer.writeheader()
            writer.writerows(self.rows)


def goals(case: str, *rows: Row) -> Table:
    return Table(f"{case}-goals", "What braidpde aims for, from the runs above.", list(rows))


def at_least(figure: str, value: float, bound: float) -> Row:
    return _goal(figure, value, f">= {bound:g}", value >= bound)


def at_most(figure: str, value: float, bound: float) -> Row:
    return _goal(figure, value, f"<= {bound:g}", value <= bound)


def _goal(figure: str, value: float, goal: str, met: bool) -> Row:
    verdict = "not measured" if math.isnan(value) else "yes" if met else "NO"
    return {"figure": figure, "measured": value, "goal": goal, "met": verdict}


def _show(value: Any) -> str:
    if isinstance(value, str):
        return value
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
