"""`solve_many` gives each member the answer of its own solve, however it gets there."""

import math
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from launch import full_disk, on_ranks, world
from scipy.integrate import solve_ivp

import braidpde
from braidpde import Dirichlet, Flux, Grid, Neumann, Problem, Robin, Scalar, solve, solve_many

TOL = 1e-7
X = np.linspace(0, 1, 33)
VALUES = [0.0, 0.03, 0.2, 0.5, 1.0, 1.3, 2.0]  # with those that hide a term or a factor
SAMPLE = Path(__file__).parents[1] / "formats" / "scan-1.h5"
HOW = pytest.mark.parametrize("how", ["auto", "off"], ids=["compiled", "batched"])


def bump(x):
    return np.sin(np.pi * x)


def diffusion(t, u, patch, d):
    return patch.diffusion(u, d)


def on_line(rhs, initial=bump, boundary=None, fields=1, d=0.1, **more):
    grid = Grid(33, boundary=boundary or Dirichlet(0), fields=fields)
    return Problem.on_grid(grid, rhs, initial, (0, 1), parameters={"d": d}, **more)


def odes(fun, u0=(1.0, 0.5), end=3, **more):
    return Problem(fun, u0, (0, end), parameters={"d": 0.1}, **more)


def decay(rate=1.0):
    return odes(lambda t, u, d: -rate * d * u, end=1)


def members(values=VALUES):
    return [{"d": d} for d in values]


@pytest.fixture
def alone(monkeypatch):
    """The members that have had a solve of their own."""
    solve(decay())  # starts PETSc
    from braidpde._api.ensemble import solver

    seen, run_job = [], solver.run_job

    def counted(*arguments):
        seen.append(arguments[4]["parameters"])
        return run_job(*arguments)

    monkeypatch.setattr(solver, "run_job", counted)
    return seen


def own_solve(problem, member, **options):
    try:
        return solve(problem, parameters=member, **options)
    except braidpde.BraidError as error:
        return error.solution


def assert_as_alone(problem, given, tolerances=20, **options):
    solutions = solve_many(problem, given, **options)
    for member, ours in zip(given, solutions, strict=True):
        theirs = own_solve(problem, member, **options)
        assert ours.stats["status"] == theirs.stats["status"], member
        assert ours.stats.keys() == theirs.stats.keys()
        assert ours.stats["parameters"] == theirs.stats["parameters"]
        assert ours.stats["steps"] == len(ours.grid) - 1
        assert ours.stats["steps"] == pytest.approx(theirs.stats["steps"], rel=0.3, abs=2)
        np.testing.assert_array_equal(ours.t, theirs.t)
        np.testing.assert_allclose(ours.u, theirs.u, 0, tolerances * TOL, err_msg=f"{member}")
        for name, values in (theirs.observed | theirs.scalars).items():
            found = (ours.observed | ours.scalars)[name]
            np.testing.assert_allclose(found, values, 0, 100 * TOL, err_msg=f"{member}: {name}")
    return solutions


@HOW
def test_every_member_meets_the_tolerance_with_steps_of_its_own(how, alone):
    values = np.linspace(0, 3, 40)
    solutions = solve_many(on_line(diffusion), members(values), compile=how)
    rate = (64 * np.sin(np.pi / 64)) ** 2  # of the sine, on this grid
    for d, solution in zip(values, solutions, strict=True):
        exact = np.exp(-d * rate * solution.t)[:, None] * bump(X)
        assert abs(solution.u - exact).max() < 3 * TOL
        assert solution.parameters == {"d": d} and solution.stats["max_error_ratio"] <= 1
    assert len({each.stats["steps"] for each in solutions}) > 5
    assert len(alone) <= 3


def test_a_batch_shares_the_calls_of_a_function_that_cannot_be_traced():
    calls = []

    def rhs(t, u, patch, d):
        calls.append(1)
        return patch.diffusion(u, d) + np.sin(np.array(u, float))

    assert not solve(on_line(rhs), parameters={"d": 0.5}).stats["compiled"]
    one = len(calls)
    solve_many(on_line(rhs), members(np.linspace(0.2, 1, 100)))
    assert len(calls) < 100 * one / 5


def cooling(t, u, x, d):
    return d * (1 - u)


def pair(t, u, patch, d):
    return [0.1 * patch.laplacian(u[0]) - d * u[0] * u[1], patch.diffusion(u[1], 0.2) + d * u[0]]


QUICK = {
    "reaction": lambda: on_line(lambda t, u, p, d: p.laplacian(u) / 20 + 5 * d * u * (1 - u)),
    "power": lambda: on_line(lambda t, u, p, d: p.laplacian((1 + u) ** (1 + d)) / 9, linear=True),
    "pulse": lambda: on_line(lambda t, u, p, d: p.laplacian(u) + np.exp(-9 * (t - d) ** 2)),
    "start": lambda: on_line(diffusion, lambda x, d: d * bump(x)),
    "wall": lambda: on_line(diffusion, boundary=Dirichlet(lambda t, x, d: d * x * np.cos(t))),
    "robin": lambda: on_line(diffusion, boundary=Robin(1.0, 1.0, lambda t, x, d: d + 0 * t)),
    "flux": lambda: on_line(diffusion, boundary=Flux(cooling)),
    "fields": lambda: on_line(pair, [bump, 1.0], Neumann(), 2),
    "complex": lambda: on_line(lambda t, u, p, d: 0.1j * d * p.laplacian(u), 1j * bump(X)),
    "mass": lambda: on_line(diffusion, mass=2.0),
    "capacity": lambda: on_line(diffusion, mass=lambda t, u, patch, d: 1 + d * u * u),
    "explicit": lambda: on_line(diffusion, explicit=lambda t, u, patch, d: d * np.cos(u)),
    "odes": lambda: odes(lambda t, u, d: [u[0] * (d - u[1]), u[1] * (u[0] - 1)]),
    "math": lambda: odes(lambda t, u, d: [u[1], -math.exp(d) * math.sin(u[0])]),
    "branch": lambda: odes(lambda t, u, d: -u if d > 0.4 else np.cos(u)),
    "batched": lambda: odes(lambda t, u, d: d * np.cos(u), lambda d: [d, 1], batched=True),
    "jacobian": lambda: odes(
        lambda t, u, d: -1e4 * d * (u - np.cos(t)), [1.0], jac=lambda t, u, d: [[-1e4 * d]]
    ),
}  # fmt: skip


@HOW
@pytest.mark.parametrize("name", QUICK)
def test_parameters_may_enter_anywhere_on_the_quick_way(name, how, alone):
    assert_as_alone(QUICK[name](), members(), compile=how)
    assert len(alone) <= 3


def falls(t, u, d):
    return u[0] - d / 3


falls.terminal = True
ANY_WAY = {
    # With a factor of 0 the flux is added as it is, and with 1 the argument is the field.
    "factor": lambda: on_line(lambda t, u, p, d: d * p.diffusion(u, 1.0), boundary=Flux(1.0)),
    "argument": lambda: on_line(
        lambda t, u, p, d: p.laplacian(u) - p.derivative(d * u), boundary=Neumann()
    ),
    "blend": lambda: on_line(
        lambda t, u, p, d: d * p.diffusion(u, 1.0) + p.diffusion(u, 2.0) / 2, boundary=Flux(1.0)
    ),
    "first value": lambda: on_line(lambda t, u, p, d: math.sqrt(d[0]) * p.laplacian(u)),
    "largest": lambda: on_line(lambda t, u, p, d: p.laplacian(u) - d.max() * u),
    "late reduction": lambda: on_line(
        lambda t, u, p, d: p.laplacian(u) + 40 - np.maximum(np.array(u, float) - 2, 0) * d[0]
    ),
    "vanishing capacity": lambda: on_line(
        lambda t, u, p: p.laplacian(u) + 1, mass=lambda t, u, patch, d: d + 0 * u
    ),
    "mass matrix": lambda: odes(lambda t, u: [-u[0], u[0] - u[1]], mass=lambda d: np.diag([1, d])),
    "event": lambda: odes(lambda t, u: -u, events=falls),
    "valve": lambda: odes(lambda t, u, d: np.cos(3 * t) - 1e5 * d * np.maximum(u - 1.1, 0), [1.0]),
    "scalar": lambda: on_line(
        lambda t, u, patch, d, s: patch.diffusion(u, d) + s,
        scalars={"s": Scalar(lambda d: d, lambda t, u, patch, d: -d * patch.integral(u))},
    ),
}  # fmt: skip


@pytest.mark.filterwarnings("ignore:in <lambda>", "ignore:in `<lambda>")
@pytest.mark.parametrize("how", ["auto", pytest.param("off", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ANY_WAY)
def test_nothing_is_taken_over_from_another_members_values(name, how):
    assert_as_alone(ANY_WAY[name](), members(), compile=how)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["factor", "argument", "blend"])
@pytest.mark.parametrize("special", [0.0, 0.5, 1.0])
def test_a_special_value_of_the_pilot_reaches_no_other_member(name, special):
    assert_as_alone(ANY_WAY[name](), members([0.3, 0.7, 1.4, special, 2.0]))


@HOW
def test_arrays_vary_too(how):
    problem = on_line(lambda t, u, p, d: p.diffusion(u, p.local(d)), d=np.ones(33))
    assert_as_alone(problem, members([0.1 + k * X for k in VALUES]), compile=how)
    matrix = Problem(lambda t, u, d: d @ u, [1.0, 0.0], (0, 2), parameters={"d": np.eye(2)})
    turning = solve_many(matrix, members([[[0, -k], [k, 0.0]] for k in VALUES]), compile=how)
    for k, solution in zip(VALUES, turning, strict=True):
        assert abs(solution.u[:, 0] - np.cos(k * solution.t)).max() < 10 * TOL


def test_a_member_has_the_common_value_of_what_it_does_not_name():
    problem = Problem(lambda t, u, a, b: a + b + 0 * u, [0.0], (0, 1), parameters={"a": 1, "b": 2})
    given = [{}, {"a": 5}, {"b": 7}, {"a": 0, "b": 0}, {"a": -1}]
    solutions = solve_many(problem, iter(given), parameters={"b": 20})
    assert [each.u[-1, 0] for each in solutions] == pytest.approx([21, 25, 8, 0, 19])
    assert problem.parameters == {"a": 1, "b": 2} and solve_many(problem, []) == []


@HOW
def test_observers_get_each_members_values_and_may_reduce_over_the_batch(how):
    observe = {
        "amount": lambda t, u, patch, d: d * patch.integral(u),
        "peak": lambda t, u, patch: u.max(),
        "share": lambda t, u, patch: patch.integral(u) / u.max(),
        "late": lambda t, u, patch, d: patch.at(u, 0.5) * (2 if (u[16] * d < 0.01).any() else 1),
    }
    problem = on_line(diffusion, observe=observe)
    given = members([0.2, 0.25, 0.3, 0.1, 0.4])
    found = assert_as_alone(problem, given, compile=how, observe_at=[0, 0.3, 0.9], save_at=[0.5, 1])
    assert found[0].t_observed.tolist() == [0, 0.3, 0.9]


@HOW
@pytest.mark.parametrize(
    "options",
    [
        {"method": "esdirk4"},
        {"method": "sdirk2", "tol": 1e-4},
        {"method": "dopri5", "t_end": 0.05},
        {"rtol": 1e-7, "norm": "max", "max_step": 0.05, "first_step": 1e-4},
        {"breakpoints": [0.25], "save_at": [0, 1e-9, 1e-5, 0.25, 0.7]},
    ],
    ids=lambda options: "-".join(map(str, options)),
)
def test_options_on_the_quick_way(options, how, alone):
    tolerances = 20 * options.get("tol", TOL) / TOL
    problem = QUICK["wall"]()
    assert_as_alone(problem, members(VALUES[2:]), tolerances, compile=how, **options)
    assert len(alone) <= 2


def test_options_that_need_a_solve_for_each_member():
    problem, given = decay(), members(VALUES[2:])
    judged = solve_many(problem, given, tol=1e-4, estimate_error=True, dense_output=True)
    for d, solution in zip(VALUES[2:], judged, strict=True):
        error = solution.u - np.exp(-d * solution.t)[:, None] * [1, 0.5]
        assert abs(solution.error - error).max() < 0.2 * abs(error).max() + 1e-12
        assert solution(0.123)[0] == pytest.approx(np.exp(-d * 0.123), abs=1e-4)
    for d, each in zip(VALUES[2:], solve_many(problem, given, sensitivities=["d"]), strict=True):
        assert each.sensitivities["d"][-1, 0] == pytest.approx(-np.exp(-d), abs=10 * TOL)
    assert [each.stats["steps"] for each in solve_many(problem, given, steps=9)] == [9] * 5
    with pytest.warns(UserWarning, match="nothing used") as caught:
        solve_many(problem, given, petsc_options="-no_such_thing 1")
    assert len(caught) == 1


@HOW
def test_auto_chooses_and_changes_the_method_for_each_member(how):
    def fun(t, u, d):
        return -d * t**2 * (u - np.cos(t))

    values = [1e-3, 0.01, 0.02, 0.03, 1e4, 1e6]
    solutions = solve_many(odes(fun, [0.0], 10), members(values), compile=how)
    assert [each.stats["method"] for each in solutions] == ["dop853"] * 4 + ["radau"] * 2
    for d, ours in zip(values, solutions, strict=True):
        truth = solve_ivp(fun, (0, 10), [0.0], "LSODA", ours.t, args=(d,), rtol=1e-11, atol=1e-11)
        assert abs(ours.u - truth.y.T).max() < 20 * TOL and ours.stats["steps"] < 1000


@HOW
def test_a_member_that_blows_up_spoils_no_other(how):
    values = [0.1, 2.0, 0.2, 0.3, 5.0, 0.4, 0.5]
    problem = odes(lambda t, u, d: d * u * u, [1.0], 1)
    for d, solution in zip(values, solve_many(problem, members(values), compile=how), strict=True):
        assert solution.stats["status"] == ("failed" if d > 1 else "converged")
        assert ("blows up" in solution.stats["message"]) == (d > 1)
        assert solution.stats["t_reached"] == pytest.approx(min(1 / d, 1), rel=1e-5)
        early = solution.t < 0.9 / d
        assert solution.u[early, 0] == pytest.approx(1 / (1 - d * solution.t[early]), rel=1e-5)


@HOW
def test_limits_and_chatter_end_a_member_as_they_end_a_solve(how):
    wave = odes(lambda t, u, d: [d * u[1], -d * u[0]])
    found = assert_as_alone(wave, members([1, 2, 300, 3, 4]), 1e3, compile=how, step_limit=100)
    assert found[2].stats["status"] == "not_converged"
    friction = odes(lambda t, u, d: -d * np.sign(u), [1.0])
    found = solve_many(friction, members([0.1, 1, 0.15, 0.2, 0.3]), compile=how)
    assert ["chatters" in each.stats["message"] for each in found] == [0, 1, 0, 0, 0]


@pytest.mark.parametrize("after", [-1, 0.5])
def test_a_member_whose_function_raises_has_its_message(after):
    def rhs(t, u, patch, d):
        if ((d == 0.5) & (t > after)).any():
            raise KeyError("no table for this one")
        return patch.diffusion(u, d)

    solutions = solve_many(on_line(rhs, observe={"m": lambda t, u, p: p.integral(u)}), members())
    assert [each.stats["status"] == "failed" for each in solutions] == [d == 0.5 for d in VALUES]
    bad, good = solutions[3], solutions[4]
    assert "KeyError at line" in bad.stats["message"] and "no table" in bad.stats["message"]
    assert bad.u.shape == (0, 33) and not len(bad.observed["m"]) and bad.parameters == {"d": 0.5}
    assert bad.stats.keys() == good.stats.keys()
    assert abs(good.u - solve(on_line(diffusion), parameters={"d": 1}).u).max() < 20 * TOL


def test_a_member_that_a_solve_would_refuse_fails_alone():
    problem = odes(lambda t, u: -u, lambda d: [1 / d if d else np.inf, 1e12 * (d == 2)])
    messages = [each.stats["message"] for each in solve_many(problem, members())]
    assert "finite" in messages[0] and "round-off" in messages[-1]
    assert set(messages[1:-1]) == {"the end time was reached"}


@HOW
def test_each_members_tensor_is_checked(how):
    def rhs(t, u, patch, d):
        return patch.diffusion(u, tensor=[[1, d], [d, 1]])

    grid = Grid((7, 7), boundary=Dirichlet(0))
    problem = Problem.on_grid(grid, rhs, 1.0, (0, 0.01), parameters={"d": 0.0})
    solutions = solve_many(problem, members([0, 0.1, 3, 0.2, 0.3]), compile=how)
    assert ["semi-definite" in each.stats["message"] for each in solutions] == [0, 0, 1, 0, 0]


def test_a_trace_is_audited_for_each_member():
    def fun(t, u, d):
        """Its trace has the rate 1, whatever d is."""
        return -u * (1 + np.maximum(np.asarray(d if isinstance(d, float) else 0.0) - 1.5, 0))

    for d, solution in zip(VALUES, solve_many(odes(fun, end=1), members()), strict=True):
        assert solution.u[-1, 0] == pytest.approx(np.exp(-1 - max(d - 1.5, 0)), abs=10 * TOL)


@pytest.mark.parametrize(
    ("given", "options", "text"),
    [
        ([{"d": 1}, {"dd": 1}], {}, "member 1: .* no parameter 'dd': did you mean d"),
        ([{}, {}, {"d": [1, 2]}], {}, "member 2: the parameter d has shape"),
        ([{"d": np.nan}], {}, "member 0: the parameter d is not finite"),
        ([0.1], {}, "member 0: parameters must map"),
        ({"d": [1, 2]}, {}, "must be a list of mappings"),
        ([{}], {"tol": -1}, "--tol must be"),
        ([{}], {"observe_at": [0.5]}, "needs a problem with observe"),
        ([{}], {"output": "a.h5"}, "a scan has many"),
        ([{}], {"monitor": print}, "no monitor"),
        ([{}], {"adjoint": True}, "call solve for each"),
        ([{}], {"space_ranks": 2}, "each member has one rank"),
        ([{}], {"checkpoint": "no/such/folder.h5"}, "create the folder"),
        ([{}], {"resume": "missing.h5"}, "there is no scan file"),
    ],
)
def test_bad_input_is_refused_before_any_work(given, options, text, alone):
    with pytest.raises(ValueError, match=text):
        solve_many(decay(), given, **options)
    assert not alone


def test_a_fault_of_the_problem_itself_is_bad_input():
    with pytest.raises(ValueError, match="returned shape"):
        solve_many(odes(lambda t, u, d: [d, d, d]), members())
    with pytest.raises(ValueError, match="cannot trace"):
        solve_many(QUICK["math"](), members(), compile="on")


def test_progress_is_shown_only_if_asked_for(capfd):
    solve_many(decay(), members())
    assert not capfd.readouterr().err
    solve_many(decay(), members(), verbose=True)
    assert "7 of 7 members are finished" in capfd.readouterr().err


def test_members_go_in_chunks(monkeypatch, alone):
    from braidpde._api.ensemble import quick

    widths = []

    def rhs(t, u, patch, d):
        widths.append(len(set(d.tolist())))
        return patch.diffusion(u, d)

    monkeypatch.setattr(quick, "_CHUNK_VALUES", 5 * 33 * 51)
    assert_as_alone(on_line(rhs), members(np.linspace(0.2, 1, 12)))
    assert 1 < max(widths) <= 5


@seed(25)
@settings(max_examples=15, deadline=None, database=None)
@given(
    st.lists(st.tuples(st.floats(-2, 5), st.floats(-3, 3)), min_size=4, max_size=9),
    st.sampled_from(["auto", "off"]),
)
def test_any_mixture_of_slow_and_stiff_members(pairs, how):
    def fun(t, u, rate):
        return -rate * (u - np.sin(t)) + np.cos(t)

    problem = Problem(fun, lambda start: [start], (0, 2), parameters={"rate": 1, "start": 0})
    given = [{"rate": 10**power, "start": start} for power, start in pairs]
    for member, ours in zip(given, solve_many(problem, given, compile=how), strict=True):
        exact = np.sin(ours.t) + member["start"] * np.exp(-member["rate"] * ours.t)
        assert abs(ours.u[:, 0] - exact).max() < 10 * TOL


def stopping(at, calls):
    """A problem with a solve for each member, which sends this process a signal at one value."""

    def event(t, u, d):
        calls.add(float(d))
        if d == at and t > 0:
            os.kill(os.getpid(), signal.SIGUSR1)
        return u[0] - 0.7

    return odes(lambda t, u, d: -d * u, end=1, events=event)


def test_a_stopped_scan_goes_on_where_it_stopped(tmp_path, alone):
    files = dict.fromkeys(["checkpoint", "resume"], tmp_path / "scan.h5") | {"dense_output": True}
    with pytest.raises(braidpde.BraidError, match="SIGUSR1 after 3 of 7") as caught:
        solve_many(stopping(0.5, set()), members(), **files)
    statuses = [each.stats["status"] for each in caught.value.solution]
    assert statuses == ["converged"] * 3 + ["not_converged"] * 4
    alone.clear()
    solutions = solve_many(stopping(None, set()), members(), **files)
    assert alone == members()[3:]
    for ours, again in zip(
        solutions, solve_many(stopping(None, set()), members(), **files), strict=True
    ):
        whole = solve(stopping(None, set()), parameters=ours.parameters, dense_output=True)
        for each in (ours, again):
            np.testing.assert_array_equal(each.u, whole.u)
            np.testing.assert_array_equal(each(0.33), whole(0.33))
            np.testing.assert_array_equal(each.u_events[0], whole.u_events[0])
        assert again.stats["steps"] == whole.stats["steps"]
    assert len(alone) == 4


def test_the_file_of_another_scan_is_refused_or_kept(tmp_path):
    path = tmp_path / "scan.h5"
    solve_many(decay(), members(), checkpoint=path)
    for problem, values, options, text in [
        (decay(), VALUES[1:], {}, "number of members"),
        (decay(), VALUES[::-1], {}, "list of members"),
        (decay(), VALUES, {"tol": 1e-5}, "--tol"),
        (decay(1.0001), VALUES, {}, "other equations"),
    ]:
        with pytest.raises(ValueError, match=f"another scan: .*{text}"):
            solve_many(problem, members(values), resume=path, **options)
    with pytest.raises(ValueError, match="not a braidpde checkpoint"):
        solve(decay(), resume=path)
    solve(decay(), output=path)
    with pytest.warns(UserWarning, match="kept as"):
        solve_many(decay(), members(), checkpoint=path)
    assert braidpde.open_results(tmp_path / "scan.kept-1.h5").stats["status"] == "converged"


def test_a_full_disk_does_not_end_a_scan(tmp_path, capfd):
    solve_many(decay(), members())
    with full_disk():
        solutions = solve_many(decay(), members(), checkpoint=tmp_path / "scan.h5")
    assert solutions[-1].u[-1, 0] == pytest.approx(np.exp(-2), abs=10 * TOL)
    assert "cannot write the checkpoint" in capfd.readouterr().err


def sample_scan(**files):
    problem = Problem.on_grid(
        Grid(5, boundary=Dirichlet(0)), diffusion, bump, (0, 1), parameters={"d": 0.1},
        observe={"middle": lambda t, u, patch: patch.at(u, 0.5)},
    )  # fmt: skip
    return solve_many(problem, members([0.1, 0.2]), save_at=[0.5, 1], **files)


def test_the_stored_sample_is_read_and_damage_is_seen(tmp_path, alone):
    import h5py

    for d, solution in zip([0.1, 0.2], sample_scan(resume=SAMPLE), strict=True):
        exact = np.exp(-d * (8 * np.sin(np.pi / 8)) ** 2 * solution.t)
        assert solution.u[:, 2] == pytest.approx(exact, abs=10 * TOL)
        assert solution.observed["middle"] == pytest.approx(exact, abs=10 * TOL)
    assert not alone
    with h5py.File(shutil.copy(SAMPLE, tmp_path), "r+") as file:
        file["values"][3] += 1
    with pytest.raises(ValueError, match="damaged"):
        sample_scan(resume=tmp_path / SAMPLE.name)


@on_ranks(2, 4)
def test_ranks_share_the_members_and_all_get_every_solution():
    from mpi4py import MPI

    from braidpde._api import solution

    def check(solutions, values=VALUES):
        for d, each in zip(values, solutions, strict=True):
            assert abs(each.u[:, 0] - np.exp(-d * each.t)).max() < 10 * TOL and len(each.t) == 51

    comm, seen = world(), set()
    check(solve_many(stopping(None, seen), members()))
    assert seen == set(VALUES[comm.rank :: comm.size])
    many = np.linspace(0, 2, 41)
    check(solve_many(decay(), members(many)), many)
    check(solve_many(decay(), members([1.0])), [1.0])
    check(solve_many(decay(), members([comm.rank]), comm=MPI.COMM_SELF), [comm.rank])
    with pytest.raises(ValueError, match="other members than rank 0"):
        solve_many(decay(), members([comm.rank]))
    with pytest.raises(ValueError, match="returned shape"):
        solve_many(odes(lambda t, u, d: [d, d, d]), members([1.0]))

    # One rank hears a signal, and the file serves another number of ranks.
    with pytest.raises(braidpde.BraidError, match="SIGUSR1"):
        solve_many(stopping(1.3, set()), members(), checkpoint="scan.h5")
    check(solve_many(stopping(None, set()), members(), resume="scan.h5", comm=MPI.COMM_SELF))
    check(solve_many(stopping(None, set()), members(), resume="scan.h5"))

    solution.GATHERED_BYTES = 100
    spread = solve_many(decay(), members(), estimate_error=True)
    with pytest.raises(ValueError, match="same members in the same order"):
        spread[comm.rank].u  # noqa: B018
    check(spread)
    assert spread[1].error.shape == (51, 2) and spread[1].error_in_space is None
