"""Answers that owe nothing to braidpde, and small helpers to compare with them."""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

import braidpde

# Fekete, Izsák, Kupás and Söderlind (2025), doi:10.3390/a18080484: steps of the final grid.
PAPER_TOLS = 1e-5, 1e-7, 1e-9, 1e-11, 1e-13
PAPER_STEPS = {
    ("dilution", "r"): (128, 191, 718, 3997, 22562),
    ("dilution", "rmod"): (128, 169, 620, 2828, 13076),
    ("lotka-volterra", "r"): (218, 855, 4237, 22371, 107982),
    ("lotka-volterra", "rmod"): (184, 754, 3449, 15963, 74047),
    ("van-der-pol", "r"): (931, 3777, 20432, 100043, 475284),
    ("van-der-pol", "rmod"): (773, 3070, 14090, 65258, 302692),
}

# XBraid (commit 52178c8) and PyMGRIT 1.0.6, which agree within 1e-14: u(t = 1.25, x = 0.5) after
# 1, 2 and 3 V-cycles of `heat --nx 33 --steps 256 --guess constant --cfactor 4`,
# by (p, levels, relaxation).
ITERATES = {
    (1, 2, "F"): (1.146504791977419, 1.146565390790132, 1.146563190338866),
    (1, 2, "FCF"): (1.146513992274372, 1.146562528521813, 1.146563549468848),
    (1, 3, "FCF"): (1.147130127339457, 1.146561609503277, 1.146563545033459),
    (2, 2, "F"): (0.9162392024349926, 0.8836988709514713, 0.8832832544846889),
    (2, 2, "FCF"): (0.8906040641445929, 0.8833059917913992, 0.8832860448232531),
    (2, 3, "FCF"): (0.8957682376888338, 0.8833150448344261, 0.8832860459435028),
}


def lotka_volterra(t, y):
    return np.array([0.1 * y[0] - 0.3 * y[0] * y[1], 0.5 * (y[0] - 1) * y[1]])


def van_der_pol(t, y, mu=2):
    return np.array([y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]])


def robertson(t, y):
    a, b, c = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [b - a, a - b - c, c]


def hires(t, y):
    return [
        -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
        1.71 * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
        -280 * y[5] * y[7] + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
        280 * y[5] * y[7] - 1.81 * y[6],
        -280 * y[5] * y[7] + 1.81 * y[6],
    ]


def arenstorf(t, state, moon=0.012277471):
    x, y, u, v = state
    earth = 1 - moon
    a, b = earth / np.hypot(x + moon, y) ** 3, moon / np.hypot(x - earth, y) ** 3
    return [u, v, x + 2 * v - a * (x + moon) - b * (x - earth), y - 2 * u - (a + b) * y]


@cache
def ode_end(name):
    if name == "dilution":
        return np.array([0.3 * np.exp(-4), 0.6 * (np.exp(-4) - np.exp(-8))])
    f, y0, end = (lotka_volterra, (1, 1), 62) if name[0] == "l" else (van_der_pol, (2, 0), 20)
    return solve_ivp(f, (0, end), y0, "DOP853", rtol=3e-14, atol=1e-16, max_step=0.05).y[:, -1]


@cache
def heat(p, nx=257, forcing=0, end=5, tol=1e-12):
    """Radau's solution on the same spatial grid, at the default output times."""
    x, inside = np.linspace(0, 1, nx), np.r_[0, np.ones(nx - 2), 0]
    matrix = sparse.diags(0.1 * (nx - 1) ** 2 * inside) @ sparse.diags(
        [1.0, -2.0, 1.0], [-1, 0, 1], (nx, nx)
    )
    source = forcing * inside * np.sin(np.pi * x)
    return solve_ivp(
        lambda t, u: matrix @ (abs(u) ** (p - 1) * u) + source * np.sin(np.pi * t) ** 2,
        (0, end),
        10 * np.exp(-((x - 0.435576) ** 2)) - 7.27185,
        "Radau",
        np.linspace(0, end, 51),
        jac=lambda t, u: matrix @ sparse.diags(p * abs(u) ** (p - 1)),
        rtol=tol,
        atol=tol,
    ).y.T


def lorenz(t, y):
    """Chaos, which amplifies every error."""
    return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]


def rms(difference):
    """The largest RMS norm over the output times."""
    return np.sqrt((abs(difference).reshape(len(difference), -1) ** 2).mean(axis=1)).max()


def orders(errors):
    """The observed orders, from errors at step sizes that halve."""
    return np.log2(np.divide(errors[:-1], errors[1:]))


def stopped(problem, **options):
    """The partial solution of a solve that must not converge."""
    try:
        braidpde.solve(problem, **options)
    except braidpde.BraidError as error:
        return error.solution
    raise AssertionError("the solve converged")
