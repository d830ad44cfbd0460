"""Diagrams on logarithmic axes."""

from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.figure import Figure

from benchmarks.paths import RESULTS


class Curve(NamedTuple):
    label: str
    x: Sequence[float]
    y: Sequence[float]
    style: str


def draw_panels(name: str, xlabel: str, ylabel: str, panels: dict[str, list[Curve]]) -> None:
    """Draw a small diagram for each title, with one colour for each label."""
    rows = -(-len(panels) // 4)
    figure = Figure(figsize=(14, 3 * rows), layout="constrained")
    labels = list(dict.fromkeys(curve.label for curves in panels.values() for curve in curves))
    for i, (title, curves) in enumerate(panels.items()):
        axes = figure.add_subplot(rows, 4, i + 1, title=title, xlabel=xlabel, ylabel=ylabel)
        for label, x, y, style in curves:
            axes.loglog(x, y, style, label=label, color=f"C{labels.index(label)}", markersize=3)
        axes.legend(fontsize="x-small")
    figure.savefig(RESULTS / f"{name}.png", dpi=90)
