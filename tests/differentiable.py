"""Problems with parameters in every place, and their derivatives from differences of solves."""

import numpy as np
from scipy.interpolate import CubicSpline

from braidpde import Dirichlet, Flux, Grid, Neumann, Periodic, Problem, Robin, Scalar, solve

MODELS = {}


def model(make):
    MODELS[make.__name__] = make
    return make


@model
def predators():
    def fun(t, y, rates, harvest):
        a, b, c = rates
        return [a * y[0] - b * y[0] * y[1] - harvest * np.sin(9 * t), c * y[1] * (y[0] - 1)]

    parameters = {"rates": [1.0, 0.7, 1.3], "harvest": 0.0, "start": [2.0, 1.0]}
    return Problem(fun, lambda start: start, (0, 4), parameters=parameters)


@model
def kinetics():
    """Robertson's, with its conservation law as a constraint."""

    def fun(t, y, k):
        return [
            -k[0] * y[0] + k[2] * y[1] * y[2],
            k[0] * y[0] - k[2] * y[1] * y[2] - k[1] * y[1] ** 2,
            y[0] + y[1] + y[2] - 1,
        ]

    return Problem(fun, [1, 0, 0], (0, 40), mass=[1, 1, 0], parameters={"k": [0.04, 3e7, 1e4]})


@model
def circuit():
    """A capacitor between two nodes, so that no row of the singular mass is zero."""

    def fun(t, v, g, drive):
        return [drive * np.cos(3 * t) - g * v[0], -0.3 * np.sinh(v[1])]

    def mass(c):
        return [[c, -c], [-c, c]]

    return Problem(fun, [0.5, 0], (0, 3), mass=mass, parameters={"g": 2, "c": 0.4, "drive": 1})


@model
def knots():
    def rhs(t, u, patch, k):
        return patch.diffusion(u, np.interp(patch.x[0], np.linspace(0, 1, len(k)), k))

    grid = Grid(33, boundary=(Dirichlet(0), Dirichlet()))
    return Problem.on_grid(
        grid, rhs, lambda x: x + np.sin(3 * x), (0, 1), parameters={"k": [0.1, 0.3, 0.2]}
    )


@model
def spline():
    """Its function cannot be traced with the parameter as an input."""

    def rhs(t, u, patch, k):
        return patch.diffusion(u, CubicSpline([0, 0.5, 1], k)(patch.x[0]) * (1 + u * u))

    return Problem.on_grid(Grid(21), rhs, np.cos, (0, 0.5), parameters={"k": [0.1, 0.3, 0.2]})


@model
def walls():
    sides = (
        (
            Dirichlet(lambda t, x, y, hot: hot * np.sin(3 * t) * y),
            Robin(lambda t, x, y, h: h, 1, 1),
        ),
        (Neumann(lambda t, x, y, leak: leak * x), Flux(lambda t, u, x, y, glow: -glow * u**4)),
    )
    return Problem.on_grid(
        Grid((9, 7), boundary=sides),
        lambda t, u, patch, d: patch.diffusion(u, d),
        lambda x, y, bump: bump * x * x,
        (0, 1),
        parameters={"hot": 1.0, "h": 2.0, "leak": 0.0, "glow": 0.5, "d": 0.3, "bump": 1.0},
    )


@model
def conductivity(n=(17, 15)):
    x, y = np.ix_(*(np.linspace(0, 1, k) for k in n))

    def rhs(t, u, patch, log_k):
        return patch.diffusion(u, patch.local(np.exp(log_k))) + 1

    grid = Grid(n, boundary=[Dirichlet(0), Neumann()])
    log_k = np.sin(3 * x) * np.cos(2 * y) - 1
    return Problem.on_grid(
        grid, rhs, lambda x, y: np.sin(np.pi * x) * y, (0, 0.3), parameters={"log_k": log_k}
    )


@model
def capacity():
    return Problem.on_grid(
        Grid(21, geometry="spherical", boundary=(Neumann(), Dirichlet(lambda t, r: 1 + t))),
        lambda t, u, patch, d: patch.diffusion(u, d),
        lambda r: r * r,
        (0, 1),
        mass=lambda t, u, patch, c: 1 + c * u * u,
        parameters={"d": 0.2, "c": 0.5},
    )


@model
def elliptic():
    def rhs(t, u, patch, chi, decay):
        cells, signal = u
        return [
            patch.drift(cells, 1.0, -chi * signal),
            patch.laplacian(signal) - decay * signal + cells,
        ]

    grid = Grid(21, fields=2, boundary=Neumann())
    start = [lambda x: 1 + np.cos(np.pi * x) / 2, 0.0]
    return Problem.on_grid(
        grid, rhs, start, (0, 0.2), mass=[1, 0], parameters={"chi": 3.0, "decay": 2.0}
    )


@model
def bath():
    """One scalar gives a wall its value, and another is a constraint."""

    def rate(t, u, patch, bath, volume):
        return -patch.inflow(u, 0.2, "x+") / volume

    def rhs(t, u, patch, drain, sink):
        return patch.diffusion(u, 0.2) - sink * drain * u

    scalars = {
        "bath": Scalar(lambda full: full, rate),
        "drain": Scalar(0.0, lambda t, u, patch, drain: patch.integral(u * u) - drain, mass=0),
    }
    grid = Grid(21, boundary=(Neumann(), Dirichlet(lambda t, x, bath, share: share * bath)))
    return Problem.on_grid(
        grid, rhs, lambda x, share, bath: share * bath * x * x, (0, 1), scalars=scalars,
        observe={"middle": lambda t, u, patch, sink: sink * patch.at(u, 0.5) ** 2},
        parameters={"volume": 2.0, "sink": 1.5, "full": 1.0, "share": 0.8},
    )  # fmt: skip


@model
def film(n=(13, 11)):
    def rate(t, u, patch, bath, h):
        return -patch.integral(h * (bath - u), side="x+")

    uptake = Flux(lambda t, u, x, y, bath, h: h * (bath - u))
    return Problem.on_grid(
        Grid(n, boundary=[(Neumann(), uptake), Neumann()]),
        lambda t, u, patch, d: patch.diffusion(u, d * (1 + patch.x[1])),
        0.5, (0, 1), scalars={"bath": Scalar(1.0, rate)}, parameters={"h": 4.0, "d": 0.1},
    )  # fmt: skip


@model
def disc():
    grid = Grid(
        (19, 19), [(-1, 1), (-1, 1)], inside=lambda x, y: 0.85 - np.hypot(x, y),
        wall=Dirichlet(lambda t, x, y, rim: rim * x * t),
    )  # fmt: skip

    def rhs(t, u, patch, k):
        return patch.diffusion(u, patch.local(k)) + 1

    return Problem.on_grid(
        grid, rhs, 0.0, (0, 0.5), parameters={"rim": 1.0, "k": np.full((19, 19), 0.3)}
    )


@model
def wave():
    def rhs(t, u, patch, c):
        return [u[1], c * c * patch.laplacian(u[0])]

    grid = Grid(16, fields=2, boundary=Periodic())
    return Problem.on_grid(
        grid, rhs, [lambda x: np.sin(2 * np.pi * x), 0], (0, 1), parameters={"c": 0.7}
    )


@model
def quantum():
    def rhs(t, u, patch, g):
        return 1j * (0.02 * patch.laplacian(u) + g * abs(u) ** 2 * u)

    return Problem.on_grid(
        Grid(16, boundary=Periodic()), rhs, lambda x, k: 1 + k * np.exp(2j * np.pi * x), (0, 1),
        parameters={"g": 1.0, "k": 0.3},
    )  # fmt: skip


@model
def plume():
    def rhs(t, u, patch, wind):
        return patch.advection(u, [wind, 0.2], "upwind") + patch.diffusion(u, 0.01)

    return Problem.on_grid(
        Grid((18, 14), boundary=[(Dirichlet(0), Neumann()), Flux(0)]), rhs,
        lambda x, y: np.sin(np.pi * x) ** 4 * y, (0, 0.5), parameters={"wind": 0.6},
        explicit=lambda t, u, patch, wind: -wind * u * u,
    )  # fmt: skip


@model
def spectral():
    """Every equation reads every point, which no pattern shows."""

    def rhs(t, u, patch, a):
        return 0.1 * patch.laplacian(u) - a * np.cumsum(u * u, axis=0) / len(u)

    return Problem.on_grid(Grid(18, boundary=Neumann()), rhs, np.cos, (0, 1), parameters={"a": 1.0})


def direction_for(problem, name, seed=0):
    """Return a change of a parameter, in proportion to each entry."""
    value = problem.parameters[name]
    return np.where(value, abs(value), 1.0) * np.random.default_rng(seed).uniform(
        0.5, 1, value.shape
    )


def by_differences(problem, name, direction, read=lambda solution: solution.u, **options):
    """Return a derivative of fourth order from four tight solves. It is good to about 1e-8."""
    step, value = 2e-3, problem.parameters[name]
    options = {"tol": 1e-11, "method": "radau", "strategy": "sequential"} | options
    ahead, behind, far, back = (
        read(solve(problem, parameters={name: value + k * step * direction}, **options))
        for k in (1, -1, 2, -2)
    )
    return (8 * (ahead - behind) - (far - back)) / (12 * step)


def rms(values):
    """Return the largest, over the times, of the RMS over the points inside."""
    return np.sqrt(np.nanmean(abs(values).reshape(len(values), -1) ** 2, axis=1)).max()


def weights_for(solution, seed=1):
    """Return rough weights, whose sum with the output is of the size of its RMS."""
    random, u = np.random.default_rng(seed), solution.u
    w = random.normal(size=u.shape) + 0.5
    w = w + 1j * random.normal(size=u.shape) if np.iscomplexobj(u) else w
    return w / u.size


def errors_of(problem, truths, tol=1e-7, **options):
    """Return the largest error of the sensitivities and the gradients, in tolerances.

    `truths` has the derivative by each parameter, in its `direction_for`.
    """
    few = [name for name, value in problem.parameters.items() if value.size < 30]
    solution = solve(problem, sensitivities=few, adjoint=True, tol=tol, **options)
    w = weights_for(solution)
    gradient, errors = solution.gradient(w), []
    for name, truth in truths.items():
        v = direction_for(problem, name)
        errors.append(abs((gradient[name] * v).sum() - np.nansum(w * truth).real))
        if name in few:
            ours = np.tensordot(solution.sensitivities[name], v, v.ndim)
            assert np.array_equal(np.isnan(ours), np.isnan(truth))
            errors += [
                rms(ours - truth),
                abs((gradient[name] * v).sum() - np.nansum(w * ours).real),
            ]
    return np.max(errors) / tol


def truths_of(problem):
    from mpi4py import MPI

    return {
        name: by_differences(problem, name, direction_for(problem, name), comm=MPI.COMM_SELF)
        for name in problem.parameters
    }


def assert_derivatives(problem, *variants):
    truths = truths_of(problem)
    for options in variants:
        assert errors_of(problem, truths, **options) < 10, options
