"""A dozen varied jobs, written against the first release. Run it to print their counts as JSON."""

import json

import numpy as np
from mpi4py import MPI

import braidpde
from braidpde import Dirichlet, Grid, Neumann, Periodic, Problem, load_problem


def front():
    def inflow(t, x, y):
        return np.tanh(t) * (1 + np.cos(2 * np.pi * y)) / 2

    grid = Grid((9, 8), [(0, 2), (0, 1)], [(Dirichlet(inflow), Neumann(0.1)), Periodic()], 1)
    return Problem.on_grid(grid, lambda t, u, p: 0.1 * p.laplacian(u) + u * (1 - u), 0.0, (0, 5))


def two_fields():
    def rhs(t, u, patch):
        return [
            patch.laplacian(u[0]) - u[1],
            patch.shift(u[1], 1, 0) - u[1] - patch.derivative(u[0], 0),
        ]

    grid = Grid(12, boundary=(Dirichlet([1.0, 0.0]), Neumann()), fields=2)
    return Problem.on_grid(
        grid, rhs, lambda x: [np.cos(x), x], (0, 1), method="esdirk3", norm="max"
    )


def midpoint(comm):
    return lambda t0, t1, u: (
        u + (t1 - t0) * (np.cos((t0 + t1) / 2) - u + (t1 - t0) / 2 * (u - np.cos(t0)))
    )


def jobs():
    heat = load_problem("heat", p=2, nx=17)
    return {
        "heat": (heat, {"tol": 1e-7}),
        "heat, sequential": (heat, {"tol": 1e-5, "strategy": "sequential", "controller": "pi"}),
        "heat, fixed": (heat, {"steps": 256, "cfactor": 4, "cycle": "F"}),
        "heat, paper": (heat, {"tol": 1e-5, "strategy": "paper"}),
        "heat, cycles": (heat, {"tol": 1e-6, "always_cycle": True, "cycle": "W"}),
        "heat, forgets": (
            load_problem("heat", p=2, nx=9, forcing=2),
            {"t_end": 100, "method": "esdirk5"},
        ),
        "dilution, paper": (load_problem("dilution"), {"strategy": "paper", "tol": 1e-9}),
        "lotka-volterra": (load_problem("lotka-volterra"), {"tol": 1e-10}),
        "robertson": (load_problem("robertson"), {"method": "esdirk4", "tol": 1e-10, "rtol": 1e-6}),
        "front": (front(), {"method": "esdirk4", "breakpoints": [1.0]}),
        "two fields": (two_fields(), {}),
        "stepper": (Problem.from_stepper(midpoint, [1.0], (0, 5), 2), {"tol": 1e-7}),
    }


def outcomes():
    """Return each job's steps, cycles and evaluations, and the mean of its last state."""
    found = {}
    for name, (problem, options) in jobs().items():
        solution = braidpde.solve(problem, **options)
        counts = [solution.stats[key] for key in ("steps", "iterations", "step_evaluations")]
        found[name] = [*counts, float(solution.u[-1].mean())]
    return found


if __name__ == "__main__":
    found = outcomes()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
