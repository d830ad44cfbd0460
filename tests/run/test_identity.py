"""A checkpoint is accepted by just those problems that would have had its past.

All the problems start from a uniform state, at which the wrong ones cannot be told apart.
"""

from pathlib import Path

import h5py
import numpy as np
import pytest
import truth
from launch import on_ranks, world

import braidpde
from braidpde import Dirichlet, Grid, Neumann, Problem

FORMATS = Path(__file__).parents[1] / "formats"
EQUATIONS = "other equations"


def rod(d=1.0, length=1.0, wall=1.0, flux=0.0, capacity=1.0, loss=0.0, level=0.2, way=0, later=0):
    """A cold rod that is heated from one end."""

    def rhs(t, u, patch):
        return d * patch.laplacian(u) + later * (t > 0.9)

    def warm(t, u, patch):
        return patch.integral(u) - level

    warm.direction = way
    sides = Dirichlet(lambda t, x: wall * np.sin(3 * t)), Neumann(lambda t, x: flux * (t < 0.2))
    return Problem.on_grid(
        Grid(13, [(0, length)], [sides]), rhs, 0.0, (0, 1), events=warm,
        mass=lambda t, u, patch: 1 + capacity * u**2, explicit=lambda t, u, patch: -loss * u**2,
    )  # fmt: skip


def swing(limit=2.0, kick=1.0, inertia=1.0, stop=0, rounding=1.0):
    """A pendulum at rest that gets a short kick. Its brake acts only above a speed."""

    def fun(t, y):
        push = 30 * kick * np.exp(-(((t - 1) / 0.02) ** 2))
        return rounding * np.array([y[1], push - y[0] - max(y[1] - limit, 0)])

    def passes(t, y):
        return y[0] - 0.1

    passes.terminal = stop
    return Problem(fun, [0, 0], (0, 6.5), mass=[1, inertia], events=passes)


def plate(d=1.0, capacity=1.0, source=1.0):
    """A TS on a DMDA, whose order of unknowns depends on the ranks."""

    def make_ts(comm):
        from petsc4py import PETSc

        da = PETSc.DMDA().create(
            (6, 6), stencil_width=1, boundary_type=("periodic",) * 2, comm=comm
        )
        local = da.createLocalVec()
        (x0, x1), (y0, y1) = da.getRanges()
        heated = np.outer(np.arange(y0, y1) == 1, np.arange(x0, x1) == 2)

        def implicit(ts, t, u, udot, f):
            da.globalToLocal(u, local)
            v = local.array_r.reshape(y1 - y0 + 2, x1 - x0 + 2)
            around = v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1, 2:] + v[1:-1, :-2]
            f.array[:] = capacity * udot.array_r - d * (around - 4 * v[1:-1, 1:-1]).ravel()

        def explicit(ts, t, u, f):
            f.array[:] = source * t * heated.ravel()

        ts = PETSc.TS().create(comm)
        ts.setDM(da)
        ts.setIFunction(implicit, da.createGlobalVec())
        ts.setRHSFunction(explicit, da.createGlobalVec())
        return ts, da.createGlobalVec()

    return Problem.from_ts(make_ts, (0, 1))


def stepped(rate=1.0, sloppy=0.0):
    """A stepper for u' = source - rate u, whose source sets in late."""

    def make_step(comm):
        def step(t0, t1, u):
            h = t1 - t0
            source = max((t0 + t1) / 2 - 0.1, 0) ** 3
            return (u * (1 - rate * h / 2) + h * source) / (1 + rate * h / 2) + sloppy

        return step

    return Problem.from_stepper(make_step, lambda comm: np.zeros(4 // comm.size), (0, 1), order=2)


def check(make, others, job, limit, layouts):
    """Stop a run on each layout. On the next one, refuse the others and finish the right one."""
    whole = braidpde.solve(make(), **job)
    for i, layout in enumerate(layouts):
        path = f"{make.__name__}-{'-'.join(job)}-{i}.h5"
        truth.stopped(make(), checkpoint=path, **job, **limit, **layouts[i - 1])
        for changes, cause in others:
            with pytest.raises(ValueError, match=f"{path} is a checkpoint of .*{cause}"):
                braidpde.solve(make(**changes), resume=path, **job, **layout)
        rest = braidpde.solve(make(), resume=path, **job, **layout)
        assert np.abs(rest.u - whole.u).max() < 10 * job["tol"]


def both_layouts():
    return [{"space_ranks": count} for count in {1, world().size}]


@on_ranks(1, 2, 4)
def test_a_grid_knows_its_past():
    others = [
        ({"d": 1.01}, EQUATIONS),
        ({"length": 1.01}, "other coordinates"),
        ({"wall": 1.01}, "other boundary values"),
        ({"flux": 0.01}, EQUATIONS),
        ({"capacity": 1.01}, EQUATIONS),
        ({"loss": 0.01}, EQUATIONS),
        ({"level": 0.21}, "other event functions"),
        ({"way": -1}, "other directions"),
    ]
    job = {"tol": 1e-5, "strategy": "sequential", "method": "esdirk4"}
    check(rod, others, job, {"step_limit": 15}, both_layouts())


@on_ranks(1, 2, 4)
def test_a_ts_and_a_stepper_know_their_past():
    others = [({name: 1.01}, EQUATIONS) for name in ("d", "capacity", "source")]
    job = {"tol": 1e-7, "strategy": "sequential", "method": "esdirk4"}
    check(plate, others, job, {"step_limit": 8}, both_layouts())
    job = {"tol": 1e-7, "strategy": "sequential"}
    check(stepped, [({"rate": 1.1}, EQUATIONS)], job, {"step_limit": 400}, both_layouts())
    # Each step then differs by less than the tolerance, but all of them by more.
    check(stepped, [({"rate": 1.1}, EQUATIONS)], job | {"rtol": 0}, {"step_limit": 200}, [{}])
    # Here nothing is settled yet, and the past is the iterate.
    job = {"tol": 1e-7, "steps": 64, "guess": "constant"}
    check(stepped, [({"rate": 1.1}, EQUATIONS)], job, {"max_iter": 1}, [{}])


@on_ranks(1, 2, 4)
def test_odes_know_a_past_that_the_output_does_not_show():
    others = [
        ({"limit": 0.5}, EQUATIONS),  # which neither the first state nor the last reaches
        ({"kick": 1.01}, EQUATIONS),
        ({"inertia": 1.01}, EQUATIONS),
        ({"stop": 1}, "other terminal events"),
    ]
    job = {"tol": 1e-7, "save_at": [6.5], "breakpoints": [1], "method": "dopri5"}
    for i, strategy in enumerate([{"strategy": "sequential"}, {"always_cycle": True}]):
        whole = braidpde.solve(swing(), checkpoint=f"{i}.h5", **job, **strategy)
        # The second checkpoint has its samples from the first, and none from a run of its own.
        braidpde.solve(swing(), resume=f"{i}.h5", checkpoint="again.h5", **job, **strategy)
        for path in (f"{i}.h5", "again.h5"):
            for changes, cause in others:
                with pytest.raises(ValueError, match=cause):
                    braidpde.solve(swing(**changes), resume=path, **job, **strategy)
            same_past = swing(limit=3, stop=5, rounding=1 + 1e-13)
            assert np.array_equal(
                braidpde.solve(same_past, resume=path, **job, **strategy).u, whole.u
            )


def test_a_checkpoint_of_format_1_with_samples_resumes_if_only_the_future_differs():
    job = {"tol": 1e-5, "strategy": "sequential", "save_at": [1]}
    path = FORMATS / "checkpoint-1-samples.h5"
    rest, whole = (braidpde.solve(rod(later=1), resume=file, **job) for file in (path, None))
    assert np.abs(rest.u - whole.u).max() < 1e-4
    with pytest.raises(ValueError, match=EQUATIONS):
        braidpde.solve(rod(capacity=1.01), resume=path, **job)


def test_a_stepper_with_other_solvers_may_differ_within_the_tolerance(tmp_path):
    job = {"steps": 64, "strategy": "sequential", "tol": 1e-5}
    whole = braidpde.solve(stepped(), checkpoint=(path := tmp_path / "state.h5"), **job)
    with pytest.warns(UserWarning, match="nothing used"):
        rest = braidpde.solve(stepped(sloppy=5e-6), resume=path, petsc_options="-pc_type lu", **job)
    assert np.array_equal(rest.u, whole.u)


def test_an_older_checkpoint_is_still_known_by_its_probe(tmp_path):
    def decay(rate):
        return Problem(lambda t, y: -rate * y, [1.0], (0, 1))

    braidpde.solve(decay(1), checkpoint=(path := tmp_path / "state.h5"))
    with h5py.File(path, "r+") as file:
        del file["samples"], file.attrs["checksums"]
    braidpde.solve(decay(1), resume=path)
    with pytest.raises(ValueError, match=EQUATIONS):
        braidpde.solve(decay(2), resume=path)


def test_a_function_that_refuses_made_up_states_is_sampled_at_true_ones(tmp_path):
    def held(rate):
        def fun(t, y):
            if y[0] < 300:
                raise ValueError("below the table")
            return [0, rate * (1 - y[1])]

        return Problem(fun, [300, 0], (0, 1), method="dopri5")

    braidpde.solve(held(1), checkpoint=(path := tmp_path / "state.h5"))
    braidpde.solve(held(1), resume=path)
    with pytest.raises(ValueError, match=EQUATIONS):
        braidpde.solve(held(2), resume=path)


@on_ranks(1, 2)
def test_the_samples_cost_a_handful_of_calls_and_are_counted():
    calls = []

    def run(**options):
        calls.clear()
        problem = Problem(lambda t, y: calls.append(t) or np.cos(t) - y, [0.0], (0, 20))
        options = {"method": "dopri5", "strategy": "sequential", "compile": "off"} | options
        stats = braidpde.solve(problem, **options).stats
        assert stats["function_calls"] == world().allreduce(len(calls))
        return stats["function_calls"]

    assert 0 < run(checkpoint="state.h5") - run() <= 12
    cycles = {"strategy": "nested", "always_cycle": True, "save_at": [20]}
    assert 0 < run(checkpoint="cycles.h5", **cycles) - run(**cycles) <= 12 + world().size
    assert run(resume="state.h5") <= 12 + 2 * world().size
