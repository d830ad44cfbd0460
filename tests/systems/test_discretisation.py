"""A discretisation is a value: a solve learns about it, and never writes into it."""

import numpy as np
import pytest

import braidpde
from braidpde import Grid, Neumann, Problem
from braidpde._api import integration


def floating():
    def rhs(t, fields, patch):
        return [-fields[1], patch.laplacian(fields[1]) + fields[0]]

    grid = Grid(9, boundary=Neumann(), fields=2)
    return Problem.on_grid(grid, rhs, [lambda x: np.cos(np.pi * x), 0.0], (0, 1), mass=(1, 0))


@pytest.mark.parametrize(
    ("problem", "learnt"),
    [
        (
            Problem(lambda t, y: -y, [1.0], (0, 1), jac=[[-1e12]]),
            lambda f, system: not f.jacobians(system).from_user,
        ),
        (
            Problem(lambda t, y: 1e9 * np.maximum(np.sin(t) - y, 0), [0.0], (0, 2)),
            lambda f, system: f.kinks,
        ),
        (floating(), lambda f, system: system.floating),
    ],
    ids=["a wrong Jacobian", "a kink", "a floating field"],
)
def test_a_solve_changes_no_fact(problem, learnt, monkeypatch):
    def facts(system):
        return {name: getattr(system, name) for name in names}

    def watched(tools, record):
        system = tools.discretisation.system
        flags = {name for name, value in vars(type(system).__base__).items() if not callable(value)}
        names.extend(name for name in {*vars(system), *flags} - cached if name[0] != "_")
        before = facts(system)
        integrate(tools, record)
        assert learnt(tools.steppers.findings, system)
        after = facts(system)
        assert [
            name
            for name in names
            if not (after[name] is before[name] or after[name] == before[name])
        ] == []

    names, cached = [], {"volumes", "interpolations", "mesh"}
    integrate = integration.integrate
    monkeypatch.setattr(integration, "integrate", watched)
    braidpde.solve(problem, method="radau", tol=1e-5, compile="off")
    assert {"complete", "has_users_jacobian", "constant", "initial"} <= set(names)
