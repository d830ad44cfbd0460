"""The picture or the movie of one run: its fields, observed values, error, steps and residuals."""

import os
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import InputError
from ..._base.types import Array, Indices, Times
from .figures import check_format, draw_steps, new_figure, plain, save_figure, save_movie
from .quantities import Quantity, axis_labels, fields_of, in_parts, on_grid
from .results import Results

_MOST_UNKNOWNS = 12  # of a system of ODEs, for a panel each
_PROFILES = 6
_MOST_FRAMES = 100
_COLUMNS = 3
_PANEL = 4.3, 3.4  # inches
# A run whose unknowns make most of their way within this share of its span gets a logarithmic axis.
_EARLY = 0.002
_MOST_OF_THE_WAY = 0.45
_WIDEST = 5  # the ratio of the sides of a map that is drawn to scale
_LETTERS_AN_INCH = 12
_COMPLEX_PARTS = {"|*|": np.abs, "Re *": np.real, "Im *": np.imag}


class View(NamedTuple):
    """What the user wants to see."""

    field: str | None = None
    time: float | None = None
    log_time: bool = False


class _Panel(NamedTuple):
    quantity: Quantity
    cut: int | None = None  # the axis across which a slice of a 3D field is taken


def draw_run(results: Results, path: str, view: View) -> None:
    results = results if _names_one_unknown(results, view.field) else on_grid(results)
    observers = list(results.observed.values if results.observed else ())
    panels = [] if view.field in observers else _panels(results, view.field)
    observers = [name for name in observers if view.field in (None, name)][:_MOST_UNKNOWNS]
    t = results.t
    if view.time is not None and not (len(t) and t.min() <= view.time <= t.max()):
        held = f"keep within [{t.min():g}, {t.max():g}]" if len(t) else "it has no output times"
        raise InputError(f"--time {view.time:g} is not in the results: {held}")
    if check_format(path) == "gif":
        if not len(t):
            raise InputError("the results have no output times, so there is no movie to make")
        if not panels:
            raise InputError(f"{view.field!r} is a curve, so it makes no movie: name a .png file")
        save_movie(_frames(results, panels, view), path)
        return
    now = len(t) - 1 if view.time is None else int(np.abs(t - view.time).argmin())
    shown = [now] if view.time is not None else _spread(t, _PROFILES, view.log_time)
    log_time = view.log_time or _starts_fast(results, panels)
    panels = panels if len(t) else []
    cycled = sum(map(bool, results.stats["residuals"])) > 1
    has_errors = results.errors is not None and len(t) > 0
    figure, axes = _figure(results, len(panels) + len(observers) + has_errors + 1 + cycled, "")
    for panel in panels:
        _draw(next(axes), results, panel, now, shown, log_time, view.time is not None)
    for name in observers:
        _draw_observed(next(axes), results, name, log_time)
    if has_errors:
        _draw_errors(next(axes), results, log_time)
        _add_verdict(figure, results.stats)
    _draw_grid(next(axes), results.grid, log_time)
    if cycled:
        _draw_residuals(next(axes), np.array(results.stats["residuals"], float))
    save_figure(figure, path)


def _names_one_unknown(results: Results, name: str | None) -> bool:
    """Tell whether a name is an index into the stored state, and no field of its grid."""
    if name is None or any(_is_called(field, name) for field in fields_of(on_grid(results))):
        return False
    return any(_is_called(unknown, name) for unknown in fields_of(results, np.inf))


def _is_called(field: Quantity, name: str) -> bool:
    return field.name in (name, f"u[{name}]")


def _panels(results: Results, name: str | None) -> list[_Panel]:
    fields = fields_of(results, np.inf if name and name != "u" else _MOST_UNKNOWNS)
    if name is not None:
        chosen = [field for field in fields if _is_called(field, name)]
        if not chosen and not (name == "u" and not results.domain.names):
            known = [field.name for field in fields[:_MOST_UNKNOWNS]]
            names = ", ".join(known + list(results.observed.values if results.observed else ()))
            raise InputError(f"the results have no field {name!r}: choose from {names}")
        fields = chosen or fields
    cuts = [2, 1, 0] if len(results.domain.coordinates) == 3 else [None]
    return [_Panel(part, cut) for part in in_parts(fields, results, _COMPLEX_PARTS) for cut in cuts]


def _figure(results: Results, count: int, moment: str) -> tuple[Any, Iterator[Any]]:
    stats = results.stats
    name = os.path.basename(stats["problem"].get("problem", "solution"))
    title = f"{name}: {stats['status'].replace('_', ' ')}, {stats['steps']} steps{moment}"
    columns = 2 if count == 4 else min(count, _COLUMNS)
    rows = -(-count // columns)
    figure = new_figure(_PANEL[0] * columns, _PANEL[1] * rows, title)
    return figure, (figure.add_subplot(rows, columns, i + 1) for i in range(count))


def _frames(results: Results, panels: list[_Panel], view: View) -> Iterator[Any]:
    """Yield a figure for each time, with scales that stay as they are."""
    t = results.t
    t = t if view.time is None else t[_elapsed(t) <= abs(view.time - t[0])]
    times = _spread(t, _MOST_FRAMES, view.log_time)
    limits = []
    for panel in panels:
        values = (panel.quantity.read(results.u, i) for i in times)
        lows, highs = zip(*((np.nanmin(v), np.nanmax(v)) for v in values), strict=True)
        limits.append((min(lows), max(highs)) if min(lows) < max(highs) else None)
    for i in times:
        figure, axes = _figure(results, len(panels), f", t = {t[i]:.4g}")
        for panel, ends in zip(panels, limits, strict=True):
            _draw(next(axes), results, panel, i, [i], view.log_time, True, ends)
        yield figure


def _elapsed(t: Times) -> Times:
    """Return the time since the start. The times of a backward run fall."""
    return np.abs(t - t[0])


def _spread(t: Times, count: int, log_time: bool) -> Indices:
    """Pick some output times, evenly or in equal ratios of the time since the start."""
    if log_time and len(t) > 2:
        since = _elapsed(t)[1:]
        wanted = np.geomspace(since[0], since[-1], count - 1)
        return np.unique([0, *np.abs(np.log(wanted[:, None] / since)).argmin(axis=1) + 1])
    return np.unique(np.linspace(0, len(t) - 1, count).round().astype(int))


def _draw(
    axes: Any, results: Results, panel: _Panel, now: int, shown: Any, log_time: bool, mark: bool,
    limits: tuple[float, float] | None = None,
) -> None:  # fmt: skip
    quantity = panel.quantity
    x = list(results.domain.coordinates.values())
    shape = results.u.shape[1 + len(quantity.place) :]
    labels = list(axis_labels(results))
    if not shape:
        t, values = _history(results, quantity)
        axes.plot(*_on_time_axis(axes, t, values, log_time))
        if mark and (results.t[now] != t[0] or not log_time):
            place = abs(results.t[now] - t[0]) if log_time else results.t[now]
            axes.axvline(place, color="grey", linewidth=1)
        axes.set(ylabel=plain(quantity.name))
    elif len(x) > 1 or (not x and len(shape) == 2):
        x = x or list(map(np.arange, shape))
        labels = labels or ["first index", "second index"]
        where = [slice(None)] * len(x)
        title = f"{plain(quantity.name)} at t = {results.t[now]:.4g}"
        if panel.cut is not None:
            where[panel.cut] = middle = len(line := x.pop(panel.cut)) // 2  # type: ignore[call-overload]
            title += f", {labels.pop(panel.cut)} = {line[middle]:.3g}"
        values = quantity.read(results.u, now, *where).T
        shading = "nearest" if np.isnan(values).any() else "gouraud"  # which would blur a wall
        mesh = axes.pcolormesh(*x, values, shading=shading, clim=limits, rasterized=True)
        axes.figure.colorbar(mesh, ax=axes)
        axes.set(xlabel=labels[0], ylabel=labels[1], title=title)
        if np.isnan(values).any() and np.ptp(x[0]) < _WIDEST * np.ptp(x[1]) < _WIDEST**2 * np.ptp(
            x[0]
        ):
            axes.set_aspect("equal")  # a shape should look as it is
    else:
        for i in shown:
            axes.plot(*x, quantity.read(results.u, i).ravel(), label=f"t = {results.t[i]:.4g}")
        axes.set(xlabel=labels[0] if x else "unknown", ylabel=plain(quantity.name))
        if limits is None:
            axes.legend(fontsize="small")
        else:
            margin = 0.05 * (limits[1] - limits[0])
            axes.set_ylim(limits[0] - margin, limits[1] + margin)


def _history(results: Results, quantity: Quantity) -> tuple[Times, Array]:
    """Return one unknown at all the times that are known, the sketch's included."""
    series = [(results.t, results.u), *filter(None, [results.sketch])]
    t = np.concatenate([times for times, _ in series])
    values = np.concatenate([quantity.read(states, slice(None)) for _, states in series])
    order = np.argsort(np.abs(t - results.grid[0]))
    return t[order], values[order]


def _starts_fast(results: Results, panels: list[_Panel]) -> bool:
    if results.domain.coordinates or len(results.t) < 2 or not panels[0].quantity.place:
        return False
    for panel in panels:
        t, values = _history(results, panel.quantity)
        way = np.abs(np.diff(values))
        if way[_elapsed(t)[1:] < _EARLY * abs(t[-1] - t[0])].sum() > _MOST_OF_THE_WAY * way.sum():
            return True
    return False


def _on_time_axis(axes: Any, t: Times, values: Array, log_time: bool) -> tuple[Times, Array]:
    """Label the axis, and return what of a curve it can show."""
    since = f"{t[0]:g} - t" if t[-1] < t[0] else f"t - {t[0]:g}" if t[0] else "t"
    axes.set(xlabel=since if log_time else "t", xscale="log" if log_time else "linear")
    return (_elapsed(t)[t != t[0]], values[t != t[0]]) if log_time else (t, values)


def _draw_observed(axes: Any, results: Results, name: str, log_time: bool) -> None:
    """The band around a curve is as wide as its error is estimated to be."""
    assert results.observed is not None
    t, curves, errors, _ = results.observed
    axes.set(ylabel=plain(name))
    parts = {"Re": np.real, "Im": np.imag} if curves[name].dtype.kind == "c" else {"": np.real}
    for label, part in parts.items() if len(t) else ():
        x, y = _on_time_axis(axes, t, part(curves[name]), log_time)
        axes.plot(x, y, "-" if len(x) > 1 else "o", label=label)
        if errors is not None:
            width = np.abs(_on_time_axis(axes, t, part(errors[name]), log_time)[1])
            axes.fill_between(x, y - width, y + width, alpha=0.25, linewidth=0)
        if label:
            axes.legend(fontsize="small")


def _draw_errors(axes: Any, results: Results, log_time: bool) -> None:
    assert results.errors is not None
    total, in_time = results.errors
    sizes = np.empty((len(results.t), 2))
    for i, row in enumerate(sizes):  # one state at a time, as they may be on disk
        of_steps = in_time[i]
        row[:] = [
            np.sqrt(np.mean(np.abs(part[np.isfinite(results.u[i])]) ** 2))
            for part in (of_steps, total[i] - of_steps)
        ]
    axes.set(ylabel="estimated error, RMS")
    for label, size in zip(("in time", "in space"), sizes.T, strict=True):
        if (size > 0).any():
            curve = _on_time_axis(axes, results.t, np.where(size > 0, size, np.nan), log_time)
            axes.semilogy(*curve, ".-", markersize=3, linewidth=1, label=label)
            axes.legend(fontsize="small")


def _add_verdict(figure: Any, stats: dict[str, Any]) -> None:
    doubt = "" if stats["error_trusted"] else "The estimate cannot be trusted: see the summary. "
    if text := doubt + (stats["error_advice"] or ""):
        width = int(_LETTERS_AN_INCH * figure.get_figwidth())
        figure.supxlabel(textwrap.fill(text, width), fontsize="medium")


def _draw_grid(axes: Any, grid: Times, log_time: bool) -> None:
    if log_time and len(grid) > 2:
        axes.semilogy(*_on_time_axis(axes, grid[:-1], abs(np.diff(grid)), True), linewidth=1)
        axes.set(ylabel="step size")
    elif len(grid) > 1:
        draw_steps(axes, grid)


def _draw_residuals(axes: Any, values: Array) -> None:
    shown = np.isfinite(values) & (values > 0)
    axes.semilogy(1 + np.flatnonzero(shown), values[shown], "o-", markersize=4)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(xlabel="cycle", ylabel="residual")
