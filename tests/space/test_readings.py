"""Side integrals, wall fluxes, probes and observers, against independent truth."""

import numpy as np
import pytest
from launch import on_ranks, world
from mpi4py import MPI
from scipy.integrate import solve_ivp

from braidpde import Dirichlet, Flux, Grid, Neumann, Periodic, Problem, Robin, solve
from braidpde._base.errors import CannotSplit, InputError
from braidpde._space.norm import Norm
from braidpde._systems.assumptions import Assumptions
from braidpde._systems.coarser import coarser
from braidpde._systems.discretisation import Discretisation
from braidpde._systems.lay_out import lay_out

WALLS = {
    "dirichlet": Dirichlet(),
    "neumann": Neumann(lambda t, *x: 0.3 + t + x[-1]),
    "robin": Robin(2.0, 0.5, 1.0),
    "pinned": Robin(2.0, lambda t, *x: 1.0 * (x[-1] > 0.6), 1.0),
    "flux": Flux(lambda t, u, *x: 1 + t - u * u),
}


def still(t, u, patch):
    return 0 * u


def laid_out(grid, initial, rhs=still, comm=MPI.COMM_SELF, trace=False, **keywords):
    problem = Problem.on_grid(grid, rhs, initial, (0, 1), **keywords)
    return lay_out(problem, comm, (0.0, 1.0), Assumptions(trace=trace))


def read(grid, initial, *functions, comm=MPI.COMM_SELF):
    """Return the value of each function of (u, patch)."""
    observe = {f"f{i}": lambda t, u, p, f=f: f(u, p) for i, f in enumerate(functions)}
    system = laid_out(grid, initial, comm=comm, observe=observe)
    values = system.observe(np.zeros(1), system.initial[None])[0]
    system.destroy()
    return values


def stretched(n, lower=0.0, upper=1.0):
    return lower + (upper - lower) * np.expm1(np.linspace(0, 1, n)) / np.expm1(1)


def sides_of(grid):
    return [letter + sign for letter in "xyz"[: len(grid.shape)] for sign in "-+"]


def order(error, coarse=17, fine=33):
    return np.log(np.abs(error(coarse) / error(fine))) / np.log((fine - 1) / (coarse - 1))


@pytest.mark.parametrize(
    "geometry, bounds, exact",
    [
        ("cartesian", [(1, 2)], {"x-": 1, "x+": 2}),
        ("cartesian", [(1, 2), (0, 3), (0, 2)], {"x+": 12, "y-": 3, "z+": 4.5}),
        ("spherical", [(0, 2)], {"x-": 0, "x+": 32 * np.pi, "r+": 32 * np.pi}),
        ("cylindrical", [(1, 2), (0, 3)], {"r-": 6 * np.pi, "x+": 24 * np.pi}),
    ],
)
def test_the_integral_of_x_over_a_side(geometry, bounds, exact):
    grid = Grid(points=[stretched(5, *ends) for ends in bounds], geometry=geometry)
    functions = [lambda u, p, s=side: p.integral(u, side=s) for side in exact]
    assert read(grid, lambda *x: x[0], *functions) == pytest.approx([*exact.values()], 1e-13)


def test_the_end_of_a_cylinder_has_two_names():
    grid = Grid((4, 5), [(0, 2), (1, 3)], geometry="cylindrical")
    functions = [lambda u, p, s=side: p.integral(u, s) for side in ("y-", "z-", "z+")]
    assert read(grid, lambda r, z: z, *functions) / np.pi == pytest.approx([4, 4, 12])


@pytest.mark.parametrize(
    "geometry, power", [("cartesian", 0), ("cylindrical", 1), ("spherical", 2)]
)
@pytest.mark.parametrize("line", [lambda n: np.linspace(1, 2, n), lambda n: stretched(n, 1, 2)])
def test_a_wall_flux_is_of_second_order(geometry, power, line):
    x = np.array([1.0, 2.0])
    exact = [-1, 1] * np.exp(2 * x) * (1, 2 * np.pi, 4 * np.pi)[power] * x**power

    def error(n):
        functions = [lambda u, p, s=side: p.inflow(u, u, s) for side in ("x-", "x+")]
        return read(Grid(points=[line(n)], geometry=geometry), np.exp, *functions) - exact

    assert order(error, 33, 65) == pytest.approx(2, abs=0.15)


def test_a_wall_flux_in_three_dimensions_is_of_second_order():
    def error(n):
        grid = Grid(points=[stretched(n)] * 3)
        found = read(grid, lambda x, y, z: np.exp(x + y + z), lambda u, p: p.inflow(u, 2, "y-"))
        return found + 2 * np.expm1(1) ** 2

    assert order(error, 11, 21) > 1.8


@pytest.mark.parametrize(
    "wall, exact", [(Neumann(3), 12), (Robin(2, 4, 10), 8), (Flux(5), 10), (Flux(), 0)]
)
def test_a_condition_gives_the_flux_that_it_prescribes(wall, exact):
    grid = Grid((4, 5), [(0, 1), (0, 2)], wall)
    found = read(grid, lambda x, y: 1 + x, lambda u, p: p.inflow(u, 2, "x-"))
    named = read(Grid((4, 5), grid.bounds), 0, lambda u, p: p.inflow(1 + p.x[0], 2, "x-", wall))
    assert [*found, *named] == pytest.approx([exact] * 2)


def test_what_is_no_field_borrows_no_condition():
    found = read(Grid(5, boundary=Flux(7)), lambda x: x, lambda u, p: p.inflow(u - 300, 2, "x+"))
    assert found == pytest.approx(2)


@pytest.mark.parametrize("wall", WALLS)
@pytest.mark.parametrize("geometry, axes", [("cartesian", 3), ("cylindrical", 2), ("spherical", 1)])
def test_the_wall_fluxes_add_up_to_the_diffusion(geometry, axes, wall):
    if wall == "pinned" and axes > 1:  # a pinned corner takes neither side's derivative
        boundary = [WALLS[wall], *[Dirichlet()] * (axes - 1)]
    else:
        boundary = WALLS[wall]
    grid = Grid(
        points=[stretched(n) for n in (5, 3, 4)[:axes]], boundary=boundary, geometry=geometry
    )
    named = boundary if wall == "flux" else None  # an observer's diffusion has no Flux otherwise
    gain, inflow = read(
        grid,
        np.random.default_rng(0).random(grid.shape),
        lambda u, p: p.integral(p.diffusion(u, 1 + u, boundary=named)),
        lambda u, p: sum(p.inflow(u, 1 + u, side) for side in sides_of(grid)),
    )
    assert inflow == pytest.approx(gain, 1e-11)


def test_the_wall_fluxes_agree_with_the_change_of_the_integral():
    def error(n):
        system = laid_out(
            Grid(points=[stretched(n)], boundary=[Dirichlet(), Flux(-2)]),
            lambda x: 1 + np.sin(3 * x),
            lambda t, u, p: p.diffusion(u, 1 / (1 + (u - 1) ** 2)),
            observe={
                "total": lambda t, u, p: p.integral(u),
                "in": lambda t, u, p: sum(p.inflow(u, 1 / (1 + (u - 1) ** 2), s) for s in sides),
            },
        )
        rate = system.evaluate(np.zeros(1), system.initial[:, None])[:, 0]
        values = system.observe(np.zeros(2), np.array([rate, system.initial]))
        return values[0, 0] - values[1, 1]

    sides = "x-", "x+"
    assert order(error, 65, 129) == pytest.approx(2, abs=0.15)


def test_a_probe_is_exact_for_cubics_and_on_points():
    def cubic(x, y, z):
        return (1 + 2j) * (x**3 - x) * (y**3 + 1) * (z * z + 2)

    grid = Grid(points=[stretched(7), stretched(4), stretched(3)])
    places = [(0.01, 0.99, 0.5), (0.5, 0.3, 0.9), (0.97, 0, 1 + 1e-15)]
    found = read(grid, cubic, *[lambda u, p, x=x: p.at(u, *x) for x in places])
    assert found == pytest.approx([cubic(*x) for x in places], 1e-12)
    spoilt = np.where(np.arange(11) == 3, 0.7, np.nan)
    assert read(Grid(11), 0, lambda u, p: p.at(p.local(spoilt), 0.3)) == 0.7


@pytest.mark.parametrize("equal", [True, False])
def test_a_probe_wraps_round_to_fourth_order(equal):
    places = np.linspace(0, 1, 38)

    def error(n):
        points = np.linspace(0, 1, n)[:-1] if equal else stretched(n)[:-1] + 0.3 / n
        grid = Grid(points=[points], bounds=[(0, 1)], boundary=Periodic())
        functions = [lambda u, p, x=x: p.at(u, x) for x in places]
        found = read(grid, lambda x: np.cos(2 * np.pi * x + 1), *functions)
        assert found[0] == pytest.approx(found[-1], 1e-13)
        return np.abs(found - np.cos(2 * np.pi * places + 1)).max()

    assert order(error) == pytest.approx(4, abs=0.4)


def thermostat(t, u, patch):
    heating = 5 * (1 - patch.at(u, 0.45)) - 0.5 * patch.inflow(u, 1, "x-")
    return patch.diffusion(u, 1) + heating * patch.x[0] - patch.integral(u, "x+") ** 2


@pytest.mark.parametrize("compile", ["auto", "off"])
def test_readings_in_a_right_hand_side_against_scipy(compile):
    x, h = np.linspace(0, 1, 11), 0.1

    def by_hand(t, u):
        padded = np.append(u, u[-2] + 2 * h * 0.5)
        probe = (9 * (u[4] + u[5]) - u[3] - u[6]) / 16
        heating = 5 * (1 - probe) - 0.5 * (3 * u[0] - 4 * u[1] + u[2]) / (2 * h)
        return np.append(0, np.diff(padded, 2) / h**2 + heating * x[1:] - u[-1] ** 2)

    def warm(t, u, patch):
        return patch.at(u, 0.5) + 0 * patch.inflow(u, 1, "x+") - 0.3

    grid = Grid(11, boundary=[Dirichlet(0), Flux(0.5)])
    problem = Problem.on_grid(grid, thermostat, 0, (0, 1), events=warm)
    ours = solve(problem, tol=1e-8, compile=compile)
    events = lambda t, u: u[5] - 0.3  # noqa: E731
    theirs = solve_ivp(by_hand, (0, 1), 0 * x, "LSODA", events=events, rtol=1e-10, atol=1e-11)
    np.testing.assert_allclose(ours.u[-1], theirs.y[:, -1], atol=1e-6)
    np.testing.assert_allclose(ours.t_events[0], theirs.t_events[0], atol=1e-6)


def test_readings_leave_the_flux_walls_and_the_pattern_alone():
    def drift(t, u, p):
        return [p.diffusion(u[0], 1) / 2 + p.diffusion(u[1], u[0]) / 2, p.laplacian(u[1])]

    def readings(t, u, p):
        return p.inflow(u[0], u[1], "x+") + p.inflow(u[0] ** 2, 1, "x-") + p.at(u[1], 0.3)

    def driven(t, u, p):
        source = readings(t, u, p)
        return [term + source for term in drift(t, u, p)]

    def nosy(t, u, p):
        far = p.inflow(p.shift(u[1], 3), 1, "x+", Flux(lambda t, u, x: u * u))
        return p.comm.allreduce(far)

    grid = Grid(9, boundary={"c": Flux(2), "phi": Neumann(1)}, fields=("c", "phi"))
    start = [np.exp, np.cos]
    plain = laid_out(grid, start, drift, trace=True)
    watched = laid_out(grid, start, drift, trace=True, observe={"a": readings, "b": nosy})
    t, u = np.zeros(1), plain.initial[:, None]
    expected = plain.evaluate(t, u).copy()
    assert watched.trace is not None and np.array_equal(watched.evaluate(t, u), expected)
    for trace in (False, True):
        system = laid_out(grid, start, driven, trace=trace, events=readings)
        assert not system.warnings and not system.complete and not system.exceeds_pattern
        assert len(system.pattern) == len(laid_out(grid, start, drift, trace=trace).pattern)
        np.testing.assert_allclose(system.evaluate(t, u) - expected, watched.observe(t, u.T)[0, 0])


def test_observers_get_one_state_at_a_time_and_no_coarse_grid():
    observe = {"peak": lambda t, u, p: u.max(), "moving": lambda t, u, p: p.at(u, t)}
    system = laid_out(Grid(9), lambda x: x, observe=observe)
    values = system.observe(np.array([0.2, 0.4]), np.outer([1, 2], system.initial))
    assert system.observed == ("peak", "moving") and values.dtype == float
    np.testing.assert_allclose(values, [[1, 0.2], [2, 0.8]])
    assert system.observe(np.zeros(0), np.zeros((0, 9))).shape == (0, 2)
    coarse = coarser(Discretisation(system, Norm("rms", 1.0, 0.0, 9, MPI.COMM_SELF)), (5,)).system
    assert coarse.observed == () and coarse.observe(np.zeros(2), np.zeros((2, 5))).shape == (2, 0)


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda u, p: p.integral(u, "top"), "'top'.*one of 'x-', 'x\\+', 'r-', 'r\\+'$"),
        (lambda u, p: p.inflow(u, 1, "z+"), "periodic: give one of 'x-'"),
        (lambda u, p: p.inflow(u, "x+", 1), "side 1"),
        (lambda u, p: p.at(u, 0.5), "1 coordinates for 2 axes"),
        (lambda u, p: p.at(u, 1.001, 0), "r = 1.001, which is outside"),
        (lambda u, p: p.at(u, 0, -0.1), "z = -0.1, which is outside"),
        (lambda u, p: p.at(u, np.nan, 0), "nan as its r"),
        (lambda u, p: p.at(u, 0, np.zeros(2)), "one finite real number"),
        (lambda u, p: u, "observer 'f0' returned float64 of shape"),
        (lambda u, p: None, "observer 'f0' returned object"),
        (lambda u, p: 1j, "one real number"),
    ],
)
def test_a_bad_reading_is_refused_at_the_start(function, message):
    grid = Grid((4, 4), boundary=[Neumann(), Periodic()], geometry="cylindrical")
    with pytest.raises(InputError, match=message):
        laid_out(grid, 1, observe={"f0": lambda t, u, p: function(u, p)})


def test_bad_observers_are_refused_with_the_problem():
    names = "", "a\n", 3, "a/b", "c", "t", "z", "u", "field", "grid", "error", "."
    for observe in [*({name: still} for name in names), [still], {"a": 1}, {"a": lambda u: 0}]:
        with pytest.raises(InputError, match="observe"):
            Problem.on_grid(Grid(4, fields=("c", "d")), still, 0, (0, 1), observe=observe)


def compare_with_one_rank(shape, wall, factor):
    """Readings of two fields in observers, and in a right-hand side with and without a trace."""
    grid = Grid(points=[stretched(n) for n in shape], boundary=WALLS[wall], fields=2)
    start = factor * np.random.default_rng(0).random((2, *shape))

    def readings(t, u, p):
        found = [p.at(u, *[x] * len(shape)) for x in (0.4, 1)]
        lower, upper = sides_of(grid)[-2:]
        found += [p.integral(u, upper), p.inflow(u, 2, lower)]
        found += [p.inflow(u, 1 + u * u, side) for side in ("x-", upper)]
        return [sum((i + 1) * each[f] for i, each in enumerate(found)) for f in (0, 1)]

    def rhs(t, u, p):
        found = readings(t, u, p)
        return [p.diffusion(u[f], 1) + found[1 - f] for f in (0, 1)]

    keywords = {"rhs": rhs, "observe": {"all": lambda t, u, p: readings(t, u, p)[1]}}
    whole = laid_out(grid, start, **keywords)
    t, scales = np.array([0.2, 0.7]), np.array([1, 0.5])
    u = np.outer(whole.initial, scales)
    values, slopes = whole.observe(t, u.T), whole.block.unflatten(whole.evaluate(t, u).T)
    for trace in (False, True):
        part = laid_out(grid, start, comm=world(), trace=trace, **keywords)
        assert (part.trace is not None) == (trace and wall != "pinned"), part.untraced
        u = np.outer(part.initial, scales)
        np.testing.assert_allclose(part.observe(t, u.T), values, 1e-11)
        mine = part.block.unflatten(part.evaluate(t, u).T)
        np.testing.assert_allclose(mine, slopes[(..., *part.block.slices)], 1e-10)
        part.destroy()


@on_ranks(2, 3, timeout=60)
def test_space_ranks_read_the_same():
    # The parts are one or two points thick, and the cuts lie across each axis in turn.
    compare_with_one_rank((3,), "dirichlet", 1j)
    if world().size == 3:
        compare_with_one_rank((3, 4), "neumann", 1)
        compare_with_one_rank((4, 3), "pinned", 1)
        return  # the rest is the same on two ranks, and quicker
    compare_with_one_rank((4,), "flux", 1 + 1j)
    compare_with_one_rank((3, 3, 4), "dirichlet", 1)
    for function, message in [
        (lambda u, p: u.max(), "observer 'f0' has another value on each space rank"),
        (lambda u, p: 1j * u[3].real, "observer 'f0' has another value on each space rank"),
        (lambda u, p: p.integral(u / abs(u).max()), "'f0' is not local"),
        (lambda u, p: p.at(u, p.x[0][1]), "'f0' is not local"),
    ]:
        with pytest.raises(CannotSplit, match=message):
            read(Grid(15), lambda x: x + 1j, function, comm=world())
    problem = Problem.on_grid(Grid(11, boundary=[Dirichlet(0), Flux(0.5)]), thermostat, 0, (0, 0.1))
    split = solve(problem, tol=1e-6, space_ranks=world().size)
    alone = solve(problem, tol=1e-6, comm=MPI.COMM_SELF)
    if world().rank == 0:
        np.testing.assert_allclose(split.u[-1], alone.u[-1], atol=1e-5)
