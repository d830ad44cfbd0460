"""Every operator, condition and geometry: its order against an exact solution, and conservation."""

import warnings

import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st
from launch import again_on, world
from scipy.special import j0, j1

import braidpde
from braidpde import Dirichlet, Flux, Grid, Neumann, Periodic, Problem, Robin

test_on_two_space_ranks = again_on(2, __file__)


def solved(grid, rhs, initial, end=0.1, tol=1e-9, **keywords):
    problem = Problem.on_grid(grid, rhs, initial, (0, end), **keywords)
    return braidpde.solve(problem, tol=tol, save_at=[0, end], space_ranks=world().size)


def stretched(n, lower=0.0, upper=1.0):
    s = np.linspace(0, 1, n)
    return lower + (upper - lower) * (s + 0.5 * s * (1 - s))


def assert_order(error_on, order=2, sizes=(21, 41)):
    (seen,) = truth.orders([error_on(n) for n in sizes])
    assert order - 0.25 < seen < order + 0.6


# A mode of the Laplacian with the eigenvalue -4, and its derivative.
MODES = {
    "cartesian": (lambda r: np.cos(2 * r), lambda r: -2 * np.sin(2 * r)),
    "cylindrical": (lambda r: j0(2 * r), lambda r: -2 * j1(2 * r)),
    "spherical": (
        lambda r: np.sinc(2 * r / np.pi),
        lambda r: (np.cos(2 * r) - np.sinc(2 * r / np.pi)) / r,
    ),
}


def condition(kind, value, outward, k):
    return {
        "dirichlet": Dirichlet(value),
        "neumann": Neumann(outward),
        "robin": Robin(
            lambda t, r: 2 + t, 3.0, lambda t, r: (2 + t) * value(t, r) + 3 * outward(t, r)
        ),
        "flux": Flux(lambda t, u, r: k(r) * outward(t, r) + value(t, r) ** 2 - u**2),
    }[kind]


@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "robin", "flux"])
@pytest.mark.parametrize("inner", [0.0, 0.3])
@pytest.mark.parametrize("geometry", MODES)
def test_diffusion_with_a_variable_conductivity(geometry, inner, kind):
    mode, slope = MODES[geometry]

    def k(r):
        return 1 + r * r

    def exact(t, r):
        return np.exp(-t) * mode(r)

    def rhs(t, u, patch):
        (r,) = patch.x
        source = (4 * k(r) - 1) * mode(r) - 2 * r * slope(np.maximum(r, 1e-9))
        return patch.diffusion(u, k(r), "harmonic" if inner else "arithmetic") + np.exp(-t) * source

    def side(normal):
        return condition(kind, exact, lambda t, r: normal * np.exp(-t) * slope(r), k)

    def error_on(n):
        r, sides = stretched(n, inner), (side(-1) if inner else Neumann(0.0), side(1))
        grid = Grid(points=[r], geometry=geometry, boundary=sides)
        return abs(solved(grid, rhs, mode).u[-1] - exact(0.1, r)).max()

    assert_order(error_on)


def test_the_laplacian_of_a_cylinder_in_two_dimensions():
    def exact(t, r, z):
        return np.exp(-5 * t) * j0(2 * r) * np.sin(z)

    def error_on(n):
        sides = [(Neumann(0.0), Robin(2 * j1(2.0), j0(2.0))), Dirichlet(exact)]
        grid = Grid(
            points=[stretched(n), stretched(n, 0, 2)], geometry="cylindrical", boundary=sides
        )
        u = solved(grid, lambda t, u, p: p.laplacian(u), lambda r, z: exact(0, r, z)).u[-1]
        return abs(u - exact(0.1, *np.ix_(*grid.x))).max()

    assert_order(error_on, sizes=(13, 25))


def test_a_derivative_on_unequal_points():
    def exact(t, x):
        return np.exp(-t) * np.sin(x + t)

    def error_on(n):
        grid = Grid(
            points=[stretched(n)],
            boundary=(Dirichlet(exact), Neumann(lambda t, x: np.exp(-t) * np.cos(x + t))),
        )
        u = solved(grid, lambda t, u, p: p.laplacian(u) + p.derivative(u), np.sin).u[-1]
        return abs(u - exact(0.1, grid.x[0])).max()

    assert_order(error_on)


@pytest.mark.parametrize(("scheme", "order"), [("limited", 2), ("central", 2), ("upwind", 1)])
@pytest.mark.parametrize("geometry", MODES)
def test_advection_towards_the_centre(geometry, scheme, order):
    def exact(t, r):
        return np.exp((1 + list(MODES).index(geometry)) * t - (r * np.exp(t)) ** 2)

    def error_on(n):
        grid = Grid(
            points=[stretched(n)], geometry=geometry, boundary=(Neumann(0.0), Dirichlet(exact))
        )
        u = solved(
            grid, lambda t, u, p: p.advection(u, -p.x[0], scheme), lambda r: exact(0, r), 0.3, 1e-8
        ).u
        return abs(u[-1] - exact(0.3, grid.x[0])).mean()

    assert_order(error_on, order, (41, 81))


def test_limited_advection_makes_no_new_extrema_and_keeps_its_mass():
    def block(x, y):
        return 1.0 * (abs(x - 0.5) < 0.2) * (abs(y - 0.5) < 0.3)

    grid = Grid((24, 20), boundary=Periodic())
    u = solved(grid, lambda t, u, p: p.advection(u, [1.0, -0.5]), block, 0.3, 1e-7).u
    assert u.min() > -1e-5 and u.max() < 1 + 1e-5
    assert u[1].sum() == pytest.approx(u[0].sum(), rel=1e-13)


@given(st.lists(st.floats(0.2, 1), min_size=5, max_size=12), st.sampled_from(list(MODES)))
def test_a_closed_domain_keeps_its_mass(gaps, geometry):
    r, power = np.append(0, np.cumsum(gaps)), 1 + list(MODES).index(geometry)
    cells = np.diff(np.r_[0, (r[1:] + r[:-1]) / 2, r[-1]] ** power)

    def rhs(t, u, patch):
        return patch.diffusion(u, 1 + u * u) + patch.advection(u, np.sin(patch.x[0] + t))

    grid = Grid(points=[r], geometry=geometry, boundary=Flux(0.0))
    before, after = solved(grid, rhs, lambda r: 2 + np.cos(r), tol=1e-4).u @ cells
    assert after == pytest.approx(before, rel=1e-9)


@pytest.mark.parametrize(
    ("geometry", "exact"),
    [("cartesian", 1 / 3), ("cylindrical", np.pi / 2), ("spherical", 4 * np.pi / 5)],
)
def test_the_order_of_an_integral(geometry, exact):
    def error_on(n):
        grid = Grid(points=[stretched(n)], geometry=geometry, boundary=Neumann())
        u = solved(grid, lambda t, u, p: 0 * u + p.integral(p.x[0] ** 2), 0.0, 1.0).u
        return abs(u[-1] - exact).max()

    assert_order(error_on)


@pytest.mark.parametrize("method", ["radau", "esdirk4"])
def test_a_stiff_integral_converges_at_full_step_size(method):
    def rhs(t, u, patch):
        return 0.1 * patch.laplacian(u) - 1e6 * (patch.integral(u) - np.cos(t)) - np.sin(t)

    grid = Grid(401, boundary=Neumann())
    solution = solved(grid, rhs, lambda x: 1 + np.cos(np.pi * x), 2.0, 1e-6, method=method)
    exact = np.cos(2) + np.exp(-0.2 * np.pi**2) * np.cos(np.pi * grid.x[0])
    assert abs(solution.u[-1] - exact).max() < 1e-5 and solution.stats["steps"] < 80


def test_each_field_has_its_own_conditions():
    def rhs(t, fields, patch):
        return [patch.laplacian(fields[0]), patch.laplacian(fields[1].copy())]

    boundary = {"T": Dirichlet(2.0), "c": (Neumann(-3.0), Robin(1.0, 1.0, 7.0))}
    grid = Grid(9, boundary=boundary, fields=("T", "c"))
    temperature, c = solved(grid, rhs, 0.0, 100).u[-1]
    assert abs(temperature - 2).max() < 1e-8 and abs(c - 1 - 3 * grid.x[0]).max() < 1e-8


@pytest.mark.filterwarnings("ignore:.*no capacity divides it")
def test_a_flux_enters_once_however_the_equation_is_written():
    grid = Grid(21, boundary=(Flux(2.0), Flux(0.0)))
    for rhs in (
        lambda t, u, p: p.diffusion(u, 3.0),
        lambda t, u, p: 3 * p.laplacian(u),
        lambda t, u, p: p.diffusion(u, 1.0) + p.diffusion(u, 2.0) + p.advection(u, 0.5),
    ):
        u = solved(grid, rhs, 0.0, 1.0).u[-1]
        assert (u[1:] + u[:-1]).mean() / 2 == pytest.approx(2.0, rel=1e-8)


def test_an_operator_follows_values_and_not_identity():
    grid = Grid(11, boundary=Neumann(1.0))
    same, copied, named = (
        solved(grid, rhs, np.cos).u
        for rhs in (
            lambda t, u, p: 0.1 * (p.laplacian(u) + p.derivative(u)),
            lambda t, u, p: 0.1 * (p.laplacian(u + 0) + p.derivative(1 * u)),
            lambda t, u, p: (
                p.laplacian(0.1 * u, Neumann(0.1)) + p.derivative(0.1 * u, 0, Neumann(0.1))
            ),
        )
    )
    assert np.array_equal(same, copied) and abs(same - named).max() < 1e-9


@pytest.mark.parametrize(
    ("rhs", "cure"),
    [
        (lambda t, u, p: p.laplacian(0.1 * u), "takes the field's Neumann derivative as theirs"),
        (lambda t, u, p: p.derivative(2 * p.derivative(u, 0), 0), "write patch.diffusion"),
        (lambda t, u, p: -p.laplacian(p.laplacian(u)), "give it boundary="),
    ],
)
def test_an_ambiguous_program_runs_and_is_warned_once(rhs, cure):
    grid = Grid(11, boundary=Neumann(1.0 if "Neumann" in cure else 0.0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solved(grid, rhs, np.cos, 1e-3, 1e-5)
    assert sum(cure in str(each.message) for each in caught) == (world().rank == 0)


@pytest.mark.parametrize("method", ["radau", "esdirk4"])
@pytest.mark.parametrize("trouble", ["stretched", "clustered", "jump"])
def test_multigrid_keeps_up(trouble, method):
    def work(x, contrast):
        k = np.where((abs(x[:, None] - 0.5) < 0.21) & (abs(x - 0.45) < 0.27), contrast, 1.0)
        grid = Grid(points=[x, x], boundary=Dirichlet(0.0))
        stats = solved(
            grid, lambda t, u, p: p.diffusion(u, p.local(k), "harmonic") + np.sin(5 * t) ** 2,
            0.0, 0.5, 1e-5, method=method,
        ).stats  # fmt: skip
        return stats["function_calls"] / stats["steps"]

    x = np.linspace(0, 1, 75)
    points = {"stretched": np.expm1(4 * x) / np.expm1(4), "clustered": np.sin(np.pi * x / 2) ** 2}
    hard = work(x, 1e4) if trouble == "jump" else work(points[trouble], 1.0)
    assert hard < 3 * work(x, 1.0)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"points": [[0, 2, 1, 3]]}, "axis x must increase.*sort them"),
        ({"points": [[-1, 0, 1]], "geometry": "spherical"}, "axis r starts at the negative"),
        ({"shape": (5, 5), "geometry": "spherical"}, "no axis beyond r"),
        ({"shape": 5, "geometry": "cylindrical", "boundary": (Dirichlet(1), Neumann())}, "centre"),
        ({"shape": 5, "fields": ("T", "c"), "boundary": {"T": Neumann()}}, "field 'c': add one"),
        ({"shape": 5, "fields": ("T",), "boundary": {"T": Robin(0, 0)}}, "axis x of the field 'T'"),
        ({"shape": 5, "boundary": Flux(lambda t, x: 0)}, r"must take \(t, u, x\)"),
        ({"shape": (5, 5), "boundary": [Neumann()] * 3}, "3 conditions for 2 axes"),
    ],
)
def test_a_grid_that_makes_no_sense(keywords, message):
    with pytest.raises(ValueError, match=message):
        Grid(**keywords)


def test_a_grid_shows_how_it_has_read_its_boundary():
    sides = [Dirichlet(), Neumann()]
    assert "Dirichlet at x = 0, Neumann at x = 1" in repr(Grid(5, boundary=sides))
    assert "Dirichlet at x = 1, Neumann at y = 0" in repr(Grid((5, 5), boundary=sides))
