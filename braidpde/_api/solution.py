"""What a solve returns, and what a results file opens as."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .._model.arrays import real_array
from .._run.files import hdf
from .._run.files.results import (
    Dense,
    Observed,
    Outcome,
    Sensitivities,
    dimensions_of,
    results_in,
    scalars_in,
    to_json,
)
from .._run.files.rows import Rows
from .._systems.block import Domain
from .dense import DenseOutput

# Output up to this size goes to every rank: it is less than a rank's libraries take.
GATHERED_BYTES = 128e6
_ROUNDING = 4 * float(np.finfo(float).eps)  # by which a time may miss an end of the run


class Solution:
    """The result of `solve`, or of `open_results`.

    Attributes
    ----------
    t : ndarray
        The output times. A run that stopped early has only those that it reached.
    grid : ndarray
        Every time point of the final grid.
    stats : dict
        The summary, with the keys of the ``--json`` file.
    t_events : list of ndarray or None
        For each event, the times of its crossings. None if the problem has no events.
    observed : dict of ndarray
        The values of the problem's observers at the times `t_observed`, by their names.
    t_observed : ndarray
        The same as `t`, unless the solve was given ``observe_at``.
    observed_error : dict of ndarray or None
        With ``estimate_error`` or ``accuracy``: estimates of those values minus the exact ones.
    scalars : dict of ndarray
        The values of the problem's lumped unknowns at the times `t`, by their names.
    scalars_error : dict of ndarray or None
        As `observed_error`, for those unknowns. It too is for the times `t_observed`.
    parameters : dict
        The values that the problem's parameters had in this solve.
    sensitivities : dict of ndarray
        For each parameter in the option ``sensitivities``: the derivative of `u` by it, with the
        shape of `u` followed by the parameter's.
    observed_sensitivities, scalars_sensitivities : dict of dict of ndarray
        The same for each observed value and each scalar, by its name and then the parameter's.
    """

    def __init__(
        self,
        t: Array,
        grid: Array,
        stats: dict[str, Any],
        domain: Domain,
        fetch: Callable[[], Array],
        t_events: list[Array] | None = None,
        fetch_events: Callable[[], list[Array]] = list,
    ) -> None:
        self.t = t
        self.grid = grid
        self.stats = stats
        self.t_events = t_events
        self.parameters: dict[str, Any] = {}
        self._domain = domain
        self._fetch = fetch
        self._fetch_events = fetch_events
        self._fetch_errors: Callable[[], list[Array]] = list
        self._dense: Dense | None = None  # whose states are a function that fetches them
        self._gradient: Callable[..., dict[str, Any]] | None = None
        self._observe(None)
        self._differentiate(None)

    def _differentiate(self, found: Sensitivities | None) -> None:
        self.sensitivities, curves = found or Sensitivities({}, {})
        lumped = self._domain.scalars
        self.observed_sensitivities = {k: v for k, v in curves.items() if k not in lumped}
        self.scalars_sensitivities = {k: v for k, v in curves.items() if k in lumped}

    def _observe(self, observed: Observed | None) -> None:
        self.t_observed, values, errors, _ = observed or Observed(self.t, {})
        self.scalars = scalars_in(observed, self._domain)
        self.observed = {name: v for name, v in values.items() if name not in self.scalars}
        self.observed_error = errors and {name: errors[name] for name in self.observed}
        self.scalars_error = errors and {name: errors[name] for name in self.scalars}

    @classmethod
    def _of(cls, outcome: Outcome, comm: Any, wanted: bool) -> "Solution":
        """Collective. If the states are `wanted` and of ordinary size, any rank can read them."""
        rows, crossings = outcome.u, outcome.crossings
        fetch = _fetcher([rows], "u", comm, wanted)
        solution = cls(
            outcome.t, outcome.grid, outcome.stats, rows.block.domain, lambda: fetch()[0],
            None if crossings is None else [t for t, _ in crossings],
            _fetcher([states for _, states in crossings or ()], "u_events", comm, wanted),
        )  # fmt: skip
        solution._observe(outcome.observed)
        solution._differentiate(outcome.sensitivities)
        solution._gradient = outcome.gradient
        solution.parameters = {name: value.copy() for name, value in outcome.parameters.items()}
        if (errors := outcome.errors) is not None:
            parts = [errors.total, errors.in_time][: 1 + (errors.in_time is not errors.total)]
            solution._fetch_errors = _fetcher(parts, "error", comm, wanted)
        if (dense := outcome.dense) is not None:
            solution._dense = dense._replace(u=_fetcher([dense.u], "__call__", comm, wanted))
        return solution

    def __call__(self, t: Any) -> Array:
        """Return the state at any time of the run, which needs ``dense_output=True``.

        As with `u`, all ranks must make the first use if the states are above 128 MB.

        Parameters
        ----------
        t : float or array_like
            One time, or several.

        Returns
        -------
        ndarray
            With the shape of `t` first, then that of the state.
        """
        if self._dense is None:
            raise InputError(
                "the solution has its output times alone: solve with dense_output=True"
            )
        times = real_array(t, "the time")
        first, last = sorted(self.grid[[0, -1]])
        slack = _ROUNDING * max(abs(first), abs(last))
        if len(outside := times[~((first - slack <= times) & (times <= last + slack))]):
            raise InputError(
                f"the solution has no time {outside[0]:g}: keep within [{first:g}, {last:g}]"
            )
        values = self._at_any_time(times.clip(first, last))
        return np.moveaxis(values, 0, -1).reshape(times.shape + self._nodes.shape[1:])

    def gradient(
        self, w: Any, scalars: Mapping[str, Any] | None = None, *, by: Iterable[str] | None = None
    ) -> dict[str, Any]:
        """Return the gradient of ``(w * solution.u).sum()``, which needs ``adjoint=True``.

        For any function of the output, `w` is its derivative by `u`. All ranks of the solve must
        make the call, with the same weights. Of a complex sum it is the gradient of the real part.

        Parameters
        ----------
        w : array_like
            Weights that broadcast against `u`. Those outside a shape are ignored.
        scalars : mapping, optional
            Names of scalars, each with weights on its values, which add to the sum.
        by : list of str, optional
            The names of the entries that are wanted. By default all are.

        Returns
        -------
        dict
            For each real parameter the gradient by it, in its shape. Under ``"initial"``, the
            gradient by the initial value, in the shape of one state.

        Raises
        ------
        BraidError
            If the gradient could not be right, as that of a chaotic solution.
        """
        if self._gradient is None:
            raise InputError(
                "the solution has no gradient: that needs a solve with adjoint=True which has "
                "converged, and cannot be read from a file"
            )
        return self._gradient(w, scalars, by)

    @cached_property
    def _nodes(self) -> Array:
        assert self._dense is not None
        return self._dense.u()[0]

    @cached_property
    def _at_any_time(self) -> DenseOutput:
        sign = -1.0 if self.grid[-1] < self.grid[0] else 1.0  # a file has the user's times
        return self._polynomials(sign, sign)

    def _polynomials(self, sign: float, stored: float = 1.0) -> DenseOutput:
        """The user's times are `sign` times the solver's, and those here are `stored` times."""
        assert self._dense is not None
        knots, degree, t, _ = self._dense
        return DenseOutput(
            stored * knots, stored * t, self._nodes.reshape(len(t), -1), degree, sign
        )

    @cached_property
    def u(self) -> Array:
        """The states at the output times: time first, then the shape of the state.

        Every rank has them. Above 128 MB they stay spread over the ranks until their first use,
        which all ranks must then make.
        """
        return self._fetch()

    @cached_property
    def u_events(self) -> list[Array] | None:
        """For each event, the states at its crossings. None if the problem has no events.

        At a reset, that is the state before it. As with `u`, all ranks must make the first use
        if they are above 128 MB.
        """
        return None if self.t_events is None else self._fetch_events()

    @cached_property
    def _errors(self) -> list[Array]:
        return self._fetch_errors()

    @property
    def error(self) -> Array | None:
        """An estimate of `u` minus the exact solution, in its shape.

        It needs ``estimate_error`` or ``accuracy``, and is None without. It is NaN if a part of it
        could not be estimated. As with `u`, all ranks must make the first use above 128 MB.
        """
        return self._errors[0] if self._errors else None

    @property
    def error_in_time(self) -> Array | None:
        """The part of `error` that the steps make. Without a grid that is all of it."""
        return self._errors[-1] if self._errors else None

    @property
    def error_in_space(self) -> Array | None:
        """The part of `error` that the grid makes. None without a grid."""
        return self._errors[0] - self._errors[1] if len(self._errors) > 1 else None

    def to_xarray(self) -> Any:
        """Return the output as an `xarray.Dataset`. This uses `u`.

        Returns
        -------
        xarray.Dataset
            A variable for each named field, or else ``u``, over ``t`` and the grid's ``x``, ``y``
            and ``z``; one for each scalar and observed value; and for each estimate of their errors
            one whose name ends in ``_error``. The sensitivity of ``u`` by ``d`` is ``u_by_d``. Its
            attributes have the status and the summary.
        """
        try:
            import xarray
        except ImportError:
            raise InputError("to_xarray needs the package xarray: pip install xarray") from None
        domain = self._domain
        coordinates = {"t": self.t, **domain.coordinates}
        variables = _variables(self.u, domain, "")
        if self.error is not None:
            variables = variables | _variables(self.error, domain, "_error") | variables
        for name, values in self.sensitivities.items():
            own = [f"{name}_{i}" for i in range(values.ndim - self.u.ndim)]
            variables = _variables(values, domain, f"_by_{name}", own) | variables
        time = "t" if np.array_equal(self.t, self.t_observed) else "t_observed"
        coordinates[time] = self.t_observed
        estimates = (self.observed_error or {}) | (self.scalars_error or {})
        errors = {f"{name}_error": v for name, v in estimates.items()}
        variables |= {name: (("t",), v) for name, v in self.scalars.items()}
        variables |= {name: ((time,), v) for name, v in (errors | self.observed).items()}
        attributes = {"status": self.stats["status"], "summary": to_json(self.stats)}
        attributes |= {"geometry": domain.geometry} if domain.coordinates else {}
        return xarray.Dataset(variables, coordinates, attributes)

    def __repr__(self) -> str:
        return f"<Solution: {self.stats['status']}, {self.stats['steps']} steps>"


def _variables(
    states: Array, domain: Domain, ending: str, further: Sequence[str] = ()
) -> dict[str, Any]:
    dimensions = *dimensions_of(states.shape[: states.ndim - len(further)], domain), *further
    if "field" in dimensions and domain.names:
        axes = "t", *dimensions[2:]
        return {name + ending: (axes, states[:, i]) for i, name in enumerate(domain.names)}
    return {(domain.names or ["u"])[0] + ending: (dimensions, states)}


def _fetcher(arrays: list[Rows], name: str, comm: Any, wanted: bool) -> Callable[[], list[Array]]:
    """Return a function that gives some arrays whole, at its first call. Collective."""

    def gather(line: Any) -> list[Array]:
        wholes = [rows.everywhere(line) for rows in arrays]
        for rows in arrays:
            rows.runs = []
        return wholes

    if not wanted or all(rows.is_whole_on(comm) for rows in arrays):
        return partial(gather, comm)
    size = sum(rows.nbytes for rows in arrays)
    if size <= GATHERED_BYTES:
        return gather(comm).copy
    line = comm.Dup()  # so that no collective of the user's is taken for the missing partner

    def gather_late() -> list[Array]:
        from .._parallel.failure import wait_for_all  # which starts MPI

        wait_for_all(
            line,
            f"read solution.{name}, whose {size / 1e6:.0f} MB are spread over them",
            "Read it before `if rank == 0`, or write it with output= and open that on one rank",
        )
        wholes = gather(line)
        line.Free()
        return wholes

    return gather_late


def open_results(path: str | os.PathLike[str]) -> Solution:
    """Read a file that ``--output`` or ``output=`` wrote. This starts neither MPI nor PETSc.

    Parameters
    ----------
    path : str or path
        The results file.

    Returns
    -------
    Solution

    Raises
    ------
    ValueError
        If the file is missing, damaged or not a results file.
    """
    with hdf.reading(os.fspath(path), "results") as file:
        results = results_in(file)
        u, states = results.u[()], [u[()] for _, u in results.crossings or ()]
        parts = 1 + bool(results.domain.coordinates)
        errors = [each[()] for each in (results.errors or ())[:parts]]
        found = results.sensitivities
        found = found and found._replace(of_u={name: v[()] for name, v in found.of_u.items()})
        nodes = [results.dense.u[()]] if results.dense else []
    t_events = None if results.crossings is None else [times for times, _ in results.crossings]
    solution = Solution(
        results.t, results.grid, results.stats, results.domain, lambda: u, t_events, lambda: states
    )
    solution._observe(results.observed)
    solution._differentiate(found)
    solution.parameters = dict(results.parameters)
    solution._fetch_errors = errors.copy
    solution._dense = results.dense and results.dense._replace(u=nodes.copy)
    return solution
