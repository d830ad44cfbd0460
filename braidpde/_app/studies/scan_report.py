"""The tables and the picture of a scan."""

from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..._base.types import Array
from ..._run.files.figures import new_figure, plain, save_figure
from ..._run.files.results import Observed, Outcome
from ..._run.files.rows import Rows
from . import common

_MOST_UNKNOWNS = 12  # of ODEs that have a column each, as they have a curve each in `plot`
_MOST_PANELS = 12  # values that are drawn
_MOST_CURVES = 100  # in a panel
_MOST_NAMED = 10  # curves in a legend
_WIDE = 100.0  # the largest value over the least, from which an axis is logarithmic


class Member(NamedTuple):
    varied: dict[str, Any]
    outcome: Outcome


def reduced(outcome: Outcome) -> Outcome:
    """Drop the states. Without observers, some values that describe them are observed."""
    rows, observed = outcome.u, outcome.observed
    values = {} if observed is None else observed.values
    if observed is None or set(values) == set(rows.block.domain.scalars):
        described = _described(rows) if rows.count else {}
        values = described | (observed.at_output or values if observed else {})
        observed = Observed(outcome.t, values)
    real: dict[str, Array] = {}
    for name, curve in observed.values.items():
        parts = {f"Re {name}": curve.real, f"Im {name}": curve.imag}
        real |= parts if np.iscomplexobj(curve) else {name: curve}
    nothing = Rows(0, rows.block, [])
    times = outcome.t[:0], nothing, outcome.grid[:0]
    return Outcome(*times, outcome.stats, None, None, None, Observed(observed.t, real))


def _described(rows: Rows) -> dict[str, Array]:
    u, block = rows.everywhere(MPI.COMM_SELF), rows.block
    if not block.domain.coordinates and u[0].size <= _MOST_UNKNOWNS:
        return {f"u[{i}]": curve.copy() for i, curve in enumerate(u.reshape(len(u), -1).T)}
    fields = u.reshape(len(u), u.shape[1] if block.fields_first else 1, -1)
    names = block.domain.names or [f"u[{f}]" for f in range(fields.shape[1])]
    names = names if block.domain.names or block.fields_first else ["u"]
    values = {}
    for name, field in zip(names, fields.swapaxes(0, 1), strict=True):
        field = field[:, np.isfinite(field[0])]  # a shape has NaN outside
        name, field = (f"|{name}|", np.abs(field)) if block.complex else (name, field)
        for measure in ("min", "mean", "max"):
            values[f"{measure} {name}"] = getattr(field, measure)(axis=1)
    return values


def label_of(varied: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {_cell(value)}" for name, value in varied.items())


def _cell(value: Any) -> Any:
    return " ".join(map(str, np.ravel(value).tolist())) if np.ndim(value) else value


def write(members: Sequence[Member], title: str, folder: Path) -> list[str]:
    """Return the names of the files."""
    names = [*dict.fromkeys(name for each in members for name in _observed(each).values)]
    common.write_table(folder / "scan.csv", [_row(each, names) for each in members])
    common.write_columns(folder / "curves.csv", *_curves(members, names))
    save_figure(_figure(members, names[:_MOST_PANELS], title), folder / "scan.png")
    return ["scan.csv", "curves.csv", "scan.png"]


def _observed(member: Member) -> Observed:
    assert member.outcome.observed is not None
    return member.outcome.observed


def _last(member: Member, name: str) -> float | None:
    """A member that has not converged has none, as its last value is that of an earlier time."""
    curve = _observed(member).values.get(name, np.zeros(0))
    has_converged = member.outcome.stats["status"] == "converged"
    return float(curve[-1]) if len(curve) and has_converged else None


def _unique(names: Sequence[str]) -> list[str]:
    """Mark each name that an earlier one has too, as an observer called `steps` would."""
    found: list[str] = []
    for name in names:
        while name in found:
            name += "_"
        found.append(name)
    return found


def _row(member: Member, names: list[str]) -> common.Row:
    stats, times = member.outcome.stats, _observed(member).t
    t = float(times[-1]) if len(times) and stats["status"] == "converged" else None
    is_judged = stats["options"]["estimate_error"] or stats["options"]["accuracy"]
    errors = ["time_error", "space_error"] if is_judged else []
    more = ["t_reached", "steps", *errors, "message"]
    cells = [
        *((name, _cell(value)) for name, value in member.varied.items()),
        ("status", stats["status"]),
        ("t", t),
        *((name, _last(member, name)) for name in names),
        *((name, stats[name]) for name in more),
    ]
    return dict(zip(_unique([name for name, _ in cells]), (v for _, v in cells), strict=True))


def _curves(members: Sequence[Member], names: list[str]) -> tuple[list[str], Any]:
    def rows(member: Member) -> Any:
        t, values, *_ = _observed(member)
        columns = [values[name].tolist() if name in values else [None] * len(t) for name in names]
        varied = [*map(_cell, member.varied.values())]
        return ([*varied, *row] for row in zip(t.tolist(), *columns, strict=True))

    header = _unique([*members[0].varied, "t", *names])
    return header, (row for each in members for row in rows(each))


def _figure(members: Sequence[Member], names: list[str], title: str) -> Any:
    """Draw each value at the end against what is varied first, and beside that against time."""
    from matplotlib import colormaps

    first, *others = members[0].varied
    figure = new_figure(
        11, 1 + 3 * max(len(names), 1), f"{title}: a scan of {', '.join([first, *others])}"
    )
    x = [_cell(each.varied[first]) for each in members]
    are_numbers = all(isinstance(v, Real) and not isinstance(v, bool) for v in x)
    x = x if are_numbers else [plain(f"{v}") for v in x]
    lines: dict[str, list[int]] = {}
    for k, each in enumerate(members):
        lines.setdefault(label_of({name: each.varied[name] for name in others}), []).append(k)
    drawn = np.unique(np.linspace(0, len(members) - 1, _MOST_CURVES).round().astype(int))
    panels = figure.subplots(max(len(names), 1), 2, squeeze=False)
    for name, (at_end, in_time) in zip(names, panels, strict=False):
        for label, own in [*lines.items()][:: -(-len(lines) // _MOST_CURVES)]:
            own = sorted(own, key=x.__getitem__) if are_numbers else own
            y = np.array([_last(members[k], name) for k in own], float)
            at_end.plot([x[k] for k in own], y, "o-", markersize=3, label=plain(label))
        at_end.set(xlabel=plain(first), ylabel=f"{plain(name)} at the end")
        if are_numbers and max(x) >= _WIDE * min(x) > 0:
            at_end.set_xscale("log")
        if 1 < len(lines) <= _MOST_NAMED:
            at_end.legend(fontsize="small")
        for k in drawn:
            t, values, *_ = _observed(members[k])
            if name in values:
                colour = colormaps["viridis"](k / max(len(members) - 1, 1))
                label = plain(label_of(members[k].varied))
                in_time.plot(t, values[name], color=colour, linewidth=1, label=label)
        in_time.set(xlabel="t", ylabel=plain(name))
        if len(members) <= _MOST_NAMED and in_time.lines:
            in_time.legend(fontsize="small")
    return figure
