"""The objects of a TS program stay the user's, however they were set up."""

import itertools

import numpy as np
import pytest
from launch import again_on, on_ranks, script, world

import braidpde
from braidpde import Problem

test_on_two_ranks = again_on(2, __file__)

N, END = 24, 0.1
MODE = np.sin(np.pi * np.arange(1, N + 1) / (N + 1))
RATE = 2 * (N + 1) ** 2 * (1 - np.cos(np.pi / (N + 1)))
FORMS = "rhs", "linear", "dense", "preconditioned", "implicit", "both", "both linear", "both shell"


class Heat:
    """u' = A u, whose functions multiply by the matrices that the TS has as Jacobians."""

    def __init__(self, form, comm, weight=1.0):
        from petsc4py import PETSc

        a = PETSc.Mat().createAIJ((N, N), nnz=3, comm=comm)
        for i in range(*a.getOwnershipRange()):
            for j in range(max(i - 1, 0), min(i + 2, N)):
                a[i, j] = (N + 1) ** 2 * (-2 if i == j else 1)
        a.assemble()
        self.a = a.convert("dense") if form == "dense" else a
        self.before = self.a.copy()
        self.u = a.createVecRight()
        self.u.array[:] = MODE[slice(*self.u.getOwnershipRange())]
        self.ts = ts = PETSc.TS().create(comm)
        if form == "implicit" or "both" in form:
            # With both forms, the equation is (weight + 1) u' - weight A u = A u.
            self.weight = weight
            self.mass = weight if form == "implicit" else weight + 1
            self.shifted = a.copy()
            ts.setIFunction(self.residual)
            ts.setIJacobian(self.jacobian, self.shifted)
        if "linear" in form:
            ts.setProblemType(PETSc.TS.ProblemType.LINEAR)
            ts.setRHSFunction(PETSc.TS.computeRHSFunctionLinear)
            ts.setRHSJacobian(PETSc.TS.computeRHSJacobianConstant, a)
        elif form != "implicit":
            ts.setRHSFunction(lambda ts, t, u, f: a.mult(u, f))
            operator = a
            if "shell" in form:
                operator = PETSc.Mat().createPython(a.getSizes(), self, comm=comm).setUp()
            other = a.copy() if form == "preconditioned" else None
            ts.setRHSJacobian(lambda *arguments: None, operator, other)

    def mult(self, shell, x, y):
        self.a.mult(x, y)

    def residual(self, ts, t, u, udot, f):
        self.a.mult(u, f)
        f.axpby(self.mass, -self.weight, udot)

    def jacobian(self, ts, t, u, udot, shift, a, p):
        """Fill the program's own matrix, and not the argument, as many programs do."""
        self.a.copy(self.shifted)
        self.shifted.scale(-self.weight)
        self.shifted.shift(self.mass * shift)

    def problem(self):
        return Problem.from_ts(lambda comm: (self.ts, self.u), (0, END))

    def is_untouched(self):
        start = MODE[slice(*self.u.getOwnershipRange())]
        return self.a.equal(self.before) and np.array_equal(self.u.array_r, start)


def error_of(solution):
    return abs(solution.u - np.outer(np.exp(-RATE * solution.t), MODE)).max()


@pytest.mark.parametrize("method", ["radau", "esdirk4", "ark4"])
@pytest.mark.parametrize("form", FORMS)
def test_a_function_may_multiply_by_its_jacobian(form, method):
    if method == "ark4" and "both" not in form:
        method = "dopri5"
    heat = Heat(form, world(), 99.0 if method == "ark4" else 1.0)  # its explicit term must be mild
    for _ in range(2):
        solution = braidpde.solve(heat.problem(), method=method, tol=1e-7, space_ranks=world().size)
        assert error_of(solution) < 3e-7
        assert heat.is_untouched()
        assert not any("Jacobian" in note for note in solution.stats["notes"])


@pytest.mark.skipif("world().size > 1", reason="a rank cannot start another job")
@on_ranks(4)
def test_on_four_ranks():
    test_a_function_may_multiply_by_its_jacobian("linear", "esdirk4")
    test_a_function_may_multiply_by_its_jacobian("both", "ark4")
    test_functions_without_vectors_or_jacobians("both", "auto")
    test_events_with_a_time_span([0, 0.03, END])

    def make_ts(comm):
        heat = Heat("both", comm)
        return heat.ts, heat.u

    problem = Problem.from_ts(make_ts, (0, END))
    assert error_of(braidpde.solve(problem, tol=1e-7, space_ranks=2, always_cycle=True)) < 3e-7


@pytest.mark.parametrize("method", ["auto", "esdirk4", "dopri5"])
@pytest.mark.parametrize("form", ["rhs", "implicit", "both"])
def test_functions_without_vectors_or_jacobians(form, method):
    def make_ts(comm):
        from petsc4py import PETSc

        u = PETSc.Vec().createMPI(4, comm=comm)
        u.set(1.0)
        ts = PETSc.TS().create(comm)
        if form != "implicit":
            ts.setRHSFunction(lambda ts, t, u, f: f.axpby(-1.0, 0.0, u))
        if form != "rhs":
            ts.setIFunction(lambda ts, t, u, udot, f: f.waxpy(1.0, u, udot))
        return ts, u

    solution = braidpde.solve(Problem.from_ts(make_ts, (0, 1)), method=method, tol=1e-7)
    rate = 2 if form == "both" else 1
    assert abs(solution.u.T - np.exp(-rate * solution.t)).max() < 3e-7


def test_an_unassembled_jacobian_is_named():
    def careless(ts, t, u, a, p):
        first = p.getOwnershipRange()[0]
        p[first, first] = 1.0

    heat = Heat("rhs", world())
    heat.ts.setRHSJacobian(careless, heat.a.copy())
    with pytest.raises(ValueError, match=r"careless` leaves .* assemble\(\)"):
        braidpde.solve(heat.problem(), method="esdirk4", space_ranks=world().size)


@pytest.mark.filterwarnings("ignore:braidpde does not use")
@pytest.mark.parametrize("times", [[0, 0.03, END], [0, 0.45, 3], [5, 6], None], ids=str)
def test_events_with_a_time_span(times):
    from braidpde._systems.ts_extras import time_span_of

    def indicator(ts, t, u, values):
        peak = ts.getSolution().max()[1] / MODE.max()
        values[:] = peak - 0.8, peak - 0.7, peak - 0.5

    heat = Heat("rhs", world())
    heat.ts.setEventHandler([-1, 1, 0], [False, True, True], indicator, None)
    if times:
        heat.ts.setTimeSpan(times)
    solution = braidpde.solve(heat.problem(), tol=1e-8, space_ranks=world().size)
    first, never, last = solution.t_events
    assert [*first, *last] == pytest.approx(-np.log([0.8, 0.5]) / RATE, abs=1e-7)
    assert not len(never)
    assert solution.stats["t_reached"] == pytest.approx(last[0])
    assert list(time_span_of(heat.ts)) == (times or [])


def test_every_kind_of_event_is_read_after_every_other():
    kinds = list(itertools.product([-1, 0, 1], [False, True]))
    events = [kind for pair in itertools.product(kinds, kinds) for kind in pair]
    heat = Heat("rhs", world())
    heat.ts.setEventHandler(*zip(*events, strict=True), lambda *arguments: None, None)
    from braidpde._systems.ts_extras import events_of, indicator_of

    found = events_of(heat.ts, indicator_of(heat.ts), heat.u)
    assert [(event.direction, event.terminal) for event in found] == events


@pytest.mark.skipif("world().size > 1", reason="a rank cannot start another job")
def test_a_program_that_keeps_its_ts_exits_cleanly(tmp_path):
    program = """
        import braidpde
        from petsc4py import PETSc

        def indicator(ts, t, u, values):
            values[0] = t - 0.5

        ts, u = PETSc.TS().create(), PETSc.Vec().createMPI(1)
        ts.setRHSFunction(lambda ts, t, u, f: f.set(1.0))
        ts.setEventHandler([0], [True], indicator, None)
        print(*braidpde.solve(braidpde.Problem.from_ts(lambda comm: (ts, u), (0, 1))).t_events[0])
    """
    done = script(tmp_path, program)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(0.5)


@pytest.mark.skipif("world().size > 1", reason="only one rank warns")
def test_a_time_span_gets_a_warning():
    heat = Heat("rhs", world())
    heat.ts.setTimeSpan([0, 0.03, END])
    with pytest.warns(UserWarning, match="time span .use --save-at"):
        braidpde.solve(heat.problem())


@pytest.mark.filterwarnings("ignore:braidpde does not use")
def test_the_ts_still_solves_by_itself_afterwards():
    def indicator(ts, t, u, values):
        values[0] = u.max()[1] / MODE.max() - 0.5

    heat = Heat("implicit", world())
    ts = heat.ts
    times = []
    ts.setType("cn")
    ts.setTimeStep(1e-3)
    ts.setMaxTime(END)
    ts.setExactFinalTime(ts.ExactFinalTime.MATCHSTEP)
    ts.setSolution(heat.u)
    ts.setMonitor(lambda ts, step, t, u: times.append(t))
    ts.setEventHandler([-1], [True], indicator, None)
    braidpde.solve(heat.problem(), method="esdirk4", space_ranks=world().size)
    assert not times and ts.getType() == "cn" and ts.getSolution() == heat.u
    ts.solve(heat.u)
    assert times[1] == 1e-3
    assert ts.getTime() == pytest.approx(np.log(2) / RATE, rel=1e-3)
