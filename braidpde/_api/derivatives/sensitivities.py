"""Forward sensitivities: a column for each entry of each parameter, dealt among the time ranks."""

import time
from collections import Counter
from itertools import chain, islice
from typing import Any

import numpy as np
from mpi4py import MPI

from ..._base.types import Array, Times
from ..._parallel.partition import balanced
from ..._policy.derivatives import strictness
from ..._run.files.results import Outcome, Sensitivities
from ..._strategies.derivatives.flow import Flow
from ..._strategies.derivatives.forward import Column
from ..._systems.derivatives.by_parameters import Differenced, entries_of, scales_of
from .subject import Group, Subject
from .trust import Task, Trusted, generic_change, trusted


def sensitivities_of(subject: Subject, outcome: Outcome) -> Outcome:
    """Return the outcome with them, whole on every rank. Collective."""
    begun = time.perf_counter()
    values = {
        name: subject.problem._parameters.values[name] for name in subject.options.sensitivities
    }
    scales = np.concatenate([scales_of(value).ravel() for value in values.values()])
    observed, block = outcome.observed, outcome.u.block
    times = np.union1d(outcome.t, [] if observed is None else observed.t)
    rank, ranks = subject.place
    mine = slice(*balanced(len(scales), ranks)[rank : rank + 2])
    of_u: Array = np.zeros((len(outcome.t), *block.shape, len(scales)), block.dtype)
    of_observed: Array = np.zeros(
        (len(times), len(observed.values) if observed else 0, len(scales)), block.dtype
    )

    def columns(flow: Flow) -> list[Column]:
        every = chain.from_iterable(entries_of(name, value) for name, value in values.items())
        factors = strictness(scales, None, flow.size)[mine]
        own = list(map(Column, islice(every, mine.start, mine.stop), factors))
        return own + [Column(generic_change(flow), 0.0, False)] * (not flow.equation.is_constant)

    def task(group: Group) -> Counter[str]:
        if mine.start == mine.stop:
            return Counter()
        end = end_for(times, outcome.grid)
        with trusted(group, Task(list(values), columns, times, end)) as found:
            system = found.flow.system
            changes = found.changes.values[..., : mine.stop - mine.start]
            at_output = (
                changes if len(times) == len(outcome.t) else changes[np.isin(times, outcome.t)]
            )
            own = (slice(None), *system.block.visible.slices)
            for k, column in enumerate(np.moveaxis(at_output, -1, 0), mine.start):
                of_u[(*own, k)] = system.block.visible.unflatten(system.without_scalars(column))
            if system.observed:
                of_observed[..., mine] = _of_observed(found, changes, times) * (
                    system.comm.rank == 0
                )
            return Counter(
                steps=found.changes.steps, calls=system.work.calls * (system.comm.rank == 0)
            )

    subject.progress.topic = "for the sensitivities: "
    counts = subject.in_groups(task)
    for array in (of_u, of_observed):
        array /= scales
        for row in array if subject.comm.size > 1 else ():  # a message has a limit
            subject.comm.Allreduce(MPI.IN_PLACE, row)
    if (grid := getattr(subject.problem._equations, "grid", None)) and grid._domain is not None:
        of_u[..., ~grid._domain.inside, :] = np.nan

    def by_name(array: Array) -> dict[str, Array]:
        parts = np.split(array, np.cumsum([np.size(v) for v in values.values()])[:-1], axis=-1)
        pairs = zip(values.items(), parts, strict=True)
        return {name: part.reshape(*array.shape[:-1], *np.shape(v)) for (name, v), part in pairs}

    curves = {}
    for i, name in enumerate(observed.values) if observed else ():
        t = outcome.t if name in block.domain.scalars or observed is None else observed.t
        curves[name] = by_name(of_observed[np.isin(times, t), i])
    found = Sensitivities(by_name(of_u), curves)
    seconds = time.perf_counter() - begun
    return outcome._replace(
        sensitivities=found, stats=_summary(outcome, found, counts, seconds, subject.comm)
    )


def end_for(times: Times, grid: Times) -> float:
    """Return how far a run must be followed for these output times. That is at least one step."""
    last = times.max(initial=grid[0])
    return float(last if last > grid[0] else grid[-1])


def _of_observed(found: Trusted, changes: Array, times: Times) -> Array:
    """Return the changes of the observed values, by time, observer and column."""
    flow, system = found.flow, found.flow.system

    def observe(t: Times, u: Array, s: Array, move: float) -> Array:
        return system.observe(t, u + move * s).view(float)

    differenced = Differenced(observe, system, ())
    result: Array = np.zeros(
        (len(times), len(system.observed), changes.shape[2]), system.block.dtype
    )
    for segment in flow.path.segments(flow.tools):
        inside = segment.holds(times, flow.start)
        if len(t := times[inside]):
            u = flow.along(segment, t).u.T
            for k, column in enumerate(found.columns[: changes.shape[2]]):
                assert column.direction is not None
                values = differenced.along(column.direction, t, u, changes[inside, :, k])
                result[inside, :, k] = values.view(result.dtype)
    return result


def _summary(
    outcome: Outcome, found: Sensitivities, counts: Counter[str], seconds: float, comm: MPI.Comm
) -> dict[str, Any]:
    stats = outcome.stats
    everyones, times = zip(*comm.allgather((counts, seconds)), strict=True)
    calls = [each["calls"] for each in everyones]
    idle = [
        f"The output does not change with {name}. If that moves an edge between two points of the "
        "grid, smooth the edge."
        for name, values in found.of_u.items()
        if outcome.u.block.domain.coordinates and values.size and not np.nan_to_num(values).any()
        if not any(each[name].any() for each in found.of_observed.values())
    ]
    return stats | {
        "sensitivity_steps": max(each["steps"] for each in everyones),
        "function_calls": stats["function_calls"] + sum(calls),
        "critical_path_calls": stats["critical_path_calls"] + max(calls),
        "solve_seconds": stats["solve_seconds"] + max(times),
        "notes": stats["notes"] + idle,
    }
