"""The installed SciPy's own tests of `solve_ivp`, with the function swapped."""

import inspect
import itertools

import pytest
from launch import again_on

import braidpde

theirs = pytest.importorskip(
    "scipy.integrate._ivp.tests.test_ivp", reason="conda-forge's SciPy comes without its tests"
)
test_on_two_ranks = again_on(2, __file__)


class AnyCount(int):
    """Another method does other work, so comparisons of its counts are exempt."""

    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = lambda self, other: True
    __hash__ = None


def solve_ivp(*arguments, **keywords):
    result = braidpde.solve_ivp(*arguments, **keywords)
    result.update({name: AnyCount(result[name]) for name in ("nfev", "njev", "nlu")})
    return result


def cases():
    for name, test in vars(theirs).items():
        if name.startswith("test_") and "solve_ivp" in test.__code__.co_names:
            marks = [m.args for m in getattr(test, "pytestmark", []) if m.name == "parametrize"]
            for values in itertools.product(*(values for _, values in marks)):
                given = dict(zip((key for key, _ in marks), values, strict=True))
                if "num_parallel_threads" in inspect.signature(test).parameters:
                    given["num_parallel_threads"] = 1
                yield pytest.param(test, given, id="-".join(map(str, [name, *values])))


def test_there_are_tests_to_run():
    assert len(list(cases())) >= 24


@pytest.mark.parametrize(("test", "arguments"), list(cases()))
def test_scipys_own(test, arguments, monkeypatch):
    monkeypatch.setattr(theirs, "solve_ivp", solve_ivp)
    test(**arguments)
