"""What a solve returns."""

from typing import Any

from .._base.types import Array
from .._run.files.rows import Rows


class Solution:
    """The result of `solve`.

    Attributes
    ----------
    t : ndarray
        The output times. A run that stopped early has only those that it reached.
    grid : ndarray
        Every time point of the final grid.
    stats : dict
        The summary, with the keys of the ``--json`` file.
    """

    def __init__(self, t: Array, grid: Array, stats: dict[str, Any], rows: Rows, comm: Any) -> None:
        self.t, self.grid, self.stats = t, grid, stats
        self._rows, self._comm = rows, comm
        self._whole: Array | None = None

    @property
    def u(self) -> Array:
        """The states at the output times: time first, then the shape of the state.

        The first use gathers them on every rank, so all ranks must make it.
        """
        if self._whole is None:
            self._whole = self._rows.everywhere(self._comm)
            self._rows.runs = []
        return self._whole

    def __repr__(self) -> str:
        return f"<Solution: {self.stats['status']}, {self.stats['steps']} steps>"
