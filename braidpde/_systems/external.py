"""The state of a problem whose user brings the stepper."""

import numpy as np
from mpi4py import MPI

from .._base.errors import CannotSplit, InputError, StepFailed
from .._base.types import Array
from .._model.arrays import check_signature, name_of, number_array, state_array
from .._model.equations import Span, UserStepper
from .block import Block
from .state import DiscreteProblem

_PROBE = 1e-3  # of the span: the length of a step that only samples the stepper


class ExternalState(DiscreteProblem):
    """A NumPy array of any shape, stacked along its first axis over the space ranks."""

    def __init__(self, comm: MPI.Comm, stepper: UserStepper, span: Span) -> None:
        u0 = stepper.u0
        if comm.size > 1 and not callable(u0):
            raise CannotSplit(
                "with space_ranks above 1, u0 must be a function of comm: "
                "give each rank its own part"
            )
        local = np.atleast_1d(number_array(u0(comm) if callable(u0) else u0, "u0"))
        block = Block.stacked(local.shape, comm, complex=local.dtype.kind == "c")
        super().__init__(comm, block, block.flatten(local[None].copy())[0], span)
        self.order = stepper.order
        self._step = stepper.make_step(comm)
        if not callable(self._step):
            name = name_of(stepper.make_step)
            raise InputError(f"{name} must return a function step(t0, t1, u)")
        check_signature(self._step, ("t0", "t1", "u"), "the step")

    def step(self, t0: float, t1: float, u: Array) -> Array:
        """Call the user's step on a copy of u. A failed step gives NaN."""
        try:
            return self._call(t0, t1, u)
        except Exception as error:
            if not self._may_forgive(error):
                raise
            first = error
        try:
            self._call(t0, t1, u)
        except Exception as error:
            self._forgive(error, t0, "_call", t0, t1, u.copy())
        else:  # no state is at fault, so the stepper is
            raise first
        self._call_unguarded(self.span[0], self.initial)
        return np.full_like(u, np.nan)

    def probe(self) -> Array:
        start, end = self.span
        return self.step(start, start + _PROBE * (end - start), self.initial)

    def _call_unguarded(self, t: float, u: Array) -> None:
        start, end = self.span
        if t < end:  # short, as a long step may raise by itself
            self._call(t, min(t + _PROBE**3 * (end - start), end), u)

    def _call(self, t0: float, t1: float, u: Array) -> Array:
        self.work.calls += 1
        block = self.block
        name = name_of(self._step)
        try:
            result = self._step(float(t0), float(t1), block.unflatten(u[None])[0].copy())
        except StepFailed:
            return np.full_like(u, np.nan)
        new = np.atleast_1d(state_array(result, f"the result of {name}", block.complex))
        if new.shape != block.local_shape:
            raise InputError(
                f"{name} returned shape {new.shape} for u of shape {block.local_shape}: match it"
            )
        return block.flatten(new[None].copy())[0]
