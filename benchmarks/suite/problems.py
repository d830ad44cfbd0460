"""The problems of the suite, written apart from braidpde, and posed for it as a user would."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.heat import OUTPUTS, Array


@dataclass(frozen=True)
class Pde:
    """u_t = diffusivity Laplacian(potential(u)) + reaction(u) - (u^2 / 2)_x, on the unit cube.

    The peers' state has the fields of a point side by side. The last term needs periodic ends.
    """

    shape: tuple[int, ...]
    diffusivities: tuple[float, ...]
    start: Callable[..., list[Array]]
    t_end: float
    reaction: Callable[..., list[Array]] | None = None
    ends: str = "closed"  # or held, or periodic
    porous: bool = False  # the potential is |u| u, and braidpde gets a Jacobian
    held_out: bool = False  # whether nothing was tuned on it

    @property
    def times(self) -> Array:
        return np.linspace(0, self.t_end, OUTPUTS)

    @property
    def fields(self) -> int:
        return len(self.diffusivities)

    @property
    def band(self) -> int:
        return self.fields * (2 if self.ends == "periodic" else 1)

    @cached_property
    def order(self) -> Array:
        """A ring is folded in two, which gives its Jacobian a band."""
        points = np.arange(np.prod(self.shape))
        folded = np.column_stack([points, points[::-1]]).ravel()[: len(points)]
        return folded if self.ends == "periodic" else points

    @cached_property
    def initial(self) -> Array:
        x = [np.linspace(0, 1, n, endpoint=self.ends != "periodic") for n in self.shape]
        fields = [np.broadcast_to(f, self.shape).ravel() for f in self.start(*np.ix_(*x))]
        return np.column_stack(fields)[self.order].ravel()

    @cached_property
    def moving(self) -> Array:
        inside = [
            np.pad(np.ones(n - 2), 1, constant_values=self.ends != "held") for n in self.shape
        ]
        return reduce(np.kron, inside).repeat(self.fields)

    @cached_property
    def diffusion(self) -> sparse.csr_matrix:
        lines = [self._line(n, [1.0, -2.0, 1.0], 2) for n in self.shape]
        matrix = sparse.kron(reduce(sparse.kronsum, lines[::-1]), sparse.diags(self.diffusivities))
        matrix = sparse.csr_matrix(sparse.diags(self.moving) @ matrix)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def steepening(self) -> sparse.csr_matrix:
        return self._line(self.shape[0], [0.25, 0.0, -0.25], 1)

    def rhs(self, t: float, u: Array) -> Array:
        f = self.diffusion @ (np.abs(u) * u if self.porous else u)
        if self.ends == "periodic":
            f += self.steepening @ (u * u)
        if self.reaction is not None:
            for i, rate in enumerate(self.reaction(*u.reshape(-1, self.fields).T)):
                f[i :: self.fields] += rate
            if self.ends == "held":
                f *= self.moving
        return f

    def posed(self) -> Any:
        import braidpde

        def rhs(t: Array, u: Array, patch: Any) -> Any:
            if self.fields > 1:
                terms = zip(self.diffusivities, u, self.reaction(*u), strict=True)
                return [d * patch.laplacian(field) + rate for d, field, rate in terms]
            f = self.diffusivities[0] * patch.laplacian(abs(u) * u if self.porous else u)
            if self.ends == "periodic":
                f -= patch.derivative(u * u / 2)
            return f if self.reaction is None else f + self.reaction(u)[0]

        def jac(t: Array, u: Array, patch: Any, v: Array) -> Array:
            return 2 * self.diffusivities[0] * patch.laplacian(abs(u) * v)

        def initial(*x: Array) -> Any:
            return self.start(*x) if self.fields > 1 else self.start(*x)[0]

        kinds = {
            "held": braidpde.Dirichlet,
            "closed": braidpde.Neumann,
            "periodic": braidpde.Periodic,
        }
        grid = braidpde.Grid(self.shape, boundary=kinds[self.ends](), fields=self.fields)
        span = 0, self.t_end
        return braidpde.Problem.on_grid(grid, rhs, initial, span, jac=jac if self.porous else None)

    def as_the_peers(self, u: Array) -> Array:
        """Rearrange braidpde's output."""
        return u.reshape(len(u), self.fields, -1).swapaxes(1, 2)[:, self.order].reshape(len(u), -1)

    def _line(self, n: int, weights: list[float], power: int) -> sparse.csr_matrix:
        matrix = sparse.diags(weights, [-1, 0, 1], (n, n)).tolil()
        if self.ends != "periodic":
            matrix[0, 1] = matrix[-1, -2] = 2.0
            return matrix.tocsr() * (n - 1) ** power
        matrix[0, -1], matrix[-1, 0] = weights[0], weights[2]
        return matrix.tocsr()[self.order][:, self.order] * n**power


@dataclass(frozen=True)
class Ode:
    """A small system, and the name of SciPy's method for it."""

    rhs: Callable[[float, Array], Any]
    initial: tuple[float, ...]
    t_end: float
    method: str
    atol_share: float = 1.0  # of rtol
    held_out: bool = False

    @property
    def times(self) -> Array:
        return np.linspace(0, self.t_end, OUTPUTS)


def _hump(*x: Array) -> list[Array]:
    return [reduce(np.multiply, [10 * np.exp(-((xi - 0.435576) ** 2)) - 7.27185 for xi in x])]


def _spot(*x: Array) -> list[Array]:
    return [np.exp(-30 * sum((xi - 0.4) ** 2 for xi in x))]


def _brusselator(u: Array, v: Array) -> list[Array]:
    reaction = u * u * v - 3 * u
    return [1 - u + reaction, -reaction]


def _robertson(t: float, y: Array) -> list[float]:
    a, b, c = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [b - a, a - b - c, c]


def _hires(t: float, y: Array) -> list[float]:
    bound = 280 * y[5] * y[7] - 1.81 * y[6]
    return [
        -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
        1.71 * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
        -280 * y[5] * y[7] + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
        bound,
        -bound,
    ]


def _oregonator(t: float, y: Array) -> list[float]:
    first = 77.27 * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1]))
    return [first, (y[2] - (1 + y[0]) * y[1]) / 77.27, 0.161 * (y[0] - y[2])]


def _lorenz(t: float, y: Array) -> list[float]:
    return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]


def _kepler(t: float, y: Array) -> list[float]:
    cube = (y[0] ** 2 + y[1] ** 2) ** 1.5
    return [y[2], y[3], -y[0] / cube, -y[1] / cube]


def _lotka_volterra(t: float, y: Array) -> list[float]:
    return [0.1 * y[0] - 0.3 * y[0] * y[1], 0.5 * (y[0] - 1) * y[1]]


def _van_der_pol(t: float, y: Array) -> list[float]:
    return [y[1], 100 * (1 - y[0] ** 2) * y[1] - y[0]]


def _rigid_body(t: float, y: Array) -> list[float]:
    return [-2 * y[1] * y[2], 1.25 * y[0] * y[2], -0.5 * y[0] * y[1] + 0.25 * np.sin(t) ** 2]


def _henon_heiles(t: float, y: Array) -> Array:
    q, p = y[:2], y[2:]
    return np.concatenate([p, [-q[0] - 2 * q[0] * q[1], -q[1] - q[0] ** 2 + q[1] ** 2]])


def _ripples(*x: Array) -> list[Array]:
    return [
        0.1 + 0.3 * reduce(np.multiply, [np.cos((k + 1) * np.pi * xi) for k, xi in enumerate(x)])
    ]


def _gray_scott(u: Array, v: Array) -> list[Array]:
    reaction = u * v * v
    return [0.04 * (1 - u) - reaction, reaction - 0.1 * v]


def _predators(u: Array, v: Array) -> list[Array]:
    eaten = u * v / (u + 0.4)
    return [u * (1 - u) - eaten, 2 * eaten - 0.6 * v]


# fmt: off
PROBLEMS: dict[str, Pde | Ode] = {
    "porous-1d": Pde((1025,), (0.1,), _hump, 5, ends="held", porous=True),
    "brusselator-1d": Pde(
        (500,), (0.02, 0.02), lambda x: [1 + np.sin(2 * np.pi * x), 3], 10, _brusselator, "held"),
    "fisher-front-1d": Pde(
        (1001,), (1e-3,), lambda x: [1 / (1 + np.exp(40 * x - 4)) ** 2], 10, lambda u: [u - u * u]),
    "burgers-1d": Pde(
        (1000,), (0.01,), lambda x: [0.5 + np.sin(2 * np.pi * x)], 1, ends="periodic"),
    "allen-cahn-1d": Pde(
        (1001,), (1e-3,), lambda x: [0.3 * np.cos(3 * np.pi * x) + 0.1 * np.cos(np.pi * x)], 20,
        lambda u: [u - u * u * u]),
    "nerve-1d": Pde(
        (500,), (1e-3, 1e-5), lambda x: [np.exp(-100 * x * x), 0], 40,
        lambda u, v: [u * (1 - u) * (u - 0.1) - v, 0.01 * (u - 2 * v)]),
    "gray-scott-1d": Pde(
        (600,), (2e-5, 1e-5), lambda x: [1 - _spot(x)[0] ** 9 / 2, _spot(x)[0] ** 9 / 4], 400,
        _gray_scott, held_out=True),
    "flame-1d": Pde(
        (1201,), (0.02,), lambda x: [0 * x], 3, lambda u: [(1 - u) * np.exp(4 * u) / 4], "held",
        held_out=True),
    "fisher-2d": Pde((129, 129), (0.02,), _spot, 4, lambda u: [2 * (u - u * u)]),
    "porous-2d": Pde((129, 129), (0.1,), _hump, 5, ends="held", porous=True),
    "brusselator-2d": Pde(
        (65, 65), (0.1, 0.1), lambda x, y: [1 + np.cos(np.pi * y) / 2, 3 + np.cos(np.pi * x)], 5,
        _brusselator),
    "allen-cahn-2d": Pde(
        (145, 145), (0.01,), _ripples, 6, lambda u: [u - u * u * u], held_out=True),
    "predators-2d": Pde(
        (97, 97), (0.03, 0.01), lambda x, y: [0.3 + _spot(x, y)[0] / 2, 0.3 + x * x / 5],
        10, _predators, held_out=True),
    "fisher-3d": Pde((33, 33, 33), (0.1,), _spot, 4, lambda u: [2 * (u - u * u)]),
    "allen-cahn-3d": Pde(
        (65, 65, 65), (0.02,), _ripples, 3, lambda u: [u - u * u * u], held_out=True),
    "brusselator-3d": Pde(
        (25, 25, 25), (0.1, 0.05), lambda *x: [1 + _spot(*x)[0], 3 * _ripples(*x)[0] + 2], 4,
        _brusselator, held_out=True),
    "robertson": Ode(_robertson, (1, 0, 0), 1e5, "Radau", 1e-4),
    "hires": Ode(_hires, (1, 0, 0, 0, 0, 0, 0, 0.0057), 321.8122, "Radau", 1e-3),
    "oregonator": Ode(_oregonator, (1, 2, 3), 360, "Radau"),
    "lorenz": Ode(_lorenz, (1, 1, 1), 10, "RK45"),
    "kepler": Ode(_kepler, (0.4, 0, 0, 2), 60, "DOP853"),
    "lotka-volterra": Ode(_lotka_volterra, (1, 1), 62, "RK23"),
    "van-der-pol": Ode(_van_der_pol, (2, 0), 300, "Radau"),
    "rigid-body": Ode(_rigid_body, (1, 0, 0.9), 40, "RK45", held_out=True),
    "henon-heiles": Ode(_henon_heiles, (0, 0.1, 0.4, 0), 200, "DOP853", held_out=True),
}
# fmt: on
