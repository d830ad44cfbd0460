"""Tell whether a state is at a kink of the equations, with one side far stiffer than the other.

Valves, contact and penalties hold a solution at such a kink, much nearer than the tolerance. When
they let go, the stiff side's Jacobian still gives small corrections that shrink fast, though the
root is far away on the slack side. No rate of convergence shows that, so it must be probed for.
"""

from typing import Any

import numpy as np

from .._base.types import Array, Batch, Entries, Mask, Sizes, Times
from .._kernels.compiler import shared
from .._kernels.matrices import row_sizes, transposed_product
from .._systems.system import Linearisation, System
from .equations import StageEquations

# Tolerances. A residual bounds the error that can hide behind it, so a smaller one waits for the
# next probe that is due anyway.
HARMLESS = 3.0
WARY = 100.0  # an estimate assumes a smooth solution, and can be this far off where a valve opens
# A kink within this many tolerances, or this share of the value, may be reached before the next
# probe. A failure is probed on the scale of Newton's corrections too, where a root shows its cusp.
_FAR = 30.0
_FAR_SHARE = 1e-3
_NEAR = 0.1
LOPSIDED = 10.0  # the response of one side over that of the other. Limiters stay below
_FURTHER, _SATURATED = 9.0, 1.5  # times a move, and its response. That of a square root triples
_NOTABLE = 0.25  # of the terms of a response: less may be lopsided because they cancel
TRUSTED_STAGES = 150  # for which a smooth probe vouches, so that probes take 1% of the calls
LONGEST_UNPROBED = 300  # stages, however harmless their residuals are
DECEPTIVE = 300.0  # h J over M: a row that is less stiff cannot hide much
STIFFENING = 30.0  # of a row of J: the probe was then made on other equations, in effect
GROWTH = 4.0  # of the step or of a probe's reach, after which an earlier probe has shown little
_CUSP_RATIO = 1e4  # of two moves: a square root then shows even from a tolerance away
SHORT = 1.0  # tolerances: a correction over which smooth equations hardly ever defeat Newton
_TINY = 1e-150  # in place of a residual of zero, which must not outweigh any other
_MOST_SKIPPED = 8  # failures between probes, on a problem that keeps proving smooth


@shared
def reach_of(y: Any, tolerances: Any) -> Any:
    """Return how far a probe moves some unknowns."""
    return np.maximum(_FAR * tolerances, _FAR_SHARE * np.abs(y))


def unlike(numbers: Array) -> Array:
    """Return factors from 1 to 2, so that no two unknowns move alike."""
    return 1.5 + np.sin(numbers) / 2


@shared
def is_lopsided(one: Any, other: Any, expected: Any, inertia: Any, terms: Any) -> Any:
    """Judge the responses of each equation to two opposite moves.

    Newton's matrix has `expected` one, which may be that of a stiff side that was left behind.
    `inertia` is the response that M alone would give, and `terms` sums the sizes of J's part.
    At the foot of a square root, one side is NaN and the other decides.
    """
    largest = np.fmax(np.fmax(np.abs(one), np.abs(other)), np.abs(expected))
    least = np.fmin(np.abs(one), np.abs(other))
    return (largest > LOPSIDED * np.maximum(least, inertia)) & (largest > _NOTABLE * terms)


def is_jump(responses: Array, further: Array, inertia: Array) -> Mask:
    """Tell which equations respond hardly more to moves that go further, in either direction.

    A jump has no stiff side. The step size finds it, and no Newton's method helps there.
    """
    largest = responses.max(axis=0)
    return (largest > LOPSIDED * inertia) & (further.max(axis=0) < _SATURATED * largest)


def is_parabola(responses: Array, further: Array, expected: Array) -> Mask:
    """Tell which equations are lopsided only because one move ends beyond a smooth extremum.

    Their curvature then outweighs all else further out, where both sides respond alike. Behind a
    kink the response grows in proportion to the move, or on one side alone.
    """
    grows = further.sum(axis=0) / responses.sum(axis=0) > _FURTHER**2 / 2
    evens_out = np.abs(further).max(axis=0) < _SATURATED * np.abs(further).min(axis=0)
    return grows & evens_out & (np.abs(expected) < np.abs(responses).max(axis=0))


def is_cusp(near: Array, far: Array, ratio: float, inertia: Array) -> Mask:
    """Tell which equations are far steeper over a short move than over one `ratio` times as long.

    That is how a square root looks from its foot, whether one side is steep or both. The response
    to a jump does not grow at all. `inertia` is what M alone would give for the short move.
    """
    return (near * ratio > LOPSIDED * far) & (far > _SATURATED * near) & (LOPSIDED * near > inertia)


def row_sums(system: System, entries: Entries | None) -> Batch | float:
    """Sum the sizes in each row of J or M. None is the identity."""
    if entries is None:
        return 1.0
    return row_sizes(system.pattern.starts, np.ascontiguousarray(entries))


def stiffness_of(system: System, found: Linearisation) -> Batch | float:
    """Sum the sizes in each row of J, with its border. Collective."""
    rows = row_sums(system, found.jacobian)
    return rows if found.border is None else rows + found.border.row_sums()


def has_switched(rows: Array | float, other: Array | float, at_rest: Array | float) -> Mask:
    """Tell which sums of J's rows are from different sides of a kink. `at_rest` is M / h."""
    larger, smaller = np.maximum(rows, other), np.minimum(rows, other)
    return larger + at_rest > LOPSIDED * (smaller + at_rest)


class KinkWatch:
    """Probes the members of a batch, as seldom as is safe.

    A large residual calls for a probe of all members, unless a recent one has found no kink on the
    way here. One member is probed when a row of J has become stiffer than any that has proved
    smooth, and now and then in any case.
    """

    def __init__(self, equations: StageEquations, stages: int) -> None:
        """A step has so many stages."""
        self._equations = equations
        self._system = equations.system
        self._norm = equations.norm
        self._findings = equations.matrix.context.findings
        self._stages = stages
        self._suspect: int | None = None  # the member that is to be probed alone
        self._trusted = False
        self._reach: Array | float = 0.0  # of the probe that is trusted
        self._h = np.inf  # the first member's shortest step since growth was last looked into
        self._unprobed = 0  # stages
        self._calm = stages + 1  # stages since the last failure
        self._skipped = self._to_skip = 0  # failures

    @property
    def _found(self) -> Linearisation:
        assert self._equations.matrix.found is not None
        return self._equations.matrix.found

    def note(self) -> None:
        """Take in a new Jacobian."""
        system, found, h = self._system, self._found, self._equations.h
        if self._equations.jacobians.linear:
            return
        deceptive = DECEPTIVE * row_sums(system, found.mass) / h
        vouched = 0.0 if self._findings.kinks else STIFFENING * self._findings.smooth_rows
        bound = np.maximum(vouched, deceptive)
        stiffer = (stiffness_of(system, found) > bound) & (bound > 0)
        if (counts := self._norm.total(stiffer.sum(axis=0, dtype=float))).any():
            self._suspect = int(counts.argmax())

    def forget(self) -> None:
        """Trust nothing, as the next step is somewhere else."""
        self._trusted = False

    def members(self, t: Times, failed: Mask | None, sizes: Sizes) -> Mask | None:
        """After a solve in a step from the time t, find the members at a kink, if there are any.

        Those that have `failed` are probed at the step's start, and the others at their stages.
        `sizes` are those of the first corrections with the last matrix.
        """
        equations = self._equations
        due = not equations.is_guess and self._is_due(after_failure=failed is not None)
        if failed is None and not due:
            return None
        kinked = np.zeros(len(t), bool)
        if failed is not None:
            kinked = failed & self._at_failure(t, nearby=sizes[failed].min() <= SHORT)
        unprobed = np.full(len(t), due)
        for unsolved in (failed, equations.parked):
            if unsolved is not None:
                unprobed &= ~unsolved
        # A stage may be held at a kink that the end has left, if there are any.
        last = equations.coupling.stages - 1
        for i in range(last, -1, -1) if self._findings.kinks else [last]:
            if unprobed.any():
                y, d, r = (a[..., i].copy() for a in (equations.y, equations.d, equations.r))
                kinked |= unprobed & self._at_solution(equations.times[i], y, d, r)
                unprobed &= ~kinked
        self._findings.kinks += int(kinked.sum())
        return kinked if kinked.any() else None

    def _is_due(self, after_failure: bool) -> bool:
        """Count solved stages, and tell whether their solution should be probed."""
        system, equations = self._system, self._equations
        h = equations.h
        y = equations.y[..., -1]
        self._unprobed += equations.coupling.stages
        self._calm += 0 if after_failure else equations.coupling.stages
        self._h = min(self._h, h[0])
        if h[0] > GROWTH * self._h:
            self._h = h[0]
            if self._trusted and system.anywhere((self._far(y) > GROWTH * self._reach).any()):
                self._trusted = False
                self._findings.smooth_rows = 0.0
            self.note()
        doubted = not self._trusted or self._unprobed > TRUSTED_STAGES
        if doubted and (
            self._findings.kinks
            or system.has_mass
            or not equations.residual_size().max() <= HARMLESS
        ):
            self._suspect = None
            return True
        if self._unprobed > LONGEST_UNPROBED and self._suspect is None:
            self._suspect = len(h) // 2
        return self._suspect is not None

    def _at_solution(self, t: Times, y: Batch, d: Batch, residual: Batch) -> Mask:
        """Tell which members have been solved to a point at a kink."""
        h = self._equations.h
        suspect = self._suspect
        self._suspect = None
        self._unprobed = 0
        reach = self._far(y)
        moves = [reach * self._signs(residual)]
        if suspect is not None and len(t) > 1 and not self._probe([suspect], t, y, d, h, moves)[0]:
            self._vouch([suspect], h)
            return np.zeros(len(t), bool)
        kinked = self._probe(slice(None), t, y, d, h, moves)
        self._trusted = not kinked.any()
        self._reach = reach
        if self._trusted:
            self._vouch(slice(None), h)
        return kinked

    def _at_failure(self, t: Times, nearby: bool) -> Mask:
        """Tell which members have failed to leave a state that is at a kink.

        After a single failure a shorter step is the cheaper cure, so that gets no probe, unless a
        kink has been met or the root was `nearby`, where smooth equations are nearly linear.
        """
        u, h = self._equations.start, self._equations.h
        suspect = nearby or self._calm <= self._stages or self._findings.kinks > 0
        self._calm = self._equations.coupling.stages  # those of the solve that has failed
        self._skipped += suspect
        if not suspect or self._skipped <= self._to_skip:
            return np.zeros(len(t), bool)
        signs = self._signs(np.zeros_like(u))
        moves = [signs * self._far(u), signs * _NEAR * self._norm.tolerances(u) + 0 * u]
        kinked = self._probe(slice(None), t, u, np.zeros_like(u), h, moves, at_solution=False)
        self._skipped = 0
        self._to_skip = 0 if kinked.any() else min(2 * self._to_skip + 1, _MOST_SKIPPED)
        return kinked

    def _probe(
        self, members: Any, t: Times, y: Batch, d: Batch, h: Array, moves: list[Batch],
        at_solution: bool = True,
    ) -> Mask:  # fmt: skip
        """Move some members both ways. Only a whole J at the solution promises a response."""
        system = self._system
        found = self._found.of(members)
        mass = found.mass
        t, h = t[members], h[members]
        y, d = np.ascontiguousarray(y[:, members]), np.ascontiguousarray(d[:, members])

        def residual(offset: Array | float) -> Batch:
            system.residual(t, y + offset, d, h, out := np.empty_like(y))
            return out

        base = residual(0.0)
        kinked = np.zeros(y.shape, bool)
        for move in moves:
            v = move[:, members] * unlike(self._numbers(y))
            v = np.ascontiguousarray(v)
            expected, terms = (h * each for each in system.change(found, v))
            expected *= at_solution and self._equations.jacobians.complete
            inertia = np.abs(v) if mass is None else system.times(mass, v)[1]
            responses = residual(v) - base, residual(-v) - base
            lopsided = is_lopsided(*responses, expected, inertia, terms)
            if system.anywhere(lopsided.any()):
                further = residual(_FURTHER * v) - base, residual(-_FURTHER * v) - base
                lopsided &= ~is_parabola(np.array(responses), np.array(further), expected)
                kinked |= lopsided & ~is_jump(np.abs(responses), np.abs(further), inertia)
        if not at_solution:  # the last move is the short one
            far = np.abs([residual(sign * _CUSP_RATIO * v) - base for sign in (1, -1)])
            kinked |= is_cusp(np.abs(responses).max(axis=0), far.max(axis=0), _CUSP_RATIO, inertia)
        return self._norm.total(kinked.sum(axis=0, dtype=float)) > 0

    def _signs(self, residual: Batch) -> Batch:
        """Return the directions that move the stiffest rows most, such as two bodies apart.

        They are those of J^T r, with this rank's rows alone.
        """
        system = self._system
        r = np.ascontiguousarray(residual)
        if (zeros := r == 0).any():
            r = np.where(zeros, _TINY * np.sin(self._numbers(r) ** 2, where=zeros, out=0 * r), r)
        entries = np.ascontiguousarray(self._found.jacobian)
        product = transposed_product(system.pattern.starts, system.ghosts.local, entries, r)
        if (border := self._found.border) is not None:
            product += border.transposed().times(r)[0]
        return np.copysign(1.0, product)

    def _vouch(self, members: Any, h: Array) -> None:
        """Note the rows that have proved smooth. One that M outweighs has shown nothing."""
        system = self._system
        found = self._found.of(members)
        rows = stiffness_of(system, found)
        shown = np.where(h[members] * rows > STIFFENING * row_sums(system, found.mass), rows, 0.0)
        largest = shown.max(axis=1, keepdims=True)
        self._findings.smooth_rows = np.fmax(self._findings.smooth_rows, largest)

    def _far(self, y: Batch) -> Batch:
        y = np.ascontiguousarray(y)
        return reach_of(y, self._norm.tolerances(y))

    def _numbers(self, u: Batch) -> Array:
        return self._system.pattern.first_row + 1.0 + np.arange(len(u))[:, None]
