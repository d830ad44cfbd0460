"""Time `solve_many` beside a loop of `solve`, and print a table's rows as JSON.

Usage: [mpirun -n N] python -m benchmarks.ensembles REPEATS

The loop runs on one rank, for every tenth member, and its time is scaled up. Both read every `u`.
"""

import json
import math
import sys
from time import perf_counter

import numpy as np

import braidpde
from braidpde import Dirichlet, Flux, Grid, Neumann, Problem

MEMBERS = [{"d": d} for d in np.linspace(0.05, 1, 1000)]
LOOPED = MEMBERS[5::10]
TABLE = np.linspace(-1, 2, 31)


def bump(x):
    return np.sin(np.pi * x)


def on_line(rhs, initial=bump, boundary=None, **more) -> Problem:
    grid = Grid(65, boundary=boundary or Dirichlet(0))
    return Problem.on_grid(grid, rhs, initial, (0, 1), parameters={"d": 0.1}, **more)


def linear(t, u, patch, d):
    return patch.diffusion(u, d)


def nonlinear(t, u, patch, d):
    return patch.diffusion(u, d * (1 + u * u))


def reacting(t, u, patch, d):
    return 0.05 * patch.laplacian(u) + 10 * d * u * (1 - u)


def tabulated(t, u, patch, d):
    return patch.diffusion(u, d) + np.interp(np.array(u, float), TABLE, np.sin(TABLE))


def predators(t, u, d):
    return [u[0] * (1 + d - u[1]), u[1] * (u[0] - 1)]


def pendulum(t, u, d):
    return [u[1], -d * u[1] - math.sin(u[0])]


PROBLEMS = {
    "linear diffusion": on_line(linear),
    "nonlinear diffusion": on_line(nonlinear),
    "reaction and diffusion": on_line(reacting),
    "with an observer": on_line(linear, observe={"amount": lambda t, u, patch: patch.integral(u)}),
    "in the initial and boundary values": on_line(
        linear, lambda x, d: d * bump(x), Dirichlet(lambda t, x, d: d * t)
    ),
    "in a Flux": on_line(nonlinear, 0.0, (Neumann(), Flux(lambda t, u, x, d: d * (1 - u)))),
    "a table, not traced": on_line(tabulated),
    "2 ODEs": Problem(predators, [1.0, 2.0], (0, 10), parameters={"d": 0.1}),
    "2 ODEs, not traced": Problem(pendulum, [2.0, 0.0], (0, 10), parameters={"d": 0.1}),
}


def rows(repeats: int):
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    for name, problem in PROBLEMS.items():
        braidpde.solve_many(problem, LOOPED)  # loads the kernels
        many, loop = [], []
        for _ in range(repeats):
            world.Barrier()
            begun = perf_counter()
            together = [each.u for each in braidpde.solve_many(problem, MEMBERS)]
            many.append(world.allreduce(perf_counter() - begun, MPI.MAX))
            begun = perf_counter()
            alone = [braidpde.solve(problem, parameters=m, comm=MPI.COMM_SELF).u for m in LOOPED]
            loop.append((perf_counter() - begun) * len(MEMBERS) / len(LOOPED))
        yield {
            "problem": name,
            "ranks": world.size,
            "seconds": min(many),
            "loop": min(loop),
            "ratio": min(loop) / min(many),
            "difference": np.abs(np.subtract(together[5::10], alone)).max(),
        }


if __name__ == "__main__":
    braidpde.solve_many(PROBLEMS["2 ODEs"], [])  # starts MPI
    from mpi4py import MPI

    found = list(rows(int(sys.argv[1])))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
