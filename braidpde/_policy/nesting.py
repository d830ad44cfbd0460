"""When the default strategy tries its next window, and how long that is.

Where windows fail they shrink, and the sequential stretches between them grow. What they have lost
is held against a budget. All of that is one value, which `advanced` takes from window to window.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from . import cost, tuning


@dataclass(frozen=True)
class Course:
    """What the windows so far have taught. Steps are those of the fine method."""

    forced: bool  # whether windows are wanted whatever they cost
    may_guide: bool
    may_probe: bool  # for the time in which perturbations decay
    reach: int  # of the next window, in steps of its guide or presolve
    most_reach: int
    next_try: int  # no window is tried before so many steps are settled
    next_probe: int = 0  # likewise
    stretch: int = 0  # sequential steps after the last window that stalled
    windows: int = 0  # that have been tried
    lost: float = 0.0  # steps' worth of work
    next_flight: int = 0  # likewise for steps in flight, which need no trend of true steps
    grounded: int = 0  # sequential steps after the last flight that has failed
    why: str = cost.TOO_SHORT  # the steps until `next_try` are sequential


def first_course(
    forced: bool, may_guide: bool, may_probe: bool, room: int, ranks: int = 1
) -> Course:
    """`room` is the number of states that a presolve can keep."""
    most = min(max(room, 2 * tuning.LEAST_REACH), tuning.MOST_REACH)
    reach = most if forced else min(most, tuning.FIRST_REACH)
    pilot = int(tuning.PILOT_STEPS / cost.boldness(ranks))
    return Course(forced, may_guide, may_probe, reach, most, 0 if forced else pilot)


class Solved(NamedTuple):
    """A window has settled `covered` of the steps of its guide or presolve."""

    covered: int
    whole: bool
    ratio: float  # fine steps in each of those
    out_of_cycles: bool


class NoGuide(NamedTuple):
    """The guide has proved too expensive, or would be wrong."""

    why: str = cost.TOO_SHORT


class NotWorthIt(NamedTuple):
    """The presolve has failed or met a kink, or has shown that cycles would not pay."""

    why: str


class Probed(NamedTuple):
    """No decay of perturbations has shown, though it may have been too early to tell."""

    window_follows: bool


class Segmented(NamedTuple):
    """Perturbations decay, so segments were tried, unless there is an `objection`."""

    solved: bool
    objection: str | None = None


class Flown(NamedTuple):
    """A flight has `tried` some steps, and settled as much as `covered` sequential ones would."""

    covered: float = 0.0
    tried: int = 0
    spent: float = 0.0  # steps' worth of calls, on its critical path
    meets_a_jump: bool = False  # which only true steps can be trusted to cross


Report = Solved | NoGuide | NotWorthIt | Probed | Segmented


def has_a_kink(kinks: int, failures: int) -> bool:
    """Tell whether probes have found enough to give up even forced cycles."""
    return kinks > max(tuning.SURE_KINKS, tuning.SURE_KINK_SHARE * failures)


def declined(course: Course, why: str, steps: int) -> Course:
    """Return the course after the cost model has advised against a window."""
    # Near the end every job is too short, which says nothing of the steps before.
    # And where a stall has used up the budget, the stall is the reason.
    if why == cost.TOO_SHORT or (why, course.why) == (cost.OVER_BUDGET, cost.STALLED):
        why = course.why
    return replace(course, why=why, next_try=steps + steps // 4)


def advanced(course: Course, report: Report, steps: int, excess: float) -> Course:
    """Return the course after a try that has ended with so many steps settled.

    `excess` is the work of the try, less that of stepping as far as it got.
    """
    course, wait = _taught(course, report, steps)
    course = replace(course, windows=course.windows + 1, next_try=steps + wait)
    if not wait:
        return course
    next_try = course.next_try + (0 if course.forced else steps // 2)
    return replace(course, lost=course.lost + excess, next_try=next_try)


def after_flight(course: Course, flown: Flown, steps: int, insisted: bool) -> Course:
    """Return the course after a flight. One that the user has `insisted` on need not gain.

    After one that has lost, true steps dilute the loss, and their stretches double.
    """
    covered, tried, spent, meets_a_jump = flown
    is_sound = covered > tuning.LEAST_WORTH * tried
    has_served = is_sound if insisted or course.forced else covered > spent
    if has_served and not meets_a_jump:
        return replace(course, grounded=course.grounded // 2)
    diluting = 0 if insisted else int((spent - covered) / tuning.SPECULATION)
    wait = max(course.grounded * (1 if has_served else 2), diluting, tuning.LEAST_REACH)
    why = cost.ROUGH if meets_a_jump else cost.TOO_SHORT if is_sound else cost.UNSEEN
    return replace(course, next_flight=steps + wait, grounded=wait, why=why)


def _taught(course: Course, report: Report, steps: int) -> tuple[Course, int]:
    """Return what a report changes, and how many true steps must come before the next try."""
    wait = 0 if course.forced else tuning.AFTER_PRESOLVE
    match report:
        case NoGuide(why):
            return replace(course, may_guide=not course.forced, why=why), wait
        case NotWorthIt(why):
            # Cycles at a kink take minutes where steps take seconds, so they are never forced.
            forced = course.forced and why != cost.KINKED
            return replace(course, why=why, forced=forced), tuning.AFTER_PRESOLVE
        case Probed(window_follows):
            course = replace(course, next_probe=tuning.LONG_RUN * steps, why=cost.TOO_SHORT)
            return course, 0 if window_follows else tuning.PRESOLVE_LEG
        case Segmented(solved, objection):
            course = replace(course, may_probe=solved, why=objection or cost.STALLED)
            return course, 0 if solved else wait
    covered, whole, ratio, out_of_cycles = report
    reach = max(2 * (course.reach if whole else covered), tuning.LEAST_REACH)
    course = replace(course, reach=min(reach, course.most_reach))
    if whole or covered >= tuning.LEAST_REACH // 2 or out_of_cycles:
        return replace(course, stretch=course.stretch // 2), 0 if whole or course.forced else 1
    stretch = max(2 * course.stretch, int(tuning.LEAST_RATIO * ratio), tuning.LEAST_REACH)
    return replace(course, stretch=stretch, why=cost.STALLED), stretch
