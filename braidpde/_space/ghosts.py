"""The rows of a distributed batch that a rank reads but does not own."""

from functools import cache

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._base.types import Array, Batch, Indices


class Ghosts:
    """Fetches some rows, named by their global numbers, through a PETSc star forest.

    An *extended* batch has the rank's own rows and then its ghosts. `local` is where the wanted
    rows lie in it.
    """

    def __init__(self, comm: MPI.Comm, owned: int, wanted: Indices) -> None:
        self.owned = owned
        self.count = 0
        self.local = wanted
        self._forest = None
        if comm.size == 1:
            return
        starts = np.cumsum([0, *comm.allgather(owned)])
        self.local = wanted - starts[comm.rank]
        foreign = (self.local < 0) | (self.local >= owned)
        numbers, place = np.unique(wanted[foreign], return_inverse=True)
        self.local[foreign] = owned + place
        self.count = len(numbers)
        owners = starts.searchsorted(numbers, side="right") - 1
        roots = np.column_stack([owners, numbers - starts[owners]]).astype(PETSc.IntType)
        self._forest = PETSc.SF().create(comm)
        self._forest.setGraph(owned, None, roots.ravel())

    def fill(self, extended: Batch) -> None:
        """Fetch the ghosts of an extended batch. Collective."""
        if self._forest is not None:
            parts = _row(extended.shape[1]), extended[: self.owned], extended[self.owned :]
            self._forest.bcastBegin(*parts, MPI.REPLACE)
            self._forest.bcastEnd(*parts, MPI.REPLACE)

    def extend(self, own: Batch) -> Array:
        """Return the extended batch. Collective."""
        if self._forest is None:
            return own
        extended = np.empty((self.owned + self.count, own.shape[1]))
        extended[: self.owned] = own
        self.fill(extended)
        return extended

    def gather(self, own: Batch) -> Array:
        """Return the wanted rows. Collective."""
        return self.extend(own).take(self.local, axis=0)

    def destroy(self) -> None:
        if self._forest is not None:
            self._forest.destroy()


@cache
def _row(width: int) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(width).Commit()
