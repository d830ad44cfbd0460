"""How the default strategy's course follows from its windows."""

from dataclasses import replace

from hypothesis import given
from hypothesis import strategies as st

from braidpde._policy import cost, tuning
from braidpde._policy.nesting import (
    NoGuide,
    NotWorthIt,
    Probed,
    Segmented,
    Solved,
    advanced,
    declined,
    first_course,
    has_a_kink,
)

COURSE = replace(first_course(False, True, True, room=10**6), reach=100)
STALLED = Solved(covered=1, whole=False, ratio=10.0, out_of_cycles=False)
REPORTS = st.one_of(
    st.builds(Solved, st.integers(0, 2000), st.booleans(), st.floats(1, 1e3), st.booleans()),
    st.builds(Probed, st.booleans()),
    st.builds(Segmented, st.booleans()),
    st.sampled_from([NoGuide(), NotWorthIt("why")]),
)


def test_windows_double_after_success_and_shrink_after_failure():
    whole = advanced(COURSE, STALLED._replace(covered=100, whole=True), 1000, 50.0)
    assert (whole.reach, whole.next_try, whole.lost) == (200, 1000, 0)
    part = advanced(COURSE, STALLED._replace(covered=20), 1000, 50.0)
    assert (part.reach, part.lost) == (40, 50) and part.next_try > 1500


def test_the_stretches_between_stalled_windows_double():
    once = advanced(COURSE, STALLED, 0, 0.0)
    twice = advanced(once, STALLED, 0, 0.0)
    assert (once.next_try, twice.next_try, twice.why) == (40, 80, cost.STALLED)


def test_a_scheme_that_has_failed_is_not_forced_again():
    forced = first_course(True, True, True, room=10**6)
    assert not advanced(forced, NoGuide(), 10, 0.0).may_guide
    assert not advanced(forced, Segmented(False), 10, 0.0).may_probe
    assert not advanced(forced, NotWorthIt(cost.KINKED), 10, 0.0).forced


def test_the_end_of_a_run_does_not_hide_why_it_was_sequential():
    course = declined(COURSE, cost.too_few(2), 100)
    assert declined(course, cost.TOO_SHORT, 200) == replace(course, next_try=250)


def test_only_a_stall_is_called_one():
    assert declined(advanced(COURSE, NoGuide(), 0, 9.0), cost.OVER_BUDGET, 0).why != cost.STALLED
    assert declined(advanced(COURSE, STALLED, 0, 9.0), cost.OVER_BUDGET, 0).why == cost.STALLED


def test_a_few_kinks_among_many_failures_may_be_chance():
    assert has_a_kink(25, 0) and not has_a_kink(3, 0) and not has_a_kink(25, 300)


@given(st.lists(REPORTS, max_size=8), st.booleans(), st.integers(0, 5000))
def test_any_history_keeps_the_reach_within_bounds(reports, forced, room):
    course = first_course(forced, True, True, room)
    for steps, report in enumerate(reports):
        course = advanced(course, report, steps, 1.0)
        assert tuning.LEAST_REACH <= course.reach <= course.most_reach <= tuning.MOST_REACH
        assert course.next_try >= steps and course.windows == steps + 1
