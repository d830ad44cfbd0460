"""The results file and the JSON summary."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array, Times
from ..._systems.block import Dmda, Domain
from . import hdf
from .atomic import replacing
from .journal import Journals
from .rows import Rows


class Dense(NamedTuple):
    """Polynomials for all times, each through `degree` + 1 equally spaced states."""

    knots: Times  # the time grid, with steps halved where no polynomial would follow them
    degree: int
    t: Times  # all their nodes, and maybe more
    u: Any


class Observed(NamedTuple):
    """The values of the problem's observers, by their names."""

    t: Times
    values: dict[str, Array]
    errors: dict[str, Array] | None = None
    # The scalars are among them. These are their values at the output times, if `t` are others:
    at_output: dict[str, Array] | None = None


class Errors(NamedTuple):
    """Estimates of the error of the output, each in its shape."""

    total: Any
    in_time: Any  # without a grid, the same


class Sensitivities(NamedTuple):
    """Derivatives by the parameters' names, each with the parameter's axes last."""

    of_u: dict[str, Any]
    # By the observers' names first. Those of a scalar are at the output times.
    of_observed: dict[str, dict[str, Array]]


class Outcome(NamedTuple):
    """What a solve has found, converged or not, with its states still on their ranks."""

    t: Times
    u: Rows
    grid: Times
    stats: dict[str, Any]
    crossings: list[tuple[Times, Rows]] | None  # of each event
    sketch: tuple[Times, Rows] | None
    dense: Dense | None = None
    observed: Observed | None = None
    errors: Errors | None = None
    journals: Journals = ()  # on the first rank, if they were kept
    roughness: Array | None = None  # of the problem's data, if grids are to be compared
    parameters: Mapping[str, Any] = MappingProxyType({})
    sensitivities: Sensitivities | None = None
    gradient: Callable[..., dict[str, Any]] | None = None


class Results(NamedTuple):
    """What a results file holds. States are arrays, or datasets that read like them."""

    t: Times
    u: Any
    grid: Times
    domain: Domain
    stats: dict[str, Any]
    crossings: list[tuple[Times, Any]] | None
    sketch: tuple[Times, Any] | None
    dense: Dense | None = None
    observed: Observed | None = None
    errors: Errors | None = None
    parameters: Mapping[str, Any] = MappingProxyType({})
    sensitivities: Sensitivities | None = None


def scalars_in(observed: Observed | None, domain: Domain) -> dict[str, Array]:
    """Return the lumped unknowns at the output times."""
    if observed is None:
        return {}
    return {name: (observed.at_output or observed.values)[name] for name in domain.scalars}


def dimensions_of(shape: tuple[int, ...], domain: Domain) -> tuple[str, ...]:
    """Name the axes of an array of states."""
    if axes := tuple(domain.coordinates):
        return ("t", *["field"] * (len(shape) > len(axes) + 1), *axes)
    return (
        ("t", "unknown")
        if len(shape) == 2
        else ("t", *(f"axis_{i}" for i in range(len(shape) - 1)))
    )


def to_json(value: Any) -> str:
    """Return strict JSON, in which a number that is not finite is null."""

    def clean(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: clean(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return [clean(entry) for entry in item]
        if hasattr(item, "tolist"):
            return clean(item.tolist())
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(clean(value), indent=1, default=repr)


def write_summary(path: str, stats: dict[str, Any]) -> None:
    with replacing(path) as file:
        file.write(f"{to_json(stats)}\n".encode())


def write_results(path: str, comm: Any, outcome: Outcome) -> None:
    domain, shape = outcome.u.block.domain, outcome.u.shape
    attributes = {"status": outcome.stats["status"], "summary": to_json(outcome.stats)}
    if domain.coordinates:
        attributes |= {"geometry": domain.geometry, "fields": json.dumps(domain.names)}
    if domain.dmda is not None:
        attributes["dmda"] = json.dumps(domain.dmda._asdict())
    state = dimensions_of(shape, domain)[1:]
    datasets: dict[str, Any] = {
        name: np.arange(n) for name, n in zip(state, shape[1:], strict=True)
    }
    datasets |= (
        {"field": np.array(domain.names, object)} if "field" in state and domain.names else {}
    )
    datasets |= {"t": outcome.t, "u": outcome.u, "grid": outcome.grid, **domain.coordinates}
    dimensions = {"u": ("t", *state), "grid": ("grid",)}
    series = {f"events_{i}": each for i, each in enumerate(outcome.crossings or ()) if len(each[0])}
    if outcome.sketch is not None and len(outcome.sketch[0]):
        series["sketch"] = outcome.sketch
    if (dense := outcome.dense) is not None:
        series["dense"] = dense.t, dense.u
        datasets["knots"] = dense.knots
        dimensions["knots"] = ("knots",)
        attributes["degree"] = dense.degree
    if (errors := outcome.errors) is not None:
        parts = {"error": errors.total} | (
            {"error_in_time": errors.in_time} if domain.coordinates else {}
        )
        datasets |= parts
        dimensions |= dict.fromkeys(parts, dimensions["u"])
    if (observed := outcome.observed) is not None:
        attributes["observers"] = json.dumps(list(observed.values))
        groups = {"observed": observed.values, "observed_error": observed.errors or {}}
        curves = {
            f"{group}/{name}": v for group, each in groups.items() for name, v in each.items()
        }
        datasets |= curves | {"t_observed": observed.t}
        dimensions |= dict.fromkeys(curves, ("t_observed",))
    if scalars := scalars_in(observed, domain):
        attributes["scalars"] = json.dumps(list(scalars))
        datasets |= {f"scalars/{name}": v for name, v in scalars.items()}
        dimensions |= {f"scalars/{name}": ("t",) for name in scalars}
    if outcome.parameters:
        attributes["parameters"] = json.dumps(list(outcome.parameters))
        datasets |= {f"parameters/{k}": np.asarray(v) for k, v in outcome.parameters.items()}
    if (found := outcome.sensitivities) is not None:
        attributes["sensitivities"] = json.dumps(list(found.of_u))
        datasets |= {f"sensitivities/{name}": v for name, v in found.of_u.items()}
        for observer, each in found.of_observed.items():
            datasets |= {f"observed_sensitivities/{observer}/{k}": v for k, v in each.items()}
    for name, (t, rows) in series.items():
        datasets |= {f"t_{name}": t, f"u_{name}": rows.once()}
        dimensions[f"u_{name}"] = (f"t_{name}", *state)
    if outcome.crossings is not None:
        attributes["events"] = len(outcome.crossings)
    hdf.write(path, comm, "results", attributes, datasets, dimensions)


def results_in(file: Any) -> Results:
    """Read an open results file, leaving the states on disk."""
    u = file["u"]
    attributes = file.attrs

    def series(name: str) -> tuple[Times, Any]:
        if f"t_{name}" not in file:
            return np.zeros(0), np.zeros((0, *u.shape[1:]), u.dtype)
        return file[f"t_{name}"][()], file[f"u_{name}"]

    coordinates = {name: file[name][()] for name in "xyz" if name in file}
    names = json.loads(attributes.get("fields", "[]"))
    geometry = attributes.get("geometry", "cartesian")
    events = range(attributes["events"]) if "events" in attributes else None
    dmda = Dmda(**json.loads(attributes["dmda"])) if "dmda" in attributes else None
    scalars = tuple(json.loads(attributes.get("scalars", "[]")))
    dense = observed = errors = None
    if "degree" in attributes:
        dense = Dense(file["knots"][()], int(attributes["degree"]), *series("dense"))
    if "observers" in attributes:
        observers = json.loads(attributes["observers"])
        groups = [file[group] for group in ("observed", "observed_error") if group in file]
        values, *more = ({name: group[name][()] for name in observers} for group in groups)
        observed = Observed(file["t_observed"][()], values, more[0] if more else None)
        observed = observed._replace(at_output={k: file["scalars"][k][()] for k in scalars})
    if "error" in file:
        errors = Errors(file["error"], file["error_in_time" if coordinates else "error"])
    sensitivities = None
    if varied := json.loads(attributes.get("sensitivities", "[]")):
        of_observed = {
            observer: {name: file["observed_sensitivities"][observer][name][()] for name in varied}
            for observer in (observed.values if observed else ())
        }
        sensitivities = Sensitivities({k: file["sensitivities"][k] for k in varied}, of_observed)
    return Results(
        t=file["t"][()],
        u=u,
        grid=file["grid"][()],
        domain=Domain(coordinates, tuple(names), geometry, dmda, scalars),
        stats=json.loads(attributes["summary"]),
        crossings=None if events is None else [series(f"events_{i}") for i in events],
        sketch=series("sketch") if "t_sketch" in file else None,
        dense=dense,
        observed=observed,
        errors=errors,
        sensitivities=sensitivities,
        parameters={
            name: file["parameters"][name][()]
            for name in json.loads(attributes.get("parameters", "[]"))
        },
    )
