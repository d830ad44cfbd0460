"""Find periodic states whose transients decay by about 1% a period, and print rows as JSON.

Usage: python -m benchmarks.periodic REPEATS

Work is in plain solves of one period: by calls of the right-hand side, and by time. Those start
from the periodic state, as the late periods of a transient do, which are its cheapest.
"""

import json
import sys
from collections.abc import Callable, Iterator

import numpy as np

import braidpde
from benchmarks.total_error import timed
from braidpde import Dirichlet, Flux, Grid, Neumann, Problem, Robin, Scalar

TOL = 1e-7
W = 2 * np.pi  # every period is 1
Pose = Callable[..., Problem]  # from a start, which by default is a guess far from the answer


def lag(start=(0.0,)):
    return Problem(lambda t, u: 0.01 * (1 - u) + np.cos(W * t), start, (0, 1))


def oscillator(start=(0.0, 0.0), cubic=0.0, ratio=1.02):
    def rhs(t, u):
        return [u[1], np.cos(W * t) - 0.02 * u[1] - (ratio * W) ** 2 * u[0] - cubic * u[0] ** 3]

    return Problem(rhs, start, (0, 1))


def duffing(start=(0.0, 0.0)):
    return oscillator(start, cubic=5.0)


def rectifier(start=(0.0, 0.0)):
    """A source with a resistance, a diode, and a capacitor with a load."""

    def rhs(t, u):
        diode = 1e-9 * (np.exp((u[0] - u[1]) / 0.026) - 1)
        return [(5 * np.sin(W * t) - u[0]) / 10 - diode, diode - u[1] / 1000]

    return Problem(rhs, start, (0, 1), mass=np.diag([0.0, 1.5]))


def diffusion(shape, law, start=0.0):
    d = 0.01 / (np.pi**2 * len(shape))

    def rhs(t, u, patch):
        source = (0.02 + np.cos(W * t)) * np.exp(-20 * sum((x - 0.4) ** 2 for x in patch.x))
        return patch.diffusion(u, d * law(u)) + source

    return Problem.on_grid(Grid(shape, boundary=Dirichlet(0.0)), rhs, start, (0, 1))


def on(shape, law) -> Pose:
    return lambda start=0.0: diffusion(shape, law, start)


def fisher(start=0.7):
    def rhs(t, u, patch):
        growth = 0.01 + 0.5 * np.cos(W * t) * np.cos(np.pi * patch.x[0])
        return 1e-3 * patch.laplacian(u) + growth * u - 0.01 * u * u

    return Problem.on_grid(Grid(129, boundary=Neumann()), rhs, start, (0, 1))


def string(start=(0.0, 0.0)):
    def rhs(t, u, patch):
        push = np.sin(W * t) * np.exp(-50 * (patch.x[0] - 0.3) ** 2)
        return [u[1], 0.7 * patch.laplacian(u[0]) - 0.02 * u[1] + push]

    return Problem.on_grid(Grid(65, fields=2, boundary=Dirichlet(0.0)), rhs, start, (0, 1))


# No number or rule of the search was chosen by the problems below.


def chain(start=(0.0,) * 20):
    def rhs(t, u):
        x, v = u[:10], u[10:]
        stretch = np.diff(np.concatenate([[0.0], x, [0.0]]))
        force = np.diff(60 * stretch + 30 * stretch**3) - 0.02 * v
        return np.concatenate([v, force + np.cos(W * t) * (np.arange(10) == 0)])

    return Problem(rhs, start, (0, 1))


def radiating_wall(start=1.0):
    sun = Flux(lambda t, u, x: 0.002 * (3 + 2 * np.sin(W * t) - u**4))
    grid = Grid(201, boundary=(sun, Robin(1.0, 1.0)))
    return Problem.on_grid(grid, lambda t, u, patch: patch.diffusion(u, 2e-3), start, (0, 1))


def closed_reactor(start=(1.0, 0.0)):
    def rhs(t, u, patch):
        rate = 0.01 * (1 + np.sin(W * t)) * (1 + patch.x[0] * patch.x[1]) * u[0] ** 2 - 0.005 * u[1]
        return [1e-3 * patch.laplacian(u[0]) - rate, 2e-3 * patch.laplacian(u[1]) + rate]

    return Problem.on_grid(Grid((33, 33), fields=2, boundary=Neumann()), rhs, start, (0, 1))


def heated_bath(start=0.0, bath=0.0):
    def rate(t, u, patch, bath):
        return 0.01 * (1 - bath) + np.sin(W * t) - patch.integral(0.01 * (bath - u), side="x+")

    grid = Grid(101, boundary=(Neumann(), Flux(lambda t, u, x, bath: 0.01 * (bath - u))))
    return Problem.on_grid(
        grid, lambda t, u, patch: patch.diffusion(u, 0.01 * (1 + u * u)), start, (0, 1),
        scalars={"bath": Scalar(bath, rate)},
    )  # fmt: skip


TUNED: dict[str, Pose] = {
    "a lag": lag,
    "an oscillator near resonance": oscillator,
    "Duffing's oscillator": duffing,
    "a rectifier": rectifier,
    "diffusion, 257": on((257,), lambda u: 1.0),
    "nonlinear diffusion, 257": on((257,), lambda u: 1 + u * u),
    "diffusion, 65 x 65": on((65, 65), lambda u: 1.0),
    "nonlinear diffusion, 65 x 65": on((65, 65), lambda u: 1 + u * u),
    "Fisher's equation, 129": fisher,
    "a string, 65": string,
}
HELD_OUT: dict[str, Pose] = {
    "a chain of 10 nonlinear springs": chain,
    "a radiating wall, 201": radiating_wall,
    "a closed reactor, 33 x 33": closed_reactor,
    "a rod in a bath, 101": heated_bath,
    "nonlinear diffusion, 129 x 129": on((129, 129), lambda u: np.exp(u)),
}


def rows(repeats: int, problems: dict[str, Pose] = TUNED | HELD_OUT) -> Iterator[dict]:
    for name, pose in problems.items():
        braidpde.solve(pose(), tol=TOL, periodic=True)  # loads the kernels
        seconds, found = timed(repeats, pose(), tol=TOL, periodic=True)
        scalars = {key: values[0] for key, values in found.scalars.items()}
        plain_seconds, plain = timed(repeats, pose(found.u[0], **scalars), tol=TOL)
        yield {
            "problem": name,
            "tuned on": name in TUNED,
            "periods": found.stats["periods"],
            "by calls": found.stats["function_calls"] / plain.stats["function_calls"],
            "by time": seconds / plain_seconds,
            "seconds": seconds,
        }


if __name__ == "__main__":
    print(json.dumps(list(rows(int(sys.argv[1])))))
