"""Problems whose events reset the state, with their exact solutions."""

import numpy as np
from petsc4py import PETSc

import braidpde

KINDS = "ball", "neuron", "stiff", "dae", "grid", "ts"
GRAVITY, RESTITUTION = 9.81, 0.8
FALL = np.sqrt(2 / GRAVITY)  # the time that the ball takes from a height of 1
REST = FALL * (1 + RESTITUTION) / (1 - RESTITUTION)  # where its bounces pile up
POINTS = 17
X = np.linspace(0, 1, POINTS)
DECAY = 0.1 * (2 * (POINTS - 1) * np.sin(np.pi / (2 * (POINTS - 1)))) ** 2  # of the grid's sine
ENDS = {"ball": 3.0, "neuron": 5.0, "stiff": 5.0, "dae": 5.0, "grid": 3.0, "ts": 5.0}


def event(function, reset=None, direction=0, terminal=False):
    function.reset, function.direction, function.terminal = reset, direction, terminal
    return function


def fall(t, u):
    return np.array([u[1], -GRAVITY + 0 * u[1]])


def ball(end=ENDS["ball"], floor=0.0, restitution=RESTITUTION, start=(1.0, 0.0), **attributes):
    bounce = event(
        lambda t, u: u[0] - floor, lambda t, u: [u[0], -restitution * u[1]], **attributes
    )
    return braidpde.Problem(fall, [floor + start[0], start[1]], (0, end), events=bounce)


def problem(kind: str) -> braidpde.Problem:
    """But for the ball and the grid, v' = 2 - v, and v goes back to 0 when it reaches 1."""
    span = 0, ENDS[kind]
    fire = event(lambda t, u: u[0] - 1, lambda t, u: [0.0, *u[1:]], 1)
    if kind == "ball":
        return ball(direction=-1)
    if kind == "neuron":
        return braidpde.Problem(lambda t, u: 2 - u, [0.0], span, events=fire)
    if kind == "stiff":  # w relaxes to v after each reset

        def relax(t, u):
            return np.array([2 - u[0], 2 - u[0] - 1e4 * (u[1] - u[0])])

        return braidpde.Problem(relax, [0.0, 0.0], span, events=fire)
    if kind == "dae":  # the reset leaves w = 2 - v as it was

        def constrained(t, u):
            return np.array([u[1], u[1] ** 3 - (2 - u[0]) ** 3])

        return braidpde.Problem(constrained, [0.0, 2.0], span, mass=np.diag([1.0, 0]), events=fire)
    if kind == "grid":  # a sine on a level of 1 is doubled whenever it has halved
        low = event(
            lambda t, u, patch: patch.at(u, 0.5) - 1.5,
            lambda t, u, patch: np.where(patch.x[0] % 1 == 0, 7.0, 2 * u - 1),
            -1,
        )
        return braidpde.Problem.on_grid(
            braidpde.Grid(POINTS, boundary=braidpde.Dirichlet(1)),
            lambda t, u, patch: 0.1 * patch.laplacian(u),
            lambda x: 1 + np.sin(np.pi * x),
            span,
            events=low,
        )
    return neuron_as_a_ts(lambda ts, events, t, u, forward: u.set(0.0))


def neuron_as_a_ts(postevent, drive=(2.0,)):
    def slope(ts, t, u, f):
        f.array[:] = drive[0] - u.array_r

    def indicator(ts, t, u, values):
        values[0] = u.max()[1] - 1

    def make(comm):
        ts, u = PETSc.TS().create(comm), PETSc.Vec().createMPI(2, comm=comm)
        u.set(0.0)
        ts.setRHSFunction(slope, u.duplicate())
        ts.setEventHandler([1], [False], indicator, postevent)
        return ts, u

    return braidpde.Problem.from_ts(make, (0, ENDS["ts"]))


def reset_times(kind):
    """Those before the end."""
    if kind == "ball":
        times = REST - (REST - FALL) * RESTITUTION ** np.arange(50)
    else:
        times = np.log(2) / (DECAY if kind == "grid" else 1) * np.arange(1, 50)
    return times[times < ENDS[kind]]


def exact(kind, t):
    """Return the states at the times t, with the time first. The grid's are exact in time alone."""
    t = np.asarray(t, float)
    resets = reset_times(kind)
    count = resets.searchsorted(t, side="right")
    s = t - np.append(0, resets)[count]
    if kind == "ball":
        speed = np.where(count, GRAVITY * FALL * RESTITUTION**count, 0)
        return np.stack([(count == 0) + speed * s - GRAVITY * s**2 / 2, speed - GRAVITY * s], -1)
    if kind == "grid":
        return 1 + np.exp(-DECAY * s)[..., None] * np.sin(np.pi * X)
    v = 2 - 2 * np.exp(-s)
    others = {"stiff": [v + (count > 0) * np.exp(-1e4 * s)], "dae": [2 - v], "ts": [v]}
    return np.stack([v, *others.get(kind, [])], -1)
