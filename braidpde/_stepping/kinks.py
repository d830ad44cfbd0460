"""Tell whether a state is at a kink of the equations, with one side far stiffer than the other.

Valves, contact and penalties hold a solution at such a kink, much nearer than the tolerance. When
they let go, the stiff side's Jacobian still gives small corrections that shrink fast, though the
root is far away on the slack side. No rate of convergence shows that, so it must be probed for.
"""

import numpy as np

from .._base.types import Array, Batch, Mask, Times
from .._space.norm import Norm
from .._systems.system import Linearisation, System

HARMLESS_RESIDUAL = 3.0  # tolerances: no more error than this hides in a step, and only in one
# A kink within this many tolerances, or this share of the value, may be reached before the next
# probe. A failure is probed on the scale of Newton's corrections too, where a root shows its cusp.
_FAR, _FAR_SHARE, _NEAR = 30.0, 1e-3, 0.1
LOPSIDED = 10.0  # the response of one side over that of the other. Limiters stay below
_NOTABLE = 0.03  # of the terms of a response: less may be lopsided because they cancel
_TRUSTED_STAGES = 150  # for which a smooth probe vouches, so that probes take 1% of the calls
_STIFFENING = 30.0  # of a row of J: the probe was then made on other equations, in effect
_MOST_SKIPPED = 8  # failures between probes, on a problem that keeps proving smooth


def is_lopsided(one: Array, other: Array, inertia: Array, terms: Array) -> Mask:
    """Judge the responses of each equation to two opposite moves.

    `inertia` is the response that M alone would give, and `terms` sums the sizes of J's part.
    """
    larger = np.maximum(np.abs(one), np.abs(other))
    smaller = np.minimum(np.abs(one), np.abs(other))
    return (larger > LOPSIDED * np.maximum(smaller, inertia)) & (larger > _NOTABLE * terms)


class KinkWatch:
    """Probes the members of a batch, as seldom as is safe."""

    def __init__(self, system: System, norm: Norm, stages: int) -> None:
        """A step has so many stages."""
        self._stages = stages
        self._calm = stages + 1  # stages since the last failure
        self._system, self._norm = system, norm
        self._found: Linearisation | None = None
        self._probed_rows: Array | None = None  # the sums of |J| at the last smooth probe
        self._trust = 0  # stages that may still be solved without a probe
        self._skipped = self._to_skip = 0  # failures

    def note(self, found: Linearisation | None) -> None:
        """Take in a new Jacobian, or let go of the old one."""
        self._found = found
        if found is not None and self._trust > 0 and self._probed_rows is not None:
            stiffer = self._row_sums() > _STIFFENING * self._probed_rows
            if self._system.anywhere(stiffer.any()):
                self._trust = 0

    def forget(self) -> None:
        """Trust nothing, as the next step is somewhere else."""
        self._trust = 0

    def is_due(self, stages: int) -> bool:
        """Count solved stages, and tell whether a large residual now calls for a probe."""
        self._trust -= stages
        self._calm += stages
        return self._trust < 0 and not self._system.linear

    def at_solution(self, t: Times, y: Batch, d: Batch, h: Array, residual: Batch) -> Mask:
        """Tell which members have been solved to a point at a kink."""
        size = np.maximum(_FAR * self._norm.tolerances(y), _FAR_SHARE * np.abs(y))
        # Two bodies that push each other have opposite residuals, and so are moved apart.
        kinked = self._probe(t, y, d, h, [np.copysign(size, residual)])
        if not kinked.any():
            self._trust = _TRUSTED_STAGES
            # Where J is next to nothing, it can grow much before it matters.
            self._probed_rows = np.maximum(self._row_sums(), 1 / h)
        return kinked

    def at_failure(self, t: Times, u: Batch, h: Array) -> Mask:
        """Tell which members have failed to leave a state u that is at a kink.

        After a single failure a shorter step is the cheaper cure, so that gets no probe.
        """
        calm, self._calm = self._calm, 0
        if calm > self._stages:
            return np.zeros(len(t), bool)
        self._skipped += 1
        if self._skipped <= self._to_skip or self._system.linear:
            return np.zeros(len(t), bool)
        tolerances = self._norm.tolerances(u)
        far = np.maximum(_FAR * tolerances, _FAR_SHARE * np.abs(u))
        signs = np.sign(np.sin(self._numbers(u) ** 2))
        kinked = self._probe(t, u, np.zeros_like(u), h, [signs * far, signs * _NEAR * tolerances])
        self._skipped = 0
        self._to_skip = 0 if kinked.any() else min(2 * self._to_skip + 1, _MOST_SKIPPED)
        return kinked

    def _probe(self, t: Times, y: Batch, d: Batch, h: Array, moves: list[Array]) -> Mask:
        system, found = self._system, self._found
        assert found is not None

        def residual(offset: Array | float) -> Batch:
            system.residual(t, y + offset, d + offset, h, out := np.empty_like(y))
            return out

        base = residual(0.0)
        kinked = np.zeros(y.shape, bool)
        for move in moves:
            v = move * (1.5 + np.sin(self._numbers(y)) / 2) * np.ones_like(y)  # no two alike
            sizes = system.ghosts.gather(np.abs(v))
            terms = h * system.pattern.times(np.abs(found.jacobian), sizes)
            inertia = np.abs(v)
            if found.mass is not None:
                inertia = system.pattern.times(np.abs(found.mass), sizes)
            kinked |= is_lopsided(residual(v) - base, residual(-v) - base, inertia, terms)
        return self._norm.total(kinked.sum(axis=0, dtype=float)) > 0

    def _numbers(self, u: Batch) -> Array:
        return self._system.pattern.first_row + 1.0 + np.arange(len(u))[:, None]

    def _row_sums(self) -> Array:
        assert self._found is not None
        return self._system.pattern.times(np.abs(self._found.jacobian), np.ones(1))
