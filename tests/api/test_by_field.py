"""Initial values and tolerances that are given field by field."""

import contextlib
import json

import h5py
import numpy as np
import pytest
from launch import BRAIDPDE, launch, on_ranks, world

import braidpde
from braidpde import Grid, Neumann, Problem
from braidpde._base.errors import InputError

GRID = Grid(5, boundary=Neumann(0), fields=("big", "small"))
X = GRID.x[0]
FORMS = {
    "list": [1e-2, 1e-14],
    "mapping": {"small": 1e-14, "big": 1e-2},
    "array": np.outer([1e-2, 1e-14], np.ones(5)),
    "flat": np.repeat([1e-2, 1e-14], 5),
}


def decay(rate=-8.0):
    """The small field is the fast one, so the large field's tolerance would not resolve it."""
    start = [1e6, lambda x: 1e-6 * (1 + x) + 0 * rate]
    return Problem.on_grid(GRID, lambda t, u, p: [-1e-3 * u[0], rate * u[1]], start, (0, 1))


def error_of_small(solution, rate=-8.0):
    return abs(solution.u[:, 1] - 1e-6 * np.outer(np.exp(rate * solution.t), 1 + X)).max()


@pytest.mark.parametrize("rate", [-8.0, 20j])
@pytest.mark.parametrize("form", FORMS)
def test_each_field_meets_its_own_tolerance(form, rate):
    solution = braidpde.solve(decay(rate), tol=FORMS[form], space_ranks=world().size)
    assert error_of_small(solution, rate) < 2e-13
    swapped = braidpde.solve(decay(rate), tol=[1e-7, 1e-2], space_ranks=world().size)
    assert error_of_small(swapped, rate) > 1e-11


@pytest.mark.parametrize("form", ["list", "mapping"])
def test_the_fields_of_a_dmda_have_their_own_tolerances(form):
    def make_ts(comm):
        from petsc4py import PETSc

        da = PETSc.DMDA().create([6], dof=2, comm=comm)
        for i, name in enumerate(GRID.names):
            da.setFieldName(i, name)
        u = da.createGlobalVec()
        u.array.reshape(-1, 2)[:] = 1e6, 1e-6

        def rhs(ts, t, u, f):
            f.array[:] = (u.array_r.reshape(-1, 2) * [-1e-3, -8]).ravel()

        ts = PETSc.TS().create(comm)
        ts.setDM(da)
        ts.setRHSFunction(rhs, u.duplicate())
        return ts, u

    problem = Problem.from_ts(make_ts, (0, 1))
    u = braidpde.solve(problem, tol=FORMS[form], space_ranks=world().size).u[-1]
    assert abs(u[1::2] - 1e-6 * np.exp(-8)).max() < 2e-13


def test_the_two_tolerances_may_have_different_forms():
    solution = braidpde.solve(decay(), tol={"big": 1e-2, "small": 0}, rtol=[0, 1e-8])
    assert error_of_small(solution) < 1e-13


@pytest.mark.parametrize("form", ["list", "mapping", "array"])
def test_files_keep_the_tolerances(form, tmp_path):
    tol, state, output = FORMS[form], tmp_path / "state.h5", tmp_path / "out.h5"
    plain = tol if form == "mapping" else np.asarray(tol).tolist()
    first = braidpde.solve(decay(), tol=tol, checkpoint=state, output=output, json=tmp_path / "s")
    assert json.loads((tmp_path / "s").read_text())["options"]["tol"] == plain
    with h5py.File(output) as file:
        assert json.loads(file.attrs["summary"])["options"]["tol"] == plain
    assert np.array_equal(braidpde.solve(decay(), tol=tol, resume=state).u, first.u)
    with pytest.raises(InputError, match="its --tol is"):
        braidpde.solve(decay(), tol=[1e-2, 1e-13], resume=state)


@pytest.mark.parametrize(
    ("tol", "message"),
    [
        ([1e-3] * 3, "3 tolerances for 2 fields"),
        (np.ones((5, 2)), r"the state's shape \(2, 5\)"),
        ({"big": 1}, "no value for the field 'small'"),
        ({"big": 1, "smal": 1}, "'smal', which is no field"),
        ([1, -1], "zero or above, not -1"),
        ([1, "a"], "zero or above, not 'a'"),
        ([1, np.ones(5)], "an array for a field"),
        ([1, 0], "both are 0 for the field 'small'"),
        ([1e-14, 1e-2], "round-off .* the field 'big'"),
    ],
)
def test_tolerances_that_do_not_fit_are_refused(tol, message):
    with pytest.raises(InputError, match=message):
        braidpde.solve(decay(), tol=tol)


def test_the_flags_take_a_tolerance_for_each_field():
    flags = "wave --nx 9 --t-end 0.1 --tol v=1e-4 u=1e-6 --rtol 0 1e-5"
    done = launch([*BRAIDPDE, *flags.split()])
    assert "tol v=0.0001 u=1e-06, rtol 0 1e-05" in done.stdout, done.stderr


def test_each_field_has_an_initial_value_of_any_kind():
    grid = Grid((5, 4), boundary=Neumann(0), fields=4)
    x, y = np.meshgrid(*grid.x, indexing="ij")
    start = lambda x, y: x + 2 * y, 3.0, x * y, lambda x, y: 1j * y
    problem = Problem.on_grid(grid, lambda t, u, patch: -u, start, (0, 1))
    u = braidpde.solve(problem, space_ranks=world().size).u[-1]
    assert abs(np.e * u - [x + 2 * y, 3 + 0 * x, x * y, 1j * y]).max() < 1e-5
    alone = Problem.on_grid(Grid(5), lambda t, u, patch: 0 * u, [np.sin], (0, 1))
    assert braidpde.solve(alone).u[-1] == pytest.approx(np.sin(X))


@pytest.mark.parametrize(
    ("start", "message"), [([np.sin] * 3, "3 fields"), ([0, lambda t, x: x], r"must take \(x\)")]
)
def test_initial_functions_that_do_not_fit_are_refused(start, message):
    with pytest.raises(InputError, match=message):
        Problem.on_grid(GRID, lambda t, u, patch: -u, start, (0, 1))


@pytest.mark.slow
@on_ranks(2)
def test_by_field_on_ranks():
    for form in FORMS:
        test_each_field_meets_its_own_tolerance(form, 20j)
    test_the_fields_of_a_dmda_have_their_own_tolerances("mapping")
    test_each_field_has_an_initial_value_of_any_kind()
    assert error_of_small(braidpde.solve(decay(), tol=FORMS["mapping"], always_cycle=True)) < 2e-13
    scaled = Problem.on_grid(GRID, lambda t, u, patch: -u, [1, lambda x: x / x.sum()], (0, 1))
    with contextlib.nullcontext() if world().rank else pytest.warns(match="depends on the part"):
        braidpde.solve(scaled, space_ranks=2)
