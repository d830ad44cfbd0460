"""Awkward kinds of problem for the sweep. All have the same smooth solution, in their own units."""

import numpy as np

import braidpde

END, STOP = 6.0, 4 + np.pi / 3  # of the span; and where the terminal event ends it
UNITS = np.array([1e18, 1e-12])
ON_A_GRID = "imex", "elliptic", "mixing-wall", "unlinear", "remote"
X = np.linspace(0, 1, 12) ** 1.5


def curve(t):
    return np.array([2 + np.cos(t), 2 + np.sin(2 * t)])


def slope(t):
    return np.array([-np.sin(t), 2 * np.cos(2 * t)])


def pulled(t, y, rate=1.0):
    """Follow the curve, with a coupled and nonlinear pull towards it."""
    a, b = y**2 - curve(t) ** 2
    return slope(t) - np.array([a - b / 2, rate * (b + a / 3)]) / 4


def exact(kind, t):
    """Return the solution, with time first."""
    u = curve(t).T
    if kind in ON_A_GRID:
        return u[..., None] * (1 + X)
    if kind == "jump":
        return u + np.maximum(t - 1.3, 0)[:, None]
    return u * {"scaled": UNITS, "complex": np.exp(3j * t)[:, None]}.get(kind, 1)


def _on_a_grid(kind, late):
    def value(t, x):
        return list(curve(t)[:, None] * (1 + x))

    def rest(t, u, patch):
        line = 1 + patch.x[0]
        return pulled(t[None], u / line) * line

    def elliptic(t, u, patch):
        return [patch.laplacian(u[0]) + rest(t, u, patch)[0], patch.laplacian(u[1])]

    def mixing_value(t, x):
        return value(np.where(np.any(t > late), np.mean(t), t), x)

    def unlinear(t, u, patch):
        line, rate = 1 + patch.x[0], 1 + 1e4 * np.maximum((t - late) * (late + 0.6 - t), 0) ** 2
        return patch.laplacian(u) + slope(t[None]) * line - rate * (u - curve(t[None]) * line)

    def remote(t, u, patch):
        off = u.max(axis=1, keepdims=True) - 2 * curve(t[None])
        return patch.laplacian(u) + rest(t, u, patch) - np.maximum(t - late, 0) * off

    wall = braidpde.Dirichlet(mixing_value if kind == "mixing-wall" else value)
    grid = braidpde.Grid(points=[X], boundary=wall, fields=2)
    start = list(exact(kind, np.zeros(1))[0])
    if kind == "unlinear":
        return braidpde.Problem.on_grid(grid, unlinear, start, (0, END), linear=True)
    if kind == "remote":
        return braidpde.Problem.on_grid(grid, remote, start, (0, END))
    if kind == "elliptic":
        return braidpde.Problem.on_grid(grid, elliptic, [start[0], 0.0], (0, END), mass=(1, 0))
    return braidpde.Problem.on_grid(
        grid, lambda t, u, p: p.laplacian(u), start, (0, END), explicit=rest
    )


def _implicit(comm):
    from petsc4py import PETSc

    def residual(ts, t, u, rate, f):
        f.array[:] = [1e-9, 1e7] * (rate.array_r - pulled(t, u.array_r, 1e4))

    ts, u = PETSc.TS().create(comm), PETSc.Vec().createWithArray(curve(0.0), comm=comm)
    ts.setIFunction(residual, u.duplicate())
    return ts, u


def problem(kind: str, batched: bool = False, late: float = 5.0):
    """After the time `late`, some kinds mix up a batch, stop being linear, or read other points."""

    def mixing(t, y):
        return pulled(t, y) - max(np.max(t) - late, 0) * (np.mean(y[0]) - curve(t)[0])

    def scaled(t, y):
        return (pulled(t, (y.T / UNITS).T, 1e3).T * UNITS).T

    def jump(t, y):
        return pulled(t, y - np.maximum(t - 1.3, 0)) + (t > 1.3)

    def turning(t, y):
        return np.exp(3j * t) * pulled(t, abs(y)) + 3j * y

    def constrained(t, y):
        total = pulled(t, y).sum(axis=0)
        return np.array([total, total + y[1] ** 3 - curve(t)[1] ** 3])

    def stop(t, y):
        return np.sin(t - 4) - np.sqrt(3) / 2 if t > 4 else -1.0

    if kind in ON_A_GRID:
        return _on_a_grid(kind, late)
    if kind == "implicit":
        return braidpde.Problem.from_ts(_implicit, (0, END))
    stop.terminal = True
    fun, keywords = {
        "stiff": (lambda t, y: pulled(t, y, 1e7), {}),
        "scaled": (scaled, {}),
        "jump": (jump, {}),
        "mixing": (mixing, {}),
        "complex": (turning, {}),
        "dae": (constrained, {"mass": np.ones((2, 2))}),
        "events": (pulled, {"events": [lambda t, y: y[1] - 2.5, stop]}),
    }[kind]
    start = exact(kind, np.zeros(1))[0]
    return braidpde.Problem(fun, start, (0, END), batched=batched, **keywords)
