"""The cost model. It counts and never times, so all ranks and all runs decide alike.

A cost is a time, over that of stepping sequentially across the same stretch.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Times
from . import tuning


class Method(NamedTuple):
    """What the model knows of a stepper."""

    q: int  # the power of h in its estimate
    calls: float  # of the right-hand side in a step
    implicit: bool
    width: int  # the most members in a batch
    overhead: float  # of a batch, in units of the cost of a member
    compiled: bool = False  # whether sequential steps are taken by the compiled loop

    def batched(self, members: float) -> float:
        """Return the cost of a step in a batch, over that of one by itself."""
        shared = self.overhead / min(max(members, 1), self.width)
        if self.compiled:
            alone = 1 + tuning.COMPILED_OVERHEAD * self.overhead
            return (tuning.BATCH_OVER_COMPILED + shared) / alone
        return (1 + shared) / (1 + self.overhead)

    @property
    def in_series(self) -> float:
        """The cost of a step of a guide or a presolve, which Python takes, for as many calls."""
        return self.batched(1)


# A step of Radau on a space rank's part of a grid, and the share of the coarser grid in that:
_USUAL_RADAU, _USUAL_SHARE = Method(5, 12.0, True, 1, 0.15), 0.04


def compiled_work(instructions: int, values: int, unknowns: int, method: Method) -> float:
    """Predict the work of a step of the compiled loop, on a tape with such counts."""
    call = tuning.WORK_OF_AN_INSTRUCTION * instructions + tuning.WORK_OF_A_VALUE * values
    call += tuning.WORK_OF_AN_UNKNOWN[method.implicit] * unknowns
    return tuning.WORK_OF_A_STEP + method.calls * call


def compiled_leg(steps: int, work: float, may_switch: bool) -> int:
    """Return the attempts of the next leg, after so many steps of this work each."""
    least = max(tuning.SHORTEST_COMPILED_LEG[may_switch] / work, tuning.STIFFNESS_REVIEW)
    return max(int(min(max(steps / 4, least), tuning.LONGEST_COMPILED_LEG / work)), 1)


def _growth(grid: Times) -> float:
    """Return how the steps of the last quarter have grown. Those that merely swing have not."""
    steps = np.diff(grid)
    quarter = len(grid) // 4
    later = steps[-quarter:]
    earlier = steps[:-quarter]
    return min(later.sum() / earlier[-quarter:].sum(), later.max() / earlier.max())


def steps_ahead(grid: Times, end: float) -> float:
    """Estimate, on the low side, how many steps lie between a grid and `end`.

    None is taken to be shorter than the longest so far, and growing ones to go on growing.
    """
    quarter = len(grid) // 4
    if not quarter:
        return 0.0
    growth = _growth(grid)
    later = grid[-1] - grid[-1 - quarter]
    remaining = end - grid[-1]
    ahead = remaining / np.diff(grid).max()
    if growth > 1:
        quarters = math.log1p(remaining / later * (1 - 1 / growth)) / math.log(growth)
        ahead = min(ahead, quarters * quarter)
    return float(ahead)


def is_long(grid: Times, end: float) -> bool:
    """Tell whether the steps have stopped growing, with most of the run still to come."""
    quarter = len(grid) // 4
    if quarter < 3:
        return False
    far = end - grid[-1] > tuning.LONG_RUN * (grid[-1] - grid[-1 - 2 * quarter])
    return bool(far and _growth(grid) < tuning.STATIONARY)


def boldness(ranks: int) -> float:
    """Return how much more may be staked on a window, as many ranks have more to win."""
    return tuning.BOLDER if ranks >= tuning.MANY_RANKS else 1.0


def budget(done: float, ahead: float, lost: float, fine: Method, ranks: int = 1) -> float:
    """Return the steps' worth of work that speculation may still spend."""
    return boldness(ranks) * tuning.SPECULATION * (done + ahead) / fine.in_series - lost


def step_ratio(size: float, fine: Method, guide: Method) -> float:
    """Predict the fine steps in each of the guide's, on a solution of this many tolerances."""
    return max(size, 1.0) ** (1 / fine.q - 1 / guide.q)


def guide_share(size: float, fine: Method, guide: Method) -> float:
    """Predict the guide's calls over the fine method's."""
    return guide.calls / (fine.calls * step_ratio(size, fine, guide))


def loose_guide_slack(size: float) -> float:
    """Return the factor on an explicit guide's tolerance, at a state of this many tolerances.

    Its errors leave no transient for the fine estimates to see, unless there are fast modes. The
    linear correction then removes them, but for their square.
    """
    return max(tuning.LOOSE_GUIDE * math.sqrt(size), tuning.GUIDE_SLACK)


def guided_cost(share: float, intervals: float, fine: Method, ranks: int) -> float:
    """The cost of a guided window, whose guide makes this share of the fine calls."""
    parallel = tuning.GUIDED_SWEEPS + tuning.GUIDE_IN_PARALLEL * share
    in_series = tuning.GUIDE_IN_SERIES[ranks >= tuning.MANY_RANKS] * share * fine.in_series
    return in_series + parallel * fine.batched(intervals / ranks) / ranks


def presolve_ratio(size: float, fine: Method) -> float:
    """Predict the fine steps in each step of a presolve."""
    loose = tuning.LOOSE_IMPLICIT if fine.implicit else tuning.LOOSE_EXPLICIT
    return max((loose * size) ** (1 / fine.q), tuning.LEAST_RATIO)


def loose_step_cost(fine: Method, twin: bool = False) -> float:
    return tuning.TWIN_COST if twin else tuning.LOOSE_COST if fine.implicit else 1.0


def cycles_cost(steps: float, coarse: float, twin: bool, fine: Method, ranks: int) -> float:
    """The cost of a window of cycles on some fine steps, after a presolve of `coarse` steps."""
    loose = coarse * loose_step_cost(fine, twin) / steps
    sweeps = (tuning.FINE_SWEEPS + tuning.CHEAP_STEPS * loose) * fine.batched(coarse / ranks)
    return sweeps / min(ranks, steps) + tuning.COARSE_SOLVES * loose * fine.in_series


def coarse_step_cost(share: float, fine: Method) -> float:
    """Return that of a step on a grid with this share of the unknowns, over a fine one's."""
    return (share + fine.overhead) / (1 + fine.overhead)


def flight_cost(share: float, fine: Method, ranks: int, traced: bool = True) -> float:
    """The cost of steps in flight, with a coarse grid of this share of a space rank's unknowns.

    Besides their rounds, a message and a linear solve pass from step to step, and the scout goes
    before them all.
    """
    scout = tuning.SCOUT_COST * coarse_step_cost(share, fine)
    in_arithmetic, in_overhead = tuning.FLIGHT_HOP
    hop = (in_arithmetic + in_overhead * fine.overhead) / (1 + fine.overhead)
    return (tuning.FLIGHT_ROUNDS[traced] / ranks + hop + scout) * fine.in_series


class Segments(NamedTuple):
    number: int
    length: float  # of all of them together, which may be less than the span
    cost: float


def segments_for(span: float, memory: float, fine: Method, ranks: int) -> Segments:
    """Cut a run that forgets into segments, each of which pays for a lead-in and a join."""
    extra = (fine.q / math.log(10) + tuning.MERGE + 1) * memory
    # Wider batches share out the overhead of a step, but need more lead-ins.
    room = span / (ranks * extra)
    each = max(min(math.sqrt(fine.overhead * room), tuning.EXTRA_FOR_BATCHES * room, fine.width), 1)
    each = 2 ** int(math.log2(each))  # the kernels are quickest on such widths
    count = int(min(max(span / (tuning.SHORTEST_SEGMENT * memory), 2), max(ranks * each, 2)))
    length = span / math.ceil(span / (count * tuning.LONGEST_SEGMENT * memory))
    each = -(-count // ranks)
    return Segments(count, length, (1 / count + extra / length) * each * fine.batched(each))


def can_gain(fine: Method, ranks: int) -> bool:
    """Tell whether there are ranks or batches to share any work with."""
    return tuning.GUIDED_SWEEPS * fine.batched(fine.width) / ranks < tuning.WORTHWHILE


def intervals_for(steps: int, least: int, fine: Method, ranks: int) -> int:
    """Return how many intervals to cut a window into: the same number for every rank.

    More mean fewer calls of the stepper in a sweep, but more in a coarse solve.
    """
    balance = math.sqrt(fine.overhead / (1 + fine.overhead) * steps / (tuning.BALANCE * ranks))
    return -(-max(least, min(int(balance), fine.width * ranks)) // ranks) * ranks


def layout_cost(unknowns: int, dimension: int, space_ranks: int, time_ranks: int) -> float:
    """Predict the time of a step on a grid in 2D or 3D, in that of one unknown on one rank.

    A split adds exchanges to every linear solve. Time ranks gain as steps in flight do, but whether
    those will fly is not yet known, so only the root of that gain counts.
    """
    exchanges = (
        1 + tuning.EXCHANGES_A_DOUBLING * math.log2(space_ranks / 2) if space_ranks > 1 else 0
    )
    in_space = unknowns / space_ranks + tuning.EXCHANGES[dimension] * exchanges
    in_time = flight_cost(_USUAL_SHARE, _USUAL_RADAU, time_ranks)
    return in_space * (math.sqrt(in_time) if in_time < tuning.WORTHWHILE else 1.0)


def space_ranks_for(shape: tuple[int, ...], fields: int, ranks: int, flights: bool = False) -> int:
    """Return the ranks that pay best in space. A line is solved directly, which none speed up.

    Without `flights`, the others are not expected to gain anything.
    """
    unknowns = fields * math.prod(shape)
    counts = [count for count in range(1, ranks + 1) if ranks % count == 0]
    if len(shape) == 1:
        return 1
    return min(
        counts, key=lambda s: layout_cost(unknowns, len(shape), s, ranks // s if flights else 1)
    )


def stage_ranks_for(unknowns: float, petsc_solves: bool, ranks: int) -> int:
    """Return how many ranks should share Radau's stages all through a run.

    That pays where each stage has an expensive solve of its own. A batch is as quick for all else,
    but for an expensive right-hand side, which idle ranks help with anyway.
    """
    if not petsc_solves or unknowns < tuning.UNKNOWNS_FOR_STAGE_RANKS:
        return 1
    return next(count for count in (tuning.MOST_STAGE_RANKS, 2, 3, 1) if ranks % count == 0)


def stage_ranks_in_flight(ranks: int) -> int:
    """Return how many ranks should share each step in flight, of a function that is not traced.

    Such a function may be most of the work, and its stages share out with no extra rounds. But it
    may be cheap too, and then only the steps gain. So enough of those come first.
    """
    shares = (tuning.MOST_STAGE_RANKS, 2)
    return next((k for k in shares if ranks % k == 0 and ranks // k >= tuning.ENOUGH_IN_FLIGHT), 1)


class Outlook(NamedTuple):
    """What the true steps so far tell. Work is in steps of the fine method."""

    done: int
    ahead: float
    windows: int  # that have been tried
    lost: float  # to speculation that has failed
    size: float  # of the solution, in tolerances
    long: bool  # as `is_long`, where it is not yet known whether the run forgets
    stiff: bool  # whether stability bounds an explicit method's steps


GUIDED, PRESOLVE, PROBE = WINDOWS = "guided", "presolve", "probe"
TOO_SHORT = (
    "the job is too short for cycles to pay: "
    "its steps are not much finer than those that a coarse level needs"
)
KINKED = "the equations have a kink, at which steps cannot be taken in batches"
STALLED = "the cycles stalled, as they do on sharp transitions, chaos and waves"
ROUGH = "the equations seem to have jumps, which only sequential steps cross safely"
WAVES = "the problem has waves that are too fast for a cheap solver to follow"
UNSEEN = "no coarser grid in space followed the solution well enough to guess its steps"
OVER_BUDGET = "the tries at solving in parallel had used up their share of the work"


def too_few(ranks: int) -> str:
    return f"the extra work of cycles would not pay on {ranks} time rank{'s' * (ranks > 1)}"


def predicted_share(outlook: Outlook, fine: Method, guide: Method | None) -> float:
    """As `guide_share`. Where stability sets the fine steps, only their count tells."""
    if guide is None:
        return math.inf
    share = guide_share(outlook.size, fine, guide)
    if outlook.stiff:
        steps = tuning.GUIDE_STEPS * max(outlook.size, 1.0) ** (1 / guide.q)
        share = min(share, steps * guide.calls / (max(outlook.ahead, 1.0) * fine.calls))
    return share


def is_short(outlook: Outlook, fine: Method, ranks: int) -> bool:
    return boldness(ranks) * outlook.ahead < tuning.FEWEST_AHEAD * fine.in_series


def plan_for(outlook: Outlook, fine: Method, guide: Method | None, ranks: int) -> str:
    """Return one of the WINDOWS, or else why it is best to go on stepping."""
    if is_short(outlook, fine, ranks):
        return TOO_SHORT
    if budget(outlook.done, outlook.ahead, outlook.lost, fine, ranks) <= 0:
        return OVER_BUDGET
    share = predicted_share(outlook, fine, guide)
    steps = outlook.ahead
    guided = guided_cost(share, intervals_for(int(steps), ranks, fine, ranks), fine, ranks)
    guided = guided if share < tuning.GUIDE_SHARE else math.inf
    coarse = steps / presolve_ratio(outlook.size, fine)
    cycles = cycles_cost(steps, coarse, outlook.stiff, fine, ranks)
    # Segments have nothing in series. But a good guide may well reach the end in one window.
    if outlook.long and (guided > tuning.GOOD_GUIDE or outlook.windows):
        return PROBE
    # Where even a guide costs too much, the fine method's order is too high for cycles to gain.
    if (cycles if guide is None else guided) < tuning.WORTHWHILE:
        return PRESOLVE if guide is None else GUIDED
    return objection(steps, coarse, ranks)


def objection(steps: float, coarse: float, ranks: int) -> str:
    """Say why cycles do not pay: for want of steps, or of ranks."""
    return TOO_SHORT if steps < 2 * tuning.COARSE_SOLVES * coarse else too_few(ranks)
