"""The semi-discrete `heat` problem, written apart from braidpde so that it also checks it."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property, reduce

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[np.float64]

DIFFUSIVITY = 0.1
OUTPUTS = 51


@dataclass(frozen=True)
class Heat:
    """u' = L (|u|^(p-1) u) + sin(pi t)^2 s, on a flat state that includes the boundary points."""

    p: float = 2
    nx: int = 1025
    dim: int = 1
    forcing: float = 0
    t_end: float = 5

    def __str__(self) -> str:
        """The problem as braidpde's command line spells it."""
        flags = (f"--{name.replace('_', '-')} {value:g}" for name, value in asdict(self).items())
        return " ".join(["heat", *flags])

    @property
    def times(self) -> Array:
        return np.linspace(0, self.t_end, OUTPUTS)

    @property
    def initial(self) -> Array:
        x = np.linspace(0, 1, self.nx)
        return self._product(10 * np.exp(-((x - 0.435576) ** 2)) - 7.27185)

    @cached_property
    def interior(self) -> Array:
        """One at the points that move, zero on the boundary."""
        return self._product(np.pad(np.ones(self.nx - 2), 1))

    @cached_property
    def source(self) -> Array:
        x = np.linspace(0, 1, self.nx)
        return self.forcing * self.interior * self._product(np.sin(np.pi * x))

    @cached_property
    def stencil(self) -> Array:
        return DIFFUSIVITY * (self.nx - 1) ** 2 * np.array([1.0, -2.0, 1.0])

    @cached_property
    def laplacian(self) -> sparse.csr_matrix:
        """L, with the diffusivity in it and empty rows for the boundary."""
        line = sparse.diags(self.stencil, [-1, 0, 1], shape=(self.nx, self.nx))
        whole = reduce(sparse.kronsum, [line] * self.dim)
        return sparse.csr_matrix(sparse.diags(self.interior) @ whole)

    @staticmethod
    def pulse(t: float) -> float:
        return math.sin(math.pi * t) ** 2

    def potential(self, u: Array) -> Array:
        """|u|^(p-1) u, without the slow general power where the exponent allows."""
        if self.p == 1:
            return u
        if self.p == 2:
            return np.abs(u) * u
        return np.abs(u) ** (self.p - 1) * u

    def slope(self, u: Array) -> Array:
        """The derivative of `potential`."""
        return self.p * np.abs(u) ** (self.p - 1)

    def rhs(self, t: float, u: Array) -> Array:
        if self.dim == 1:  # the quickest three-point stencil that NumPy has
            f = np.correlate(self.potential(u), self.stencil, "same")
            f[0] = f[-1] = 0
        else:
            f = self.laplacian @ self.potential(u)
        if self.forcing:
            f += self.pulse(t) * self.source
        return f

    def jacobian(self, t: float, u: Array) -> sparse.csc_matrix:
        return sparse.csc_matrix(self.laplacian @ sparse.diags(self.slope(u)))

    def bands(self, t: float, u: Array) -> Array:
        """The 1D Jacobian in LAPACK's banded layout: upper, main and lower diagonal."""
        bands = np.outer(self.stencil, self.slope(u))
        bands[0, :2] = bands[1, 0] = bands[1, -1] = bands[2, -2:] = 0
        return bands

    def _product(self, factor: Array) -> Array:
        return reduce(np.kron, [factor] * self.dim)
