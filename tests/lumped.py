"""Problems with lumped unknowns or readings, whose exact solutions are known.

`problem(kind)` poses one, and `error_of(solution)` gives the largest error against the PDE's exact
solution. That includes the error in space, which is under `SPACE_ERROR` on the default grids.
"""

import numpy as np
from scipy.optimize import brentq

import braidpde
from braidpde import Dirichlet, Flux, Grid, Neumann, Problem, Robin, Scalar

KINDS = "flux", "robin", "dirichlet", "current", "thermostat", "crowding", "plate"
SPACE_ERROR = 3e-4
D, FILM = 0.1, 4.0  # the slab's diffusivity, and the coefficient of transfer to its bath
GAIN = 20.0
GROWTH = 1e4

# The slowest mode of a slab in a bath is cos(w x), behind a film or with none.
_FILM_WAVE = brentq(lambda w: D * w * np.sin(w) - FILM * (np.sin(w) / w + np.cos(w)), 1, 3)
_BARE_WAVE = brentq(lambda w: np.sin(w) / w + np.cos(w), 1, 3)


def exact(kind, t, *x):
    """Return the field and the scalars."""
    ripple = 0.5 * np.cos(np.pi * x[0]) * np.exp(-D * np.pi**2 * t)
    if kind == "current":
        wave = np.exp(-D * t)
        return wave * np.cos(x[0]), {"voltage": wave * np.cos(1)}
    if kind == "thermostat":  # critically damped
        miss = (1 - GAIN * t) * np.exp(-GAIN * t)
        return 1 - miss + ripple, {"memory": t * np.exp(-GAIN * t)}
    if kind == "crowding":
        return (1 + ripple) / (1 + np.exp(-GROWTH * t)), {}
    w = _BARE_WAVE if kind == "dirichlet" else _FILM_WAVE
    decay = np.exp(-D * w**2 * t)
    return 1 + decay * np.cos(w * x[0]) + 0 * x[-1], {"bath": 1 - decay * np.sin(w) / w}


def problem(kind: str = "flux", n: int = 0):
    """n points along each axis, by default 65 on a line and 33 on the plate."""

    def diffusion(t, u, patch):
        return patch.diffusion(u, D)

    def uptake(t, u, patch, bath):
        return -patch.integral(FILM * (bath - u), side="x+")

    def inflow(t, u, patch):
        return -patch.inflow(u, D, "x+")

    def heated(t, u, patch, memory):
        return patch.diffusion(u, D) + 2 * GAIN * (1 - patch.integral(u)) + GAIN**2 * memory

    def crowded(t, u, patch):
        return patch.diffusion(u, D) + GROWTH * u * (1 - patch.integral(u))

    def current(t, u, patch):
        return patch.inflow(u, 1.0, "x+") + np.exp(-D * t) * np.sin(1)

    start = exact(kind, 0.0, 0.0)[1].get("bath", 0.0)
    rhs = {"thermostat": heated, "crowding": crowded}.get(kind, diffusion)
    side = {
        "flux": Flux(lambda t, u, x, bath: FILM * (bath - u)),
        "plate": Flux(lambda t, u, x, y, bath: FILM * (bath - u)),
        "robin": Robin(FILM, D, lambda t, x, bath: FILM * bath),
        "dirichlet": Dirichlet(lambda t, x, bath: bath),
        "current": Dirichlet(lambda t, x, voltage: voltage),
    }.get(kind, Neumann())
    scalars = {
        "current": {"voltage": Scalar(0.0, current, mass=0)},
        "thermostat": {"memory": Scalar(0.0, lambda t, u, patch: 1 - patch.integral(u))},
        "crowding": {},
    }.get(kind, {"bath": Scalar(start, uptake if isinstance(side, Flux) else inflow)})
    if kind == "plate":
        grid = Grid((n or 33,) * 2, boundary=[(Neumann(), side), Neumann()])
    else:
        grid = Grid(n or 65, boundary=(Neumann(), side))
    return Problem.on_grid(grid, rhs, lambda *x: exact(kind, 0.0, *x)[0], (0, 2), scalars=scalars)


def error_of(solution: braidpde.Solution, kind: str | None = None) -> float:
    """Return the largest error of the field and the scalars, over the output times.

    The `kind` is by default the loader's parameter, which the summary has.
    """
    kind = kind or solution.stats["problem"].get("parameter kind", "flux")
    x = np.ix_(*(np.linspace(0, 1, n) for n in solution.u.shape[1:]))
    errors = []
    for i, t in enumerate(solution.t):
        u, scalars = exact(kind, t, *x)
        errors.append(np.abs(solution.u[i] - u).max())
        errors += [abs(solution.scalars[name][i] - value) for name, value in scalars.items()]
    return float(np.max(errors))
