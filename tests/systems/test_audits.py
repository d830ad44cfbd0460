"""Functions that break an assumption only after the start: the answer is right, or is refused."""

from itertools import pairwise

import numpy as np
import pytest
import truth
from launch import again_on, world

import braidpde
from braidpde import Dirichlet, Flux, Grid, Neumann, Problem

test_on_two_ranks = again_on(2, __file__)
test_on_four_ranks = pytest.mark.long(again_on(4, __file__))
STRATEGIES = [
    {"method": "radau"},
    {"method": "esdirk4"},
    {"method": "esdirk5", "always_cycle": True},
]


def by_scipy(source, start, times, breakpoints=()):
    """Solve u' = source(t, u) for a state that stays uniform."""
    edges, values = [0, *breakpoints, times[-1]], np.empty(len(times))
    for a, b in pairwise(edges):
        piece = truth.solve_ivp(
            source,
            (a, b),
            [start],
            "DOP853",
            rtol=1e-12,
            atol=1e-12,
            dense_output=True,
            max_step=0.05,
        )
        start, inside = piece.y[0, -1], (times >= a) & (times <= b)
        values[inside] = piece.sol(times[inside])[0] if inside.any() else []
    return values


def uniform(source, start, shape=9, **keywords):
    grid = Grid(shape, boundary=Neumann())
    return Problem.on_grid(
        grid,
        lambda t, u, patch: 0.01 * patch.laplacian(u) + source(t, u),
        start,
        (0, 10),
        **keywords,
    )


def error_of(solution, source, start):
    u = solution.u.reshape(len(solution.t), -1)
    return abs(u - by_scipy(source, start, solution.t)[:, None]).max()


def started_again(solution):
    return any("started again" in note for note in solution.stats["notes"])


MIXING = {
    "maximum": (lambda t, u: min(1, 2 - np.max(u)) + 0 * u, 0.2),
    "minimum": (lambda t, u: max(-1, -1 - np.min(u)) + 0 * u, 3.0),
    "product": (lambda t, u: 1 - u * u.max(), 0.0),
    "early times": (lambda t, u: (np.sin(np.pi * t) if np.all(t < 7) else 0) - u, 0.0),
    "late times": (lambda t, u: 1 - u - np.maximum(t - 8, 0) * u.mean(), 0.0),
    "overshoot": (lambda t, u: 3 * np.exp(-((t - 3) ** 2)) - u * max(1, u.max()), 0.0),
}


def unseen(name):
    """As a compiled function would, hide the reduction from all but the audits."""
    source, start = MIXING[name]
    return lambda t, u: source(np.asarray(t), np.asarray(u)), start


def briefly(t):
    return np.maximum((t - 8.1) * (8.9 - t), 0) ** 2


BRIEF = {
    "maximum": lambda t, u: np.cos(t) - u - 30 * briefly(t) * u.max(),
    "branch": lambda t, u: np.cos(t) - u - (30 * briefly(t) * u if np.all(t < 8.9) else 0),
    "first member": lambda t, u: np.cos(t) - u - 30 * briefly(np.ravel(t)[0]) * u,
    "norm": lambda t, u: np.cos(t) - u - 30 * briefly(t) * np.linalg.norm(u.ravel(), np.inf),
}


@pytest.mark.parametrize("on_grid", [False, True])
@pytest.mark.parametrize("name", BRIEF)
def test_a_reduction_is_seen_however_briefly_it_matters(name, on_grid):
    source = BRIEF[name]
    problem = uniform(source, 0.0) if on_grid else Problem(source, [0.0], (0, 10), batched=True)
    solution = braidpde.solve(problem, method="radau", tol=1e-5, monitor=lambda t, u: None)
    assert error_of(solution, source, 0.0) < 1e-4 and not started_again(solution)
    assert any("one state at a time" in note for note in solution.stats["notes"])


def test_an_honest_function_keeps_its_batches():
    def rhs(t, u, patch):
        a, b = u
        hot = a > 0.5
        extra = np.zeros_like(a)
        extra[hot] = np.interp(a[hot], [0, 1], [0, 1]) - a[hot]
        total = u.sum(axis=0) + patch.integral(np.where(hot, a, b)) + extra
        return np.stack([patch.laplacian(a) - np.clip(total, 0, t), np.einsum("ib,b->ib", -b, t)])

    grid = Grid(9, boundary=Flux(lambda t, u, x: np.minimum(1, t - u)), fields=2)
    problem = Problem.on_grid(grid, rhs, lambda x: [x, x], (0, 1))
    notes = braidpde.solve(problem, tol=1e-4, space_ranks=min(world().size, 2)).stats["notes"]
    assert not any("one state" in note for note in notes)


@pytest.mark.parametrize(
    ("on_grid", "options"),
    [
        (True, STRATEGIES[0]),
        (False, STRATEGIES[0]),
        (False, STRATEGIES[2]),
        (False, {"method": "dopri5", "steps": 400, "save_at": [10], "levels": 2, "cfactor": 8}),
    ],
    ids=str,
)
@pytest.mark.parametrize("name", MIXING)
def test_a_function_that_mixes_a_batch_later_gets_one_state_at_a_time(name, on_grid, options):
    source, start = unseen(name)
    problem = uniform(source, start) if on_grid else Problem(source, [start], (0, 10), batched=True)
    try:
        solution = braidpde.solve(problem, tol=1e-7, **options)
    except ValueError as refusal:
        assert name == "product" and "never reduce over it" in f"{refusal}"
    else:
        assert error_of(solution, source, start) < (2e-4 if "steps" in options else 3e-5)


@pytest.mark.parametrize("kind", [Flux, Dirichlet, Neumann])
def test_a_boundary_condition_that_mixes_a_batch_later(kind):
    def solved(limit):
        side = kind(lambda t, *rest: limit(2 - (rest[0] if kind is Flux else t / 7)))
        grid = Grid(17, boundary=(side, Neumann()))
        problem = Problem.on_grid(grid, lambda t, u, p: p.laplacian(u), 0.2, (0, 10))
        return braidpde.solve(problem, method="radau")

    mixing, twin = solved(lambda v: min(1, np.asarray(v).min())), solved(lambda v: np.minimum(1, v))
    assert abs(mixing.u - twin.u).max() < 1e-6
    assert started_again(mixing) and not started_again(twin)


def test_what_a_monitor_has_seen_is_not_taken_back():
    with pytest.raises(ValueError, match="never reduce over it"):
        braidpde.solve(uniform(*unseen("maximum")), method="radau", monitor=lambda t, u: None)


def test_a_function_that_never_gets_a_batch_may_reduce():
    source, start = unseen("maximum")
    problem = Problem(source, [start], (0, 10), batched=True)
    solution = braidpde.solve(problem, method="dopri5", strategy="sequential", monitor=print)
    assert error_of(solution, source, start) < 1e-5 and not started_again(solution)


NOT_LINEAR = {
    "cubic": (lambda t, u: 1 - 0.1 * u - 5 * np.maximum(u - 2, 0) ** 3, ()),
    "bump": (lambda t, u: 1 - 0.1 * u - 0.5 * np.maximum(1 - (u - 4) ** 2, 0) ** 3, ()),
    "a while": (lambda t, u: 1 - u * (0.1 + 9.0 * ((t > 2) & (t < 4))), ()),
    "a smooth while": (lambda t, u: np.cos(3 * t) - u - 9 * briefly(t) * u**2, ()),
    "a named while": (lambda t, u: 1 - u * (0.1 + 9.0 * ((t > 2) & (t < 2.1))), (2, 2.1)),
}


@pytest.mark.parametrize("options", STRATEGIES, ids=str)
@pytest.mark.parametrize("name", NOT_LINEAR)
def test_a_false_claim_of_linearity_costs_no_accuracy(name, options):
    source, breakpoints = NOT_LINEAR[name]
    options = {"breakpoints": breakpoints, "tol": 1e-7, "compile": "off", **options}
    hidden = source if "smooth" in name else lambda t, u: source(np.asarray(t), np.asarray(u))
    claimed = braidpde.solve(uniform(hidden, 0.0, linear=True), **options)
    assert any("linear=True" in note for note in claimed.stats["notes"])
    assert abs(claimed.u - braidpde.solve(uniform(source, 0.0), **options).u).max() < 1e-9
    exact = by_scipy(source, 0.0, claimed.t, breakpoints)
    assert abs(claimed.u - exact[:, None]).max() < 3e-5


def test_a_true_claim_of_linearity_stands_beside_a_huge_source():
    def calls(**claim):
        problem = uniform(lambda t, u: 1.234e9 * (2 + np.sin(t)) - 0.7 * u, 0.0, **claim)
        solution = braidpde.solve(
            problem, method="esdirk4", tol=10, strategy="sequential", compile="off"
        )
        assert not started_again(solution)
        return solution.stats["function_calls"]

    assert calls(linear=True) < 0.7 * calls()


def heated(control, **keywords):
    """A plate that is heated near one corner, by as much as `control(t, u)` says."""

    def rhs(t, u, patch):
        x, y = patch.x
        return 0.001 * patch.laplacian(u) + 4 * np.exp(-9 * (x * x + y * y)) * control(t, u)

    grid = Grid((112, 110), boundary=keywords.pop("boundary", Neumann()))
    return Problem.on_grid(grid, rhs, keywords.pop("initial", 0.0), (0, 1), **keywords)


def hot(t, u, patch):
    return u.max() - 301


ALL = (0, 1)
NOT_LOCAL = {
    "maximum": lambda: heated(lambda t, u: np.clip(2 - u.max(axis=ALL), 0, 1)),
    "sum": lambda: heated(lambda t, u: np.clip((4000 - u.sum(axis=ALL)) / 200, 0, 1)),
    "late": lambda: heated(lambda t, u: 1 - np.maximum(t - 0.92, 0) * u.mean(axis=ALL)),
    "brief": lambda: heated(lambda t, u: 1 - 30 * briefly(10 * t) * u.max(axis=ALL)),
    "unseen": lambda: heated(lambda t, u: np.clip(2 - np.asarray(u).max(axis=ALL), 0, 1)),
    "event": lambda: heated(lambda t, u: 1, initial=300.0, events=hot),
    "wall": lambda: heated(
        lambda t, u: 1,
        boundary=[Flux(lambda t, u, x, y: -0.1 * np.maximum(u.max(axis=0) - 1, 0))] * 2,
    ),
}


@pytest.mark.parametrize("name", NOT_LOCAL)
def test_a_function_that_reads_the_whole_grid_later_is_not_split(name):
    if world().size == 1:
        pytest.skip("one rank splits nothing")
    options = {"tol": 1e-3, "method": "dopri5", "save_at": [0.5, 1]}
    with pytest.raises(ValueError, match="one space rank"):
        braidpde.solve(NOT_LOCAL[name](), space_ranks=2, **options)
    solution = braidpde.solve(NOT_LOCAL[name](), space_ranks="auto", **options)
    whole = braidpde.solve(NOT_LOCAL[name](), **options)
    assert solution.stats["space_ranks"] == 1 and abs(solution.u - whole.u).max() < 1e-9


def test_a_reduction_along_an_axis_that_is_not_split_is_local():
    def rhs(t, u, patch):
        return 1 + patch.x[0] - np.maximum(u.max(axis=1, keepdims=True) - 1, 0)

    grid = Grid((40, 3), boundary=Neumann())
    problem = Problem.on_grid(grid, rhs, 0.0, (0, 30))
    solution = braidpde.solve(problem, space_ranks=min(world().size, 2), method="dopri5")
    assert abs(solution.u[-1, :, 0] - 2 - grid.x[0]).max() < 1e-5


def test_a_checkpoint_remembers_what_was_disproved(tmp_path):
    source, start = unseen("maximum")
    folder = world().bcast(tmp_path)
    options = {"method": "radau", "checkpoint": folder / "state.h5", "max_step": 0.1}
    stopped = truth.stopped(uniform(source, start), step_limit=90, until_steady=True, **options)
    assert started_again(stopped) and [path.name for path in folder.iterdir()] == ["state.h5"]
    solution = braidpde.solve(
        uniform(source, start), resume=folder / "state.h5", until_steady=True, **options
    )
    assert error_of(solution, source, start) < 3e-5 and started_again(solution)
    assert solution.stats["step_evaluations"] < solution.stats["steps"] / 2
