"""The picture of one run: its solution, step sizes and residuals."""

import io
import os
from typing import Any

import numpy as np

from ..._base.errors import InputError
from .atomic import replacing
from .results import Results

_FORMATS = "png", "pdf", "svg", "jpg"
_MOST_CURVES = 10


def new_figure(width: float, height: float, title: str) -> Any:
    """Return a figure that needs no display."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(title.replace("$", r"\$"))  # a user's file name is not a formula
    return figure


def check_format(path: str | os.PathLike[str]) -> str:
    ending = os.path.splitext(path)[1][1:].lower()
    if ending not in _FORMATS:
        raise InputError(f"cannot draw {path}: end its name in .{', .'.join(_FORMATS)}")
    return ending


def save_figure(figure: Any, path: str | os.PathLike[str]) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=check_format(path), dpi=110)
    with replacing(path) as file:
        file.write(picture.getvalue())


def draw_steps(axes: Any, grid: Any, **style: Any) -> None:
    axes.semilogy(grid[:-1], np.diff(grid), **{"linewidth": 1, **style})
    axes.set(xlabel="t", ylabel="step size")


def draw_run(results: Results, path: str) -> None:
    stats = results.stats
    name = os.path.basename(stats["problem"].get("problem", "solution"))
    title = f"{name}: {stats['status'].replace('_', ' ')}, {stats['steps']} steps"
    figure = new_figure(13, 4, title)
    solution, steps, residuals = figure.subplots(1, 3)
    if len(results.t):
        _draw_solution(solution, results)
    if len(results.grid) > 1:
        draw_steps(steps, results.grid)
    values = np.array(stats["residuals"], float)
    if (shown := np.isfinite(values) & (values > 0)).any():
        residuals.semilogy(1 + np.flatnonzero(shown), values[shown], "o-", markersize=4)
        residuals.xaxis.get_major_locator().set_params(integer=True)
        residuals.set(xlabel="cycle", ylabel="residual")
    else:
        residuals.text(0.5, 0.5, "no residuals" if len(values) else "no cycles", ha="center")
        residuals.set_axis_off()
    save_figure(figure, path)


def _draw_solution(axes: Any, results: Results) -> None:
    t, u, x = results.t, results.u, list(results.coordinates.values())
    field = (0,) if x and len(u.shape) > len(x) + 1 else ()
    label = "first field" if field else "u"
    if len(x) > 1:
        middle = (slice(None), slice(None), *(len(z) // 2 for z in x[2:]))
        mesh = axes.pcolormesh(*x[:2], u[(len(t) - 1, *field, *middle)].T, shading="nearest")
        plane = "".join(f", z = {z[len(z) // 2]:.3g}" for z in x[2:])
        axes.figure.colorbar(mesh, ax=axes, label=f"{label} at t = {t[-1]:.4g}{plane}")
        axes.set(xlabel="x", ylabel="y")
    elif x or np.prod(u.shape[1:]) > _MOST_CURVES:
        for i in np.unique(np.linspace(0, len(t) - 1, 6).round().astype(int)):
            axes.plot(*x, u[(i, *field)].ravel(), label=f"t = {t[i]:.4g}")
        axes.set(xlabel="x" if x else "unknown", ylabel=label)
        axes.legend(fontsize="small")
    else:
        for i, curve in enumerate(u[()].reshape(len(t), -1).T):
            axes.plot(t, curve, ".-", label=f"u[{i}]")
        axes.set(xlabel="t")
        axes.legend(fontsize="small")
