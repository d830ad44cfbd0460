"""Problems on shapes, with tensors, drift and shocks, whose exact solutions are known."""

from functools import partial

import numpy as np
from exact import known
from numpy import cos, exp, hypot, pi, sin
from scipy import optimize

from braidpde import Dirichlet, Flux, Grid, Neumann, Periodic, Robin, solve

WALLS = "Dirichlet", "Neumann", "Robin", "Flux"
TILTED = [[1.0, 0.6], [0.6, 0.5]]


def error_of(solution, case):
    """The largest RMS over the points inside."""
    squares = (solution.u - case.at(solution.t)).reshape(len(solution.t), -1) ** 2
    return np.sqrt(np.nanmean(squares, axis=1)).max()


def order_of(make, coarse, fine):
    """The order between two numbers of points, at the end time."""
    errors, spacings = [], []
    for case in map(make, (coarse, fine)):
        errors.append(
            error_of(solve(case.problem, tol=1e-8, save_at=case.problem.t_span[1:]), case)
        )
        spacings.append(np.mean(case.grid.spacing[0]))
    return np.log(errors[0] / errors[1]) / np.log(spacings[0] / spacings[1])


def ring(x, y):
    r = hypot(x - 0.03, y + 0.02)
    return np.minimum(0.9 - r, r - 0.3)


def ring_normal(x, y):
    r = hypot(x - 0.03, y + 0.02)
    return np.sign(r - 0.6) * np.array([(x - 0.03) / r, (y + 0.02) / r])


def ball(x, y, z):
    return 0.8 - x * x - y * y - z * z


def ball_normal(*x):
    return np.array(np.broadcast_arrays(*x)) / np.sqrt(sum(each**2 for each in x))


def strip(x, y):
    """Its walls lie along the points, and it reaches two sides of the box."""
    return 0.6123 - abs(y) + 0 * x


def strip_normal(x, y):
    return np.array([0 * x, np.sign(y)])


DOMAINS = {
    "ring": (ring, ring_normal, 2),
    "strip": (strip, strip_normal, 2),
    "ball": (ball, ball_normal, 3),
}


def wave_on(domain, wall, n, tensor=None, biot=2.0, velocity=None, **more):
    """A plane wave that decays, with whichever condition it meets on the wall."""
    inside, normal, axes = DOMAINS[domain]
    k = np.array([1.7, -1.1, 0.8][:axes])
    matrix = np.eye(axes) if tensor is None else np.array(tensor)
    drift = 0.0 if velocity is None else k @ velocity

    def phase(t, *x):
        return 0.4 + sum(a * b for a, b in zip(k, x, strict=True)) - drift * t

    def exact(t, *x):
        return exp(-(k @ matrix @ k) * t) * sin(phase(t, *x))

    def along(vector, t, *x):
        across = sum(a * b for a, b in zip(vector, normal(*x), strict=True))
        return across * exp(-(k @ matrix @ k) * t) * cos(phase(t, *x))

    condition = {
        "Dirichlet": Dirichlet(exact),
        "Neumann": Neumann(lambda t, *x: along(k, t, *x)),
        "Robin": Robin(biot, 1.0, lambda t, *x: biot * exact(t, *x) + along(k, t, *x)),
        "Flux": Flux(lambda t, u, *x: along(matrix @ k, t, *x) + exact(t, *x) ** 3 - u**3),
    }[wall]

    def rhs(t, u, patch):
        spreading = patch.laplacian(u) if tensor is None else patch.diffusion(u, tensor=tensor)
        return spreading + (0 if velocity is None else patch.advection(u, velocity))

    grid = Grid((n,) * axes, [(-1, 1)] * axes, Dirichlet(exact), inside=inside, wall=condition)
    return known(grid, rhs, exact, 0.2, **more)


def tilted_plate(side, n):
    """The tensor varies in space and with u, and a source makes the solution a known one."""

    def exact(t, x, y):
        return exp(-t) * sin(0.4 + 2 * x - y)

    def flux(t, x, y):  # with K = (1 + x + u^2) TILTED
        return (1 + x + exact(t, x, y) ** 2) * exp(-t) * cos(0.4 + 2 * x - y) * np.ones_like(x + y)

    a, b = np.array(TILTED) @ [2, -1]

    def rhs(t, u, patch):
        x, y = patch.x
        v, slope = exact(t, x, y), exp(-t) * cos(0.4 + 2 * x - y)
        divergence = a * slope + (2 * a - b) * (2 * v * slope**2 - (1 + x + v * v) * v)
        tensor = [[(1 + x + u * u) * entry for entry in row] for row in TILTED]
        return patch.diffusion(u, tensor=tensor) - v - divergence

    def condition(factor, slope):
        return {
            "Dirichlet": Dirichlet(exact),
            "Neumann": Neumann(lambda t, x, y: slope * exp(-t) * cos(0.4 + 2 * x - y)),
            "Flux": Flux(lambda t, u, x, y: factor * flux(t, x, y)),
        }[side]

    sides = [(condition(-a, -2), condition(a, 2)), (condition(-b, 1), condition(b, -1))]
    return known(Grid((n, n), boundary=sides), rhs, exact, 0.3)


def trapped(side, n):
    """Ornstein and Uhlenbeck's process: a Gaussian that relaxes in a parabolic potential."""

    def exact(t, x):
        variance = 1 - 0.8 * exp(-2 * t)
        return exp(-((x - exp(-t)) ** 2) / (2 * variance)) / np.sqrt(variance)

    def slope(t, x):
        return -np.sign(x) * (x - exp(-t)) / (1 - 0.8 * exp(-2 * t)) * exact(t, x)

    condition = {
        "Dirichlet": Dirichlet(exact),
        "Neumann": Neumann(slope),
        "Flux": Flux(lambda t, u, x: slope(t, x) + abs(x) * u),
    }[side]
    grid = Grid(n, (-1.5, 2), boundary=condition)
    return known(grid, lambda t, u, patch: patch.drift(u, 1.0, patch.x[0] ** 2 / 2), exact, 1)


def burgers(left, right, n=201):
    def exact(t, x):
        fan = np.clip((x - 0.0012) / max(t, 1e-300), left, right)
        return fan if left < right else np.where(x - 0.0012 < (left + right) / 2 * t, left, right)

    grid = Grid(n, (-1, 1), boundary=Neumann(0.0))
    return known(grid, lambda t, u, patch: patch.transport(u, lambda u: u * u / 2), exact, 0.6)


def steepening(n, axes=1):
    """Burgers' equation along the diagonal, before its shock forms."""

    def exact(t, *x):
        u = 0.0
        for _ in range(200):
            u = 0.3 + sin(sum(x) - axes * u * t) / 2
        return u

    def rhs(t, u, patch):
        return patch.transport(u, lambda u: u * u / 2 if axes == 1 else [u * u / 2] * axes)

    return known(Grid((n,) * axes, [(0, 2 * pi)] * axes, Periodic()), rhs, exact, 0.6 / axes)


def dam_break(n=201):
    """Stoker's solution, with g = 1, from the depths 1 and 0.2."""

    def behind_bore(h):
        return (h - 0.2) * np.sqrt((h + 0.2) / (2 * h * 0.2))

    middle = optimize.brentq(lambda h: 2 * (1 - np.sqrt(h)) - behind_bore(h), 0.2, 1)
    flow = behind_bore(middle)

    def exact(t, x):
        s = (x - 0.0012) / max(t, 1e-300)
        c = np.clip((2 - s) / 3, np.sqrt(middle), 1)
        is_ahead = s > middle * flow / (middle - 0.2)
        return [np.where(is_ahead, 0.2, c * c), np.where(is_ahead, 0, c * c * 2 * (1 - c))]

    def rhs(t, u, patch):
        return patch.transport(
            u,
            lambda u: [u[1], u[1] ** 2 / u[0] + u[0] ** 2 / 2],
            lambda u: abs(u[1] / u[0]) + u[0] ** 0.5,
        )

    return known(Grid(n, (-1, 1), Neumann(0.0), ("h", "q")), rhs, exact, 0.6)


def sod(n=201):
    """The star state is that in Toro, Riemann Solvers and Numerical Methods, table 4.2."""
    pressure, flow, behind, ahead = 0.30313, 0.92745, 0.42632, 0.26557

    def exact(t, x):
        s = (x - 0.5012) / max(t, 1e-300)
        v = np.clip((1.4**0.5 + s) / 1.2, 0, flow)
        sound = 1 - 0.2 * v / 1.4**0.5
        regions = [v < flow, s < flow, s < ahead * flow / (ahead - 0.125)]
        rho = np.select(regions, [sound**5, behind, ahead], 0.125)
        p, v = np.select(regions, [sound**7, pressure, pressure], 0.1), v * regions[2]
        return [rho, rho * v, p / 0.4 + rho * v * v / 2]

    def pressure_of(u):
        return 0.4 * (u[2] - u[1] ** 2 / (2 * u[0]))

    def flux(u):
        v, p = u[1] / u[0], pressure_of(u)
        return [u[1], u[1] * v + p, (u[2] + p) * v]

    def speed(u):
        return abs(u[1] / u[0]) + np.sqrt(1.4 * pressure_of(u) / u[0])

    grid = Grid(n, boundary=Neumann(0.0), fields=3)
    return known(grid, lambda t, u, patch: patch.transport(u, flux, speed), exact, 0.2)


MODELS = {
    **{f"ring-{wall}": partial(wave_on, "ring", wall) for wall in WALLS},
    "ring-tensor": partial(wave_on, "ring", "Flux", tensor=TILTED),
    "ring-flow": partial(wave_on, "ring", "Robin", velocity=(1.0, 0.5)),
    "ball": lambda n: wave_on("ball", "Dirichlet", n // 2),
    "tensor": partial(tilted_plate, "Neumann"),
    "drift": partial(trapped, "Flux"),
    "shock": partial(burgers, 1, 0),
    "dam": dam_break,
}


def problem(model: str, n: int):
    """For the sweep."""
    return MODELS[model](n).problem


def distance_of(solution):
    """From a tight solve of the same model."""
    given = solution.stats["problem"]
    truth = solve(problem(given["parameter model"], int(given["parameter n"])), tol=1e-10).u
    squares = np.where(np.isnan(truth), 0, solution.u - truth).reshape(len(truth), -1) ** 2
    return np.sqrt(squares.sum(axis=1) / np.isfinite(truth[0]).sum()).max()
