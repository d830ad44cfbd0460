"""Traces of operators and walls against the plain ones, and their Jacobians against differences."""

import numpy as np
import pytest
from launch import again_on, world

import braidpde
from braidpde import Dirichlet, Flux, Grid, Neumann, Periodic, Problem, Robin
from braidpde._space.differences import second_difference
from braidpde._space.matrix import Matrix
from braidpde._systems.assumptions import Assumptions
from braidpde._systems.lay_out import lay_out

test_on_three_ranks = again_on(3, __file__)
STRETCHED = np.linspace(0.2, 1, 9) ** 2
WALLS = {
    "held": Dirichlet(lambda t, *x: np.sin(t) + x[0]),
    "sloped": Neumann(lambda t, *x: t * x[-1]),
    "cooled": Robin(2.0, 1.0, 0.5),
    "radiating": Flux(lambda t, u, *x: t - u**4),
    "periodic": Periodic(),
}
TERMS = {
    "laplacian": lambda t, u, p: p.laplacian(u) * (1 + p.x[0] * np.cos(t)),
    "diffusion": lambda t, u, p: p.diffusion(u, 1 + u * u) - np.exp(u),
    "harmonic": lambda t, u, p: p.diffusion(u, u + p.x[-1], mean="harmonic"),
    "derivative": lambda t, u, p: p.diffusion(u, 1.0) + u * p.derivative(u, -1),
    "nested": lambda t, u, p: p.diffusion(u, 1) - p.derivative(p.derivative(u, 0) ** 2, 0),
    **{
        scheme: lambda t, u, p, s=scheme: (
            p.diffusion(u, 0.1) + p.advection(u, [np.sin(9 * x) + u - 1 for x in p.x], scheme=s)
        )
        for scheme in ("limited", "upwind", "central")
    },
}


def compare(problem, exact=True):
    """Return the traced system, once its values and its Jacobian have proved right."""
    ours, plain = (lay_out(problem, world(), (0, 1), Assumptions(trace=x)) for x in (True, False))
    assert ours.trace is not None, ours.untraced
    first = world().exscan(len(ours.initial)) or 0
    random = np.random.default_rng(0).random((2, ours.size, 5))[:, first:][:, : len(ours.initial)]
    t, u, v = np.linspace(0.1, 1, 5), 0.5 + random[0], random[1]
    values = plain.evaluate(t, u).copy()
    size = world().allreduce(abs(values).max(), max)
    np.testing.assert_allclose(ours.evaluate(t, u), values, atol=1e-13 * size)
    if exact:
        change = plain.evaluate(t, u + 1e-7 * v).copy() - plain.evaluate(t, u - 1e-7 * v)
        product = ours.times(ours.exact_jacobian(t, u), v)[0]
        np.testing.assert_allclose(product, change / 2e-7, atol=1e-6 * size)
    for system in (ours, plain):
        system.destroy()
    return ours


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("wall", WALLS)
@pytest.mark.parametrize("axes", [1, 2])
def test_an_operator_at_a_wall(axes, wall, term):
    shape = {"points": [STRETCHED, np.linspace(0, 1, 7)][:axes]}
    grid = Grid((9, 7)[:axes], boundary=Periodic()) if wall == "periodic" else None
    grid = grid or Grid(**shape, boundary=WALLS[wall])
    compare(Problem.on_grid(grid, TERMS[term], lambda *x: 1 + x[0] * x[-1], (0, 1)))


def test_a_shift_across_a_wall_with_a_slope():
    def rhs(t, u, patch):
        return patch.shift(u, 2, 0) * patch.shift(u, -1, 1) + patch.shift(u, -2, 0)

    grid = Grid((9, 7), boundary=Neumann(lambda t, x, y: t + y))
    compare(Problem.on_grid(grid, rhs, 1.0, (0, 1)))


def test_fields_in_three_dimensions_that_meet_at_single_points():
    def rhs(t, u, patch):
        rate = np.stack([u[0] * u[1], -u.sum(axis=0)])
        return np.array([1.0, 2.0])[:, None, None, None, None] * patch.laplacian(u) + rate

    grid = Grid((6, 5, 4), boundary=[Neumann(), Periodic(), Dirichlet(1.0)], fields=2)
    system = compare(Problem.on_grid(grid, rhs, [1.0, 2.0], (0, 1)))
    assert np.diff(system.pattern.starts).max() == 8


def test_a_drift_that_a_wall_seals():
    def rhs(t, u, patch):
        drift = patch.diffusion(u[1], u[0])
        return [patch.diffusion(u[0], 1) + drift, patch.laplacian(u[1]) - drift]

    grid = Grid(11, boundary={"c": Flux(0), "phi": Dirichlet()}, fields=("c", "phi"))
    compare(Problem.on_grid(grid, rhs, [1.0, lambda x: 2 * x], (0, 1)))


def test_a_complex_field_in_a_ball():
    def rhs(t, u, patch):
        return (1 + 2j) * patch.diffusion(u, 1 + patch.x[0]) - 1j * abs(u) ** 2 * u

    grid = Grid(12, geometry="spherical", boundary=(Neumann(), Robin(1, 1, 1j)))
    compare(Problem.on_grid(grid, rhs, 1 + 1j, (0, 1)))


def test_an_integral_and_a_shift():
    def rhs(t, u, patch):
        return patch.shift(u, 2) - u * patch.integral(u * u)

    compare(Problem.on_grid(Grid(12, boundary=Periodic()), rhs, 1.0, (0, 1)), exact=False)


@pytest.mark.parametrize(
    "rhs", [lambda t, u, p: np.roll(u, 1, axis=0) - u, lambda t, u, p: u.mean(axis=0) - u]
)
def test_a_trace_reads_other_points_through_operators_alone(rhs):
    with pytest.raises(ValueError, match="reads other points"):
        braidpde.solve(Problem.on_grid(Grid(20), rhs, 1.0, (0, 1)), compile="on")


def test_our_product_is_that_of_petscs_matrix():
    grid = Grid(points=[STRETCHED, STRETCHED], boundary=Neumann())
    problem = Problem.on_grid(grid, lambda t, u, p: -u, 1.0, (0, 1))
    mesh = lay_out(problem, world(), (0, 1), Assumptions()).mesh
    formulas = {i: second_difference(axis, (True, False)) for i, axis in enumerate(mesh.axes)}
    matrix = Matrix(mesh, formulas, of_differences=True)
    v, product = (assembled := matrix.assembled()).createVecs()
    v.array[:] = np.sin(mesh.first + np.arange(mesh.count))
    assembled.mult(v, product)
    np.testing.assert_allclose((matrix @ v.array[:, None])[:, 0], product.array, rtol=1e-11)
    for thing in (matrix, assembled, v, product):
        thing.destroy()
