"""Named parameters: every function gets them, a solve changes them, and files record them."""

import json

import numpy as np
import pytest
from launch import BRAIDPDE, launch, on_ranks, world

import braidpde
from braidpde import Dirichlet, Flux, Grid, Neumann, Problem, Robin, Scalar, solve


def decay(**keywords):
    return Problem(lambda t, y, r: -r * y, [1.0], (0, 1), parameters={"r": 1.0}, **keywords)


def rod(n=21):
    x = np.linspace(0, 1, n)
    return Problem.on_grid(
        Grid(n, boundary=Dirichlet(0)),
        lambda t, u, patch, d, k: patch.diffusion(u, d * patch.local(k)),
        lambda x, start: start,
        (0, 1),
        parameters={"d": 0.1, "k": 1 + x, "start": np.sin(np.pi * x)},
    )


@pytest.mark.parametrize("compile", ["on", "off"])
@pytest.mark.parametrize("batched", [False, True])
def test_a_solve_takes_other_values_and_leaves_the_problem_as_it_was(compile, batched):
    problem = decay(batched=batched)
    for given, rate in ({"r": 3}, 3.0), (None, 1.0):
        solution = solve(problem, parameters=given, compile=compile, tol=1e-9)
        assert abs(solution.u[:, 0] - np.exp(-rate * solution.t)).max() < 1e-8
        assert solution.parameters == solution.stats["parameters"] == {"r": rate}
    assert problem.parameters == {"r": 1.0}


def test_every_function_of_a_system_of_odes_gets_them():
    def falls(t, y, level):
        return y[0] - level

    falls.reset = lambda t, y, start: [start]
    problem = Problem(
        lambda t, y, a: -a * y,
        lambda start: [start],
        (0, 1),
        jac=lambda t, y, a: [[-a]],
        explicit=lambda t, y, b: -b * y,
        mass=lambda m: [m],
        events=falls,
        parameters=dict.fromkeys(["a", "b", "m", "start", "level"], 1.0),
    )
    given = {"a": 2, "b": 4, "m": 3, "start": 5, "level": 2.5}
    solution = solve(problem, parameters=given, tol=1e-10, compile="off")
    assert solution.t_events[0] == pytest.approx(np.log(2) / 2 * np.array([1, 2]), abs=1e-8)


def modelled(a, b, c, d, e, f, named):
    """The same problem, with its numbers as parameters or in closures."""

    def function(text):
        names = ", ".join("abcdef") if named else ""
        scope = {"a": a, "b": b, "c": c, "d": d, "e": e, "f": f}
        return eval(text.replace("*P", names), scope)

    sides = (
        (
            Dirichlet(function("lambda t, x, y, *P: a * t")),
            Robin(function("lambda t, x, y, *P: b"), 1),
        ),
        (
            Neumann(function("lambda t, x, y, *P: c")),
            Flux(function("lambda t, u, x, y, s, *P: d * (s - u)")),
        ),
    )
    rate = function("lambda t, u, patch, s, *P: -d * s")
    return Problem.on_grid(
        Grid((7, 6), boundary=sides),
        function("lambda t, u, patch, *P: patch.diffusion(u, e)"),
        function("lambda x, y, s, *P: f * s * x"),
        (0, 0.3),
        mass=function("lambda t, u, patch, *P: 1 + a * u**2"),
        explicit=function("lambda t, u, patch, *P: -b * u"),
        scalars={"s": Scalar(function("lambda *P: c"), rate)},
        observe={"mean": function("lambda t, u, patch, s, *P: e * s * patch.integral(u)")},
        events=function("lambda t, u, patch, s, *P: s - f"),
        parameters=dict.fromkeys("abcdef", 1.0) if named else None,
    )  # fmt: skip


@pytest.mark.parametrize("compile", ["auto", "off"])
def test_every_function_on_a_grid_gets_them_beside_its_scalars(compile):
    values = 0.3, 2.0, 0.7, 1.5, 0.2, 0.6
    given = dict(zip("abcdef", values, strict=True))
    ours = solve(modelled(*[None] * 6, named=True), parameters=given, compile=compile, tol=1e-9)
    truth = solve(modelled(*values, named=False), tol=1e-9)
    assert abs(ours.u - truth.u).max() < 1e-8
    assert ours.observed["mean"] == pytest.approx(truth.observed["mean"], abs=1e-8)
    assert ours.t_events[0] == pytest.approx([np.log(0.7 / 0.6) / 1.5], abs=1e-7)


def test_a_number_arrives_as_t_does_and_an_array_as_it_was_given():
    seen = set()

    def rhs(t, u, patch, d, index):
        seen.add((d.shape == t.shape, index.dtype.kind, index.shape, index.flags.writeable))
        return patch.diffusion(u, d)

    index = np.arange(3)
    problem = Problem.on_grid(Grid(9), rhs, np.sin, (0, 1), parameters={"d": 1, "index": index})
    index[0] = 7
    assert solve(problem, compile="off").parameters["index"][0] == 0
    assert seen == {(True, "i", (3,), False)}


@on_ranks(2)
def test_arrays_over_the_grid_serve_on_space_ranks():
    split = solve(rod(), parameters={"d": 0.2}, space_ranks=2)
    whole = solve(rod(), parameters={"d": 0.2}, comm=world().Split(world().rank))
    assert abs(split.u - whole.u).max() < 2e-7
    with pytest.raises(ValueError, match="differs from rank 0 in its parameter d"):
        solve(rod(), parameters={"d": 0.1 + world().rank})


def test_further_grids_get_the_values_of_the_solve():
    coarse = solve(rod(41), parameters={"d": 0.02}, estimate_error=True)
    fine = solve(rod(641), parameters={"d": 0.02})
    error = coarse.u - fine.u[:, ::16]
    assert np.linalg.norm(coarse.error - error) < 0.1 * np.linalg.norm(error)


def test_results_and_checkpoints_record_them(tmp_path):
    files = {"output": tmp_path / "run.h5", "checkpoint": tmp_path / "saved.h5"}
    solve(rod(1201), parameters={"d": 0.2}, **files)
    stored = braidpde.open_results(files["output"])
    assert stored.parameters["d"] == stored.stats["parameters"]["d"] == 0.2
    assert np.array_equal(stored.parameters["k"], rod(1201).parameters["k"])
    solve(rod(1201), parameters={"d": 0.2}, resume=files["checkpoint"])
    for name, value in {"d": 0.3, "k": stored.parameters["k"] + 1e-9}.items():
        with pytest.raises(ValueError, match=f"its value of {name} is"):
            solve(rod(1201), parameters={"d": 0.2, name: value}, resume=files["checkpoint"])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"strat": 1}, "no parameter 'strat': did you mean start?"),
        ({"zzz": 1}, "it has d, k, start"),
        ({"d": [1, 2]}, "give one number"),
        ({"k": 1.0}, r"give an array of shape \(21,\)"),
        ({"d": np.nan}, "not finite"),
        ({"d": "0.1"}, "must be a number or an array"),
        ([0.1], "must be a mapping"),
    ],
)
def test_bad_values_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        solve(rod(), parameters=given)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"rate": 1}, "names 'a', which is no scalar or parameter"),
        ({"a": 1, "t": 1}, "is that of a usual argument"),
        ({"a": 1, "initial": 1}, "is that of the gradient"),
        ({"a": 1, "a b": 1}, "cannot be that of a function's argument"),
        ({"a": 1, "y": 1}, "in the place of a usual argument"),
    ],
)
def test_bad_names_are_refused(parameters, message):
    with pytest.raises(ValueError, match=message):
        Problem(lambda t, y, a: -a * y, [1.0], (0, 1), parameters=parameters)


def test_a_parameter_that_nothing_names_is_warned_of():
    with pytest.warns(UserWarning, match="names the parameter a, so it has no effect"):
        Problem(lambda t, y: -y, [1.0], (0, 1), parameters={"a": 1})


def test_the_flag_gives_numbers_and_arrays(tmp_path):
    (tmp_path / "model.py").write_text(
        "import braidpde\n"
        "def problem():\n"
        "    return braidpde.Problem(lambda t, y, a, b: a * b, [0, 0], (0, 1),\n"
        "                            parameters={'a': 1, 'b': [1, 1]})\n"
    )
    flags = "--parameters", "a=2d0", "b=-1,3", "--json", "s.json", "--output", "o.h5"
    assert launch([*BRAIDPDE, "model.py", *flags], cwd=tmp_path).returncode == 0
    assert json.loads((tmp_path / "s.json").read_text())["parameters"] == {"a": 2, "b": [-1, 3]}
    assert braidpde.open_results(tmp_path / "o.h5").u[-1] == pytest.approx([-2, 6])
