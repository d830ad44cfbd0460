"""Stiff kinetics, with a Jacobian from differences."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


def problem() -> braidpde.Problem:
    """Schäfer's HIRES: eight reactants in a plant's response to light."""

    def fun(t: Array, y: Array) -> Array:
        binding = 280 * y[5] * y[7]
        return np.array(
            [
                -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
                1.71 * y[0] - 8.75 * y[1],
                -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
                8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
                -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
                -binding + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
                binding - 1.81 * y[6],
                -binding + 1.81 * y[6],
            ]
        )

    return braidpde.Problem(fun, [1, 0, 0, 0, 0, 0, 0, 0.0057], (0, 321.8122), batched=True)
