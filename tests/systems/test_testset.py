"""The Test Set for IVP Solvers: each problem ends at its published values."""

import pytest
from testset import CASES

import braidpde


@pytest.mark.parametrize("name", CASES)
def test_published_values(name, method="radau", rtol=1e-7):
    case = CASES[name]
    solution = braidpde.solve(case.problem(), method=method, **case.options(rtol))
    assert case.error(solution.u[-1]) < 10 * rtol
