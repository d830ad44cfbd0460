"""The step of `stepper.py` for one traced trajectory, as `_methods/compiled.py` asks."""

from typing import Annotated, NamedTuple

import numpy as np

from ..._base.types import Array, Batch
from ..._kernels import collocation
from ..._kernels.columns import copy
from ..._kernels.compiler import BATCH_OUT, BATCHES_OUT, REAL, VECTOR_OUT, shared_methods
from ..._kernels.stages import place_times
from ..._solvers.compiled import DOUBTFUL, SOLVED, CompiledStages
from ..._systems.compiled import CompiledSystem
from .prediction import share_of_miss


@shared_methods
class CompiledRadau(NamedTuple):
    stages: CompiledStages
    tolerances: Annotated[Array, VECTOR_OUT]  # of Newton's method, without and with a hint
    # As in `RadauTableau`:
    c: Annotated[Array, VECTOR_OUT]
    ends: Annotated[Array, BATCH_OUT]
    means: Annotated[Array, BATCH_OUT]
    stiff_error_in_kinks: Annotated[float, REAL]
    error_per_kink: Annotated[float, REAL]
    probes: Annotated[Array, BATCH_OUT]  # a row for each: its share, shape, rises and slopes
    # As in `Predictor`:
    miss: Annotated[Array, BATCHES_OUT]
    share: Annotated[Array, VECTOR_OUT]
    ratio: Annotated[Array, VECTOR_OUT]
    sums: Annotated[Array, BATCH_OUT]
    dense_below: Annotated[float, REAL]  # as in `Radau`

    def attempt(
        self, system: CompiledSystem, t0: float, t1: float, u: Batch, hint: Batch, end: Batch,
        next_hint: Batch,
    ) -> float:  # fmt: skip
        stages, d, h = self.stages, self.stages.d, system.h[:1]
        is_hinted, last = len(hint) > 0, hint.reshape(1, len(hint))
        if is_hinted:
            collocation.predict(last, h, self.c, self.miss, self.share, self.ratio, d)
            self.ratio[0] = h[0] / hint[-1, 0]
        else:
            d[:] = 0.0
        place_times(t0, t1, self.c, stages.times)
        outcome = stages.solve_from_guess(system, h[0], u, self.tolerances[int(is_hinted)])
        if outcome != SOLVED or not is_hinted:
            self.share[0] = 0.0
            self.miss[:] = 0.0
        if outcome != SOLVED:
            return np.nan if outcome == DOUBTFUL else np.inf
        stages.last_stage(stages.y, end)
        system.weigh(u, end)
        if is_hinted:
            shape = self.c, self.ends, self.means, self.stiff_error_in_kinks
            collocation.kink(d, last, h, *shape, system.spare[0])
            size = system.size(system.spare[0])
            collocation.renew_miss(d, last, h, self.c, self.miss, system.weights, self.sums)
            self.share[0] = share_of_miss(self.sums[0, 0], self.sums[1, 0])
        else:
            size = self._probe(system, t0, t1, u)
        copy(d, next_hint)
        next_hint[-1, 0] = h[0]
        return self.error_per_kink * size if size < np.inf else np.inf

    def polynomial(
        self, system: CompiledSystem, t0: float, t1: float, u: Batch, hint: Batch, out: Array
    ) -> bool:
        copy(self.stages.d, out)
        return len(hint) > 0 or t1 - t0 < self.dense_below

    def _probe(self, system: CompiledSystem, t0: float, t1: float, u: Batch) -> float:
        """As `Radau._probe`."""
        s, d, t, largest = len(self.c), self.stages.d, self.stages.times[:1], 0.0
        y, slope, defect = system.spare[0], system.spare[1], system.spare[2]
        for probe in self.probes:
            t[0] = max(t0 + probe[0] * (t1 - t0), np.nextafter(t0, t1))
            for i in range(len(u)):
                rise = slope[i, 0] = 0.0
                for j in range(s):
                    rise += probe[2 + j] * d[i, 0, j]
                    slope[i, 0] += probe[2 + s + j] * d[i, 0, j]
                y[i, 0] = u[i, 0] + rise
            system.constrain(t, y)
            system.residual(t, y, slope, system.h[:1], defect)
            self.stages.turn_into_effect(defect)
            size = system.size(defect) / probe[1]
            largest = max(largest, size) if size < np.inf else np.inf
        return largest
