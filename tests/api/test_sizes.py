"""What cannot fit in memory is refused before any of it is allocated."""

import tracemalloc

import pytest

import braidpde


def decay(t, y):
    return -y


JOBS = {
    "points": lambda: braidpde.solve(braidpde.load_problem("heat", nx=3 * 10**10)),
    "points that fit alone": lambda: braidpde.solve(
        braidpde.load_problem("heat", nx=3 * 10**8), save_at=range(1), steps=10**6
    ),
    "coordinates": lambda: braidpde.Grid(10**12).x,
    "save_at": lambda: braidpde.solve(
        braidpde.Problem(decay, [1], (0, 1e12)), save_at=range(10**12)
    ),
    "states": lambda: braidpde.solve(
        braidpde.load_problem("heat", nx=10**6), save_at=range(10**7), t_end=1e7
    ),
    "breakpoints": lambda: braidpde.solve(
        braidpde.Problem(decay, [1], (0, 1e30)), breakpoints=range(10**30)
    ),
    "t_eval": lambda: braidpde.solve_ivp(decay, (0, 1e12), [1], t_eval=range(10**12)),
}


@pytest.mark.parametrize("name", JOBS)
def test_too_large_a_job_allocates_nothing(name):
    braidpde.solve_ivp(decay, (0, 1), [1])  # imports all that a solve needs
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="GB of memory"):
            JOBS[name]()
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()
