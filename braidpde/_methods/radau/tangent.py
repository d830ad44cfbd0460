"""Radau's step for the linear equation M(t) s' = J(t) s + b(t), and its exact transpose.

The step is a linear map from its start s and its sources b to its increments d:

    M[i] d[i] - h J[i] (s + sum_j a[i, j] d[j]) = h b[i].

Its transpose takes a cotangent of d to one of s and of b (Hager, Numer. Math. 87, 2000). So a
gradient is exactly what forward steps on the same grid would give, however rough its weights are.
"""

from typing import NamedTuple

import numpy as np

from ..._base.polynomials import lagrange
from ..._base.types import Array, Batch, Sizes, Times
from ..._kernels import collocation
from ..._solvers.shifted import Context, Coupling
from ..._systems.system import Linearisation
from .linear_stages import LinearStages, Target
from .prediction import Predictor
from .tableau import RadauTableau

_LEAST_DECAY = 0.1  # from one Legendre coefficient to the next, as a rough part may hide in them
# Over all places of a jump within the step, the error is then at most a few times the estimate.
_JUMP_PER_KINK, _JUMP_PER_TERM, _FEW_STAGES = 8.0, 6.0, 4
_FARTHEST_GUESS = 3.0  # times the last step: beyond it, its polynomial is a worse guess than none


class TangentStep(NamedTuple):
    start: Batch  # of its polynomial, which is the step's own unless that was inconsistent
    d: Array
    end: Batch
    error: Sizes  # the estimate for each member
    hint: Array


class Tangent:
    """A step that follows no other is *fresh*. Algebraic unknowns may jump at its start."""

    def __init__(
        self, tableau: RadauTableau, context: Context, members: int, is_smooth: bool
    ) -> None:
        """Unless J and b are known to be smooth, the estimates allow for jumps in them."""
        self._is_smooth = is_smooth
        self.tableau = tableau
        self._norm = context.discretisation.norm
        self._algebraic = context.system.algebraic_part
        coupling, s = tableau.coupling, tableau.stages
        self._stages = LinearStages(context, coupling, coupling.to_rises, np.eye(s))
        self._predictor = Predictor(
            tableau.c, self._norm, (len(context.system.initial), members, s)
        )
        # The weights on d that give the last three Legendre coefficients of the step's polynomial:
        x = np.linspace(0, 1, s + 1)
        basis = np.polynomial.legendre.legvander(2 * x - 1, s)
        self._last_terms = np.linalg.solve(basis, tableau.integrals(x))[-3:]

    def step(
        self, found: Linearisation, first: int, h: float, s: Batch, sources: Array,
        hint: Array | None, target: Target,
    ) -> TangentStep | None:  # fmt: skip
        """Return None if the equations could not be solved."""
        tableau, steps = self.tableau, np.full(s.shape[1], h)
        is_near = hint is not None and h < _FARTHEST_GUESS * hint[0, -1]
        is_guessed = is_near and not self._stages.is_direct(found, target)
        d = self._predictor.guess(hint if is_guessed else None, steps, continued=True)
        y = self._stages.solve(found, first, h, s[..., None], h * sources, d, target)
        if y is None:
            return None
        if hint is not None:
            shape = tableau.c, tableau.ends, tableau.means, tableau.stiff_error_in_kinks
            collocation.kink(d, hint, steps, *shape, jump := np.empty_like(s))
            error = tableau.error_per_kink * self._norm.columns(jump, target.weights)
            if not self._is_smooth:
                error = np.maximum(error, self._at_a_jump(d, hint, h, target.weights))
        else:
            if self._algebraic is not None:
                s = np.where(self._algebraic.unknowns, y @ lagrange(tableau.c, np.zeros(1))[0], s)
                d[...] = (y - s[..., None]) @ tableau.coupling.to_increments
            error = self._first_error(d, target.weights)
        return TangentStep(s, d, y[..., -1].copy(), error, self._predictor.hint_of(d, steps))

    def at(self, step: TangentStep, shares: Times) -> Array:
        """Return the polynomial at some shares of the step, which make its last axis."""
        return step.start[..., None] + step.d @ self.tableau.integrals(shares).T

    def destroy(self) -> None:
        self._stages.destroy()

    def _at_a_jump(self, d: Array, hint: Array, h: float, weights: Batch | None) -> Sizes:
        """Estimate the error, were the slope to jump or to turn a corner within the step.

        At some places of a corner the kink at the step's start is 0, and the last Legendre
        coefficient is not. With few stages that is too large in a smooth step to be of use.
        """
        tableau = self.tableau
        last_slopes = hint[:, tableau.stages - 1 : -1 : tableau.stages].T * (h / hint[0, -1])
        kink = self._norm.columns(np.subtract(d @ tableau.ends[0], last_slopes, order="C"), weights)
        error = _JUMP_PER_KINK * tableau.error_per_kink * kink
        if tableau.stages <= _FEW_STAGES:
            return error
        terms = (d @ self._last_terms.T).transpose(2, 0, 1).copy()
        earlier, before, last = (self._norm.columns(each, weights) for each in terms)
        foretold = before * np.fmin(before / earlier, 1.0) / 2  # where the last is 0 by chance
        return np.maximum(error, _JUMP_PER_TERM * np.maximum(last, foretold))

    def _first_error(self, d: Array, weights: Batch | None) -> Sizes:
        """Continue the fall of the Legendre coefficients by one more."""
        terms = [d @ row for row in self._last_terms]
        if self._algebraic is not None:  # whose polynomial has one degree less
            terms[1:] = [np.where(self._algebraic.unknowns, *terms[k : k + 2]) for k in (0, 1)]
        before, last = (self._norm.columns(each, weights) for each in terms[1:])
        return last * np.fmax(np.fmin(last / before, 1.0), _LEAST_DECAY)


class Adjoint:
    """For the transposed J and M, and for one member."""

    def __init__(self, tableau: RadauTableau, context: Context) -> None:
        self.tableau = tableau
        self._system = context.system
        shifts, apart, _ = tableau.coupling.real
        coupling = Coupling(tableau.a.T, shifts, apart)
        self._stages = LinearStages(context, coupling, np.eye(tableau.stages), tableau.a)
        self._to_start = np.linalg.solve(tableau.a, np.ones(tableau.stages))
        self._last: tuple[Array, float] | None = None  # the step before: its result, and its length

    def of_outputs(self, shares: Times, cotangents: Batch, is_fresh: bool) -> Batch:
        """Return the cotangent of d, given those of the polynomial at some shares of the step."""
        tableau, part = self.tableau, self._system.algebraic_part
        result = cotangents @ tableau.integrals(shares)
        if is_fresh and part is not None:
            by_stages = cotangents @ (lagrange(tableau.c, shares) @ tableau.a)
            return np.where(part.unknowns, by_stages, result)
        return result

    def step(
        self, found: Linearisation, first: int, h: float, of_d: Batch, target: Target
    ) -> tuple[Batch, Array] | None:
        """Return the cotangents of h b and of the start, or None if the step should be shorter."""
        stages = self.tableau.stages
        v = self._guess(h, of_d.shape)[:, None]
        base = np.zeros((len(v), 1, 1))
        if self._stages.solve(found, first, h, base, of_d[:, None], v, target) is None:
            return None
        v = v[:, 0]
        self._last = v, h
        inertia = v
        if found.mass is not None:
            inertia = self._system.times(found.of(slice(first, first + stages)).mass, v)[0]  # type: ignore[arg-type]
        # This is h times the sum of J^T v, without the stiffness that would magnify errors in v.
        return v, (inertia - of_d) @ self._to_start

    def forget(self) -> None:
        self._last = None

    def destroy(self) -> None:
        self._stages.destroy()

    def _guess(self, h: float, shape: tuple[int, ...]) -> Batch:
        """The result is the weights of the quadrature times a smooth function, which goes on."""
        if self._last is None or h > _FARTHEST_GUESS * self._last[1]:
            return np.zeros(shape)
        (later, length), c, b = self._last, self.tableau.c, self.tableau.a[-1]
        carried = lagrange(c, (c - 1) * h / length).T * b / b[:, None]
        collocation.mix(
            later[:, None],
            np.ascontiguousarray(carried),
            guess := np.empty((shape[0], 1, shape[1])),
        )
        return guess[:, 0]
