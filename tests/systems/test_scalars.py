"""Lumped unknowns, and the border that they and readings give the Jacobian."""

import h5py
import lumped
import numpy as np
import pytest
from launch import on_ranks, world
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import braidpde
from braidpde import Dirichlet, Flux, Grid, Neumann, Periodic, Problem, Robin, Scalar, solve

TIMES = np.linspace(0, 2, 5)


def diffusion(t, u, patch):
    return patch.diffusion(u, 0.1)


def total(t, u, patch):
    return patch.integral(u)


def still(t, u, patch):
    return 0.0


def pellet(n=41, film=4.0, **keywords):
    def rate(t, u, patch, bath):
        return -patch.integral(film * (bath - u), side="x+")

    grid = Grid(n, boundary=(Neumann(0), Flux(lambda t, u, x, bath: film * (bath - u))))
    scalars = {"bath": Scalar(1.0, rate)}
    return Problem.on_grid(grid, diffusion, 0.0, (0, 20), scalars=scalars, **keywords)


def error(kind, n=0, **options):
    solution = solve(lumped.problem(kind, n), **{"tol": 1e-6, "save_at": TIMES, **options})
    return lumped.error_of(solution, kind), solution.stats


@pytest.mark.parametrize("compile", ["on", "off"])
@pytest.mark.parametrize("kind", lumped.KINDS)
def test_the_error_is_of_second_order_in_space(kind, compile):
    coarse, fine = (error(kind, n, tol=1e-8, compile=compile)[0] for n in (17, 33))
    assert fine < 1e-3 and 3.5 < coarse / fine < 4.6


@pytest.mark.parametrize("method", ["sdirk2", "esdirk3", "esdirk5", "dop853"])
@pytest.mark.parametrize("kind", ["dirichlet", "thermostat"])
def test_every_family_of_methods(kind, method):
    assert error(kind, 33, method=method)[0] < 4 * lumped.SPACE_ERROR


@pytest.mark.parametrize("method", ["radau", "esdirk3"])
def test_the_pellet_and_its_bath_conserve_their_sum(method):
    solution = solve(pellet(observe={"held": total}), tol=1e-6, method=method)
    assert solution.u.shape == (len(solution.t), 41) and list(solution.observed) == ["held"]
    assert np.abs(solution.scalars["bath"] + solution.observed["held"] - 1).max() < 1e-9
    assert solution.scalars["bath"][-1] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("method", ["radau", "esdirk3"])
def test_a_stiff_coupling_costs_no_more_than_a_mild_one(method):
    def calls(gain):
        def rhs(t, u, patch, s):
            return patch.laplacian(u) + gain * (s - u)

        def rate(t, u, patch, s):
            return gain * (patch.integral(u) - s) + np.cos(t)

        scalars = {"s": Scalar(0.0, rate)}
        problem = Problem.on_grid(Grid(21, boundary=Neumann()), rhs, 0.0, (0, 10), scalars=scalars)
        solution = solve(problem, tol=1e-6, method=method, save_at=[10])
        assert solution.scalars["s"] + solution.u.mean() == pytest.approx(np.sin(10), abs=1e-4)
        return solution.stats["function_calls"]

    assert calls(1e5) < 1.5 * calls(1.0)


@pytest.mark.parametrize("shape", [(41,), (33, 33)])
def test_a_scalar_adds_few_calls(shape):
    def calls(side, scalars):
        grid = Grid(shape, boundary=[(Neumann(), side), Neumann()][: len(shape)])
        problem = Problem.on_grid(grid, diffusion, 0.0, (0, 20), scalars=scalars)
        return solve(problem, tol=1e-6, save_at=[20]).stats["function_calls"]

    bath = Scalar(1.0, lambda t, u, patch: -patch.inflow(u, 0.1, "x+"))
    coupled = calls(Flux(lambda t, u, *x, bath: 4 * (bath - u)), {"bath": bath})
    assert coupled < 1.5 * calls(Flux(lambda t, u, *x: 4 * (1 - u)), None)


@pytest.mark.parametrize("compile", ["on", "off"])
@pytest.mark.parametrize("shape", [(12,), (7, 6)])
def test_the_border_completes_the_jacobian(shape, compile):
    from mpi4py import MPI

    from braidpde._systems.assumptions import Assumptions
    from braidpde._systems.jacobians import Jacobians
    from braidpde._systems.lay_out import lay_out

    def rhs(t, u, patch, s):
        a, b = u
        spread = patch.integral((a - patch.integral(a * b)) ** 2 + patch.derivative(b) ** 2)
        return patch.laplacian(a) + s * spread * b, a * patch.at(b, *[0.3] * len(shape))

    def rate(t, u, patch, s):
        return patch.inflow(u[0], 1 + u[1] ** 2, "x+") * s

    grid = Grid(shape, boundary=Dirichlet(lambda t, *x, s: s**2), fields=2)
    problem = Problem.on_grid(grid, rhs, 1.0, (0, 1), scalars={"s": Scalar(0.7, rate)})
    system = lay_out(problem, MPI.COMM_SELF, (0, 1), Assumptions(trace=compile == "on"))
    u, v = 1 + np.random.default_rng(0).random((2, system.size, 3))
    t = np.zeros(3)
    found = Jacobians(system).at(t, u, None, np.full((1, 1), 1e-6))
    true = (system.evaluate(t, u + 1e-5 * v).copy() - system.evaluate(t, u - 1e-5 * v)) / 2e-5
    assert np.abs(system.change(found, v)[0] - true).max() < 1e-5 * np.abs(true).max()
    assert np.abs(system.times(found.jacobian, v)[0] - true).max() > 0.05 * np.abs(true).max()


@pytest.mark.parametrize("compile", ["on", "off"])
@pytest.mark.parametrize("method", ["radau", "ark4"])
def test_every_function_may_name_scalars(method, compile):
    """The fields stay uniform, so SciPy can solve the same equations."""

    def rhs(t, u, patch, q, other=2.0):
        return patch.laplacian(u[0]) - other * q * u[0], u[0] - u[1]

    def crossing(t, u, patch, *, q):
        return q - 0.7

    scalars = {
        "p": Scalar(1.0, lambda t, u, patch, q: -q * patch.at(u[0], 0.4), mass=2),
        "q": Scalar(0.5, lambda t, u, patch, p, q: p * patch.integral(u[1]) - q**2),
    }
    problem = Problem.on_grid(
        Grid(9, boundary=Neumann(), fields=("a", "b")), rhs, [lambda x, q: 2 * q, 1.0], (0, 2),
        explicit=lambda t, u, patch, p: [np.sin(p), 0 * p],
        mass=lambda t, u, patch, p: [1 + p**2, 1.0], jac=lambda t, u, patch, v, q: v,
        events=crossing, observe={"pq": lambda t, u, patch, p, q: p * q}, scalars=scalars,
    )  # fmt: skip
    solution = solve(problem, tol=1e-8, method=method, compile=compile, save_at=TIMES)

    def fun(t, y):
        a, b, p, q = y
        return (np.sin(p) - 2 * q * a) / (1 + p**2), a - b, -q * a / 2, p * b - q**2

    true = solve_ivp(
        fun, (0, 2), [1, 1, 1, 0.5], "DOP853", TIMES, rtol=1e-12, atol=1e-12,
        events=lambda t, y: y[3] - 0.7,
    )  # fmt: skip
    ours = [*solution.u[..., 3].T, *solution.scalars.values(), solution.observed["pq"]]
    assert np.abs(np.array(ours) - [*true.y, true.y[2] * true.y[3]]).max() < 1e-6
    assert len(true.t_events[0]) and solution.t_events[0] == pytest.approx(true.t_events[0], 1e-5)
    assert solution.u_events[0].shape[1:] == (2, 9)


@pytest.mark.parametrize("compile", ["on", "off"])
def test_a_complex_scalar(compile):
    scalars = {"s": Scalar(0.0, lambda t, u, patch: 1j * patch.integral(u))}
    problem = Problem.on_grid(
        Grid(8, boundary=Periodic()), lambda t, u, patch, s: patch.laplacian(u) + 1j * s, 1 + 0j,
        (0, 2), scalars=scalars,
    )  # fmt: skip
    solution = solve(problem, tol=1e-8, method="radau", compile=compile, save_at=TIMES)
    assert np.abs(solution.scalars["s"] - 1j * np.sin(TIMES)).max() < 1e-7
    assert np.abs(solution.u - np.cos(TIMES)[:, None]).max() < 1e-7


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_total_current_fixes_the_voltage_across_an_elliptic_field(unit):
    def rhs(t, u, patch):
        return patch.diffusion(u, 1 + t)

    def excess(t, u, patch, voltage):
        return unit * (patch.inflow(u, 1 + t, "x+") + voltage**3 - 2)

    grid = Grid(11, boundary=(Dirichlet(0), Dirichlet(lambda t, x, voltage: voltage)))
    scalars = {"voltage": Scalar(0.0, excess, mass=0)}
    solution = solve(Problem.on_grid(grid, rhs, 0.0, (0, 2), mass=0, scalars=scalars), tol=1e-8)
    t, voltage = solution.t, solution.scalars["voltage"]
    assert np.abs((1 + t) * voltage + voltage**3 - 2).max() < 1e-6
    assert np.abs(solution.u - voltage[:, None] * grid.x[0]).max() < 1e-6


@pytest.mark.parametrize("shape", [(1001,), (33, 33)])
@pytest.mark.parametrize("mass", [0, 3])
def test_solves_without_the_hidden_fields_converge_as_fast(shape, mass):
    """Only a traced problem leaves them out."""

    def rate(t, u, patch, s):
        return 1e3 * (np.cos(t) - s - patch.integral(u))

    def rhs(t, u, patch, s):
        return patch.laplacian(u) + 50 * (s - u**3)

    problem = Problem.on_grid(
        Grid(shape, boundary=Neumann()), rhs,
        lambda x, *y: np.cos(np.pi * x), (0, 1), scalars={"s": Scalar(1.0, rate, mass)},
    )  # fmt: skip
    on, off = (solve(problem, tol=1e-6, compile=each, save_at=[1]) for each in ("on", "off"))
    assert on.scalars["s"] == pytest.approx(off.scalars["s"], abs=1e-5)
    assert on.stats["function_calls"] < 1.2 * off.stats["function_calls"]


def test_a_scalar_held_at_a_kink_lets_go():
    def rate(t, u, patch, s):
        return np.cos(t) * patch.integral(u) - 1e9 * np.maximum(s - 0.5, 0)

    scalars = {"s": Scalar(0.0, rate)}
    problem = Problem.on_grid(Grid(9, boundary=Neumann()), diffusion, 1.0, (0, 3), scalars=scalars)
    solution = solve(problem, tol=1e-6, method="radau", save_at=[1, 3])
    assert solution.scalars["s"] == pytest.approx([0.5, np.sin(3) - 0.5], abs=1e-4)
    assert solution.stats["steps"] < 200


def test_a_reading_held_at_a_kink_lets_go():
    def rhs(t, u, patch):
        return patch.laplacian(u) + np.cos(t) - 1e9 * patch.integral(np.maximum(u - 0.5, 0))

    problem = Problem.on_grid(Grid(9, boundary=Neumann()), rhs, 0.0, (0, 3))
    solution = solve(problem, tol=1e-6, method="radau", save_at=[1, 3])
    assert solution.u[:, 0] == pytest.approx([0.5, np.sin(3) - 0.5], abs=1e-4)


@pytest.mark.parametrize("n", [5, 2000])
def test_a_scalar_sets_the_steps_on_any_grid(n):
    scalars = {"s": Scalar(0.0, lambda t, u, patch: 20 * np.cos(20 * t))}
    problem = Problem.on_grid(Grid(n, boundary=Neumann()), diffusion, 1.0, (0, 1), scalars=scalars)
    loose, tight = (
        solve(problem, tol=tol, method="esdirk3") for tol in (1e-3, {"u": 1e-3, "s": 1e-6})
    )
    for solution, tol in (loose, 1e-3), (tight, 1e-6):
        assert np.abs(solution.scalars["s"] - np.sin(20 * solution.t)).max() < 20 * tol


def test_the_error_of_a_scalar_is_estimated_and_controlled():
    problem = lumped.problem("dirichlet", 17)
    true = lumped.exact("dirichlet", TIMES, 0.0)[1]["bath"]
    solution = solve(problem, tol=1e-6, save_at=TIMES, estimate_error=True)
    errors = solution.scalars["bath"] - true
    assert solution.error.shape == solution.u.shape
    assert np.abs(solution.scalars_error["bath"] - errors).max() < 0.1 * np.abs(errors).max()
    assert lumped.error_of(solve(problem, accuracy=1e-6, save_at=TIMES), "dirichlet") < 3e-6


@pytest.mark.parametrize("observe_at", [None, [0.25, 0.75]])
def test_results_show_the_fields_and_the_scalars_apart(tmp_path, observe_at):
    path, seen = tmp_path / "out.h5", []
    solution = solve(
        lumped.problem("dirichlet"), tol=1e-6, save_at=TIMES, observe_at=observe_at, output=path,
        dense_output=True, monitor=lambda t, u: seen.append(u),
    )  # fmt: skip
    assert np.array_equal(seen, solution.u)
    for each in solution, braidpde.open_results(path):
        assert lumped.error_of(each, "dirichlet") < lumped.SPACE_ERROR and each.observed == {}
        assert each.to_xarray()["bath"].values == pytest.approx(each.u[:, -1], abs=1e-12)
        true = lumped.exact("dirichlet", 0.3, np.linspace(0, 1, 65))[0]
        assert np.abs(each(0.3) - true).max() < lumped.SPACE_ERROR
    with h5py.File(path) as file:
        assert np.array_equal(file["scalars/bath"], solution.scalars["bath"])


def test_the_stirred_bath_follows_its_series():
    def root(n):
        return brentq(
            lambda q: np.sin(q) * (3 + q**2) - 3 * q * np.cos(q), n * np.pi, (n + 0.5) * np.pi
        )

    t, q = np.array([0.01, 0.1, 0.3]), np.array([root(n) for n in range(1, 30)])
    true = 0.5 + (6 * np.exp(-np.outer(t, q**2)) / (18 + q**2)).sum(axis=1)
    solution = solve(braidpde.load_problem("stirred-bath"), tol=1e-6, save_at=t)
    assert solution.scalars["bath"] == pytest.approx(true, abs=1e-3)


def posed(rhs=diffusion, name="s", rate=still, side=None, mass=1, **keywords):
    grid = Grid(9, boundary=side or Neumann(), fields=("c",))
    scalars = {name: Scalar(1.0, rate, mass)}
    return Problem.on_grid(grid, rhs, 1.0, (0, 1), scalars=scalars, **keywords)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        *(({"name": name}, f"name of the scalar '{name}'") for name in ("c", "t", "u", "x", "a b")),
        ({"name": "patch"}, "is that of a usual argument"),
        ({"observe": {"s": total}}, "observer 's' is that of a scalar"),
        ({"rhs": lambda t, u, patch, bath: u}, "names 'bath', which is no scalar"),
        ({"side": Neumann(lambda t, x, bath: 0)}, "Neumann.* names 'bath'"),
        ({"side": Robin(1, 0, lambda t, x, bath: 0)}, "names 'bath'"),
        ({"side": Flux(lambda t, x, s: s)}, "has 's' in the place of a usual argument"),
        ({"side": Robin(1, lambda t, x, s: s)}, "b is a function"),
        ({"rate": lambda t, u, patch: u}, r"scalar 's' returned float64 of shape \(9, 1\)"),
        ({"rate": lambda t, u, patch: None}, "returned None"),
        ({"rate": lambda t, u, patch: 1j * t}, "one real number a member"),
        ({"rate": 1.0}, "rate of a Scalar must be a function"),
        ({"mass": np.nan}, "mass of a Scalar"),
        ({"rhs": lambda t, u, patch, s: s + 0 * u, "rate": total, "mass": 0}, "index above 1"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(posed(**keywords))


def test_what_cannot_be_done_is_refused():
    with pytest.raises(ValueError, match="drop the -snes options"):
        solve(posed(), method="esdirk3", petsc_options={"snes_type": "newtonls"})
    with pytest.raises(ValueError, match="--observe-at cannot go with --accuracy"):
        solve(posed(), accuracy=1e-4, observe_at=[0.5])
    with pytest.raises((ValueError, TypeError), match=r"must take \(t, x\)"):
        Problem.on_grid(Grid(9, boundary=Neumann(lambda t, x, s: s)), diffusion, 0.0, (0, 1))


@on_ranks(2)
def test_ranks_in_space_and_in_time():
    for kind in ("dirichlet", "current", "crowding", "plate"):
        alone = error(kind, comm=world().Split(world().rank), method="radau")[1]
        found, stats = error(kind, space_ranks=2, method="radau")
        assert found < lumped.SPACE_ERROR and stats["steps"] <= 1.5 * alone["steps"]
        assert error(kind, stage_ranks=2)[0] < lumped.SPACE_ERROR
    assert error("flux", space_ranks=2, compile="off", method="esdirk3")[0] < lumped.SPACE_ERROR
    for kind, coarsening in ("current", "off"), ("dirichlet", "on"):
        found, stats = error(
            kind, space_ranks=1, strategy="paper", method="esdirk3", space_coarsening=coarsening
        )
        assert found < lumped.SPACE_ERROR and stats["iterations"] > 0
    with pytest.raises(ValueError, match="space rank"):
        solve(posed(rate=lambda t, u, patch: u[0]), space_ranks=2)

    def later_not_local(t, u, patch, s):
        return patch.laplacian(u) + np.where(s > 1.5, np.cumsum(u, axis=0), 0.0)

    with pytest.raises(ValueError, match="is not local"):
        solve(posed(later_not_local, rate=lambda t, u, patch: 1.0), space_ranks=2)

    options = {"tol": 1e-6, "save_at": TIMES, "method": "radau"}
    with pytest.raises(braidpde.BraidError):
        solve(
            lumped.problem("thermostat"), space_ranks=2, step_limit=8, checkpoint="c.h5", **options
        )
    resumed = solve(lumped.problem("thermostat"), space_ranks=1, resume="c.h5", **options)
    assert lumped.error_of(resumed, "thermostat") < lumped.SPACE_ERROR
