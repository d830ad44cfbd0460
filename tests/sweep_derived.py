"""The sweep's cases for what comes after one run. Each judges itself, on all ranks alike."""

import numpy as np
from differentiable import MODELS, direction_for, errors_of, rms, truths_of

from braidpde import Dirichlet, Grid, Problem, solve, solve_many

DERIVATIVES = 10  # tolerances
GLOBAL_ERROR = 30
ALGEBRAIC = "kinetics", "circuit", "elliptic", "bath"
UNSPLIT = "predators", "kinetics", "circuit", "spectral"


def draw(dice):
    """Return the ranks, and the name of a check with its keywords."""
    check = dice.choice(["derivatives"] * 3 + ["ensemble", "periodic"])
    model = dice.choice(list(MODELS))
    explicit = ["dopri5", "dop853"] * (model not in ALGEBRAIC and model != "disc")
    options = {
        "method": dice.choice(["auto", "auto", "radau", "esdirk4", "esdirk5", *explicit]),
        "tol": float(f"{10 ** -dice.uniform(4, 7.5):.2g}"),
        "compile": dice.choice(["auto", "auto", "off"]),
    }
    if model == "kinetics":  # which turns negative at a loose tolerance
        options["tol"] = min(options["tol"], 1e-7)
    choices = {"norm": "max", "breakpoints": [0.11], "max_step": 0.7, "rtol": options["tol"] / 10}
    options |= {name: value for name, value in choices.items() if dice.random() < 0.2}
    splits = check == "periodic" or (check == "derivatives" and model not in UNSPLIT)
    space = dice.choice([1, 1, 2]) if splits else 1
    options |= {"space_ranks": space} if space > 1 else {}
    subject = round(10 ** dice.uniform(-2.5, 0), 4) if check == "periodic" else model
    return dice.choice([1, 1, 2, 3] if space == 1 else [2, 4]), (check, subject, options)


def derivatives(model, options):
    problem = MODELS[model]()
    error = errors_of(problem, truths_of(problem), **options)
    return error <= DERIVATIVES, f"{error:.2g} TOL from differences and from each other"


def ensemble(model, options):
    from mpi4py import MPI

    problem = MODELS[model]()
    members = [
        {k: v + 0.1 * direction_for(problem, k, seed) for k, v in problem.parameters.items()}
        for seed in range(4)
    ]
    tight = {"tol": 1e-10, "method": "radau", "comm": MPI.COMM_SELF}
    truths = (solve(problem, parameters=member, **tight).u for member in members)
    pairs = zip(solve_many(problem, members, **options), truths, strict=True)
    error = max(rms(solution.u - truth) for solution, truth in pairs) / options["tol"]
    return error <= GLOBAL_ERROR, f"{error:.2g} TOL from tight solves"


def periodic(d, options):
    """A rod under a source whose mean is not 0, with the period 1."""
    n = 21

    def rhs(t, u, patch):
        return patch.diffusion(u, d) + d + patch.x[0] * np.cos(2 * np.pi * t)

    problem = Problem.on_grid(Grid(n, boundary=Dirichlet(0)), rhs, 0.0, (0, 1))
    solution = solve(problem, periodic=True, **options)
    x, unit = np.linspace(0, 1, n)[1:-1], np.eye(n - 2)
    matrix = d * (n - 1) ** 2 * (np.eye(n - 2, k=1) - 2 * unit + np.eye(n - 2, k=-1))
    swing = np.linalg.solve(2j * np.pi * unit - matrix, x)
    exact = x * (1 - x) / 2 + np.outer(np.exp(2j * np.pi * solution.t), swing).real
    error = rms(solution.u[:, 1:-1] - exact) / options["tol"]
    return error <= GLOBAL_ERROR, f"{error:.2g} TOL from the truth"


def run(check, subject, options):
    """Return whether a case passed, and what happened."""
    try:
        passed, text = globals()[check](subject, options)
    except (RuntimeError, ValueError) as error:
        return False, f"{error}"
    return bool(passed), text
