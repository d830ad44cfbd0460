"""Pose a problem on a `Grid` again, on fewer points.

Nothing that is computed there is ever settled. So the coarse problem may be a poor copy, as it is
where a function has a spacing built in, and whatever it raises only means that it is of no use.
"""

from dataclasses import dataclass, replace

from mpi4py import MPI

from .._base.types import Array, Batch, Times
from .._space.transfer import GridTransfer
from .assumptions import Assumptions
from .discretisation import Discretisation
from .lumped import grid_system
from .pde import GridSystem


@dataclass(frozen=True)
class Coarser:
    """A discretisation, one on a coarser grid, and the ways between them.

    The coarse one is never split, so none of its faults can strand a space rank.
    """

    fine: GridSystem
    discretisation: Discretisation
    transfer: GridTransfer

    @property
    def system(self) -> GridSystem:
        assert isinstance(self.discretisation.state, GridSystem)
        return self.discretisation.state

    def restrict_error(self, e: Batch) -> Batch:
        coarse = self.transfer.restrict(e)
        coarse[self.system.held] = 0.0
        return coarse

    def restrict_state(self, u: Batch) -> Batch:
        coarse = self.transfer.restrict(u)
        coarse[self.system.held] = self.transfer.sample(u)[self.system.held]
        return coarse

    def interpolate_state(self, t: Times, coarse: Batch) -> Batch:
        """Return fine states, with the boundary values that the fine grid has at the times t."""
        u = self.transfer.interpolate(coarse)
        u[self.fine.held] = self.fine.initial[self.fine.held, None]
        self.fine.constrain(t, u)
        return u


def coarser(discretisation: Discretisation, shape: tuple[int, ...]) -> Coarser | BaseException:
    """Return the problem on a grid of this shape, or else what it raises there. Collective."""
    fine = discretisation.system
    assert isinstance(fine, GridSystem)
    transfer = GridTransfer(fine.mesh, shape)

    def sample(values: Array) -> Array:
        return transfer.sample(values[:, None])[:, 0]

    flat = sample(fine.initial)
    share = len(flat) / fine.size
    norm = discretisation.norm.on_another_grid(sample, share)
    of_fields = fine.block.slices[: -len(shape)]
    block = replace(fine.block, slices=(*of_fields, *(slice(0, n) for n in shape)))
    grid = fine.equations.grid
    initial = block.unflatten(flat[None])[0]
    initial = (
        initial[: grid.fields].reshape(block.visible.shape[: -len(shape)] + shape)
        if block.hidden
        else initial
    )
    equations = replace(
        fine.equations,
        grid=grid._resampled(shape),
        arrays_from=fine.equations.arrays_from or grid,
        initial=initial,
        events=None,
        observers={},
    )
    assumed = Assumptions(fine.vectorised, fine.claimed is not None, fine.trace is not None)
    try:
        system = grid_system(MPI.COMM_SELF, equations, fine.span, assumed)
    except (Exception, SystemExit) as error:
        return error
    system.forgives = False  # its steps would shrink for ever at a branch that fits one grid alone
    fine.work.elsewhere.append((share, system.work))
    return Coarser(fine, Discretisation(system, norm), transfer)
