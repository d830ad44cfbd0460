"""PDEs whose exact solutions are known, to judge estimates of the total error by.

Each function takes a number of points, and gives a `Known`. The estimates were tuned on `TUNED`,
and then tried on `HELD_OUT`. The `ROUGH` solutions have no second derivative, or are not resolved.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import cos, exp, pi, sin
from scipy import optimize, special

from braidpde import Dirichlet, Grid, Neumann, Periodic, Problem, Robin


class Known(NamedTuple):
    problem: Problem
    grid: Grid
    exact: Callable  # of t and the coordinates

    def at(self, times):
        points = np.meshgrid(*self.grid.x, indexing="ij")
        return np.array([self.exact(t, *points) for t in times])


def known(grid, rhs, exact, end, **more):
    problem = Problem.on_grid(grid, rhs, lambda *x: exact(0.0, *x), (0, end), **more)
    return Known(problem, grid, exact)


def diffuse(t, u, patch):
    return patch.laplacian(u)


def rod(n=41, **more):
    def exact(t, x):
        return exp(-(pi**2) * t) * sin(pi * x) + exp(-9 * pi**2 * t) * sin(3 * pi * x) / 2

    return known(Grid(n, boundary=Dirichlet(0.0)), diffuse, exact, 0.2, **more)


def fisher(n=129):
    """The wave of Ablowitz and Zeppetella."""

    def exact(t, x):
        return (1 + exp(x / 6**0.5 - 5 * t / 6)) ** -2

    grid = Grid(n, (-20, 30), boundary=Dirichlet(exact))
    return known(grid, lambda t, u, patch: patch.laplacian(u) + u * (1 - u), exact, 5)


def viscous_shock(n=100, viscosity=0.03):
    def exact(t, x):
        return (1 - np.tanh((x - t / 2) / (4 * viscosity))) / 2

    def rhs(t, u, patch):
        return viscosity * patch.laplacian(u) + patch.advection(u, u / 2, scheme="central")

    return known(Grid(n, (-1, 1), boundary=Dirichlet(exact)), rhs, exact, 1)


def stretched(n=38):
    """(x^2 u_x)_x on points that are neither equally spaced nor suit the solution."""

    def exact(t, x):
        return exp(-(1 / 4 + pi**2) * t) * sin(pi * np.log(x)) / x**0.5

    x = 1 + (np.e - 1) * np.sinh(2 * np.linspace(0, 1, n)) / np.sinh(2)
    grid = Grid(points=[x], boundary=Dirichlet(0.0))
    return known(grid, lambda t, u, patch: patch.diffusion(u, patch.x[0] ** 2), exact, 0.2)


def ball(n=30):
    def exact(t, r):
        return exp(-(pi**2) * t) * np.sinc(r) + exp(-4 * pi**2 * t) * np.sinc(2 * r)

    grid = Grid(n, geometry="spherical", boundary=[(Neumann(0.0), Dirichlet(0.0))])
    return known(grid, diffuse, exact, 0.2)


def drifting(n=64, scheme="central"):
    def exact(t, x):
        return sum(exp(-0.05 * k**2 * t) * sin(k * (x - t)) / k for k in (1, 2))

    def rhs(t, u, patch):
        return 0.05 * patch.laplacian(u) + patch.advection(u, 1.0, scheme=scheme)

    return known(Grid(n, (0, 2 * pi), boundary=Periodic()), rhs, exact, 3)


def string(n=51):
    def exact(t, x):
        return [sin(2 * pi * x) * cos(2 * pi * t), -2 * pi * sin(2 * pi * x) * sin(2 * pi * t)]

    grid = Grid(n, fields=("u", "v"), boundary=Dirichlet(0.0))
    return known(grid, lambda t, u, patch: [u[1], patch.laplacian(u[0])], exact, 2)


def insulated_plate(n=30):
    def exact(t, x, y):
        slow = exp(-2 * pi**2 * t) * cos(pi * x) * cos(pi * y)
        return 1 + slow + exp(-4 * pi**2 * t) * cos(2 * pi * x)

    return known(Grid((n, n - 6), boundary=Neumann(0.0)), diffuse, exact, 0.1)


def oblique_front(n=33):
    """Nagumo's wave, across a square."""

    def exact(t, x, y):
        return 1 / (1 + exp((0.6 * x + 0.8 * y) / 2**0.5 - t / 4))

    def rhs(t, u, patch):
        return patch.laplacian(u) + u * (1 - u) * (u - 1 / 4)

    return known(Grid((n, n), [(-6, 6)] * 2, boundary=Dirichlet(exact)), rhs, exact, 6)


def cube(n=17):
    def exact(t, x, y, z):
        return exp(-3 * pi**2 * t) * sin(pi * x) * sin(pi * y) * sin(pi * z)

    return known(Grid((n, n, n), boundary=Dirichlet(0.0)), diffuse, exact, 0.05)


def soliton(n=200):
    """Of the cubic Schrödinger equation."""

    def exact(t, x):
        return exp(1j * (x / 2 + 3 * t / 4)) / np.cosh(x - t)

    def rhs(t, u, patch):
        return 1j * (patch.laplacian(u) + 2 * (u.real**2 + u.imag**2) * u)

    return known(Grid(n, (-8 * pi, 8 * pi), boundary=Periodic()), rhs, exact, 1)


def can(n=21):
    root = special.jn_zeros(0, 1)[0]

    def exact(t, r, z):
        return exp(-(root**2 + pi**2 / 4) * t) * special.j0(root * r) * cos(pi * z / 2)

    sides = [(Neumann(0.0), Dirichlet(0.0))] * 2
    return known(Grid((n, n + 3), geometry="cylindrical", boundary=sides), diffuse, exact, 0.3)


def cooled_slab(n=27):
    root = optimize.brentq(lambda k: k * np.tan(k) - 3, 3.2, 4.6, xtol=1e-15)

    def exact(t, x):
        return exp(-(root**2) * t) * cos(root * x)

    return known(Grid(n, boundary=[(Neumann(0.0), Robin(3.0, 1.0, 0.0))]), diffuse, exact, 0.2)


def charged(n=35):
    """A field that diffuses, and is fed by one that obeys Poisson's equation."""

    def exact(t, x):
        u = exp((1 / pi**2 - 0.1 * pi**2) * t) * sin(pi * x)
        return [u, u / pi**2]

    def rhs(t, u, patch):
        return [0.1 * patch.laplacian(u[0]) + u[1], patch.laplacian(u[1]) + u[0]]

    return known(Grid(n, fields=("c", "phi"), boundary=Dirichlet(0.0)), rhs, exact, 1, mass=[1, 0])


def porous(n=45):
    """u_t = (u_x / u)_x, whose travelling wave is logistic."""

    def exact(t, x):
        return 1 / (1 + exp(x + t))

    grid = Grid(n, (-3, 2), boundary=Dirichlet(exact))
    return known(grid, lambda t, u, patch: patch.diffusion(u, 1 / u), exact, 1)


def stirred_box(n=16):
    def exact(t, x, y, z):
        return exp(-0.3 * t) * sin(x - t) * cos(y + t / 2) * cos(z)

    def rhs(t, u, patch):
        return 0.1 * patch.laplacian(u) + patch.advection(u, (1.0, -0.5, 0.0), scheme="central")

    sides = [Periodic(), Periodic(), Neumann(0.0)]
    grid = Grid((n, n, n - 3), [(0, 2 * pi), (0, 2 * pi), (0, pi)], boundary=sides)
    return known(grid, rhs, exact, 1)


def barenblatt(n=81):
    def exact(t, x):
        return np.maximum(1 - x**2 / (12 * (1 + t) ** (2 / 3)), 0) / (1 + t) ** (1 / 3)

    grid = Grid(n, (-8, 8), boundary=Dirichlet(0.0))
    return known(grid, lambda t, u, patch: patch.laplacian(u**2), exact, 3)


def carried_jump(n=100):
    def exact(t, x):
        return 1.0 * (np.abs((x - t) % 1 - 0.503) < 0.2)

    grid = Grid(n, boundary=Periodic())
    return known(grid, lambda t, u, patch: patch.advection(u, 1.0), exact, 0.3)


def thin_layer(n=41):
    return viscous_shock(n, 0.003)


def quenched(n=41):
    """The initial value disagrees with the wall."""

    def exact(t, x):
        return special.erf(x / (2 * np.sqrt(np.maximum(t, 1e-300))))

    return known(Grid(n, boundary=Dirichlet(exact)), diffuse, exact, 0.05)


def layers(n=41):
    """Three layers at rest, which meet between points."""
    ends = np.array([0, 0.37, 0.712, 1])
    k = np.array([1, 0.1, 0.5])
    resistances = np.append(0, np.cumsum(np.diff(ends) / k))

    def exact(t, x):
        return np.interp(x, ends, resistances / resistances[-1])

    def rhs(t, u, patch):
        return patch.diffusion(u, k[ends[1:-1].searchsorted(patch.x[0])], mean="harmonic")

    return known(Grid(n, boundary=Dirichlet(exact)), rhs, exact, 2)


def top_hat(n=33):
    def exact(t, x):
        width = 2 * np.sqrt(np.maximum(t, 1e-300))
        return (special.erf((x - 0.24) / width) - special.erf((x - 0.76) / width)) / 2

    return known(Grid(n, boundary=Dirichlet(exact)), diffuse, exact, 0.1)


def ripple(n=65):
    """On 65 points, its short wave is 0 at every second one."""

    def exact(t, x):
        return sum(a * exp(-1e-4 * k**2 * t) * sin(k * x) for a, k in [(1, 2 * pi), (0.1, 32 * pi)])

    grid = Grid(n, boundary=Dirichlet(0.0))
    return known(grid, lambda t, u, patch: 1e-4 * patch.laplacian(u), exact, 1)


def upwind(n=64):
    return drifting(n, "upwind")


def limited(n=64):
    return drifting(n, "limited")


TUNED = rod, fisher, viscous_shock, stretched, ball, drifting, string
TUNED += insulated_plate, oblique_front, cube
HELD_OUT = soliton, can, cooled_slab, charged, porous, stirred_box
ROUGH = barenblatt, carried_jump, thin_layer, quenched, layers, top_hat, ripple, upwind, limited


def problem(known: str, n: int):
    """For the command line."""
    return globals()[known](n).problem
