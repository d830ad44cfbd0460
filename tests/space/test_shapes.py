"""Domains that are a part of a box, against exact solutions."""

import numpy as np
import pytest
from exact import diffuse, known
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import on_ranks, world
from numpy import exp, hypot, pi
from shapes import TILTED, WALLS, error_of, order_of, ring, wave_on
from truth import stopped

import braidpde
from braidpde import Dirichlet, Flux, Grid, Neumann, Periodic, Problem, Robin, solve

BOX = [(-1, 1), (-1, 1)]


@pytest.mark.parametrize("wall", WALLS)
@pytest.mark.parametrize(
    ("domain", "points"), [("ring", (21, 81)), ("strip", (21, 161)), ("ball", (11, 25))]
)
def test_every_condition_is_of_second_order(domain, points, wall):
    assert order_of(lambda n: wave_on(domain, wall, n), *points) > 1.8


@pytest.mark.parametrize(
    ("wall", "more"),
    [
        ("Dirichlet", {"tensor": TILTED}),
        ("Flux", {"tensor": TILTED}),
        ("Dirichlet", {"velocity": (1.0, 0.5)}),
        ("Robin", {"biot": 1e5}),
    ],
    ids=str,
)
def test_so_are_a_tensor_a_flow_and_a_strong_cooling(wall, more):
    assert order_of(lambda n: wave_on("ring", wall, n, **more), 21, 81) > 1.7


def test_a_ball_in_a_stretched_cylinder():
    def exact(t, r, z):
        return exp(-(pi**2) * t) * np.sinc(hypot(r, z))

    def slope(t, r, z):
        return -exp(-(pi**2) * t) + 0 * r

    for wall in Dirichlet(0.0), Neumann(slope):

        def make(n, wall=wall):
            s = np.linspace(0, 1, n)
            points = [1.1 * np.sinh(s) / np.sinh(1), 2.2 * s - 1.1]
            inside = lambda r, z: 1 - hypot(r, z)  # noqa: E731
            grid = Grid(points=points, geometry="cylindrical", inside=inside, wall=wall)
            return known(grid, diffuse, exact, 0.1)

        assert order_of(make, 17, 65) > 1.8


@pytest.mark.parametrize("wall", ["Dirichlet", "Robin"])
def test_readings_are_of_second_order(wall):
    observe = {
        "area": lambda t, u, patch: patch.integral(1 + 0 * u),
        "heat": lambda t, u, patch: patch.integral(u),
        "length": lambda t, u, patch: patch.integral(1 + 0 * u, side="wall"),
        "on_wall": lambda t, u, patch: patch.integral(u, side="wall"),
        "inflow": lambda t, u, patch: patch.inflow(u, 1.0, "wall"),
        "probe": lambda t, u, patch: patch.at(u, 0.925, -0.02),
    }
    from scipy.special import j0, j1

    case = wave_on("ring", wall, 81, observe=observe)
    k, at_centre = hypot(1.7, 1.1), case.exact(0.2, 0.03, -0.02)
    heat = 2 * pi * at_centre * (0.9 * j1(0.9 * k) - 0.3 * j1(0.3 * k)) / k
    on_wall = 2 * pi * at_centre * (0.9 * j0(0.9 * k) + 0.3 * j0(0.3 * k))
    truth = [0.72 * pi, heat, 2.4 * pi, on_wall, -k * k * heat, case.exact(0.2, 0.925, -0.02)]
    found = [each[-1] for each in solve(case.problem, save_at=[0.2]).observed.values()]
    assert np.allclose(found, truth, rtol=0, atol=2.5 * case.grid.spacing[0] ** 2)


@settings(max_examples=8)
@given(st.floats(0.3, 0.6), st.floats(-0.2, 0.2), st.sampled_from(["auto", "off"]))
def test_what_enters_through_a_flux_wall_is_kept_to_round_off(radius, x0, compile):
    def rhs(t, u, patch):
        flow = patch.advection(u, (patch.x[1], 0.3)) + patch.drift(u, 0.1, patch.x[0])
        return patch.diffusion(u, 0.1 + u * u) + flow

    observe = {
        "heat": lambda t, u, patch: patch.integral(u),
        "length": lambda t, u, patch: patch.integral(1 + 0 * u, side="wall"),
    }
    sides = [Periodic(), Flux(0.0)]
    grid = Grid((20, 17), BOX, sides, inside=lambda x, y: hypot(x - x0, y) - radius, wall=Flux(0.5))
    problem = Problem.on_grid(grid, rhs, lambda x, y: 1 + x * y, (0, 0.02), observe=observe)
    solution = solve(problem, method="dopri5", tol=1e-4, compile=compile)
    heat, length = solution.observed.values()
    assert np.allclose(heat - heat[0], 0.5 * length * solution.t, rtol=0, atol=1e-13)


@pytest.mark.parametrize("wall", [Dirichlet(0.0), Flux(0.0)], ids=str)
def test_a_sliver_costs_no_steps_and_no_cycles(wall):
    def work(excess, method):
        def inside(x, y):  # at 0.5 its walls meet points, and at 0.525 faces
            return np.minimum(excess - abs(x), 0.8 - abs(y))

        grid = Grid((41, 41), BOX, inside=inside, wall=wall)
        problem = Problem.on_grid(grid, diffuse, lambda x, y: inside(x, y) * (1 + x), (0, 0.05))
        return solve(problem, method=method, tol=1e-5).stats["function_calls"]

    for method in "bs3", "radau":
        calls = [work(excess, method) for excess in (0.5125, 0.5, 0.5 + 1e-8, 0.525 + 1e-8)]
        assert max(calls) < 2.2 * calls[0]


@on_ranks(1, 2)
def test_multigrid_needs_few_more_iterations_than_on_the_box():
    def calls(**shape):
        grid = Grid((97, 80), BOX, [Dirichlet(1.0), Periodic()], **shape)
        problem = Problem.on_grid(grid, diffuse, 1.0 if shape else lambda x, y: x * x, (0, 1))
        stats = solve(problem, tol=1e-6, space_ranks=world().size).stats
        return stats["function_calls"] / stats["steps"]

    for wall in Dirichlet(lambda t, x, y: exp(-9 * t)), Flux(lambda t, u, x, y: np.tanh(9 * t)):
        assert calls(inside=lambda x, y: hypot(x, y) - 0.5, wall=wall) < 1.8 * calls()


def test_fields_have_their_own_walls_and_one_may_be_elliptic():
    """In a disc, phi = (r^2 - 0.64) / 4 solves its equation for c = 1, which is then at rest."""

    def rhs(t, u, patch):
        c, phi = u
        return [patch.laplacian(c), patch.laplacian(phi) - c]

    walls = {"c": Flux(0.0), "phi": Dirichlet(0.0)}
    grid = Grid(
        (33, 33), BOX, fields=("c", "phi"), inside=lambda x, y: 0.8 - hypot(x, y), wall=walls
    )
    u = solve(Problem.on_grid(grid, rhs, [lambda x, y: 1 + x, 0], (0, 4), mass=[1, 0])).u[-1]
    r = hypot(*np.meshgrid(*grid.x, indexing="ij"))
    assert np.nanmax(abs(u - [1 + 0 * r, (r * r - 0.64) / 4])) < 1e-3


def test_nan_marks_the_outside_everywhere_and_may_come_back_in(tmp_path):
    case, shown = wave_on("ring", "Robin", 33), []
    outside = ring(*np.meshgrid(*case.grid.x, indexing="ij")) <= 0
    files = {"output": tmp_path / "a.h5", "plot": tmp_path / "a.png"}
    solution = solve(
        case.problem,
        monitor=lambda t, u: shown.append(u),
        estimate_error=True,
        dense_output=True,
        **files,
    )
    stored = braidpde.open_results(files["output"])
    for states in stored.u, stored.error, stored([0.1]), np.array(shown):
        assert (np.isnan(states) == outside).all()
    assert 0.8 < solution.stats["space_error"] / error_of(solution, case) < 1.25
    assert error_of(solve(case.problem, accuracy=1e-4), case) < 1e-4

    def rhs(t, u, patch):
        return patch.local(solution.u[0]) - u

    later = solve(Problem.on_grid(case.grid, rhs, solution.u[-1], (0, 30))).u[-1]
    assert np.allclose(later, solution.u[0], atol=1e-5, equal_nan=True)


@pytest.mark.slow
@on_ranks(2, 4)
def test_ranks_and_restarts_change_nothing():
    observe = {"inflow": lambda t, u, patch: patch.inflow(u, 1.0, "wall") + patch.at(u, 0.5, 0.0)}
    alone = world().Split(world().rank)
    for wall, options in [
        ("Dirichlet", {}),
        ("Flux", {"compile": "off"}),
        ("Robin", {"method": "esdirk4"}),
    ]:
        problem = wave_on("ring", wall, 25, observe=observe).problem
        options |= {"tol": 1e-6}
        truth = solve(problem, comm=alone, **options)
        stopped(problem, step_limit=4, checkpoint="run.h5", space_ranks=2, **options)
        for layout in {"space_ranks": world().size}, {"resume": "run.h5"}:
            solution = solve(problem, **options, **layout)
            assert np.allclose(solution.u, truth.u, rtol=0, atol=3e-5, equal_nan=True)
            assert np.allclose(solution.observed["inflow"], truth.observed["inflow"], atol=1e-3)

    def corner(x, y):  # which some ranks have no part of
        return 0.3 - hypot(x + 0.6, y + 0.6)

    grid = Grid((25, 25), BOX, inside=corner, wall=Robin(1.0, 1.0, 2.0))
    u = solve(Problem.on_grid(grid, diffuse, 0.0, (0, 5)), space_ranks=world().size).u[-1]
    assert np.nanmax(abs(u - 2)) < 1e-5


@pytest.mark.parametrize(
    ("inside", "wall", "message"),
    [
        (lambda x, y: hypot(x, y) - 2, Flux(), "the domain is empty"),
        (lambda x, y: hypot(x, y) < 0.5, Flux(), "returns bool"),
        (lambda x, y: np.where(hypot(x, y) < 0.5, 1.0, -1.0), Flux(), "only two values"),
        (lambda x, y: np.sqrt(0.5 - x), Flux(), "not finite"),
        (lambda x, y: hypot(x - 0.03, y - 0.04) - 0.01, Flux(), "near x = 0, y = 0 .* thinner"),
        (lambda x, y: abs(x - 0.031) - 0.001, Flux(), "thinner"),
        (lambda x, y: abs(x) - 0.02, Flux(), "thinner"),
        (lambda x, y: np.maximum(-x, 0.02 - abs(y - 0.05)), Flux(), "thinner"),
        (ring, None, "go together"),
        (ring, Dirichlet(), "give one"),
        (ring, Periodic(), "must be Dirichlet"),
        (ring, {"a": Flux()}, "needs their names"),
    ],
)
def test_bad_input(inside, wall, message):
    with pytest.raises(ValueError, match=message):
        solve(Problem.on_grid(Grid((21, 21), BOX, inside=inside, wall=wall), diffuse, 0.0, (0, 1)))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda u, patch: patch.at(u, 0, 0), "outside the domain"),
        (lambda u, patch: patch.shift(u, 1), "beyond the wall"),
        (lambda u, patch: patch.diffusion(u, tensor=TILTED), "write Flux"),
        (lambda u, patch: patch.integral(u, side="rim"), "'wall'"),
    ],
)
def test_what_a_shape_cannot_give_is_refused(term, message):
    grid = Grid((21, 21), BOX, inside=ring, wall=Neumann())
    with pytest.raises(ValueError, match=message):
        solve(Problem.on_grid(grid, lambda t, u, patch: term(u, patch) - u, 0.0, (0, 1)))


@pytest.mark.parametrize("n", [20, 21, 41])
def test_an_l_and_a_sharp_wedge_have_their_areas(n):
    def area(inside):
        observe = {"area": lambda t, u, patch: patch.integral(u)}
        grid = Grid((n, n), BOX, Flux(), inside=inside, wall=Flux())
        return solve(Problem.on_grid(grid, diffuse, 1.0, (0, 1), observe=observe)).observed["area"][
            -1
        ]

    assert area(lambda x, y: np.maximum(-x, -y)) == pytest.approx(3, abs=1e-3)
    assert area(lambda x, y: 0.3 * (0.77 - x) - abs(y - 0.02)) == pytest.approx(
        0.3 * 1.77**2, abs=2e-3
    )


@pytest.mark.parametrize("n", [19, 20, 21, 25])
def test_parts_that_abut_are_joined(n):
    def fin_on_base(x, y):
        return np.maximum(-0.5 - y, np.minimum(0.2 - abs(x), 0.5 - abs(y)))

    grid = Grid(
        (n, n), BOX, [Neumann(), (Dirichlet(1.0), Neumann())], inside=fin_on_base, wall=Flux()
    )
    observe = {"length": lambda t, u, patch: patch.integral(1 + 0 * u, side="wall")}
    solution = solve(Problem.on_grid(grid, diffuse, 0.0, (0, 50), observe=observe), tol=1e-5)
    assert np.nanmin(solution.u[-1]) > 0.999 and abs(solution.observed["length"][0] - 4) < 0.05


def test_an_elliptic_field_in_an_insulated_disc_keeps_its_mean_or_has_no_solution():
    def solved(source):
        grid = Grid((33, 33), BOX, inside=lambda x, y: 0.8 - hypot(x, y), wall=Neumann())
        rhs = lambda t, u, patch: patch.laplacian(u) + patch.x[0] + source  # noqa: E731
        return solve(Problem.on_grid(grid, rhs, 2.0, (0, 1), mass=0), tol=1e-5).u[-1]

    x, y = np.meshgrid(*[np.linspace(-1, 1, 33)] * 2, indexing="ij")
    assert np.nanmax(abs(solved(0) - 2 - x * (3 * 0.64 - x * x - y * y) / 8)) < 1e-3
    with pytest.raises(ValueError, match="must add up to 0"):
        solved(0.1)


def test_a_flow_round_a_hole_stays_explicit_and_nearly_uniform():
    def rhs(t, u, patch):
        z = patch.x[0] + 1j * patch.x[1]
        velocity = 1 - 0.16 / z.conj() ** 2
        return patch.advection(u, (velocity.real, velocity.imag)) + 1e-3 * patch.laplacian(u)

    sides = [(Dirichlet(), Neumann()), Neumann()]
    grid = Grid((61, 61), BOX, sides, inside=lambda x, y: hypot(x, y) - 0.4, wall=Flux())
    solution = solve(Problem.on_grid(grid, rhs, 1.0, (0, 2)), tol=1e-4)
    assert solution.stats["function_calls"] < 2000 and np.nanmax(abs(solution.u - 1)) < 0.05


def test_the_plate_of_the_gallery_loses_what_it_gains():
    problem = braidpde.load_problem("perforated-plate")
    solution = solve(problem, t_end=10)
    data = solution.to_xarray()
    slope = data["T"][-1, :3].differentiate("x", edge_order=2)[0]
    assert solution.observed["cooling"][-1] == pytest.approx(-slope.integrate("y").item(), rel=1e-3)
