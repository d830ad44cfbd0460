"""Every linear solver against Newton's matrix itself, built whole with Kronecker's products."""

import contextlib

import numpy as np
import pytest
from launch import again_on, world

from braidpde import Dirichlet, Grid, Neumann, Problem
from braidpde._methods.radau.tableau import radau_tableau
from braidpde._parallel.crew import Replicas
from braidpde._parallel.database import Database
from braidpde._solvers import choose
from braidpde._solvers.banded import BandedLU
from braidpde._solvers.choose import Shape, solver_for
from braidpde._solvers.fields_alone import FieldsAlone
from braidpde._solvers.multigrid import Multigrid
from braidpde._solvers.petsc import PetscSolver
from braidpde._solvers.pivoted import PivotedLU
from braidpde._solvers.shifted import ONE_STAGE, Context, ShiftedSolver
from braidpde._space.norm import Norm
from braidpde._systems.assumptions import Assumptions
from braidpde._systems.discretisation import Discretisation
from braidpde._systems.findings import Findings
from braidpde._systems.lay_out import lay_out

test_on_two_ranks = again_on(2, __file__)
# A new one is tested as soon as it can be chosen. That for scalars only wraps these.
SOLVERS = [kind for kind in ShiftedSolver.__subclasses__() if kind is not FieldsAlone]
STEPS = np.array([0.01, 0.2])


@contextlib.contextmanager
def context_for(shape, mass):
    from mpi4py import MPI

    def rhs(t, u, patch):
        return patch.diffusion(u, 1 + u * u) - 3 * patch.derivative(u, 0) - u

    grid = Grid(shape, boundary=[(Dirichlet(0.0), Neumann()), Neumann()][: len(shape)])
    problem = Problem.on_grid(grid, rhs, lambda *x: x[0] * x[-1], (0, 1), mass=mass)
    system, database = lay_out(problem, world(), (0, 1), Assumptions()), Database({})
    norm = Norm("rms", 1e-6, 0.0, system.size, world())
    yield Context(
        Discretisation(system, norm), Findings(), database, "", Replicas(MPI.COMM_SELF, None)
    )
    database.close()
    system.destroy()


def whole(rows):
    return np.concatenate(world().allgather(rows))


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("stages", [1, 3, 4])
@pytest.mark.parametrize(("shape", "mass"), [((40,), None), ((9, 8), 2.0)], ids=str)
@pytest.mark.parametrize("kind", SOLVERS, ids=lambda kind: kind.__name__)
def test_a_solver_leads_to_the_solution(kind, shape, mass, stages, transposed, monkeypatch):
    if not kind.distributed and world().size > 1:
        pytest.skip("it is for one rank")
    coupling = ONE_STAGE if stages == 1 else radau_tableau(stages).coupling
    monkeypatch.setattr(choose, "solver_for", lambda shape, coupled: kind)
    with context_for(shape, mass) as context:
        system = context.system
        u = np.outer(system.initial, [1.0, 2.0])
        found = context.jacobians.at(np.zeros(2), u, mass and 0 * u, np.full((1, 1), 1e-6))
        matrices = []
        for b, h in enumerate(STEPS):
            j, m = (
                np.eye(system.size) if entries is None
                else whole(system.pattern.matrix(entries[:, 0]).toarray())
                for entries in found.of(b)[:2]
            )  # fmt: skip
            matrix = np.kron(m, np.eye(stages)) - h * np.kron(j, coupling.to_rises.T)
            matrices.append(matrix.T if transposed else matrix)

        solver = choose.make_solver(context, coupling, len(STEPS))
        solver.setup(found, 3 * STEPS)
        solver.setup(found, STEPS)
        own = slice(system.pattern.first_row, system.pattern.first_row + len(u))
        b = np.random.default_rng(0).normal(size=(system.size, len(STEPS), stages))
        x, correction = np.zeros_like(b), np.empty_like(b[own])
        for _ in range(1 if solver.exact else 40):
            products = [a @ x[:, k].ravel() for k, a in enumerate(matrices)]
            residual = b - np.stack([each.reshape(-1, stages) for each in products], axis=1)
            (solver.solve_transposed if transposed else solver.solve)(residual[own], correction)
            x += whole(correction)
        solver.destroy()
    for k, matrix in enumerate(matrices):
        np.testing.assert_allclose(
            x[:, k].ravel(), np.linalg.solve(matrix, b[:, k].ravel()), atol=1e-9
        )


@pytest.mark.parametrize(
    ("shape", "one_stage", "coupled"),
    [
        (Shape(10**6, 1, reach=1, has_grid=True), BandedLU, BandedLU),
        (Shape(100, 1, reach=99), PetscSolver, PivotedLU),
        (Shape(100, 1, reach=99, algebraic=True), PivotedLU, PivotedLU),
        (Shape(1000, 1, reach=np.inf, shared=True, has_grid=True), PetscSolver, Multigrid),
        (Shape(10**4, 2, reach=np.inf, has_grid=True), PetscSolver, Multigrid),
        (Shape(10**4, 2, reach=np.inf), PetscSolver, PetscSolver),
        (Shape(100, 1, reach=1, tuned=True), PetscSolver, PetscSolver),
    ],
)
def test_the_choice_of_a_solver(shape, one_stage, coupled):
    assert [solver_for(shape, coupled=each) for each in (False, True)] == [one_stage, coupled]
