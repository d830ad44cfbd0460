"""The coefficients of Radau IIA with any number of stages, all derived from its nodes."""

import math
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from ..._base.polynomials import lagrange
from ..._base.types import Array
from ..._solvers.shifted import Coupling

# de Swart, Lioen and van der Veen, Specification of PSIDE, CWI report MAS-R9833 (1998): for four
# stages, Q diag(d) Q^-1 in place of A contracts by 0.23 on the negative real axis.
_PSIDE_D = 0.152077368976572, 0.198631665602053, 0.173704821245586, 0.226879766524847
_PSIDE_Q = (
    (2.95256291376448, 0.315939676526544, 1.53250361857359, 0.027600177307092),
    (-7.26638442522609, -0.875577120872169, -1.05525925554084, -0.311277680445624),
    (3.42060134189705, 0.949331950091267, -10.7997190626526, -2.1349139436375),
    (34.8973092842015, 4.37528029636526, -42.9039265780423, -5.89600020104459),
)
_SAMPLES = np.linspace(0, 1, 401)  # of a step, on which the largest error is sought


class Probe(NamedTuple):
    """A place within a step, at which the defect is sampled."""

    share: float  # of the step
    rises: Array  # the weights on d that give p - u there
    slopes: Array  # and those that give h p'
    shape: float  # the defect there, over that at the start


class RadauTableau:
    """The s-stage method, of order 2s - 1 and stage order s.

    Its unknowns are the increments d[i] = h p'(t + c[i] h) of a polynomial p with p(t) = u.
    """

    def __init__(self, stages: int) -> None:
        self.stages = stages
        self.order = 2 * stages - 1
        nodal = Legendre.basis(stages, [0, 1]) - Legendre.basis(stages - 1, [0, 1])
        self.c = np.append(np.sort(nodal.roots().real)[:-1], 1.0)
        self._powers = np.arange(stages)
        # (p - u) / x is a polynomial too. In powers of 2x - 1 its coefficients stay small.
        nodes, weights = np.polynomial.legendre.leggauss(stages)
        means = weights / 2 @ self.lagrange(self.c[:, None] * (nodes + 1) / 2)
        self.means = np.linalg.solve((2 * self.c[:, None] - 1) ** self._powers, means)
        self.a = self.c[:, None] * means
        self.ends = np.array([self.lagrange(np.zeros(1))[0], self.a[-1]])

    def lagrange(self, x: Array) -> Array:
        """Return the weights on d that give h p' at each share x of the step, in rows."""
        return lagrange(self.c, x)

    def integrals(self, x: Array) -> Array:
        """Return the weights on d that give p - u at each share x of the step, in rows."""
        x = x[:, None]
        return np.dot(x * (2 * x - 1) ** self._powers, self.means)

    @cached_property
    def _defect(self) -> Polynomial:
        """The shape of p's defect across a step: zero at the nodes, and one at the start."""
        shape = Polynomial.fromroots(self.c)
        return shape / shape(0.0)

    @cached_property
    def error_per_kink(self) -> float:
        """The largest error of p within a step, over the jump of h p' from the step before.

        Where the step is not stiff, that jump is the defect w(0) of p, and the error its
        integral. Where it is, p interpolates the solution with an error of x w(x), whose slopes
        at the two ends of a step differ by at least s - 1 times w(0).
        """
        smooth = np.abs(self._defect.integ()(_SAMPLES)).max()
        stiff = np.abs(_SAMPLES * self._defect(_SAMPLES)).max() / (self.stages - 1)
        return float(max(smooth, stiff))

    @cached_property
    def error_of_a_mode(self) -> float:
        """The largest error of p within a step for u' = z u / h, over z^(s + 1), if z is small."""
        nodal = Polynomial.fromroots(self.c)
        return float(np.abs(nodal.integ()(_SAMPLES)).max() / math.factorial(self.stages))

    @cached_property
    def stiff_error_in_kinks(self) -> float:
        """The largest of x w(x), over `error_per_kink`."""
        return float(np.abs(_SAMPLES * self._defect(_SAMPLES)).max() / self.error_per_kink)

    @cached_property
    def probes(self) -> list[Probe]:
        """Where to sample p's defect: at the start, and between the last two nodes."""
        x = np.array([0.0, (self.c[-2] + 1) / 2])
        return list(map(Probe, x, self.integrals(x), self.lagrange(x), np.abs(self._defect(x))))

    @cached_property
    def middle_probe(self) -> Probe:
        """One between the middle nodes, whose defect counts as the error that it is there."""
        x = self.c[self.stages // 2 - 1 :][:2].mean(keepdims=True)
        return Probe(x[0], self.integrals(x)[0], self.lagrange(x)[0], self.error_per_kink)

    @cached_property
    def coupling(self) -> Coupling:
        """A, with a matrix near it whose eigenvalues are real."""
        if self.stages == len(_PSIDE_D):
            return Coupling(self.a, _PSIDE_D, np.array(_PSIDE_Q))
        # van der Houwen and de Swart (1997): the lower factor of A, by Crout's rule.
        values, vectors = np.linalg.eig(_crout_lower(self.a))
        # From NumPy 2.5 on, even real eigenvalues come as complex numbers.
        return Coupling(self.a, values.real, vectors.real)


def _crout_lower(a: Array) -> Array:
    """Return L in a = L U, where U has a unit diagonal."""
    lower = a.copy()
    for j in range(len(a) - 1):
        lower[:, j + 1 :] -= np.outer(lower[:, j], lower[j, j + 1 :] / lower[j, j])
    return np.tril(lower)


radau_tableau = cache(RadauTableau)
