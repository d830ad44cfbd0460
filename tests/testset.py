"""The problems of index 0 and 1 of the Test Set for IVP Solvers, with their published end values.

The set is by F. Mazzia and C. Magherini (University of Bari), and before them W. M. Lioen and
J. J. B. de Swart (CWI). Each case names the file in which we read its constants and its values.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from braidpde import Problem

DETESTSET = "github.com/rforge/bvpsolve, pkg/deTestSet/"


@dataclass(frozen=True)
class Case:
    """A problem, and what is published about it."""

    problem: Callable[[], Problem]
    end: Sequence[float]
    source: str
    floor: float = 1.0  # atol / rtol: the size below which an unknown's error is absolute
    breakpoints: Sequence[float] = ()

    def options(self, rtol):
        """The keywords of `solve` for a relative tolerance."""
        return {"rtol": rtol, "tol": rtol * self.floor, "breakpoints": self.breakpoints}

    def error(self, y):
        """The set's mixed error of an end state, which is to be compared with rtol."""
        return np.max(abs(y - self.end) / (self.floor + np.abs(self.end)))


def e5_rates(t, y):
    start, capture = 7.89e-10 * y[0], 1.1e7 * y[0] * y[2]
    ending, release = 1.13e9 * y[1] * y[2], 1.13e3 * y[3]
    second, fourth = start - ending, capture - release
    # The third rate is a difference of the others, so that rounding keeps y2 = y3 + y4.
    return np.array([-start - capture, second, second - fourth, fourth])


def e5():
    """A pyrolysis whose rate constants span 19 powers of ten."""
    return Problem(e5_rates, [1.76e-3, 0, 0, 0], (0, 1e13), batched=True)


# y2 and y3 must be equal here, so these have three digits. That is within the set's atol, 1.7e-24.
E5_END = 0.1152903278711829e-290, 0.8867655517642120e-22, 0.8854814626268838e-22, 0.0


# The NAND gate has nodes 1 to 14. After them come the potentials that are given.
GROUND, SUPPLY, BULK, FIRST_INPUT, SECOND_INPUT = range(15, 20)


def branches(*pairs):
    """The matrix that takes the potentials of all nodes to the voltages between these pairs."""
    plus, minus = np.transpose(pairs) - 1
    return np.eye(SECOND_INPUT)[plus] - np.eye(SECOND_INPUT)[minus]


def network(weight, *pairs):
    """The nodal matrix of equal conductances or capacitances between the pairs."""
    return weight * branches(*pairs).T @ branches(*pairs)


JUNCTIONS = branches((3, 5), (4, SUPPLY), (8, 10), (9, 5), (13, GROUND), (14, 10))
CHANNELS = branches((2, 1), (7, 6), (12, 11))  # drain to source: the load, then the two switches
GATES = branches((5, 1), (FIRST_INPUT, 6), (SECOND_INPUT, 11))  # gate to source
CONDUCTANCE = network(1 / 4, (1, 5), (2, SUPPLY), (6, 10), (7, 5), (11, GROUND), (12, 10))
CONDUCTANCE += network(1 / 10, *((node, BULK) for node in (3, 4, 8, 9, 13, 14)))
CAPACITANCE = network(0.5e-4, (5, GROUND), (10, GROUND))
CAPACITANCE += network(0.6e-4, (5, 1), (5, 2), (FIRST_INPUT, 6), (FIRST_INPUT, 7))
CAPACITANCE += network(0.6e-4, (SECOND_INPUT, 11), (SECOND_INPUT, 12))
THRESHOLD = np.array([-2.43, 0.2, 0.2])
BODY_EFFECT = np.array([0.2, 0.035, 0.035])
SURFACE = np.array([1.28, 1.01, 1.01])
FORWARD_GAIN = np.array([5.35e-4, 1.748e-3, 1.748e-3])
# The switches are ten times weaker in reverse. With equal gains the end is 5e-3 off the published.
REVERSE_GAIN = np.array([5.35e-4, 1.748e-4, 1.748e-4])
NAND_START = 5, 5, -2.5, -2.5, 5, 3.62385, 5, -2.5, -2.5, 3.62385, 0, 3.62385, -2.5, -2.5
NAND_END = (
    4.971088699385777, 4.999752103929311, -2.499998781491227, -2.499999999999975,
    4.970837023296724, -0.2091214032073855, 4.970593243278363, -2.500077409198803,
    -2.499998781491227, -0.2090289583878100, -0.2399999999966269e-3, -0.2091214032073855,
    -2.499999999999991, -2.500077409198803,
)  # fmt: skip


def pulse(t, period):
    """An input's voltage and slope: it ramps for 5 ns at the end of each half of its period."""
    corners = period / 2 - 5, period / 2, period - 5, period
    phase = t % period
    slope = (0, 1, 0, -1)[np.searchsorted(corners, phase)]
    return np.interp(phase, corners, (0, 5, 5, 0)), slope


def nand_sides(t, y):
    """C and f of C(y) y' = f(t, y), with Shichman and Hodges' transistors."""
    inputs, slopes = zip(pulse(t, 20), pulse(t, 40), strict=True)
    nodes = np.concatenate([y, (0, 5, -2.5), inputs])
    junction, channel = JUNCTIONS @ nodes, CHANNELS @ nodes
    blocking = np.minimum(junction, 0)
    layers = 2.4e-5 * (1 / np.sqrt(1 - blocking / 0.87) + (junction - blocking) / 1.74)
    capacitance = CAPACITANCE + JUNCTIONS.T * layers @ JUNCTIONS

    # Whichever end of a channel is lower acts as its source.
    forward, drop = channel > 0, abs(channel)
    body = np.where(forward, junction[::2], junction[1::2])
    threshold = THRESHOLD + BODY_EFFECT * (np.sqrt(SURFACE - body) - np.sqrt(SURFACE))
    drive = np.maximum(GATES @ nodes - np.minimum(channel, 0) - threshold, 0)
    pinched = np.minimum(drop, drive)
    gain = np.where(forward, -FORWARD_GAIN, REVERSE_GAIN)
    current = gain * pinched * (2 * drive - pinched) * (1 + 0.02 * drop)

    f = current @ CHANNELS - 1e-14 * np.expm1(blocking / 25.85) @ JUNCTIONS
    f -= CONDUCTANCE @ nodes + CAPACITANCE[:, -2:] @ slopes
    return capacitance[:14, :14], f[:14]


def nand_rates(t, y):
    return np.linalg.solve(*nand_sides(t, y))


def nand():
    """A gate of three transistors, solved for y'."""
    return Problem(nand_rates, NAND_START, (0, 80))


def nand_implicit():
    """The same gate as a TS program, whose IFunction is C(y) y' - f."""
    from petsc4py import PETSc

    def residual(ts, t, u, udot, out):
        capacitance, f = nand_sides(t, u.array_r)
        out.array[:] = capacitance @ udot.array_r - f

    def build(comm):
        u = PETSc.Vec().createWithArray(np.array(NAND_START), comm=comm)
        ts = PETSc.TS().create(comm)
        ts.setIFunction(residual, u.duplicate())
        return ts, u

    return Problem.from_ts(build, (0, 80))


NAND_CORNERS = tuple(range(5, 80, 5))

CASES = {
    "e5": Case(e5, E5_END, DETESTSET + "R/ex_e5.R and ex_reference.R", floor=1.7e-17),
    "nand": Case(nand, NAND_END, DETESTSET + "src/Ex_nand.f", breakpoints=NAND_CORNERS),
    "nand-implicit": Case(
        nand_implicit, NAND_END, DETESTSET + "src/Ex_nand.f", breakpoints=NAND_CORNERS
    ),
}
