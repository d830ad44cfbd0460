"""What crosses a wall, against closed forms and hand-written finite volumes."""

import contextlib
import itertools
import warnings

import numpy as np
import pytest
from launch import on_ranks, world
from scipy.integrate import solve_ivp

import braidpde
from braidpde import Dirichlet, Flux, Grid, Neumann, Problem, Robin
from braidpde._base.errors import InputError

N = 41
X = np.linspace(0, 1, N)
RAMP = Dirichlet(lambda t, x: 2 * x)


def final(problem, **options):
    """Solve on all ranks in space, with any warning an error, and return the last state."""
    options = {"tol": 1e-7, "space_ranks": world().size, "save_at": [problem.t_span[1]]} | options
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return braidpde.solve(problem, **options).u[-1]


def total(v):
    return (v.sum(axis=-1) - (v[..., 0] + v[..., -1]) / 2) / (v.shape[-1] - 1)


def ions(rhs, wall=None, **keywords):
    """c starts at 1 between `Flux` walls, beside phi = 2 x."""
    grid = Grid(N, boundary={"c": wall or Flux(0), "phi": RAMP}, fields=("c", "phi"))
    return Problem.on_grid(grid, rhs, [1.0, lambda x: 2 * x], (0, 3), **keywords)


def drift(t, u, patch):
    c, phi = u
    return [patch.diffusion(c, 1) + patch.diffusion(phi, c), patch.laplacian(phi)]


def by_advection(t, u, patch):
    c, phi = u
    ones = patch.advection(1.0, -2 * c, "central", boundary=Neumann(0))
    return [patch.laplacian(c) + ones, 0 * phi]


def named(t, u, patch):
    c, phi = u
    return [patch.diffusion(c, 1) + patch.diffusion(2 * patch.x[0], c, boundary=RAMP), 0 * phi]


def electrochemical(t, u, patch):
    c, phi = u
    return [patch.diffusion(np.log(c) + phi, c), 0 * phi]


def split(t, u, patch):
    return [patch.diffusion(u[1], u[0]), 0 * u[1]]


def jacobian(t, u, patch, v):
    of_c = patch.diffusion(v[0], 1) + patch.diffusion(v[1], u[0]) + patch.diffusion(u[1], v[0])
    return [of_c, patch.laplacian(v[1])]


BOLTZMANN = {
    "drift": lambda: final(ions(drift)),
    "elliptic": lambda: final(ions(drift, mass=[1, 0])),
    "jacobian": lambda: final(ions(drift, jac=jacobian), method="esdirk4"),
    "advection": lambda: final(ions(by_advection)),
    "named": lambda: final(ions(named)),
    "no conditions": lambda: final(ions(electrochemical)),
    "imex": lambda: final(ions(lambda t, u, p: p.laplacian(u), explicit=split), method="ark4"),
}


@pytest.mark.parametrize("way", BOLTZMANN)
def test_a_drift_stops_at_a_closed_wall(way):
    c = BOLTZMANN[way]()[0]
    assert c[0] / c[-1] == pytest.approx(np.exp(2), rel=1e-3)
    assert total(c) == pytest.approx(1, abs=1e-6)


def test_what_is_not_closed_all_round_still_needs_conditions():
    with pytest.raises(InputError, match="give it boundary="):
        braidpde.solve(ions(electrochemical, (Flux(0), Dirichlet(1.0))))


def test_a_drift_stops_at_the_surface_of_a_ball():
    sides = {"c": Flux(0), "phi": Dirichlet()}
    grid = Grid(N, boundary=sides, fields=("c", "phi"), geometry="spherical")
    c = final(Problem.on_grid(grid, electrochemical, [1.0, lambda r: r**2], (0, 2)))[0]
    assert abs(c / c[0] - np.exp(-(X**2))).max() < 1e-6


def test_a_capacity_divides_all_terms_and_the_flux():
    def rhs(t, u, patch):
        of_c, of_phi = drift(t, u, patch)
        return [of_c / (1 + patch.x[0]), of_phi]

    c = final(ions(rhs, (Flux(0.5), Flux(0))))[0]
    assert total((1 + X) * c) == pytest.approx(1.5 + 0.5 * 3, abs=1e-6)


def test_a_term_that_is_switched_on_late_is_stopped_too():
    def rhs(t, u, patch):
        c, phi = u
        return [patch.diffusion(c, 20) + 20 * (t > 2.8) * patch.diffusion(phi, c), 0 * phi]

    c = final(ions(rhs), breakpoints=[2.8])[0]
    assert c[0] / c[-1] == pytest.approx(np.exp(2), rel=1e-3)


def test_only_the_flux_sides_of_a_plane_are_closed():
    sides = {"c": [Flux(0), Neumann(0)], "phi": Dirichlet()}
    grid = Grid((21, 5), boundary=sides, fields=("c", "phi"))
    start = [1.0, lambda x, y: 2 * x + y]
    c = final(Problem.on_grid(grid, drift, start, (0, 3)))[0]
    exact = 2 * np.exp(-2 * grid.x[0]) / (1 - np.exp(-2))
    assert abs(c - exact[:, None]).max() < 3e-3


def test_a_result_that_is_used_elsewhere_is_closed_only_as_a_term():
    """The Laplacian of phi = x^2 is 2, and as a term of c it takes 2 out at the upper wall."""

    def rhs(t, u, patch):
        c, phi, _, product, _, _ = u
        second = patch.laplacian(phi)
        slope = patch.derivative(second)
        return [patch.laplacian(c) + second, 0 * phi, second, product * second, second**2, slope]

    names = "c", "phi", "copy", "product", "square", "nested"
    sides = dict.fromkeys(names, Flux(0)) | {"phi": Dirichlet(), "copy": Neumann(0)}
    start = [0.0, lambda x: x**2, 0.0, 1.0, 0.0, 0.0]
    u = final(Problem.on_grid(Grid(N, boundary=sides, fields=names), rhs, start, (0, 2)), rtol=1e-8)
    assert abs(u[0] - (total(X**2) - X**2)).max() < 1e-5
    assert abs(u[2:] - np.array([[4], [np.exp(4)], [8], [0]])).max() < 1e-4


def test_one_fields_flux_does_not_enter_anothers_closed_wall():
    def rhs(t, u, patch):
        heat = patch.diffusion(u[0], 1)
        return [heat, patch.diffusion(u[1], 1) + 0.5 * heat]

    grid = Grid(N, boundary={"T": Flux(1.0), "c": Flux(0)}, fields=("T", "c"))
    u = final(Problem.on_grid(grid, rhs, [0.0, 1.0], (0, 1)))
    assert total(u) == pytest.approx([2, 1], abs=1e-6)


@contextlib.contextmanager
def warned(text):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    assert world().rank or [text in str(each.message) for each in caught] == [True]


def test_what_is_unclear_at_a_flux_wall_is_warned_of():
    def varying(t, u, patch):
        return [patch.laplacian(u[0]) + patch.x[0] * patch.diffusion(u[1], u[0]), 0 * u[1]]

    with warned("counts as a source of the field 'c'"):
        braidpde.solve(ions(varying), t_end=0.01)
    grid = Grid(9, boundary=Flux(1.0))
    twice = Problem.on_grid(grid, lambda t, u, p: p.laplacian(u, Flux(1.0)), 0.0, (0, 1))
    with warned("has a Flux of its own"):
        assert total(braidpde.solve(twice).u[-1]) == pytest.approx(2)


def bar(rhs, **keywords):
    grid = Grid(11, boundary=(Flux(1e4), Flux(0)))
    return Problem.on_grid(grid, rhs, 300.0, (0, 1000), **keywords)


@pytest.mark.parametrize(
    "rhs",
    [
        lambda t, u, patch: 50 * patch.laplacian(u) / 4e6,
        lambda t, u, patch: patch.laplacian(u) / (1e5 + u),
        lambda t, u, patch: patch.diffusion(u - 300, 50) / 4e6,
    ],
)
def test_a_flux_that_is_not_divided_is_warned_of(rhs):
    with warned("patch.diffusion(u, k) / capacity"):
        braidpde.solve(bar(rhs), t_end=1e-3, rtol=1e-6)


def test_a_flux_that_is_divided_is_not_warned_of():
    divided = bar(lambda t, u, patch: patch.diffusion(u, 50) / 4e6)
    with_mass = bar(lambda t, u, patch: 50 * patch.laplacian(u), mass=4e6)
    for problem in (divided, with_mass):
        assert total(final(problem)) == pytest.approx(302.5)
    assert total(final(bar(lambda t, u, p: p.laplacian(u)), rtol=1e-8)) == pytest.approx(1e7 + 300)


ONE = Dirichlet(1.0)


@pytest.mark.parametrize(
    ("wall", "term", "cause"),
    [
        (Neumann(0), lambda u, p: p.laplacian(u, boundary=ONE), "does not hold it"),
        (Flux(0), lambda u, p: p.diffusion(u**2, 1, boundary=ONE), "does not hold it"),
        ((ONE, Neumann(0)), lambda u, p: p.derivative(u, boundary=ONE), "does not hold it"),
        (Dirichlet(0.0), lambda u, p: p.laplacian(u, boundary=ONE), "another value"),
        (Dirichlet(), lambda u, p: p.advection(u, 1.0, boundary=ONE), "another value"),
    ],
)
def test_a_value_that_contradicts_the_grid_is_refused(wall, term, cause):
    grid = Grid(N, boundary=wall)
    with pytest.raises(InputError, match=cause):
        final(Problem.on_grid(grid, lambda t, u, p: term(u, p) - 30 * u, 0.0, (0, 1)))


def test_a_value_that_contradicts_nothing_is_obeyed():
    def steady(wall, rhs, start=0.0):
        return final(Problem.on_grid(Grid(N, boundary=wall), rhs, start, (0, 2)))

    exact = np.cosh(30**0.5 * (X - 0.5)) / np.cosh(30**0.5 / 2)
    u = steady(ONE, lambda t, u, p: p.laplacian(2 * u, boundary=Dirichlet(2.0)) - 60 * u)
    assert abs(u - exact).max() < 1e-3

    def hinged(t, u, patch):  # the Laplacian has a condition of its own
        return -patch.laplacian(patch.laplacian(u), boundary=Dirichlet(0.0)) / np.pi**4

    u = steady(Dirichlet(0.0), hinged, lambda x: np.sin(np.pi * x))
    assert abs(u - np.exp(-2) * np.sin(np.pi * X)).max() < 1e-3


def heat(t, u, patch):
    return patch.laplacian(u)


def robin_by_hand(n, b, value, start, times):
    """Solve u_t = u_xx with u(0) = 0 and u + b u_x = value at x = 1, piece by piece."""
    h, u = 1 / (n - 1), np.full(n, start)
    u[0] = 0.0
    for span in itertools.pairwise(times):
        held = b(np.mean(span)) == 0

        def f(t, u, held=held):
            v = np.append(u[:-1], value(t)) if held else u
            last = (
                0 if held else 2 * ((v[-2] - v[-1]) / h + (value(t) - v[-1]) / (b(t) + 1e-12)) / h
            )
            return np.concatenate([[0], np.diff(v, 2) / h**2, [last]])

        u = solve_ivp(f, span, u, "LSODA", rtol=1e-9, atol=1e-10).y[:, -1]
        u[-1] = value(span[1]) if held else u[-1]
    return u


SWITCHES = {
    "always": (lambda t: 0 * t, [0, 0.4]),
    "off": (lambda t: 1.0 * (t < 0.3), [0, 0.3, 0.4]),
    "on": (lambda t: 1.0 * (t > 0.3), [0, 0.3, 0.4]),
    "fades": (lambda t: np.maximum(0.3 - t, 0), [0, 0.3, 0.4]),
}


@pytest.mark.parametrize(
    ("switch", "method"),
    [(s, m) for s in SWITCHES for m in ("auto", "radau", "esdirk4")]
    + [("always", "dopri5"), ("off", "dop853"), ("on", "dopri5")],
)
def test_robin_without_a_derivative_is_dirichlet(switch, method):
    b, times = SWITCHES[switch]
    sides = Dirichlet(0.0), Robin(1, lambda t, x: b(t), lambda t, x: 1 + t)
    u = final(Problem.on_grid(Grid(11, boundary=sides), heat, 0.0, (0, 0.4)), method=method)
    assert abs(u - robin_by_hand(11, b, lambda t: 1 + t, 0.0, times)).max() < 1e-5


def test_robin_is_dirichlet_on_a_part_of_a_side():
    """x + y meets the condition for any b, so a field whose rate is its slope grows as t."""

    def b(t, x, y):
        return np.maximum(y - 0.5, 0)

    def rhs(t, u, patch):
        return [patch.laplacian(u[0]), patch.derivative(u[0], 0)]

    plane = Dirichlet(lambda t, x, y: x + y)
    upper = Robin(2, b, lambda t, x, y: 2 * (x + y) + b(t, x, y))
    sides = {"u": [(plane, upper), plane], "slope": Neumann(0)}
    grid = Grid((7, 9), boundary=sides, fields=("u", "slope"))
    for mass, start in ((None, lambda x, y: x + y), ([0, 1], 0.0)):
        u, slope = final(Problem.on_grid(grid, rhs, [start, 0.0], (0, 2), mass=mass))
        assert abs(u - np.add.outer(*grid.x)).max() < 1e-6
        assert abs(slope - 2).max() < 1e-5


@pytest.mark.parametrize("b", [[0, 1], lambda t, x: [0, 1]])
def test_robin_is_dirichlet_for_one_of_two_complex_fields(b):
    grid = Grid(9, boundary=(Dirichlet(0.0), Robin(1, b, 2j)), fields=2)
    u = final(Problem.on_grid(grid, heat, [0j, 0j], (0, 6), linear=True))
    assert abs(u - np.outer([2j, 1j], grid.x[0])).max() < 1e-6


def test_robin_that_says_nothing_is_refused():
    grid = Grid(9, boundary=Robin(0, lambda t, x: 0 * t, 1))
    with pytest.raises(InputError, match="a = b = 0"):
        braidpde.solve(Problem.on_grid(grid, heat, 0.0, (0, 1)))


@pytest.mark.slow
@on_ranks(2)
def test_walls_on_ranks():
    test_a_drift_stops_at_a_closed_wall("drift")
    test_a_result_that_is_used_elsewhere_is_closed_only_as_a_term()
    test_robin_without_a_derivative_is_dirichlet("off", "radau")
    test_robin_is_dirichlet_on_a_part_of_a_side()
    test_a_value_that_contradicts_the_grid_is_refused(
        (ONE, Neumann(0)), lambda u, p: p.laplacian(u, boundary=ONE), "does not hold it"
    )
    c = final(ions(drift), space_ranks=1, always_cycle=True)[0]
    assert c[0] / c[-1] == pytest.approx(np.exp(2), rel=1e-3)
    b, times = SWITCHES["off"]
    grid = Grid(11, boundary=(Dirichlet(0.0), Robin(1, lambda t, x: b(t), 1)))
    u = final(Problem.on_grid(grid, heat, 0.0, (0, 0.4)), space_ranks=1, always_cycle=True)
    assert abs(u - robin_by_hand(11, b, lambda t: 1, 0.0, times)).max() < 1e-5


def test_a_wall_that_is_pinned_at_the_last_stage_of_a_step():
    side = Robin(1, lambda t, x: np.maximum(1 - t, 0), lambda t, x: t + 0 * x)
    grid = Grid(11, boundary=(side, Neumann()))
    problem = Problem.on_grid(grid, lambda t, u, patch: patch.laplacian(u) + 1, 0.0, (0, 2))
    solution = braidpde.solve(problem, method="radau9", tol=1e-6, windows=2)
    assert abs(solution.u - solution.t[:, None]).max() < 2e-6


@pytest.mark.parametrize(
    "rhs",
    [
        lambda t, u, p: 0.01 * p.diffusion(u, u) + p.diffusion(u, 1),
        lambda t, u, p: (1 - t) * p.diffusion(u, 1) + t * p.diffusion(u, 3),
        lambda t, u, p: np.where(t < 0.95, p.diffusion(u, 1), p.diffusion(u, 3)),
        lambda t, u, p: np.where(p.x[0] < 0.5, p.diffusion(u, 1), p.diffusion(u, 1.0)),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_flux_enters_whole_beside_several_terms(rhs):
    grid = Grid(21, boundary=(Flux(0), Flux(0.5)))
    problem = Problem.on_grid(grid, rhs, 1.0, (0, 1))
    u = braidpde.solve(problem, breakpoints=[0.95], space_ranks=world().size).u[-1]
    assert (u[1:] + u[:-1]).mean() / 2 == pytest.approx(1.5, abs=1e-6)


def test_terms_whose_factors_differ_leave_the_flux_in_doubt():
    def rhs(t, u, patch):
        return 2 * patch.diffusion(u, 1) + 3 * patch.diffusion(u, u)

    with (
        pytest.warns(UserWarning, match="different factors")
        if world().rank == 0
        else contextlib.nullcontext()
    ):
        braidpde.solve(Problem.on_grid(Grid(9, boundary=Flux(0.5)), rhs, 1.0, (0, 0.1)))
