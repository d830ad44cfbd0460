"""Ranks that pose different problems are refused, and told how to solve one each."""

import warnings

import numpy as np
import pytest
from launch import on_ranks, world

import braidpde
from braidpde import Dirichlet, Grid, Problem, solve, solve_ivp


def decay(t, y):
    return -y


def diffusion(k=1.0, grid=None, **keywords):
    return Problem.on_grid(
        grid or Grid(9), lambda t, u, p: k * p.laplacian(u) + 1, 0.0, (0, 1), **keywords
    )


def ts_with(rate):
    from petsc4py import PETSc

    def make_ts(comm):
        ts, u = PETSc.TS().create(comm), PETSc.Vec().createWithArray(np.ones(1), comm=comm)
        ts.setRHSFunction(lambda ts, t, u, f: f.setArray(-rate * u.array_r), u.duplicate())
        return ts, u

    return Problem.from_ts(make_ts, (0, 1))


# Each is a scan in which the last rank has c = 1, and the others c = 0.
SCANS = {
    "args": lambda c: solve_ivp(lambda t, y, k: -k * y, (0, 1), [1.0], args=(1 + c,)),
    "from zero": lambda c: solve_ivp(lambda t, y: 1 - (1 + c) * y**3, (0, 3), [0.0]),
    "threshold": lambda c: solve_ivp(lambda t, y: np.minimum(1, 3 + c - y), (0, 9), [0.0]),
    "later switch": lambda c: solve_ivp(lambda t, y: (t > 2 + c) - y, (0, 9), [1], rtol=1e-7),
    "earlier switch": lambda c: solve_ivp(lambda t, y: (t > 3 - c) - y, (0, 9), [1], rtol=1e-7),
    "event": lambda c: solve_ivp(decay, (0, 1), [1.0], events=lambda t, y: y[0] - 0.5 - c / 9),
    "events": lambda c: solve_ivp(decay, (0, 1), [1.0], events=[lambda t, y: 1.0] * (1 + c)),
    "t_span": lambda c: solve_ivp(decay, (0, 1 + c), [1.0]),
    "direction": lambda c: solve_ivp(decay, (0, 1 - 2 * c), [1.0]),
    "t_eval": lambda c: solve_ivp(decay, (0, 1), [1.0], t_eval=[0.5] if c else None),
    "rtol": lambda c: solve_ivp(decay, (0, 1), [1.0], rtol=1e-3 / (1 + c)),
    "method": lambda c: solve_ivp(decay, (0, 1), [1.0], ["RK45", "Radau"][c]),
    "size": lambda c: solve_ivp(decay, (0, 1), np.ones(2 + c)),
    "complex": lambda c: solve_ivp(decay, (0, 1), [1j if c else 1]),
    "mass": lambda c: solve_ivp(decay, (0, 1), [1.0], "Radau", mass=[[1 + c]]),
    "file": lambda c: solve(diffusion(), json="summary.json" if c else None),
    "diffusivity": lambda c: solve(diffusion(1 + c)),
    "stage ranks": lambda c: solve(diffusion(1 + c), stage_ranks=2),
    "space ranks": lambda c: solve(diffusion(1 + c), space_ranks=world().size),
    "their mass": lambda c: solve(diffusion(mass=1 + c), space_ranks=world().size),
    "shared stages": lambda c: solve_ivp(
        lambda t, y: (1 + c) * (4 < t < 7) - y, (0, 9), [1], "Radau", rtol=1e-9, stage_ranks=2
    ),
    "bounds": lambda c: solve(diffusion(grid=Grid(9, [(0, 1 + c)]))),
    "points": lambda c: solve(diffusion(grid=Grid(points=np.linspace(0, 1, 9) ** (1 + c)))),
    "wall": lambda c: solve(diffusion(grid=Grid(9, boundary=Dirichlet(float(c))))),
    "ts": lambda c: solve(ts_with(1 + c)),
    "stepper": lambda c: solve(
        Problem.from_stepper(lambda comm: lambda a, b, u: u * (2 + c) ** (a - b), [1.0], (0, 1))
    ),
}


@on_ranks(2, 4)
def test_a_scan_over_the_ranks_is_refused():
    for name, scan in SCANS.items():
        with pytest.raises(ValueError, match=r"comm=MPI\.COMM_SELF"):
            scan(int(world().rank == world().size - 1))
            pytest.fail(f"the scan {name} was accepted")
        scan(0)


@on_ranks(2)
def test_a_scan_works_with_a_communicator_for_each_rank():
    from mpi4py import MPI

    k = 1 + world().rank
    result = solve_ivp(lambda t, y: -k * y, (0, k), [1.0], rtol=1e-8, atol=0, comm=MPI.COMM_SELF)
    assert result.y[0, -1] == pytest.approx(np.exp(-k * k), 1e-6)


@on_ranks(2, 4)
def test_only_a_different_initial_value_gets_a_warning():
    rank = world().rank
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        shown = print if rank == 0 else None
        braidpde.solve(diffusion(), verbose=rank == 0, monitor=shown, json=f"{rank}.json")
        assert not caught
        result = solve_ivp(decay, (0, 1), [1.0 + rank], rtol=1e-8)
    assert result.y[0, -1] == pytest.approx(np.exp(-1), 1e-5)
    assert ["initial value differs" in f"{each.message}" for each in caught] == [True] * (rank == 0)
