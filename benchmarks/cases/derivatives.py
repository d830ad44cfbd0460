"""What gradients and sensitivities cost in solves, and a fit beside one with SciPy alone."""

from collections.abc import Iterator

from benchmarks.measure import rows_from
from benchmarks.report import Table, at_least, at_most, goals


def run(repeats: int = 5) -> Iterator[Table]:
    tables = {
        name: rows_from("benchmarks.derivatives", name, repeats)
        for name in ("gradients", "sensitivities", "fits")
    }
    for name, rows in tables.items():
        yield Table(f"derivatives-{name}", f"Best of {repeats}, on one rank.", rows)
    gradients, sensitivities, (ours, theirs) = tables.values()
    yield goals(
        "derivatives",
        *(at_most(f"{x['points']}, outputs: {x['outputs']}", x["solves"], 5) for x in gradients),
        *(at_most(f"10 sensitivities, {x['problem']}", x["solves"], 5) for x in sensitivities),
        at_least("the fit, over odeint", theirs["seconds"] / ours["seconds"], 1),
    )
