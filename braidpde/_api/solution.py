"""What a solve returns, and what a results file opens as."""

import os
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

from .._base.errors import InputError
from .._base.types import Array
from .._run.files import hdf
from .._run.files.results import Outcome, dimensions_of, results_in, to_json
from .._run.files.rows import Rows
from .._systems.block import Domain

# Output up to this size goes to every rank: it is less than a rank's libraries take.
GATHERED_BYTES = 128e6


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
        self._domain = domain
        self._fetch = fetch
        self._fetch_events = fetch_events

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
        solution._knots = outcome.knots
        solution._parts = outcome.parts
        return solution

    _knots: Array
    _parts: int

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

        As with `u`, all ranks must make the first use if they are above 128 MB.
        """
        return None if self.t_events is None else self._fetch_events()

    def to_xarray(self) -> Any:
        """Return the output as an `xarray.Dataset`. This uses `u`.

        Returns
        -------
        xarray.Dataset
            A variable for each named field, or else ``u``, over ``t`` and the grid's ``x``, ``y``
            and ``z``. Its attributes have the status and the summary.
        """
        try:
            import xarray
        except ImportError:
            raise InputError("to_xarray needs the package xarray: pip install xarray") from None
        domain, u = self._domain, self.u
        dimensions = dimensions_of(u.shape, domain)
        variables = {}
        if "field" in dimensions and domain.names:
            variables = {
                name: (("t", *dimensions[2:]), u[:, i]) for i, name in enumerate(domain.names)
            }
        variables = variables or {(domain.names or ["u"])[0]: (dimensions, u)}
        attributes = {"status": self.stats["status"], "summary": to_json(self.stats)}
        attributes |= {"geometry": domain.geometry} if domain.coordinates else {}
        return xarray.Dataset(variables, {"t": self.t, **domain.coordinates}, attributes)

    def __repr__(self) -> str:
        return f"<Solution: {self.stats['status']}, {self.stats['steps']} steps>"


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
        t, dataset, grid, domain, stats, crossings, _ = results_in(file)
        u, states = dataset[()], [u[()] for _, u in crossings or ()]
    t_events = None if crossings is None else [times for times, _ in crossings]
    return Solution(t, grid, stats, domain, lambda: u, t_events, lambda: states)
