"""Time `solve_many` beside a loop of `solve`, and print a table's rows as JSON.

Usage: [mpirun -n N] python -m benchmarks.ensembles REPEATS

The loop runs on one rank, for every tenth member, and its time is scaled up. `solve_many` runs on
one rank and on all. Each reads every `u`.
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
    """All three ways take turns in one job, whose other ranks sleep while the first is alone."""
    from mpi4py import MPI

    from braidpde._parallel.failure import wait_quietly

    world, alone = MPI.COMM_WORLD, MPI.COMM_SELF

    def timed(task, comm):
        world.Barrier()
        begun = perf_counter()
        states = task(comm) if comm is world or world.rank == 0 else None
        if comm is world:
            world.Barrier()
        seconds = perf_counter() - begun
        wait_quietly(world)
        return seconds, states

    for name, problem in PROBLEMS.items():

        def many(comm, problem=problem):
            return [each.u for each in braidpde.solve_many(problem, MEMBERS, comm=comm)]

        def loop(comm, problem=problem):
            return [braidpde.solve(problem, parameters=m, comm=comm).u for m in LOOPED]

        together, looped = many(world), loop(alone)  # which loads the kernels
        ways = (many, alone), (many, world), (loop, alone)
        runs = [[timed(*way)[0] for way in ways] for _ in range(repeats)]
        one, shared, some = np.min(runs, axis=0)
        yield {
            "problem": name,
            "seconds": one,
            "over a loop": some * len(MEMBERS) / len(LOOPED) / one,
            "gain of all ranks": one / shared,
            "difference": np.abs(np.subtract(together[5::10], looped)).max(),
        }


if __name__ == "__main__":
    braidpde.solve_many(PROBLEMS["2 ODEs"], [])  # starts MPI
    from mpi4py import MPI

    found = list(rows(int(sys.argv[1])))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
