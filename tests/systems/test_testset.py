"""The Test Set for IVP Solvers: each problem ends at its published values."""

from dataclasses import replace

import pytest
from launch import on_ranks
from testset import CASES

import braidpde

# A tolerance bounds each step's error, and the steps' errors add up: SciPy's BDF ends 13 tolerances
# off on HIRES. Three problems also amplify them.
USUAL = 20
ALLOWED = {
    "oregonator": 100,  # SciPy's BDF is 87 off
    "pleiades": 1000,  # its RK45 is 800 off
    "ring-modulator": 100,  # its LSODA is 4,000 off
    "e5": 2,  # the unknowns end at only 50 tolerances
}

EXPENSIVE = "nand", "nand-implicit", "transistor-amplifier", "ring-modulator"
CHEAP = [name for name in CASES if name not in EXPENSIVE]


def runs(names, method, rtol, marks=()):
    return [pytest.param(name, method, rtol, marks=marks) for name in names]


def check(name, method, rtol, **changes):
    case = replace(CASES[name], **changes)
    solution = braidpde.solve(case.problem(), method=method, **case.options(rtol))
    error = case.error(solution.u[-1], rtol)
    assert error < ALLOWED.get(name, USUAL), f"{name} is {error:.3g} tolerances off"


@pytest.mark.parametrize(
    ("name", "method", "rtol"),
    [
        *runs([*CHEAP, "nand", "transistor-amplifier"], "radau", 1e-7),
        *runs(CHEAP, "auto", 1e-4),
        *runs(CHEAP, "esdirk4", 1e-4, pytest.mark.slow),
        *runs(["nand", "transistor-amplifier"], "esdirk4", 1e-4, pytest.mark.slow),
        *runs(["nand-implicit"], "radau", 1e-7, pytest.mark.slow),
        *runs(["ring-modulator"], "auto", 1e-4, pytest.mark.slow),
    ],
)
def test_published_values(name, method, rtol):
    check(name, method, rtol)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nand", "medical-akzo-nobel"])
def test_jumps_that_are_not_named(name):
    check(name, "radau", 1e-7, breakpoints=())


@pytest.mark.slow
@on_ranks(2)
def test_on_two_ranks():
    for name in *CHEAP, "transistor-amplifier", "nand":
        check(name, "auto", 1e-7)
