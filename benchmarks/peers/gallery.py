"""Three problems of the gallery in py-pde and FiPy, timed without their compilation.

Usage: python -m benchmarks.peers.gallery PROBLEM SOLVER. It prints (setting, error, seconds) for
each run. These codes have cell-centred grids, so each is compared with its own converged solution:
the error is that of the steps in time, at the end.
"""

import json
import sys
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

import numpy as np

Array = Any
Run = Callable[[float], Array]  # a tolerance or a number of steps -> the last state
ENDS = {"cooled-sphere": 0.5, "cahn-hilliard": 0.1, "kuramoto-sivashinsky": 50.0}
SLOW = 10.0  # seconds: a curve ends at its first longer run


def _mixture(x: Array) -> Array:
    return 0.1 + 0.1 * np.cos(3 * np.pi * x) + 0.05 * np.cos(4 * np.pi * x)


def _flame(x: Array) -> Array:
    return np.cos(x / 16) * (1 + np.sin(x / 16))


def py_pde(name: str, method: str) -> Run:
    """Its compiled right-hand side under SciPy, which is what its solver `scipy` runs."""
    import pde
    from scipy.integrate import solve_ivp

    if name == "cooled-sphere":
        state, band = pde.ScalarField(pde.SphericalSymGrid(1, 100), 1.0), 1
        sides = {"r-": {"derivative": 0}, "r+": {"type": "mixed", "value": 5, "const": 0}}
        equation = pde.DiffusionPDE(1, bc=sides)
    elif name == "cahn-hilliard":
        grid, band = pde.CartesianGrid([(0, 1)], 256), 2
        state, equation = (
            pde.ScalarField(grid, _mixture(grid.axes_coords[0])),
            pde.CahnHilliardPDE(4e-4),
        )
    else:
        grid, band = pde.CartesianGrid([(0, 32 * np.pi)], 512, periodic=True), 2
        state = pde.ScalarField(grid, _flame(grid.axes_coords[0]))
        equation = pde.PDE({"u": "-laplace(u + laplace(u)) - d_dx(u * u / 2)"})
    rhs, n = equation.make_pde_rhs(state, backend="numba"), len(state.data)
    rhs(state.data, 0.0)
    # A band that misses the corners of a ring still serves as a Jacobian, but costs steps.
    distance = abs(np.arange(n)[:, None] - np.arange(n))
    pattern = {"jac_sparsity": np.minimum(distance, n - distance) <= band}
    structure = {"lband": band, "uband": band} if method == "LSODA" else pattern

    def run(tol: float) -> Array:
        span, settings = (0, ENDS[name]), {"atol": tol, "rtol": 1e-13, **structure}
        return solve_ivp(lambda t, u: rhs(u, t), span, state.data, method, span[1:], **settings).y[
            :, 0
        ]

    return run


def fipy(name: str) -> Run:
    """Fixed backward Euler steps, as its manual has them."""
    import fipy as fp

    def run(steps: float) -> Array:
        if name == "cooled-sphere":
            mesh = fp.SphericalGrid1D(nr=100, dr=0.01)
            u = fp.CellVariable(mesh, value=1.0, hasOld=True)
            loss = (mesh.facesRight * mesh.faceNormals).divergence * 5 / (1 + 5 * 0.005)
            equation = fp.TransientTerm() == fp.DiffusionTerm() - fp.ImplicitSourceTerm(loss)
        elif name == "cahn-hilliard":
            mesh = fp.Grid1D(nx=256, dx=1 / 256)
            u = fp.CellVariable(mesh, value=_mixture(mesh.x.value), hasOld=True)
            spreading = fp.DiffusionTerm(3 * u.faceValue**2 - 1)
            equation = fp.TransientTerm() == spreading - fp.DiffusionTerm((1.0, 4e-4))
        else:
            mesh = fp.PeriodicGrid1D(nx=512, dx=np.pi / 16)
            u = fp.CellVariable(mesh, value=_flame(mesh.x.value), hasOld=True)
            flow = fp.CentralDifferenceConvectionTerm(u.faceValue * [[0.5]])
            equation = fp.TransientTerm() + flow == -fp.DiffusionTerm() - fp.DiffusionTerm(
                (1.0, 1.0)
            )
        solver = fp.LinearLUSolver(tolerance=1e-12)
        for _ in range(int(steps)):
            u.updateOld()
            equation.solve(u, dt=ENDS[name] / steps, solver=solver)
        return np.array(u.value)

    return run


def ours(name: str) -> Run:
    import braidpde

    problem = braidpde.load_problem(name)
    return lambda tol: braidpde.solve(problem, tol=tol, save_at=[ENDS[name]]).u[0]


def timed(run: Run, settings: list[float], repeats: int) -> Iterator[tuple[float, Array, float]]:
    for setting in settings:
        times = []
        for _ in range(repeats):
            begun, u = perf_counter(), run(setting)
            times.append(perf_counter() - begun)
        yield setting, u, min(times)
        if min(times) > SLOW:
            return


def curve(name: str, solver: str) -> list[tuple[float, float, float]]:
    if solver == "FiPy":  # it is of first order, so the truth is extrapolated
        runs = list(timed(fipy(name), [100 * 4**k for k in range(5)], 1))
        truth = (4 * runs[-1][1] - runs[-2][1]) / 3
    else:
        make = {"braidpde": lambda: ours(name)}.get(solver, lambda: py_pde(name, solver.split()[1]))
        truth = (run := make())(1e-11)
        runs = list(timed(run, [10.0**-k for k in range(2, 10)], 3))
    return [(key, float(np.sqrt(np.mean((u - truth) ** 2))), time) for key, u, time in runs]


if __name__ == "__main__":
    print(json.dumps(curve(*sys.argv[1:])))
