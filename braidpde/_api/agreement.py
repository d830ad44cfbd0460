"""Refuse ranks that pose different problems. Each would be handed the first one's answer.

That is what becomes of a parameter scan with a case on each rank, if it leaves out `comm`.
"""

from collections.abc import Mapping
from dataclasses import is_dataclass
from numbers import Number
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.text import ONE_PROBLEM
from .._base.types import Array, Indices, Times
from .._methods.known import Known
from .._model.equations import GridEquations, OdeEquations, UserStepper
from .._model.problem import Problem
from .._parallel.failure import Watch
from .._parallel.layout import Layout
from .._policy.auditing import steps_to_compare
from .._run import samples
from .._run.record import Record
from .._space.norm import Norm
from .._systems.assumptions import generic
from .._systems.discretisation import Discretisation
from .._systems.state import DiscreteProblem
from .options import FIELDS, Wish

_OWN_AFFAIR = "quiet", "verbose", "checkpoint_every"  # options in which ranks may differ
_FILES = "output", "json", "plot", "journal", "checkpoint", "resume"  # the first rank's names count
_ROUND_OFF = 1e-12  # in which the libraries of two nodes may differ
_FIRST_SAMPLE = 1e-3  # of the span: the length of the step that is sampled at the start


def check_jobs(problem: Problem, given: Mapping[str, Any], wish: Wish, watch: Watch) -> None:
    """Compare all that decides which messages a rank will send."""
    if watch.comm.size == 1:
        return
    equations = problem._equations
    facts: dict[str, Any] = {
        "kind of problem": type(equations).__name__,
        "t_span": problem._time_sign * np.array(problem.t_span),
        "number of unknowns": float(problem._unknowns),
        "kind of output": wish.times,
    }
    facts["list of parameters"] = list(problem._parameters.values)
    facts |= {f"parameter {k}": np.asarray(v + 0.0) for k, v in problem._parameters.values.items()}
    if isinstance(equations, GridEquations):
        facts["grid"] = equations.grid.shape, equations.grid._describe_sides()
        facts["linear"] = equations.linear
        facts["observers"] = list(equations.observers)
        facts["scalars"] = [(name, each.mass) for name, each in equations.scalars.items()]
        facts["boundary data"] = _numbers_in(equations.grid._given)
        facts["mass"] = _numbers_in(equations.mass)
    if isinstance(equations, OdeEquations):
        facts["batched"] = equations.batched
    if isinstance(equations, UserStepper):
        facts["order"] = equations.order
    for name, option in FIELDS.items():
        if name not in _OWN_AFFAIR:
            facts[name] = name in given if name in _FILES else given.get(name, option.default)
    _require_same(facts, watch)


def start_alike(discretisation: Discretisation, layout: Layout) -> Discretisation:
    """Compare the problems as they are laid out, and give all the first one's initial value."""
    if layout.size == 1:
        return discretisation
    state, norm = discretisation.state, discretisation.norm
    block = state.block
    facts = {
        "shape of the state": (block.shape, block.complex),
        "events": [(each.direction, each.terminal, not each.reset) for each in state.events or ()],
        "geometry": block.domain.geometry,
        **{f"coordinate {name}": x for name, x in block.domain.coordinates.items()},
    }
    _require_same(facts, layout.watch)
    initial = layout.broadcast(state.initial)
    start, end = state.span
    grid = np.array([start, max(start + _FIRST_SAMPLE * (end - start), np.nextafter(start, end))])
    near = Known(grid[:1], generic(initial[:, None], state.groups).T)  # as zero hides much
    alike = discretisation.with_facts(initial=initial)
    _compare(grid, np.array([0]), [near], alike.state, norm, layout)
    if layout.anywhere(not _same(initial, state.initial)):
        state.warnings.append(
            "the initial value differs from rank to rank, and the first rank's is used. To solve "
            "from another on each rank, give comm=MPI.COMM_SELF"
        )
    return alike


def end_alike(record: Record, breakpoints: Times) -> None:
    """Compare the equations where the run has been, as they may differ only there."""
    layout, front = record.layout, record.front
    if layout.time_ranks > 1 and len(front.grid) > 1:
        held = [*record.output.pieces, Known(front.grid[-1:], front.u[None])]
        steps = steps_to_compare(front.grid, breakpoints, layout.time_ranks)
        _compare(front.grid, steps, held, record.state, record.norm, layout)


def _compare(
    grid: Times,
    steps: Indices,
    held: list[Known],
    state: DiscreteProblem,
    norm: Norm,
    layout: Layout,
) -> None:
    first = layout.broadcast(samples.take(grid, steps, held, state, norm, layout))
    first = layout.stage.bcast(first)
    found = None
    if not samples.is_sampler(layout):
        found = samples.first_difference(
            first, state, norm, same_solvers=False, until=state.span[1]
        )
    # If the cause is an exception that only some ranks get, this meeting raises it.
    if layout.anywhere(found is not None):
        if found is None:
            layout.watch.leave()
        raise InputError(f"rank {layout.world.rank} has {found[0]} than rank 0. {ONE_PROBLEM}")


def _numbers_in(value: Any) -> Array:
    """List the plain numbers in some conditions or masses, which space ranks never compare."""
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return np.concatenate([[], *map(_numbers_in, value)])
    return np.array([value]) if isinstance(value, Number) else np.zeros(0)


def _require_same(facts: dict[str, Any], watch: Watch) -> None:
    watch.barrier()
    for name, first in watch.comm.bcast(facts).items():
        if not _same(facts.get(name), first):
            raise InputError(
                f"rank {watch.comm.rank} differs from rank 0 in its {name}. {ONE_PROBLEM}"
            )
    watch.barrier()


def _same(a: Any, b: Any) -> bool:
    numbers = [isinstance(each, float | np.ndarray) for each in (a, b)]
    if not all(numbers):
        return not any(numbers) and a == b
    return np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=_ROUND_OFF, atol=0.0)
