"""TS programs in implicit form, and as experts write them."""

import numpy as np
import pytest
import truth
from launch import again_on, world

import braidpde
from braidpde import Problem

test_on_two_ranks = again_on(2, __file__)


def small(u0, span, residual=None, jacobian=None, slope=None, more=None):
    """A TS on one rank, from functions of NumPy arrays."""

    def make_ts(comm):
        from petsc4py import PETSc

        def implicit(ts, t, u, udot, f):
            f.array[:] = residual(t, u.array_r, udot.array_r)

        def shifted(ts, t, u, udot, shift, a, p):
            p.setValues(range(len(u0)), range(len(u0)), jacobian(t, u.array_r, shift))
            p.assemble()

        def explicit(ts, t, u, f):
            f.array[:] = slope(t, u.array_r)

        ts, u = PETSc.TS().create(comm), PETSc.Vec().createSeq(len(u0), comm=comm)
        u.array[:] = u0
        if residual:
            ts.setIFunction(implicit, u.duplicate())
        if jacobian:
            ts.setIJacobian(shifted, PETSc.Mat().createDense([len(u0)] * 2, comm=comm).setUp())
        if slope:
            ts.setRHSFunction(explicit, u.duplicate())
        if more:
            more(ts)
        return ts, u

    return Problem.from_ts(make_ts, span)


def robertson_jacobian(t, y, shift):
    first, second = np.array([0.04, -1e4 * y[2], -1e4 * y[1]]), np.array([0, 6e7 * y[1], 0])
    return shift * np.eye(3) - np.array([-first, first - second, second])


@pytest.mark.parametrize("method", ["auto", "esdirk4"])
@pytest.mark.parametrize("tols", [(1e-9, 1e-7), (1e-10, 1e-6)])
@pytest.mark.parametrize("form", ["slope", "residual", "jacobian"])
def test_robertson_to_1e11(form, tols, method):
    forms = {"residual": lambda t, y, rate: rate - truth.robertson(t, y)}
    forms |= {"jacobian": robertson_jacobian} if form == "jacobian" else {}
    problem = small(
        [1, 0, 0], (0, 1e11), **({"slope": truth.robertson} if form == "slope" else forms)
    )
    solution = braidpde.solve(problem, tol=tols[0], rtol=tols[1], method=method)
    # The Test Set for IVP Solvers gives y1 = 0.2083340149701255e-7 there.
    assert np.isfinite(solution.u).all() and abs(solution.u[-1, 0] - 2.08334e-8) < 2 * tols[0]
    assert solution.stats["function_calls"] < 30_000


@pytest.mark.parametrize("method", ["dopri5", "esdirk4", "auto"])
def test_a_tiny_mass(method):
    problem = small([0.0], (0, 1e-9), lambda t, u, rate: 1e-12 * rate + (u - 1) / 1e3)
    assert braidpde.solve(problem, method=method).u[-1, 0] == pytest.approx(
        1 - np.exp(-1), abs=1e-6
    )


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_a_constraint_in_either_row(order):
    problem = small(
        [1, 1], (0, 1), lambda t, u, rate: np.array([rate[0] + u[0], u[1] - u[0]])[order]
    )
    for method in ("esdirk4", "auto"):
        solution = braidpde.solve(problem, method=method)
        assert abs(solution.u.T - np.exp(-solution.t)).max() < 2e-7
    with pytest.raises(ValueError, match="algebraic"):
        braidpde.solve(problem, method="dopri5")


@pytest.mark.parametrize("method", ["dopri5", "auto"])
def test_a_residual_that_is_not_linear_in_the_rate(method):
    problem = small([1.0], (0, 1), lambda t, u, rate: rate**3 + rate + u**3 + u)
    assert braidpde.solve(problem, method=method).u[-1, 0] == pytest.approx(np.exp(-1), abs=1e-6)


@pytest.mark.parametrize("always_cycle", [False, True])
@pytest.mark.parametrize("method", ["ark4", "auto"])
def test_both_forms(method, always_cycle):
    def implicit(t, u, rate):
        return 2 * rate + 100 * (u - np.cos(t))

    problem = small(
        [1.0], (0, 2), implicit, slope=lambda t, u: -2 * np.sin(t) + u * u - np.cos(t) ** 2
    )
    solution = braidpde.solve(problem, method=method, tol=1e-6, always_cycle=always_cycle)
    assert abs(solution.u[:, 0] - np.cos(solution.t)).max() < 5e-6


@pytest.mark.filterwarnings("ignore:this PETSc does not show the direction")
def test_its_own_events():
    def indicator(ts, t, u, values):
        values[:] = u[0] - 0.5, np.sin(5 * t - 0.5), u[0] - 0.25

    def more(ts):
        ts.setEventHandler([0, 1, -1], [False, True, True], indicator, None)

    solution = braidpde.solve(small([1.0], (0.2, 3), slope=lambda t, u: -u, more=more))
    assert solution.t_events[0] == pytest.approx([0.2 + np.log(2)], abs=1e-6)
    assert solution.t_events[1] == pytest.approx([(2 * np.pi + 0.5) / 5]) and not len(
        solution.t_events[2]
    )


def test_what_is_ignored_gets_a_message():
    def settings(ts):
        ts.setType("bdf")
        ts.setMonitor(lambda *arguments: None)

    if world().size == 1:
        with pytest.warns(UserWarning, match="type.*monitors"):
            braidpde.solve(small([1.0], (0, 1), slope=lambda t, u: -u, more=settings))


def ring(n, kind, fields=1):
    """u_t = u_xx on a periodic DMDA, with `kind` of Jacobian; and its exact solution."""

    def make_ts(comm):
        from petsc4py import PETSc

        da = PETSc.DMDA().create(
            sizes=[n], dof=fields, boundary_type=["periodic"], stencil_width=1, comm=comm
        )
        laplacian, u = da.createMat(), da.createGlobalVec()
        rows = np.arange(*u.getOwnershipRange(), dtype=PETSc.IntType)
        columns = (rows[:, None] + fields * np.arange(-1, 2, dtype=PETSc.IntType)) % (n * fields)
        laplacian.setValuesRCV(
            rows[:, None], columns, np.tile([1.0, -2, 1], (len(rows), 1)) * n * n
        )
        laplacian.assemble()
        u.array[:] = np.sin(2 * np.pi * (rows // fields) / n)

        class Product:
            def mult(self, matrix, x, y):
                laplacian.mult(x, y)

            def scale(self, matrix, factor):
                """A TS scales and shifts its Jacobian, which braidpde never applies."""

            shift = scale

        def jacobian(ts, t, u, a, p):
            laplacian.copy(p)
            p.scale(0.7 if kind == "shell" else 1.0)  # a mere preconditioner

        ts = PETSc.TS().create(comm)
        if kind != "pattern":
            ts.setDM(da)
        ts.setRHSFunction(lambda ts, t, u, f: laplacian.mult(u, f), u.duplicate())
        matrix = laplacian.duplicate(copy=True)
        if kind == "null space":
            matrix.setNullSpace(PETSc.NullSpace().create(constant=True, comm=comm))
        if kind == "shell":
            shell = PETSc.Mat().createPython(matrix.getSizes(), Product(), comm=comm)
            ts.setRHSJacobian(jacobian, shell.setUp(), matrix)
        elif kind != "dm":
            ts.setRHSJacobian(None if kind == "pattern" else jacobian, matrix)
        return ts, u

    rate = 2 * n * n * (1 - np.cos(2 * np.pi / n))
    mode = np.sin(2 * np.pi * np.arange(n) / n).repeat(fields) + 0.0
    return Problem.from_ts(make_ts, (0, 0.02)), lambda t: np.outer(np.exp(-rate * t), mode)


@pytest.mark.parametrize("method", ["auto", "esdirk4"])
@pytest.mark.parametrize("kind", ["shell", "dm", "pattern", "null space"])
def test_jacobians_of_every_kind(kind, method):
    problem, exact = ring(2400, kind)
    solution = braidpde.solve(
        problem, method=method, tol=1e-6, space_ranks=world().size, save_at=[0.02]
    )
    assert (
        truth.rms(solution.u - exact(solution.t)) < 1e-6 and solution.stats["function_calls"] < 3000
    )


@pytest.mark.parametrize("method", ["auto", "esdirk4"])
def test_field_splits_through_the_options(method):
    problem, exact = ring(64, "assembled", fields=2)
    options = "-pc_type fieldsplit -fieldsplit_0_pc_type redundant -fieldsplit_1_pc_type redundant"
    solution = braidpde.solve(
        problem, method=method, petsc_options=options, space_ranks=world().size
    )
    assert truth.rms(solution.u - exact(solution.t)) < 1e-7
    assert not solution.stats["unused_petsc_options"]


def test_a_long_line_on_space_ranks_gets_algebraic_multigrid():
    problem, exact = ring(24_000, "assembled")
    job = {"tol": 1e-4, "space_ranks": world().size, "save_at": [0.02], "method": "esdirk3"}
    solution = (
        braidpde.solve(problem, petsc_options="-pc_gamg_threshold 0.01", **job)
        if world().size > 1
        else braidpde.solve(problem, **job)
    )
    assert (
        truth.rms(solution.u - exact(solution.t)) < 1e-4
        and not solution.stats["unused_petsc_options"]
    )
