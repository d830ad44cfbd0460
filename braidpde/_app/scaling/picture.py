"""scaling.png, in which batching and ranks never share a curve of efficiency."""

import io
import textwrap
from typing import Any

from .records import BASELINE, ONE_RANK
from .rows import Row, Size

_BASELINE = {"color": "black", "linewidth": 0.9, "label": "baseline: sequential strategy"}
_ONE_RANK = {"color": "0.45", "linestyle": "-.", "label": "same strategy on one rank: batching"}
_BEST = {
    "color": "crimson",
    "linestyle": (0, (6, 2)),
    "label": "best sequential method (equal tolerance, not equal error)",
}
_IDEAL = {"color": "0.5", "linestyle": ":", "label": "ideal"}
# Without red and grey, which the lines above have.
_COLORS = "C0", "C1", "C2", "C4", "C5", "C9", "C8", "C6"


def series(sizes: list[Size], weak: bool) -> dict[str, list[Row]]:
    """Return the converged layouts that belong on one curve, by its label."""
    rows = [
        row
        for size in sizes
        for row in size.rows
        if row.is_layout and row.valid_seconds and (not weak or row.ranks == size.scale)
    ]
    curves = {
        f"{space} space rank{'s' * (space > 1)}": [
            row for row in rows if row.space_ranks == space and not row.is_auto
        ]
        for space in sorted({row.space_ranks or 1 for row in rows if not row.is_auto})
    }
    if chosen := [row for row in rows if row.is_auto]:
        curves["solver's choice (time x space)"] = [r for r in rows if r.ranks == 1] + chosen
    return curves


def _curve(axes: Any, rows: list[Row], column: str, color: str, label: str) -> None:
    rows = [row for row in rows if getattr(row, column) is not None]
    x, y = [row.ranks for row in rows], [getattr(row, column) for row in rows]
    faces = ["white" if row.oversubscribed else color for row in rows]
    axes.plot(x, y, color=color, label=f"{label}: measured")
    axes.scatter(x, y, facecolors=faces, edgecolors=color, zorder=3)
    for row, point in zip(rows, zip(x, y, strict=True), strict=True):
        if row.is_auto:
            text = f"{row.time_ranks}x{row.space_ranks}"
            place = {"xytext": (0, 6), "textcoords": "offset points", "ha": "center"}
            axes.annotate(text, point, color=color, fontsize="small", **place)


def _strong_references(total: Any, sizes: list[Size], ranks: list[int]) -> None:
    total.set(title="In all: batching x ranks", ylabel="speed-up over the baseline")
    total.axhline(1, **_BASELINE)
    for size in sizes:
        if (one := size.row(ONE_RANK)) and one.speedup:
            label = f"{_ONE_RANK['label']} gains {one.speedup:.3g}"
            total.axhline(one.speedup, **_ONE_RANK | {"label": label})
            total.plot(ranks, [one.speedup * count for count in ranks], **_IDEAL)
        if (best := size.best) and best.speedup:
            total.axhline(best.speedup, **_BEST)


def _weak_references(time: Any, sizes: list[Size]) -> None:
    time.set(title="Time, as the job grows with the ranks", ylabel="seconds")
    for style, rows in (
        (_BASELINE, [size.row(BASELINE) for size in sizes]),
        (_ONE_RANK, [size.row(ONE_RANK) for size in sizes]),
        (_BEST, [size.best for size in sizes]),
    ):
        points = [(size.scale, row.seconds) for size, row in zip(sizes, rows, strict=True) if row]
        if points:
            time.plot(*zip(*points, strict=True), marker=".", **style)
    for size in sizes:
        if size.scale == 1 and (one := size.row(ONE_RANK)):
            time.axhline(one.seconds, **_IDEAL)


def _logarithmic(axes: Any) -> None:
    from matplotlib.ticker import LogLocator, NullLocator

    axes.set_yscale("log")
    low, high = axes.get_ylim()
    # A narrow range would hold no tick, and make noise look like a trend.
    axes.set_ylim(low / 1.3, high * 1.3)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_locator(NullLocator())


def draw(sizes: list[Size], job: str, weak: str) -> bytes:
    """Return the picture. `weak` is the flag that grows, if one does."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 5.6), layout="constrained")
    title = f"{'Weak' if weak else 'Strong'} scaling of {job}"
    # Escaped, or a path with two dollar signs would be read as a formula.
    figure.suptitle(textwrap.fill(title, 120).replace("$", r"\$"))
    # The last row of the grid holds the legend, for which older layouts leave no room.
    grid = figure.add_gridspec(2, 3, height_ratios=(5, 1))
    panels = first, gain, efficiency = [figure.add_subplot(grid[0, i]) for i in range(3)]
    ranks = sorted({1, *(row.ranks for size in sizes for row in size.rows)})
    ticks = {count: str(count) for count in ranks}
    if weak:
        ticks |= {size.scale: f"{size.scale}\n{size.rows[0].size}" for size in sizes}
        columns = "seconds", "rank_gain", "weak_efficiency"
        _weak_references(first, sizes)
        efficiency.set(title="Weak efficiency", ylabel="time of the first size on one rank / time")
    else:
        columns = "speedup", "rank_gain", "parallel_efficiency"
        _strong_references(first, sizes, ranks)
        efficiency.set(title="Parallel efficiency", ylabel="gain of ranks, per rank")
    gain.set(title="Gain of ranks alone", ylabel="speed-up over the same job on one rank")
    gain.plot(ranks, ranks, **_IDEAL)
    efficiency.axhline(1, **_IDEAL)

    curves = series(sizes, bool(weak))
    for index, (label, rows) in enumerate(curves.items()):
        color = _COLORS[index % len(_COLORS)]
        for axes, column in zip(panels, columns, strict=True):
            _curve(axes, rows, column, color, label)
        if not weak and (known := [row for row in rows if row.projected_speedup]):
            x, y = [row.ranks for row in known], [row.projected_speedup for row in known]
            text = f"{label}: projection from calls, without batching"
            first.plot(x, y, "x--", color=color, linewidth=0.9, label=text)
    if any(row.oversubscribed for rows in curves.values() for row in rows):
        first.scatter([], [], facecolors="white", edgecolors="black", label="oversubscribed")

    for axes in panels:
        axes.set(xscale="log", xlim=(1 / 1.15, ranks[-1] * 1.15))
        axes.set_xlabel(f"ranks, and below them {weak}" if weak else "ranks")
        axes.set_xticks(list(ticks), list(ticks.values()))
        axes.set_xticks([], minor=True)
    _logarithmic(gain)
    if first.lines:  # a weak sweep in which all failed has no time to scale by
        _logarithmic(first)
    efficiency.set_ylim(0, 1.1 * efficiency.get_ylim()[1])
    legend = figure.add_subplot(grid[1, :])
    legend.axis("off")
    legend.legend(*first.get_legend_handles_labels(), loc="center", ncol=3, fontsize="small")
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130)
    return picture.getvalue()
