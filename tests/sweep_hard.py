"""Problems for the sweep that join several hard parts, and the test set. All have a known answer.

Every system of ODEs follows the curve of `sweep_problems`, and each part adds an unknown or an
event that depends on it. On a grid each part adds a field or a term.
"""

import numpy as np
from scipy.optimize import brentq
from sweep_problems import END, curve, pulled
from testset import CASES

import braidpde
from braidpde import Flux, Grid, Neumann, Problem, Robin

OF_ODES = "valve", "dry", "root", "switch", "crossings", "cusp", "turn", "contact"
OF_GRIDS = "drift", "obstacle", "robin"
PUBLISHED = "e5", "hires", "robertson", "van-der-pol", "pollution", "chemical-akzo-nobel"
GAIN = 1e11  # of the valve and the obstacle. The exact solutions are those of an infinite one
RELEASE = (np.pi / 2 + np.arctan(0.05)) / 2
X = np.linspace(0, 1, 11)
MODE, RATE = np.cos(np.pi * X), 400 * np.sin(np.pi / 20) ** 2  # of the discrete Laplacian
NEAR_PEAK = np.arcsin(0.98) / 2
# Two pairs that are close together, and two crossings beside a stretch of NaN.
CROSSINGS = [NEAR_PEAK, np.pi / 2 - NEAR_PEAK, np.pi + NEAR_PEAK, 1.5 * np.pi - NEAR_PEAK]
CROSSINGS += [np.arccos(-0.46), 2 * np.pi - np.arccos(-0.46)]


def held_peak(t):
    def decay(s):
        return np.sin(2 * RELEASE) * np.exp(-0.1 * (s - RELEASE))

    contact = brentq(lambda s: decay(s) - np.sin(2 * s), np.pi, np.pi + 0.7)
    held = (t < RELEASE) | ((t > contact) & (t < RELEASE + np.pi))
    return np.where(held, np.sin(2 * t), decay(np.where(t > contact, t - np.pi, t)))


def signed_root(x):
    return np.sign(x) * np.sqrt(abs(x))


def upper_root(c, k):
    """The positive z with z (z - c) = k, without cancellation."""
    larger = (abs(c) + np.sqrt(c * c + 4 * k)) / 2
    return np.where(c > 0, larger, k / larger)


# For each unknown: its mass, its first guess, its equation in y and itself, and its solution.
UNKNOWNS = {
    "valve": (1, 0, lambda y, v: GAIN * np.maximum(y[1] - 2 - v, 0) - 0.1 * v, held_peak),
    "dry": (1, 1, lambda y, w: -np.sqrt(np.maximum(w, 0)), lambda t: np.maximum(1 - t / 2, 0) ** 2),
    "root": (0, 0, lambda y, z: z * abs(z) - y[0], lambda t: np.sqrt(2 + np.cos(t))),
    "switch": (0, 0, lambda y, s: s - (y[0] < 1.6), lambda t: 1.0 * (np.cos(t) < -0.4)),
    "cusp": (1, 2, lambda y, w: -signed_root(w - 1), lambda t: 1 + np.maximum(1 - t / 2, 0) ** 2),
    "turn": (0, 1, lambda y, z: z * (z - y[0] + 2) - 1e-12, lambda t: upper_root(np.cos(t), 1e-12)),
    "contact": (
        0, 0, lambda y, z: np.minimum(z, 1e-3 * (z + 2.5 - y[0])),
        lambda t: np.maximum(np.cos(t) - 0.5, 0),
    ),
}  # fmt: skip


def _odes(parts, batched):
    added = [UNKNOWNS[part] for part in parts if part in UNKNOWNS]

    def fun(t, y):
        more = [equation(y, y[2 + i]) for i, (_, _, equation, _) in enumerate(added)]
        return np.array([*pulled(t, y[:2]), *more])

    masses = [1, 1, *(each[0] for each in added)]
    events = [lambda t, y: y[1] - 2.98, lambda t, y: np.sqrt(y[0] - 1.5) - 0.2]
    return Problem(
        fun, [3, 2, *(each[1] for each in added)], (0, END), batched=batched,
        mass=None if all(masses) else np.diag(masses),
        events=events if "crossings" in parts else None,
    )  # fmt: skip


def _on_a_grid(parts):
    """A concentration c, a potential that only its slopes determine, and a third field."""
    tilt = float("drift" in parts)  # of the potential, which drives c against its closed walls

    def rhs(t, fields, patch):
        c, phi, w = fields
        mode, walls = patch.local(MODE), patch.local(20.0 * ((X == 0) * 1 - (X == 1)))
        source = (np.cos(t) + (0.05 * RATE + 0.2) * np.sin(t)) * mode - 0.2 * tilt * walls
        push = GAIN * np.maximum(-w, 0) if "obstacle" in parts else 0
        return [
            patch.diffusion(c, 0.05) + patch.diffusion(phi, 0.2) + source,
            patch.laplacian(phi) + c - 2,
            0.05 * patch.laplacian(w) + (t - 2) / 2 + push,
        ]

    pinned = Robin(1, lambda t, x: np.maximum(3 - t, 0), lambda t, x: _third(parts, t))
    boundary = {
        "c": Flux(0),
        "phi": (Neumann(-tilt), Neumann(tilt)),
        "w": (pinned if "robin" in parts else Neumann(), Neumann()),
    }
    grid = Grid(len(X), boundary=boundary, fields=("c", "phi", "w"))
    return Problem.on_grid(grid, rhs, [2.0, 0.0, lambda x: 0.5 + 0 * x], (0, END), mass=(1, 0, 1))


def _third(parts, t):
    free = 0.5 + t * (t - 4) / 4
    return np.where(t < 2, np.maximum(free, 0), (t - 2) ** 2 / 4) if "obstacle" in parts else free


def problem(parts: str, batched: bool = False):
    """`parts` is the name of a problem of the test set, or of some parts with + between them."""
    if parts in CASES:
        return CASES[parts].problem()
    parts = parts.split("+")
    return _on_a_grid(parts) if parts[0] in OF_GRIDS else _odes(parts, batched)


def error_of(solution: braidpde.Solution):
    """Return the largest error of a run, in tolerances."""
    parts, options = solution.stats["problem"]["parameter parts"], solution.stats["options"]
    if parts in CASES:
        return CASES[parts].error(solution.u[-1], options["rtol"])
    parts, t = parts.split("+"), solution.t
    if parts[0] in OF_GRIDS:
        wave = np.outer(np.sin(t), MODE)
        phi = wave / RATE + ("drift" in parts) * (X - 0.5)
        exact = np.stack([2 + wave, phi, _third(parts, t)[:, None] + 0 * X], axis=1)
    else:
        added = [UNKNOWNS[part][3](t) for part in parts if part in UNKNOWNS]
        exact = np.array([*curve(t), *added]).T
    error = abs(solution.u - exact).max()
    if "crossings" in parts:
        found = np.concatenate(solution.t_events)
        # The events' slopes are down to 0.4, which magnifies an error of the state.
        error = max(error, 0.4 * abs(found - CROSSINGS).max()) if len(found) == 6 else np.inf
    return error / options["tol"]
