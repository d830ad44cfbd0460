"""Properties of time grids, partitions and controllers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from braidpde._parallel.partition import balanced, batches, overlaps
from braidpde._policy import grids
from braidpde._policy.regridding import extrapolation

steps = st.lists(st.floats(1e-3, 10), min_size=1, max_size=30)
time_grids = st.builds(lambda t0, h: t0 + np.cumsum([0, *h]), st.floats(-100, 100), steps)
seeds = st.integers(0, 1000).map(np.random.default_rng)


@given(st.integers(0, 500), st.integers(1, 70))
def test_a_partition_is_even_and_complete(count, ranks):
    sizes = np.diff(balanced(count, ranks))
    assert len(sizes) == ranks and sizes.sum() == count
    assert np.ptp(sizes) <= 1 and (np.diff(sizes) <= 0).all()


@given(st.integers(0, 200), st.integers(1, 20), st.integers(0, 200), st.integers(0, 200))
def test_overlaps_name_the_owner_of_every_row(count, ranks, a, b):
    start, stop = sorted((min(a, count), min(b, count)))
    bounds, owners = balanced(count, ranks), np.full(stop - start, -1)
    for rank, part in overlaps(start, stop, bounds):
        owners[part] = rank
    assert (owners == np.repeat(np.arange(ranks), np.diff(bounds))[start:stop]).all()


@given(st.integers(0, 300), st.integers(1, 40))
def test_batches_cover_the_rows_in_order(count, width):
    parts = [list(range(count)[part]) for part in batches(count, width)]
    assert [row for part in parts for row in part] == list(range(count))
    assert len(parts) == -(-count // width) and all(len(part) <= width for part in parts)


@given(time_grids, seeds)
def test_subdivision_keeps_the_old_points_exactly(t, random):
    parts = random.integers(1, 9, len(t) - 1)
    finer = grids.subdivide(t, parts)
    assert (finer[np.cumsum([0, *parts])] == t).all()
    assert np.allclose(np.diff(finer), np.repeat(np.diff(t) / parts, parts), rtol=1e-9, atol=1e-12)


@given(time_grids, seeds, st.floats(0.05, 100))
def test_equidistribution_keeps_anchors_and_bounds_steps(t, random, longest):
    wanted = 10 ** random.uniform(-1, 2, len(t) - 1)
    fixed = np.unique([0, random.integers(len(t)), len(t) - 1])
    new = grids.equidistribute(t, wanted, fixed, longest)
    assert np.isin(t[fixed], new).all() and (new[0], new[-1]) == (t[0], t[-1])
    assert np.diff(new).min() > 0 and np.diff(new).max() <= longest * (1 + 1e-8)
    assert len(new) - 1 >= wanted.sum() - 1e-6


def test_equidistribution_inverts_a_known_density():
    t = np.linspace(0, 3, 61)
    new = grids.equidistribute(t, 100 * np.diff(np.exp(t)), np.array([0, 60]))
    assert np.allclose(100 * np.diff(np.exp(new)), 1, atol=0.03)


@given(time_grids, st.integers(2, 9), st.integers(1, 40), seeds)
def test_coarsening_keeps_breakpoints(t, factor, count, random):
    breakpoints = np.sort(random.uniform(t[0], t[-1], 2))
    t = grids.with_points(t, breakpoints)
    fixed = grids.anchors(t, breakpoints)
    for c in (grids.every(factor, fixed), grids.evenly(count, fixed)):
        assert (np.diff(c) > 0).all() and (c[0], c[-1]) == (0, len(t) - 1)
        assert np.isin(breakpoints, t[c]).all()


@pytest.mark.parametrize(
    ("rule", "parts"), [("r", [1, 1, 2, 5]), ("rmod", [1, 1, 1, 5]), ("rexp", [1, 1, 2, 3])]
)
def test_the_papers_factors(rule, parts):
    errors = np.array([0, 0.9, 1.3**3, 4.5**3])
    assert grids.refinement_factors(errors, 3, rule, 0.4).tolist() == parts


def test_extrapolation_removes_the_first_two_error_terms():
    def result(k):
        return 7 + 3 / k**2 - 5 / k**3

    counts, fine = np.array([4, 9, 18]), np.array([50, 300])
    assert np.allclose(
        result(counts) @ extrapolation(counts, fine, 2), result(fine), rtol=0, atol=1e-13
    )


def test_a_look_ahead_obeys_the_longest_step_as_far_as_it_says():
    for end, longest in [(100, np.inf), (100, 0.3), (1e150, 1.0)]:
        t, horizon = grids.look_ahead_grid(2.0, end, longest, np.array([1.0, 7.77]))
        assert t[0] == 2 and t[-1] == end and 7.77 in t and (np.diff(t) > 0).all()
        assert np.diff(t[t <= horizon]).max() <= longest * (1 + 1e-9)
        assert (horizon == end) == (end == 100) and len(t) < 60_000
