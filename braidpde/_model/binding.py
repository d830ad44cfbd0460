"""Give a problem's functions their parameters, so that they take their usual arguments alone.

Scalars are left to be named. The system that carries them binds those.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from .conditions import value_of
from .equations import Equations, GridEquations, OdeEquations
from .events import Event
from .named import Offer
from .parameters import Parameters
from .scalars import Scalar, bound_grid, check_start


def bound(equations: Equations, values: Mapping[str, Any]) -> Equations:
    parameters = Parameters(values)
    if isinstance(equations, OdeEquations):
        return _of_odes(equations, parameters)
    return _on_grid(equations, parameters) if isinstance(equations, GridEquations) else equations


def _of_odes(equations: OdeEquations, parameters: Parameters) -> OdeEquations:
    bind = partial(parameters.like_time.bound, count=2)
    return replace(
        equations,
        fun=bind(equations.fun),
        initial=parameters.as_given.bound(equations.initial, 0),
        jac=bind(equations.jac),
        mass=parameters.as_given.bound(equations.mass, 0),
        explicit=bind(equations.explicit),
        events=_events(equations.events, bind),
        parameters=parameters,
    )


def _on_grid(equations: GridEquations, parameters: Parameters) -> GridEquations:
    bind = partial(parameters.like_time.bound, count=3)
    scalars = {
        name: replace(
            each, initial=parameters.as_given.bound(each.initial, 0), rate=bind(each.rate)
        )
        for name, each in equations.scalars.items()
    }
    for scalar in scalars.values():
        check_start(value_of(scalar.initial))
    return replace(
        equations,
        grid=bound_grid(equations.grid, parameters.like_time) if parameters else equations.grid,
        rhs=bind(equations.rhs),
        initial=_initial(equations, parameters, scalars),
        jac=parameters.like_time.bound(equations.jac, 4),
        mass=bind(equations.mass),
        explicit=bind(equations.explicit),
        events=_events(equations.events, bind),
        observers={name: bind(function) for name, function in equations.observers.items()},
        scalars=scalars,
        parameters=parameters,
    )


def _events(events: tuple[Event, ...] | None, bind: Any) -> tuple[Event, ...] | None:
    return events and tuple(
        event._replace(function=bind(event.function), reset=bind(event.reset)) for event in events
    )


def _initial(
    equations: GridEquations, parameters: Parameters, scalars: Mapping[str, Scalar]
) -> Any:
    """Its functions also get the initial values of the scalars."""
    starts = Offer(scalars, lambda name, _: value_of(scalars[name].initial))
    axes = len(equations.grid.shape)

    def bind(part: Any) -> Any:
        return starts.bound(parameters.as_given.bound(part, axes), axes)

    initial = equations.initial
    is_listed = isinstance(initial, list | tuple) and any(map(callable, initial))
    return [*map(bind, initial)] if is_listed else bind(initial)
