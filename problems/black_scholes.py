"""Coefficients that vary, a stretched grid, and a boundary value that moves."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem(
    ns: int = 301, strike: float = 100.0, rate: float = 0.05, volatility: float = 0.2
) -> braidpde.Problem:
    """The price V of a European call on a share of price S, with t years left.

    V_t = volatility^2 S^2 V_SS / 2 + rate S V_S - rate V, from V = max(S - strike, 0).

    Black and Scholes (1973) give the solution in closed form.
    """

    def rhs(t: Array, value: Array, patch: braidpde.Patch) -> Array:
        (s,) = patch.x
        drift = rate * (s * patch.derivative(value) - value)
        return (volatility * s) ** 2 / 2 * patch.laplacian(value) + drift

    # The points crowd at the strike, where the payoff has its kink.
    s = strike * (1 + np.sinh(np.linspace(np.arcsinh(-5), np.arcsinh(10), ns)) / 5)
    far = braidpde.Dirichlet(lambda t, s: s - strike * np.exp(-rate * t))
    grid = braidpde.Grid(points=[s], boundary=(braidpde.Dirichlet(0.0), far), fields=("V",))
    return braidpde.Problem.on_grid(grid, rhs, np.maximum(s - strike, 0), (0, 1), linear=True)
