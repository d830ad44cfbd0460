"""PyMGRIT on a uniform grid, with the two-stage SDIRK method, for one dimension."""

import logging
import math
from time import perf_counter

import numpy as np
from mpi4py import MPI
from pymgrit import Application, Mgrit
from pymgrit.heat.heat_1d import VectorHeat1D
from scipy.linalg.lapack import dgtsv

from benchmarks.heat import OUTPUTS, Array, Heat
from benchmarks.peers import Outcome

GAMMA = 1 - math.sqrt(2) / 2
NEWTON_LIMIT = 30

if not hasattr(np, "in1d"):  # PyMGRIT calls this, and NumPy 2.4 has dropped it
    vars(np)["in1d"] = np.isin


def wrap(u: Array) -> VectorHeat1D:
    vector = VectorHeat1D(u.size)
    vector.set_values(u)
    return vector


class Level(Application):
    """The time stepper of one level, in the form that PyMGRIT asks for."""

    def __init__(self, heat: Heat, times: Array, tol: float) -> None:
        super().__init__(t_interval=times)
        self.heat = heat
        # Newton converges quadratically, so an update of this size leaves an error near tol.
        self.last_update = math.sqrt(tol)
        self.vector_template = VectorHeat1D(heat.nx)
        self.vector_t_start = wrap(heat.initial)

    def step(self, u_start: VectorHeat1D, t_start: float, t_stop: float) -> VectorHeat1D:
        u, shift = u_start.get_values(), GAMMA * (t_stop - t_start)
        first = self.stage(t_start + shift, shift, u, guess=u)
        change = (first - u) / GAMMA
        return wrap(self.stage(t_stop, shift, u + (1 - GAMMA) * change, guess=u + change))

    def stage(self, t: float, shift: float, known: Array, guess: Array) -> Array:
        """Solve u = known + shift f(t, u) by Newton's method."""
        u = guess
        for _ in range(NEWTON_LIMIT):
            upper, main, lower = -shift * self.heat.bands(t, u)
            residual = known + shift * self.heat.rhs(t, u) - u
            update = dgtsv(lower[:-1], 1 + main, upper[1:], residual)[3]
            u = u + update
            if np.abs(update).max() < self.last_update:
                return u
        raise RuntimeError(f"Newton's method did not converge at t = {t:g}")


def solve(heat: Heat, tol: float, options: str) -> Outcome | None:
    """Solve with steps near sqrt(tol) long. `options` lists each level's coarsening factor."""
    strides = np.cumprod([1, *map(int, options.split())])
    # A whole number of coarsest steps lies between two output times.
    per_output = strides[-1] * math.ceil(heat.times[1] / math.sqrt(tol) / strides[-1])
    steps = per_output * (OUTPUTS - 1)
    times = np.linspace(0, heat.t_end, steps + 1)
    comm = MPI.COMM_WORLD

    comm.Barrier()
    start = perf_counter()
    mgrit = Mgrit(
        [Level(heat, times[::stride], tol) for stride in strides],
        tol=tol * math.sqrt(heat.nx),  # its norm in space is Euclidean
        t_norm=3,
        logging_lvl=logging.WARNING,
    )
    mgrit.solve()
    seconds = perf_counter() - start

    owned = {mgrit.t[0][i]: mgrit.u[0][i].get_values() for i in mgrit.index_local[0]}
    pieces = comm.gather([owned[t] for t in times[::per_output] if t in owned])
    if comm.rank > 0:
        return None
    return Outcome(np.array([u for piece in pieces for u in piece]), seconds, steps)
