"""Run the strategies on the parts of a job, with its output and its checkpoints."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.errors import Stopped
from .._base.types import Array
from .._methods.protocol import Stepper
from .._model.problem import Problem
from .._parallel.layout import Layout
from .._run.auditor import Auditor
from .._run.events import Events
from .._run.files.journal import Journals, report
from .._run.files.results import Outcome
from .._run.front import Front
from .._run.ledger import Ledger
from .._run.observations import Observations
from .._run.output import Jumps, Output
from .._run.pauses import Pauses
from .._run.progress import Progress
from .._run.record import Record
from .._run.samples import waypoint_times
from .._strategies.driver import integrate
from .._strategies.sequential.steady import STEADY
from .._strategies.tools import Tools
from .._strategies.verify import verify
from .._systems.system import System
from . import agreement, summary
from .checkpoint import Checkpoints
from .hindsight import Hindsight
from .options import Options, Wish
from .outcome import outcome_of
from .parts import Parts
from .periodic import Periodic

Monitor = Callable[[float, Array], Any] | None
_MOST_SKETCHED = 32  # unknowns of a system of ODEs whose picture has a curve for each
_DEGREE_OF_ANY = 7  # that suits whichever method `auto` may change to


def solve_parts(
    problem: Problem,
    options: Options,
    parts: Parts,
    monitor: Monitor,
    wish: Wish,
    progress: Progress,
    hindsight: Hindsight,
) -> Outcome:
    """Integrate and summarise."""
    layout, discretisation, allowance, steppers, database = parts
    state, norm = discretisation.state, discretisation.norm
    pauses = Pauses(layout, options.checkpoint_every)
    tools = Tools(options.settings(), layout, discretisation, allowance, steppers, pauses, progress)
    periodic = Periodic(options, parts, tools) if options.periodic else None

    def side() -> Stepper:
        return tools.steppers.side  # a periodic state brings other steppers

    events = Events(discretisation, side, steppers.findings, wish.endings) if state.events else None
    front = Front(np.array(state.span[:1]), state.initial)
    output = _output(options, parts, monitor, wish)
    auditor = Auditor(state, layout, options.breakpoints)
    observations = None if options.observe_at is None else Observations(state, options.observe_at)
    record = Record(
        front, Ledger(), output, events, state, layout, norm, auditor, side, observations
    )
    checkpoints = Checkpoints(problem, options, tools, record, hindsight)
    with contextlib.closing(progress), checkpoints.active(), periodic or contextlib.nullcontext():
        stop = None
        try:
            if periodic is not None:
                tools = periodic.prepare(record, checkpoints.search)
                checkpoints.go_on_with(tools, periodic.known)
            for piece in record.output.pieces:  # of a checkpoint
                record.auditor.see(piece.u)
            integrate(tools, record)
            if periodic is not None:
                periodic.judge(record)
        except Stopped as error:
            stop = error.with_traceback(None)
        _finish(tools, record, has_answer=periodic is None or periodic.known is not None)
        # What the user is told is in the user's tolerances.
        tools = replace(tools, discretisation=replace(tools.discretisation, norm=norm))
        seconds = hindsight.seconds()
        stats = summary.summarise(problem, options, tools, record, database, stop, seconds)
        stats["sensitivity_steps"] = None  # until they have been taken
        stats["periods"] = None if periodic is None else periodic.periods
        checkpoints.report(stats)
        journals = _journals(layout)
        for line in report(journals) if journals and options.verbose else ():
            progress(line)
        if options.verify:
            layout.interruptible = options.checkpoint is not None
            summary.add_verification(stats, tools, lambda: verify(tools, record))
    return outcome_of(record, stats, options.dense_output, wish.times)._replace(journals=journals)


def _journals(layout: Layout) -> Journals:
    """Return, on the first rank, those that the first rank of each team has kept. Collective."""
    if layout.journal is None or layout.team.rank > 0:
        return []
    return layout.time.gather(layout.journal.entries[:]) or []


def _output(options: Options, parts: Parts, monitor: Monitor, wish: Wish) -> Output:
    state, steppers = parts.discretisation.state, parts.steppers
    start, end = state.span

    def show(t: float, u: Array) -> None:
        is_node = options.dense_output and wish.times and t not in options.save_at
        if monitor is not None and parts.layout.replica == 0 and not is_node:
            monitor(t, state.block.visible.unflatten(state.shown(np.array([t]), u[None]))[0])

    each = int(not wish.times)
    if options.dense_output:
        # Checkpoints know the methods of low order by a degree that is their order.
        fine = steppers.fine
        each = fine.order if fine.order <= 5 else fine.degree
        each = _DEGREE_OF_ANY if options.method == "auto" else each
    sketched = None
    small = state.size <= _MOST_SKETCHED and not state.block.domain.coordinates
    if small and wish.times and not options.dense_output and (options.output or options.plot):
        sketched = start + (end - start) * np.append(
            np.linspace(0, 1, 500), np.logspace(-14, 0, 300)
        )
    given = options.save_at if wish.times else np.zeros(0)
    visited = waypoint_times(start, end)
    algebraic = isinstance(state, System) and state.algebraic
    jumps = Jumps(options.breakpoints, state.span) if algebraic else None
    resumable = options.checkpoint is not None
    return Output(
        given, each, monitor and show, sketched, visited, resumable, jumps, options.observe_at,
        options.dense_output,
    )  # fmt: skip


def _finish(tools: Tools, record: Record, has_answer: bool) -> None:
    """Without a periodic state there is no answer, and the front holds a mere iterate."""
    tools.layout.interruptible = False
    tools.layout.begin("last audits")
    record.auditor.finish(record.front.u)
    agreement.end_alike(record, tools.settings.breakpoints)
    tools.pauses.save()
    record.provisional |= not has_answer
    record.close(always=record.front.ending == STEADY)
