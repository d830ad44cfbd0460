"""The loop of a `March` as a kernel, for one trajectory whose stepper has a compiled form.

`Trajectory` controls its steps too, with a record in place of the object. The loop returns after a
number of attempts that takes some milliseconds, so signals and other ranks are heard in time.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from ..._base.types import Array, Times
from ..._kernels.columns import copy
from ..._kernels.compiler import (
    BATCH_OUT,
    BATCHES_OUT,
    FLAG,
    INT,
    REAL,
    VECTOR_OUT,
    Kernel,
    compiled,
)
from ..._methods.compiled import Compiled, Polynomials
from ..._methods.explicit import CompiledExplicit
from ..._methods.known import Known
from ..._methods.protocol import Stepper
from ..._methods.radau.compiled import CompiledRadau
from ..._policy import tuning
from ..._policy.controller import has_stalled, is_rough
from ..._systems.compiled import CompiledSystem
from ..tools import Tools
from .trajectory import RECORD, Trajectory

_NOTICE = "braidpde: compiling a step loop, which takes up to a minute and is done once"
_propose = Trajectory.propose
_judge = Trajectory.judge
_is_too_short = Trajectory.is_too_short


class _Orders(NamedTuple):
    attempts: Annotated[int, INT]
    look: Annotated[int, INT]  # the steps from which a stall is to be looked into
    q: Annotated[int, INT]
    foresee: Annotated[bool, FLAG]
    min_step: Annotated[float, REAL]
    # The times whose steps are to be kept, and infinity; or none for all:
    wanted: Annotated[Times, VECTOR_OUT]
    dense: Annotated[bool, FLAG]  # whether their polynomials are too


class _Log(NamedTuple):
    """Room for the accepted steps, and for those that are kept."""

    times: Annotated[Times, VECTOR_OUT]
    errors: Annotated[Array, VECTOR_OUT]
    kept_t: Annotated[Times, VECTOR_OUT]
    kept_h: Annotated[Array, VECTOR_OUT]
    kept_u: Annotated[Array, BATCH_OUT]
    kept_terms: Annotated[Array, BATCHES_OUT]


class Leg(NamedTuple):
    """What a run of the loop has done, besides moving its trajectory."""

    attempts: int
    last_error: float  # NaN if the next step needs the stepper in Python
    u: Array
    hint: Array | None
    known: Known
    dense: Polynomials


def _loop(
    system: CompiledSystem, method: Any, records: Array, orders: _Orders, states: Array,
    hints: Array, hinted: bool, log: _Log,
) -> tuple[int, int, int, float, bool]:  # fmt: skip
    """Step until the trajectory needs a review. Two states and two hints take turns.

    Returns the counts of attempts, steps and kept steps, the last estimate, and if there is a hint.
    """
    each, wanted = records[0], orders.wanted
    attempts = steps = kept = 0
    error = 0.0
    coming = 0
    while attempts < orders.attempts and kept < len(log.kept_t) and each.t < each.stop:
        t0, t1 = each.t, _propose(each)
        u, end = states[steps % 2], states[1 - steps % 2]
        hint = hints[steps % 2, : hints.shape[1] * hinted]
        system.h[:] = t1 - t0
        error = method.attempt(system, t0, t1, u, hint, end, hints[1 - steps % 2])
        if np.isnan(error):
            break
        attempts += 1
        if not _judge(each, t1, error, 1.0, orders.q, orders.foresee):
            hinted &= error < np.inf or each.rejections < tuning.FORGET_HINT
            if _is_too_short(each, orders.min_step) or is_rough(attempts, steps):
                break
            continue
        if not len(wanted) or wanted[coming] < t1:
            has_one = orders.dense and method.polynomial(
                system, t0, t1, u, hint, log.kept_terms[kept]
            )
            log.kept_t[kept], log.kept_h[kept] = t0, t1 - t0 if has_one else np.nan
            copy(u, log.kept_u[kept])
            kept += 1
            while len(wanted) and wanted[coming] < t1:
                coming += 1
        log.times[steps], log.errors[steps] = t1, error
        steps += 1
        hinted = True
        if attempts % tuning.REVIEW == 0:
            system.weigh(end, end)
            grown = system.size(end) > tuning.HOPELESS
            stalled = has_stalled(each.h, each.widest, each.stop - each.t)
            if (
                grown
                or (stalled and each.steps >= orders.look)
                or _is_too_short(each, orders.min_step)
            ):
                break
    return attempts, steps, kept, error, hinted


def _kernel_for(method: type) -> Kernel:
    types = CompiledSystem, method, RECORD, _Orders, BATCHES_OUT, BATCHES_OUT, FLAG, _Log
    return compiled(*types, allocates=False, name=method.__name__, notice=_NOTICE)(_loop)


_LOOPS = {method: _kernel_for(method) for method in (CompiledExplicit, CompiledRadau)}


def take_leg(
    tools: Tools, stepper: Stepper, form: Compiled, each: Trajectory, u: Array, hint: Array | None,
    attempts: int, look: int, wanted: Times | None, dense: bool,
) -> Leg:  # fmt: skip
    """Go on from u. The steps with a `wanted` time in them are kept, or all if that is None."""
    system, n = stepper.discretisation.system, len(u)
    terms = form.terms * dense
    room = min(attempts, max(tuning.COMPILED_LEG_VALUES // (n * (1 + terms)), 1))
    room = room if wanted is None else min(room, len(wanted) + 1)
    kept = *np.empty((2, room)), np.empty((room, n)), np.empty((room, n, terms))
    log = _Log(*np.empty((2, attempts)), *kept)
    wanted = (
        np.zeros(0) if wanted is None else np.append(wanted[wanted.searchsorted(each.t) :], np.inf)
    )
    foresee = stepper.order >= tuning.TREND_ORDER
    orders = _Orders(
        attempts, look, stepper.estimate_order, foresee, tools.settings.min_step, wanted, dense
    )
    records = each.as_records()
    states, hints = np.empty((2, n, 1)), np.empty((2, form.hint, 1))
    states[0, :, 0] = u
    if hint is not None:
        hints[0] = hint.T
    attempts, steps, count, error, hinted = _LOOPS[type(form.method)](
        form.system, form.method, records, orders, states, hints, hint is not None, log
    )
    u, hint = states[steps % 2, :, 0], hints[steps % 2].T if hinted else None
    each.take_over(records, log.times[:steps], log.errors[:steps])
    calls, jacobians, factorisations = form.system.tally.item()
    form.system.tally[0] = 0
    system.work.calls += calls
    system.work.requests += calls
    system.work.solves += calls * (stepper.stability == np.inf)  # all but the few of probes
    system.work.jacobians += jacobians
    system.work.factorisations += factorisations
    tools.layout.count(attempts)
    t, h, states, coefficients = (part[:count] for part in kept)
    polynomials = Polynomials(t, h, states, coefficients, form.basis, system)
    return Leg(attempts, error, u, hint, Known(t, states), polynomials)
