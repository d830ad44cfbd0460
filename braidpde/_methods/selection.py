"""The method with which a solve starts."""

from collections.abc import Sequence

import numpy as np

from .._base.errors import InputError
from .._base.types import States
from .._space.norm import Norm
from .._systems.system import System
from . import choice
from .choice import Traits
from .factory import Factory
from .spectrum import dominant_eigenvalue

_AHEAD = 1e-3  # of the state: how far an Euler step moves it before its stiffness is measured


def first_method(factory: Factory, wanted: str) -> str:
    """Return the method that was asked for, if it suits the problem; or the choice of `auto`."""
    system = factory.state
    if not isinstance(system, System):
        return wanted
    if wanted != choice.AUTO:
        _check_fit(wanted, system)
        return wanted
    if forced := choice.forced_method(traits := factory.traits):
        return forced
    if not factory.adaptive:  # a given grid cannot shorten its steps if the problem turns stiff
        return choice.implicit_method(traits)
    return methods_by_rates(system, factory.discretisation.norm, system.initial[None], [traits])[0]


def methods_by_rates(system: System, norm: Norm, u: States, traits: Sequence[Traits]) -> list[str]:
    """Choose by stiffness, for each of some initial values."""
    (start, end) = system.span
    t = np.full(len(u), np.nextafter(start, end))
    slope = system.slope(t, np.ascontiguousarray(u.T)).T.copy()
    pace = norm(slope, u) / np.maximum(norm(u, u), 1.0) * (end - start)
    # Kinetics often start with their fast species at zero, where the Jacobian hides its stiffness.
    ahead = u + (_AHEAD * (end - start) / np.maximum(pace, 1.0))[:, None] * slope

    def rates_at(states: States, **effort: int) -> list[choice.Rates]:
        found = dominant_eigenvalue(system.slope, system, norm, t, states, **effort)
        columns = found.radius * (end - start), pace, found.oscillates
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return [choice.Rates(*row, diffusive=system.diffuses) for row in rows]  # type: ignore[misc]

    # Two iterations mostly settle it for diffusion, but cannot tell that from a wave.
    settled = [False] * len(u)
    if system.diffuses:
        rough = rates_at(ahead, iterations=2)
        settled = [choice.is_stiff(each._replace(oscillates=True)) for each in rough]
    if all(settled):
        return [choice.implicit_method(each) for each in traits]
    found = rates_at(ahead)
    if not all(each.stiffness < np.inf for each in found):
        found = [a if a.stiffness < np.inf else b for a, b in zip(found, rates_at(u), strict=True)]

    def method(rates: choice.Rates, traits: Traits, is_settled: bool) -> str:
        is_of_the_flow = choice.is_of_the_flow(rates.stiffness / (end - start), system.flow_rate)
        if is_settled or (choice.is_stiff(rates) and not is_of_the_flow):
            return choice.implicit_method(traits)
        return choice.explicit_method(traits, choice.has_fast_waves(rates))

    return list(map(method, found, traits, settled))


def _check_fit(method: str, system: System) -> None:
    if system.algebraic and (method in choice.EXPLICIT or method == choice.IMEX):
        raise InputError(
            f"the mass matrix is singular, so the problem has algebraic equations, which {method} "
            "cannot solve: choose an implicit method, such as radau"
        )
    if method == choice.IMEX and not system.has_explicit:
        raise InputError(
            f"{method} needs a term to take explicitly: give the problem explicit=, or the TS both "
            "an IFunction and an RHSFunction, or else choose esdirk4"
        )
