"""Tensors, drift and conservation laws, against exact solutions."""

import numpy as np
import pytest
import shapes
from launch import on_ranks, world
from shapes import TILTED, order_of

import braidpde
from braidpde import Dirichlet, Flux, Grid, Neumann, Periodic, Problem, solve

SIDES = "Dirichlet", "Neumann", "Flux"


@pytest.mark.parametrize("side", SIDES)
def test_a_tensor_that_varies_with_the_place_and_with_u_is_of_second_order(side):
    assert order_of(lambda n: shapes.tilted_plate(side, n), 11, 41) > 1.85


def test_a_tensor_in_three_dimensions():
    tensor = [[1, 0.3, -0.2], [0.3, 0.8, 0.1], [-0.2, 0.1, 0.5]]
    assert order_of(lambda n: shapes.wave_on("ball", "Flux", n, tensor), 11, 21) > 1.7


def test_the_spot_of_the_gallery_spreads_as_a_gaussian_and_keeps_its_heat():
    data = solve(braidpde.load_problem("fibre-composite")).to_xarray()["T"]
    fibre = np.array([3**0.5, 1]) / 2
    covariance = 0.01 * np.eye(2) + 0.004 * (np.eye(2) + 19 * np.outer(fibre, fibre))
    x = np.stack(np.meshgrid(data["x"], data["y"], indexing="ij"), axis=-1)
    exact = np.exp(-((x @ np.linalg.inv(covariance)) * x).sum(axis=-1) / 2)
    assert abs(data[-1] - exact * 0.01 / np.linalg.det(covariance) ** 0.5).max() < 0.01
    assert np.ptp(data.integrate(["x", "y"]).values) < 1e-8


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda u, p: p.diffusion(u, tensor=[[1, 2], [2, 1]]), "eigenvalue -1 at x = 0, y = 0"),
        (lambda u, p: p.diffusion(u, tensor=[[1, 0], [0, 0.5 - p.x[0]]]), "at x = 0.625"),
        (lambda u, p: p.diffusion(u, tensor=[1, 2]), "2 rows of 2 entries"),
        (lambda u, p: p.diffusion(u, 1, tensor=TILTED), "either k or tensor"),
        (lambda u, p: p.diffusion(u), "either k or tensor"),
        (lambda u, p: p.drift(u, 1, 1j * u), "is complex"),
        (lambda u, p: p.transport(u, lambda u: u), "each of the 2 axes"),
        (lambda u, p: p.transport(u, lambda w: [u * w, w]), "use its own argument"),
        (lambda u, p: p.inflow(u, TILTED, "x+"), "takes no tensor"),
        (lambda u, p: p.transport(u, u), "flux of patch.transport"),
        (lambda u, p: p.transport([u, u], lambda u: [u, u])[0], "needs speed="),
    ],
)
def test_bad_input(term, message):
    with pytest.raises(ValueError, match=message):
        solve(Problem.on_grid(Grid((9, 9)), lambda t, u, patch: term(u, patch), 1.0, (0, 1)))


@pytest.mark.parametrize("side", SIDES)
def test_drift_is_of_second_order(side):
    assert order_of(lambda n: shapes.trapped(side, n), 21, 81) > 1.95


def test_drift_finds_boltzmanns_distribution_exactly_on_a_coarse_grid():
    grid = Grid((7, 6), boundary=Flux(0.0))
    x, y = np.meshgrid(*grid.x, indexing="ij")
    potential = 20 * x + 5 * np.sin(9 * y)

    def rhs(t, u, patch):
        return patch.drift(u, 1 + patch.x[0], patch.local(potential))

    u = solve(Problem.on_grid(grid, rhs, 1.0, (0, 1e4)), tol=1e-20, rtol=1e-9).u
    assert u.min() > 0 and np.ptp(np.log(u[-1]) + potential) < 1e-7


def test_a_thin_double_layer_comes_to_rest_in_few_steps():
    solution = solve(braidpde.load_problem("double-layer", debye=1e-3, nx=401), t_end=1000)
    x, (p, n, phi) = solution.to_xarray()["x"].values, solution.u[-1]
    assert solution.stats["steps"] < 100 and solution.u[:, :2].min() > 0
    gouy_chapman = -4 * np.arctanh(np.tanh(1) * np.exp(-x * np.sqrt(p[200]) / 1e-3))
    assert abs(phi - gouy_chapman)[:200].max() < 0.01 and np.ptp(p * n) < 1e-6


@pytest.mark.parametrize(
    ("case", "ripple"),
    [
        (shapes.burgers(1, 0), 1e-4),
        (shapes.burgers(-1, 1), 2e-4),
        (shapes.burgers(0.5, -1), 1e-4),
        (shapes.dam_break(), 0.005),
        (shapes.sod(), 0.01),
    ],
    ids=["shock", "sonic fan", "backward shock", "dam", "Sod"],
)
def test_shocks_and_fans_are_in_their_places_without_overshoot(case, ripple):
    solution = solve(case.problem, tol=1e-6)
    u, exact = (each.reshape(-1, 201) for each in (solution.u[-1], case.at(solution.t)[-1]))
    assert (abs(u - exact).mean(axis=1) < 0.011 * np.ptp(exact, axis=1)).all()
    assert (abs(np.diff(u)).sum(axis=1) < (1 + ripple) * abs(np.diff(exact)).sum(axis=1)).all()


def test_a_flux_that_is_not_convex_gives_a_fan_and_a_shock():
    """Buckley and Leverett's front, which Welge's tangent gives."""

    def rhs(t, u, patch):
        return patch.transport(u, lambda u: u * u / (u * u + (1 - u) ** 2))

    grid = Grid(401, boundary=(Dirichlet(1.0), Neumann()))
    u = solve(Problem.on_grid(grid, rhs, 0.0, (0, 0.5)), tol=1e-5).u[-1]
    front = (u > 0.35).sum()
    assert abs(grid.x[0][front] - (1 + 2**0.5) / 4) < 0.01 and abs(u[front - 6] - 2**-0.5) < 0.02


@pytest.mark.parametrize(("axes", "points"), [(1, (64, 256)), (2, (48, 96))])
def test_a_smooth_wave_is_of_second_order(axes, points):
    errors = []
    for case in (shapes.steepening(n, axes) for n in points):
        solution = solve(case.problem, tol=1e-8, save_at=[0.6 / axes])
        errors.append(abs(solution.u - case.at(solution.t)).mean())
    assert np.log(errors[0] / errors[1]) / np.log(points[1] / points[0]) > 1.9


def test_so_is_one_that_enters_a_flux_which_depends_on_the_place():
    def exact(t, x):
        return (2 + np.log(1 + x) - t) ** 3 / (1 + x)

    def rhs(t, u, patch):
        return patch.transport(u, lambda u: (1 + patch.x[0]) * u)

    def make(n):
        return shapes.known(Grid(n, boundary=(Dirichlet(exact), Dirichlet(exact))), rhs, exact, 0.3)

    assert order_of(make, 41, 161) > 1.8


def test_advection_points_to_transport_unless_something_diffuses(recwarn):
    def burgers(viscosity):
        def rhs(t, u, patch):
            return patch.advection(u, u / 2) + (viscosity and viscosity * patch.laplacian(u))

        solve(Problem.on_grid(Grid(16, boundary=Periodic()), rhs, np.cos, (0, 0.01)))

    burgers(0.1)
    assert not recwarn
    with pytest.warns(UserWarning, match="write patch.transport"):
        burgers(0)


def test_the_dam_of_the_gallery_keeps_its_water_and_its_bore_obeys_the_jump_conditions():
    h, q = solve(braidpde.load_problem("dam-break"), tol=1e-4).u[-1]
    depth, speed = h[250], q[250] / (h[250] - 2)
    assert speed**2 == pytest.approx(9.81 * depth * (depth + 2) / 4, rel=5e-3)
    assert h.mean() == pytest.approx(6, abs=1e-9)


@on_ranks(1, 2)
def test_ranks_methods_and_tracing_change_nothing():
    alone = world().Split(world().rank)
    cases = shapes.tilted_plate("Neumann", 9), shapes.trapped("Neumann", 15), shapes.dam_break(21)
    for case in (*cases, shapes.steepening(8, 2)):
        truth = solve(case.problem, tol=1e-8, comm=alone).u
        for options in (
            {"compile": "on", "method": "radau"},
            {"compile": "off", "method": "esdirk4"},
        ):
            solution = solve(case.problem, tol=1e-5, space_ranks=world().size, **options)
            assert abs(solution.u - truth).max() < 1e-3
            assert not any("pattern" in note for note in solution.stats["notes"])
