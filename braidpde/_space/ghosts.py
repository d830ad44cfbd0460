"""The rows of a distributed batch that a rank reads but does not own."""

from functools import cache, cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._base.types import Array, Batch, Indices


class Ghosts:
    """Fetches some rows, named by their global numbers, through a PETSc star forest.

    An *extended* batch has the rank's own rows and then its ghosts. `local` is where the wanted
    rows lie in it.
    """

    def __init__(
        self, comm: MPI.Comm, owned: int, wanted: Indices, starts: Indices | None = None
    ) -> None:
        """Collective, unless it is told the `starts` of all ranks' rows."""
        self.owned = owned
        self.is_shared = comm.size > 1
        self._comm = comm
        self._numbers = wanted[:0]
        if self.is_shared:
            self._starts = np.cumsum([0, *comm.allgather(owned)]) if starts is None else starts
            first = self._starts[comm.rank]
            self._numbers = np.unique(wanted[(wanted < first) | (wanted >= first + owned)])
        self.count = len(self._numbers)
        self.local = self.place(wanted)

    def place(self, numbers: Indices) -> Indices:
        """Return where some of the own or the wanted rows lie in an extended batch."""
        if not self.is_shared:
            return numbers
        local = numbers - self._starts[self._comm.rank]
        foreign = (local < 0) | (local >= self.owned)
        local[foreign] = self.owned + self._numbers.searchsorted(numbers[foreign])
        return local

    @cached_property
    def _forest(self) -> PETSc.SF:
        owners = self._starts.searchsorted(self._numbers, side="right") - 1
        roots = np.column_stack([owners, self._numbers - self._starts[owners]])
        forest = PETSc.SF().create(self._comm)
        forest.setGraph(self.owned, None, roots.astype(PETSc.IntType).ravel())
        return forest

    def fill(self, extended: Batch) -> None:
        """Fetch the ghosts of an extended batch. Collective."""
        if self.is_shared:
            parts = _row(extended.shape[1]), extended[: self.owned], extended[self.owned :]
            self._forest.bcastBegin(*parts, MPI.REPLACE)
            self._forest.bcastEnd(*parts, MPI.REPLACE)

    def hand_back(self, extended: Batch) -> None:
        """Add each ghost of an extended batch to its own row: the transpose of `fill`."""
        if self.is_shared:
            parts = _row(extended.shape[1]), extended[self.owned :], extended[: self.owned]
            self._forest.reduceBegin(*parts, MPI.SUM)
            self._forest.reduceEnd(*parts, MPI.SUM)

    def extend(self, own: Batch) -> Array:
        """Return the extended batch. Collective."""
        if not self.is_shared:
            return own
        extended = np.empty((self.owned + self.count, own.shape[1]))
        extended[: self.owned] = own
        self.fill(extended)
        return extended

    def gather(self, own: Batch) -> Array:
        """Return the wanted rows. Collective."""
        return self.extend(own).take(self.local, axis=0)

    def destroy(self) -> None:
        if "_forest" in vars(self):
            vars(self).pop("_forest").destroy()


@cache
def _row(width: int) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(width).Commit()
