"""A traced system and its norm as kernels take them, on one rank and for one trajectory."""

from typing import Annotated, NamedTuple

import numpy as np

from .._base.types import Array, Batch, Times
from .._kernels import columns, tape
from .._kernels.compiler import BATCH_OUT, BATCHES_OUT, FLAG, REAL, VECTOR_OUT, shared_methods
from .._kernels.lanes import ROW
from .._kernels.tape import Program
from .discretisation import Discretisation
from .system import System

_LARGEST = 20_000  # unknowns: with more, Python is under a tenth of a step, and needs less memory
TALLY = np.dtype([("calls", int), ("jacobians", int), ("factorisations", int)])


@shared_methods
class CompiledSystem(NamedTuple):
    """u' = f(t, u), for batches of up to `ROW` stages."""

    f: Program
    room: Annotated[Array, VECTOR_OUT]
    constraint: Program
    constrained: Annotated[bool, FLAG]
    tally: Annotated[Array, TALLY]
    spare: Annotated[Array, BATCHES_OUT]  # room for three states
    stages: Annotated[Array, VECTOR_OUT]  # room for a batch that is to be constrained
    h: Annotated[Array, VECTOR_OUT]  # the step size, for each stage
    weights: Annotated[Array, BATCH_OUT]  # with no rows if they are all the same
    # The norm, as `Norm` has it:
    tol: Annotated[Array, VECTOR_OUT]
    rtol: Annotated[Array, VECTOR_OUT]
    scale: Annotated[float, REAL]
    paired: Annotated[bool, FLAG]
    is_max: Annotated[bool, FLAG]

    def slope(self, t: Times, u: Batch, out: Batch) -> None:
        self.residual(t, u, u, t[:0], out)

    def residual(self, t: Times, y: Batch, d: Batch, h: Array, out: Batch) -> None:
        """Set out = d - h f(t, y)."""
        self.tally[0].calls += len(t)
        tape.run(self.f, 0, len(self.f.passes), t, y, d, h, self.room, out)

    def constrain(self, t: Times, u: Batch) -> None:
        if self.constrained:
            columns.copy(u, self.stages)
            given = self.stages[: u.size].reshape(u.shape)
            last = len(self.constraint.passes)
            tape.run(self.constraint, 0, last, t, given, given, t[:0], self.room, u)

    def weigh(self, u: Batch, other: Batch) -> None:
        """Take the weights for the larger of two states."""
        if len(self.weights):
            columns.weigh(u, other, self.tol, self.rtol, self.paired, self.weights)

    def size(self, v: Batch) -> float:
        """Measure a batch of one."""
        return columns.size_of(v, self.weights, self.scale, self.is_max)


def can_be_compiled(system: System) -> bool:
    is_whole = system.trace is not None and system.trace.whole
    return is_whole and not system.has_mass and system.comm.size == 1 and system.size <= _LARGEST


def compiled_system(discretisation: Discretisation) -> CompiledSystem:
    trace = discretisation.system.trace
    assert trace is not None
    f = trace.tape.program
    constraint = (trace.constraint or trace).tape.program
    room = max((tape.room_for(each, ROW) for each in (f, constraint)), key=len)
    n, constrained = discretisation.system.size, trace.constraint is not None
    return CompiledSystem(
        f,
        room,
        constraint,
        constrained,
        np.zeros(1, TALLY),
        np.empty((3, n, 1)),
        np.empty(n * ROW * constrained),
        np.empty(ROW),
        np.empty((0 if discretisation.norm.uniform else n, 1)),
        *discretisation.norm.for_kernels(),
    )
