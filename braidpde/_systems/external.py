"""The state of a problem whose user brings the stepper."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from .._base.errors import InputError, StepFailed
from .._base.types import Array
from .._model.arrays import name_of, real_array
from .system import Block, State


class ExternalState(State):
    """A NumPy array of any shape, stacked along its first axis over the space ranks."""

    def __init__(self, comm: MPI.Comm, make_step: Callable[..., Any], u0: Any, order: int) -> None:
        if comm.size > 1 and not callable(u0):
            raise InputError("with space_ranks above 1, u0 must be a function of comm: give each "
                             "rank its own part")  # fmt: skip
        local = np.atleast_1d(real_array(u0(comm) if callable(u0) else u0, "u0"))
        super().__init__(comm, Block.stacked(local.shape, comm), local.flatten())
        self.order = order
        self._step = make_step(comm)
        if not callable(self._step):
            raise InputError(f"{name_of(make_step)} must return a function step(t0, t1, u)")

    def step(self, t0: float, t1: float, u: Array) -> Array:
        """Call the user's step on a copy of u. A failed step gives NaN."""
        self.calls += 1
        shape, name = self.block.local_shape, name_of(self._step)
        try:
            result = self._step(float(t0), float(t1), u.reshape(shape).copy())
        except StepFailed:
            return np.full_like(u, np.nan)
        new = np.atleast_1d(real_array(result, f"the result of {name}"))
        if new.shape != shape:
            raise InputError(f"{name} returned shape {new.shape} for u of shape {shape}: match it")
        return new.flatten()

    def probe(self, t0: float, t1: float) -> Array:
        return self.step(t0, t0 + 1e-3 * (t1 - t0), self.initial)
