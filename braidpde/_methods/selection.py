"""The method with which a solve starts."""

import numpy as np

from .._base.errors import InputError
from .._base.types import States
from .._systems.system import System
from . import choice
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
    norm = factory.discretisation.norm
    (start, end) = system.span
    u = system.initial[None]
    t = np.array([np.nextafter(start, end)])
    slope = system.slope(t, u.T).T.copy()
    pace = norm(slope, u)[0] / max(norm(u, u)[0], 1.0) * (end - start)
    # Kinetics often start with their fast species at zero, where the Jacobian hides its stiffness.
    ahead = u + _AHEAD * (end - start) / max(pace, 1.0) * slope

    def rates_at(state: States, **effort: int) -> choice.Rates:
        found = dominant_eigenvalue(system.slope, system, norm, t, state, **effort)
        stiffness = found.radius[0] * (end - start)
        return choice.Rates(stiffness, pace, bool(found.oscillates[0]), system.diffuses)

    # Two iterations mostly settle it for diffusion, but cannot tell that from a wave.
    if system.diffuses and choice.is_stiff(rates_at(ahead, iterations=2)._replace(oscillates=True)):
        return choice.implicit_method(traits)
    if not (rates := rates_at(ahead)).stiffness < np.inf:
        rates = rates_at(u)
    is_of_the_flow = choice.is_of_the_flow(rates.stiffness / (end - start), system.flow_rate)
    if choice.is_stiff(rates) and not is_of_the_flow:
        return choice.implicit_method(traits)
    return choice.explicit_method(traits, choice.has_fast_waves(rates))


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
