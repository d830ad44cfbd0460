"""What every strategy works with: the front of the settled solution, and the accounts."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

import numpy as np

from .._api.options import Options
from .._base.errors import Stopped
from .._base.types import Array
from .._mgrit.level import Level, Sweep
from .._mgrit.transfer import Known
from .._parallel.layout import Layout
from .._run.output import Output
from .._space.norm import Norm
from .._stepping.accuracy import Allowance
from .._stepping.batch import stiffness_of
from .._stepping.steppers import Steppers

_STIFFNESS_SAMPLES = 4  # on each rank, in each stretch


@dataclass
class Tally:
    """The accounts of the settled grid, the same on all ranks."""

    steps: int = 0
    sequential_steps: int = 0
    stiff_steps: float = 0.0  # an estimate of those that stability has kept short
    refinements: int = 0
    max_error_ratio: float = 0.0
    residuals: list[float] = field(default_factory=list)
    reasons: dict[str, int] = field(default_factory=dict)  # sequential steps, by their cause


class Swept(NamedTuple):
    """This rank's part of a fine sweep that has gone up to `steps` steps into every interval."""

    steps: int
    reached: Array
    errors: Array
    known: Known


class Iterate(NamedTuple):
    """Unsettled work that is worth a checkpoint. `stage` is the strategy's place in it."""

    level: Level
    u: Array
    stage: int
    swept: Swept | None = None  # from this iterate


class Stretch(NamedTuple):
    """A stretch of solution that starts at the front. Only `t` is the same on all ranks."""

    t: Array
    own_t: Array  # the part of t whose steps this rank took
    errors: Array  # their estimates
    known: Known  # the states before this rank's output times
    end: Array | None  # the last state, on the rank that has it


@dataclass
class Run:
    """A solve in progress. Everything up to the time `t`, where the state is `u`, is final."""

    options: Options
    layout: Layout
    norm: Norm
    allowance: Allowance
    steppers: Steppers
    output: Output
    say: Callable[[str], None]
    t: float
    u: Array
    tally: Tally = field(default_factory=Tally)
    iterate: Iterate | None = None
    provisional = False  # whether the last stretch is only an iterate
    save: Callable[[bool], None] | None = None  # writes a checkpoint, if it is due or if told to

    def __post_init__(self) -> None:
        self.grids = [np.array([self.t])]

    @property
    def grid(self) -> Array:
        return np.concatenate(self.grids)

    @property
    def out_of_cycles(self) -> bool:
        return len(self.tally.residuals) >= (self.options.max_iter or np.inf)

    def target(self, t: float) -> float:
        """Return the algebraic error allowed up to t. Later windows may amplify it."""
        return self.allowance.algebraic / (
            1 if t == self.options.t_end else max(10, self.allowance.growth)
        )

    def level(self, t: Array, c: Array, bounds: Array | None = None) -> Level:
        return Level(t, c, self.steppers.fine, self.layout, self.norm, bounds)

    @contextlib.contextmanager
    def guessing(self, accuracy: float) -> Iterator[None]:
        """Let Newton's method stop at this many tolerances, in steps that nobody will keep."""
        steppers = self.steppers.fine, self.steppers.coarse, self.steppers.stable
        earlier = self.steppers.fine.floor
        for stepper in steppers:
            stepper.floor = accuracy
        try:
            yield
        finally:
            for stepper in steppers:
                stepper.floor = earlier

    def count_cycle(self, residual: float, steps: int) -> None:
        self.tally.residuals.append(float(residual) * self.norm.unit)
        cycle, residual = len(self.tally.residuals), self.tally.residuals[-1]
        self.say(f"t = {self.t:.6g}: cycle {cycle} for {steps} steps, residual {residual:.1e}")

    def allow(self, steps: float) -> None:
        """Stop if this many more steps would pass the limit."""
        if not self.tally.steps + steps <= self.options.step_limit:
            raise Stopped(
                f"from t = {self.t:.6g} on, the grid would pass the limit of "
                f"{self.options.step_limit} steps: raise --step-limit or --tol"
            )

    def offer(self, iterate: Iterate) -> None:
        """Mark an iterate from which a restart could go on."""
        if self.save is not None:
            self.layout.gather(None)  # a signal that spoilt the iterate stops the run here
            self.iterate = iterate
            self.save(False)

    def sweep(self, level: Level, starts: Array, leg: range | None = None) -> tuple[Sweep, Known]:
        """Sweep the fine grid, or a leg of it, keeping the states that the output needs."""
        keep = level.own_c[0] + np.flatnonzero(self.output.needs(level.own_t[:-1], level.own_t[1:]))
        if leg is not None:
            depth = keep - level.c[level.c.searchsorted(keep, side="right") - 1]
            keep = keep[(leg.start <= depth) & (depth < leg.stop)]
        sweep = level.sweep(starts, keep=keep, leg=leg)
        return sweep, Known(level.t[keep], sweep.kept)

    def settle(self, stretch: Stretch, sequential: str | None = None) -> None:
        """Move the front across a stretch. `sequential` says why it was stepped sequentially."""
        times = self.output.times(stretch.own_t)
        piece = Known(times, stretch.known.at(times, self.steppers.fine, self.norm))
        mine = stretch.end, stretch.errors.max(initial=0.0), self._stiff_steps(stretch)
        ends, errors, stiff = zip(*self.layout.gather(mine), strict=True)
        self.t, self.u = float(stretch.t[-1]), next(u for u in ends if u is not None).copy()
        self.grids.append(stretch.t[1:])
        self.output.add(piece, not self.provisional)
        tally, steps = self.tally, len(stretch.t) - 1
        tally.steps += steps
        tally.stiff_steps += sum(stiff)
        tally.max_error_ratio = float(max(tally.max_error_ratio, *errors))
        if sequential is not None:
            tally.sequential_steps += steps
            tally.reasons[sequential] = tally.reasons.get(sequential, 0) + steps
        self.say(f"t = {self.t:.6g} of {self.options.t_end:.6g} after {tally.steps} steps")
        self.iterate = None
        if self.save is not None:
            self.save(False)

    def give_up(self, stretch: Stretch, error: float) -> NoReturn:
        """Stop at the limit on cycles, with the iterate as a provisional result."""
        if self.save is not None:
            self.save(True)
        self.save = None  # no checkpoint may take what follows for settled
        self.provisional = True
        self.settle(stretch)
        raise Stopped(
            f"after {len(self.tally.residuals)} cycles the algebraic error is about "
            f"{error * self.norm.unit:.1e}: raise --max-iter"
        )

    def _stiff_steps(self, stretch: Stretch) -> float:
        """Estimate how many of this rank's steps are near the limit of stability."""
        stepper, known, t = self.steppers.fine, stretch.known, stretch.own_t
        if stepper.stability == np.inf or not len(known.t):
            return 0.0
        known = known.where(np.arange(0, len(known.t), -(-len(known.t) // _STIFFNESS_SAMPLES)))
        h = np.diff(t)[np.minimum(t.searchsorted(known.t), len(t) - 2)]
        stiff = h * stiffness_of(stepper, self.norm, *known) > 0.6 * stepper.stability
        return float((len(t) - 1) * stiff.mean())


def first_intervals(level: Level, count: int, ends: Array, errors: Array, known: Known) -> Stretch:
    """Return the first `count` intervals of a level, from this rank's sweep across it."""
    t = level.t[: level.c[count] + 1]
    steps = int(np.clip(level.c[count] - level.own_c[0], 0, len(errors)))
    last = count - 1 - level.mine.start
    end = ends[last] if 0 <= last < len(ends) else None
    return Stretch(t, level.own_t[: steps + 1], errors[:steps], known.where(known.t < t[-1]), end)
