"""Sequential step-size controllers, as one digital filter (Söderlind 2003)."""

from dataclasses import dataclass

import numpy as np

from .._base.types import Array


def wanted_factor(error: Array, q: int) -> Array:
    """Return the factor on h that would bring an estimate, which goes as h^q, to its target.

    Long steps of high order change more from one to the next, so they get a wider margin.
    """
    return (1 - 0.02 * min(q, 5)) * np.maximum(error, 1e-30) ** (-1 / q)


@dataclass(frozen=True)
class Controller:
    """h[n+1] / h[n] = rho[n]^b0 rho[n-1]^b1 rho[n-2]^b2 (h[n] / h[n-1])^-alpha.

    Each rho is a step's `wanted_factor`. The memory holds the logarithms of rho[n-1], rho[n-2]
    and h[n] / h[n-1], with a column for each trajectory.
    """

    b0: float
    b1: float = 0.0
    b2: float = 0.0
    alpha: float = 0.0

    def factor(self, rho: Array, accepted: Array, memory: Array) -> Array:
        """Return the factor for the next step, and update `memory`."""
        if self.b0 == 1:
            return np.minimum(np.maximum(rho, 0.2), 3.0)
        control = np.log(np.clip(rho, 0.2, 3.0))
        filtered = self.b0 * control + np.array([self.b1, self.b2, -self.alpha]) @ memory
        # After a rejection the past misleads: obey the estimate, and start afresh.
        change = np.where(accepted, filtered, control)
        memory[:] = np.where(accepted, [control, memory[0], change], 0.0)
        return np.exp(change)


CONTROLLERS = {
    "i": Controller(1),
    "pi": Controller(3 / 5, -1 / 5),  # PI.4.2
    "pid": Controller(1 / 18, 1 / 9, 1 / 18),  # H312PID
    "h211b": Controller(1 / 4, 1 / 4, alpha=1 / 4),  # with b = 4
    "expforget": Controller(2 / 3),
}


def next_time(t: Array, h: Array, stop: Array) -> Array:
    """Return t + h, shortened over the last few steps so as to land evenly on `stop`."""
    remaining = stop - t
    steps = np.ceil(remaining / h - 1e-9)
    if steps.min() > 8:
        return t + h
    return np.where(steps <= 1, stop, t + np.where(steps <= 8, remaining / steps, h))
