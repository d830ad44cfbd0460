"""Diagrams on logarithmic axes."""

from collections.abc import Sequence
from typing import NamedTuple

from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from benchmarks.paths import RESULTS


class Curve(NamedTuple):
    label: str
    x: Sequence[float]
    y: Sequence[float]
    style: str


def draw(name: str, title: str, xlabel: str, ylabel: str, curves: list[Curve]) -> None:
    figure = Figure(figsize=(10, 5), layout="constrained")
    axes = figure.subplots()
    axes.set_prop_cycle(color=[*colormaps["tab10"].colors, "black", "gold"])
    for curve in curves:
        axes.loglog(curve.x, curve.y, curve.style, label=curve.label, markersize=5)
    axes.set(title=title, xlabel=xlabel, ylabel=ylabel)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.savefig(RESULTS / f"{name}.png", dpi=130)
