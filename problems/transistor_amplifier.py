"""A mass matrix that is singular and not diagonal."""

import numpy as np
from numpy.typing import NDArray

import braidpde

Array = NDArray[np.float64]


REFERENCE = (
    -0.5562145012262709e-2, 3.006522471903042, 2.849958788608128, 2.926422536206241,
    2.704617865010554, 2.761837778393145, 4.770927631616772, 1.236995868091548,
)  # fmt: skip


def problem() -> braidpde.Problem:
    """The voltages at the eight nodes of an amplifier with two transistors.

    It is from the Test Set for IVP Solvers (Mazzia and Magherini, University of Bari, and Lioen and
    de Swart, CWI), whose reference solution at the end is `REFERENCE`.
    """
    supply, resistance, gain = 6.0, 9000.0, 0.99

    def transistor(base: Array, emitter: Array, collector: Array) -> list[Array]:
        """Return the currents that leave its three nodes."""
        current = 1e-6 * np.expm1((base - emitter) / 0.026)
        return [
            (2 * base - supply) / resistance + (1 - gain) * current,
            emitter / resistance - current,
            (collector - supply) / resistance + gain * current,
        ]

    def fun(t: Array, y: Array) -> Array:
        signal = (y[0] - 0.1 * np.sin(200 * np.pi * t)) / 1000
        return np.array([signal, *transistor(*y[1:4]), *transistor(*y[4:7]), y[7] / resistance])

    mass = np.zeros((8, 8))
    for k, nodes in enumerate([[0, 1], [2], [3, 4], [5], [6, 7]], 1):  # capacitors of k microfarad
        mass[np.ix_(nodes, nodes)] = k * 1e-6 * (1 - 2 * np.eye(len(nodes)))
    return braidpde.Problem(fun, [0, 3, 3, 6, 3, 3, 6, 0], (0, 0.2), batched=True, mass=mass)
