"""Time gradients and sensitivities beside plain solves on one rank, and print rows as JSON.

Usage: python -m benchmarks.derivatives TABLE REPEATS
"""

import json
import sys
import time

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

import braidpde
from braidpde import Dirichlet, Grid, Neumann, Problem

TOL = 1e-7


def plate(shape, law=lambda u: 1.0, flow=0.0) -> Problem:
    """It has a conductivity at each point."""
    x = np.ix_(*(np.linspace(0, 1, n) for n in shape))

    def rhs(t, u, patch, k):
        spread = patch.diffusion(u, patch.local(k) * law(u))
        return spread + patch.advection(u, [flow] * len(shape), "central") if flow else spread

    def hill(*x):
        return np.prod(np.broadcast_arrays(*(np.sin(np.pi * each) for each in x)), axis=0)

    k = 0.1 * (1 + np.sin(3 * x[0]) * np.cos(2 * sum(x)) / 2)
    return Problem.on_grid(
        Grid(shape, boundary=Dirichlet(0)), rhs, hill, (0, 1), parameters={"k": k}
    )


def rod(shape, count, law=lambda u: 1.0) -> Problem:
    """Its diffusivity is linear between some knots, and one end is warmed."""

    def rhs(t, u, patch, k):
        return patch.diffusion(u, np.interp(patch.x[0], np.linspace(0, 1, count), k) * law(u))

    warm = Dirichlet(lambda t, *x: np.sin(3 * t) ** 2)
    grid = Grid(shape, boundary=[(warm, Dirichlet(0)), *[Neumann()] * (len(shape) - 1)])
    return Problem.on_grid(
        grid, rhs, lambda *x: np.sin(np.pi * x[0]), (0, 1), parameters={"k": np.full(count, 0.2)}
    )


def food_chain() -> Problem:
    def fun(t, y, a):
        eaten = [a[0] * y[0] * y[1] / (1 + a[1] * y[0]), a[2] * y[1] * y[2] / (1 + a[3] * y[1])]
        return [
            a[4] * y[0] * (1 - y[0] / a[5]) - eaten[0],
            a[6] * eaten[0] - eaten[1] - a[7] * y[1],
            a[8] * eaten[1] - a[9] * y[2],
        ]

    a = [5, 2, 0.1, 2, 1, 1, 1, 0.4, 1, 0.01]
    return Problem(fun, [0.8, 0.2, 8], (0, 30), parameters={"a": a})


def best(repeats: int, *tasks) -> list[float]:
    """Run the tasks in turn, after a round that loads their kernels."""

    def seconds(task) -> float:
        begun = time.perf_counter()
        task()
        return time.perf_counter() - begun

    return np.min([[*map(seconds, tasks)] for _ in range(repeats + 1)][1:], axis=0).tolist()


def gradients(repeats: int):
    cases = {
        "129 x 129": plate((129, 129)),
        "257 x 257": plate((257, 257)),
        "129 x 129, nonlinear": plate((129, 129), lambda u: 1 + u * u),
        "129 x 129, with a flow": plate((129, 129), flow=0.5),
        "33 x 33 x 33": plate((33, 33, 33)),
        "2001": plate((2001,)),
    }
    for name, problem in cases.items():
        for outputs, save_at in {"last": [1.0], "51": None}.items():

            def plain(problem=problem, save_at=save_at, **more):
                return braidpde.solve(problem, tol=TOL, save_at=save_at, **more)

            noise = np.random.default_rng(0).normal(0, 0.01, plain().u.shape)

            def gradient(plain=plain, noise=noise):
                solution = plain(adjoint=True)
                solution.gradient(solution.u + noise)

            seconds, alone = best(repeats, gradient, plain)
            yield {
                "points": name,
                "outputs": outputs,
                "seconds": seconds,
                "solves": seconds / alone,
            }


def sensitivities(repeats: int):
    cases = {
        "101 points": rod((101,), 10),
        "257 points": rod((257,), 10),
        "257 points, nonlinear": rod((257,), 10, lambda u: 1 + u * u),
        "2001 points": rod((2001,), 10),
        "65 x 65 points": rod((65, 65), 10),
        "3 ODEs": food_chain(),
    }
    for name, problem in cases.items():
        seconds, alone = best(
            repeats,
            lambda p=problem: braidpde.solve(p, tol=TOL, sensitivities=list(p.parameters)),
            lambda p=problem: braidpde.solve(p, tol=TOL),
        )
        yield {"problem": name, "seconds": seconds, "solves": seconds / alone}


def fits(repeats: int):
    """Fit 20 knots to noisy data, with the same optimiser, equations and accuracy."""
    points, count, times = 101, 20, np.linspace(0, 1, 21)
    problem, x, knots = rod((points,), count), np.linspace(0, 1, points), np.linspace(0, 1, count)
    truth = 0.2 + 0.1 * np.sin(2 * np.pi * knots)
    data = braidpde.solve(problem, parameters={"k": truth}, save_at=times, tol=1e-10).u
    data += np.random.default_rng(0).normal(0, 1e-3, data.shape)
    found = {}

    def solved(k, **more):
        return braidpde.solve(problem, parameters={"k": k}, save_at=times, tol=TOL, **more)

    def by_odeint(k):
        faces = np.convolve(np.interp(x, knots, k), [0.5, 0.5], "valid") * (points - 1) ** 2
        u = np.zeros(points)

        def slope(inner, t):
            u[0], u[1:-1] = np.sin(3 * t) ** 2, inner
            flux = faces * (u[1:] - u[:-1])
            return flux[1:] - flux[:-1]

        inner = odeint(slope, np.sin(np.pi * x[1:-1]), times, ml=1, mu=1, atol=TOL, rtol=1e-12)
        return np.column_stack([np.sin(3 * times) ** 2, inner, 0 * times])

    def ours():
        found["sensitivities"] = least_squares(
            lambda k: (solved(k).u - data).ravel(),
            np.full(count, 0.2),
            lambda k: solved(k, sensitivities=["k"]).sensitivities["k"].reshape(-1, count),
        )

    def theirs():
        # The default step for differences would be lost in the error of the integration.
        found["banded odeint, differences"] = least_squares(
            lambda k: (by_odeint(k) - data).ravel(), np.full(count, 0.2), diff_step=TOL**0.5
        )

    for seconds, (name, fit) in zip(best(repeats, ours, theirs), found.items(), strict=True):
        miss = abs(fit.x - truth).max()
        yield {
            "by": name,
            "seconds": seconds,
            "jacobians": fit.njev,
            "cost": fit.cost,
            "miss": miss,
        }


if __name__ == "__main__":
    table = {"gradients": gradients, "sensitivities": sensitivities, "fits": fits}[sys.argv[1]]
    print(json.dumps([*table(int(sys.argv[2]))]))
