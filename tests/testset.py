"""The problems of index 0 and 1 of the Test Set for IVP Solvers, with their published end values.

The set is by F. Mazzia and C. Magherini (University of Bari), and before them W. M. Lioen and
J. J. B. de Swart (CWI). Each case names where we read its constants and its values, of which the
longer lists are cut to 12 digits. Two problems are left out for their length: EMEP, with 66
species, and the two bit adding unit, with 350 unknowns.
"""

import runpy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import truth
from scipy import sparse
from scipy.linalg import lapack

from braidpde import Problem, load_problem
from braidpde._api.loader import catalogue


@dataclass(frozen=True)
class Case:
    """A problem, and what is published about it."""

    problem: Callable[[], Problem]
    end: Sequence[float]
    source: str
    floor: float = 1.0  # atol / rtol, low enough that the small unknowns count
    atol: float | None = None  # in place of that, whatever rtol is
    breakpoints: Sequence[float] = ()
    unknowns: Sequence[int] | None = None  # those that `end` lists, if not all

    def options(self, rtol):
        """The keywords of `solve` for a relative tolerance."""
        atol = self.atol or rtol * self.floor
        return {"rtol": rtol, "tol": atol, "breakpoints": self.breakpoints}

    def error(self, y, rtol):
        """The largest error of an end state, in tolerances."""
        listed = y if self.unknowns is None else y[list(self.unknowns)]
        tolerance = self.options(rtol)["tol"] + rtol * np.abs(self.end)
        return np.max(abs(listed - self.end) / tolerance)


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


HIRES_END = (
    0.000737131257333, 0.000144248572632, 5.88872974097e-05, 0.00117565134328, 0.00238635619883,
    0.00623896825274, 0.00284999839519, 0.00285000160481,
)  # fmt: skip


def robertson():
    return Problem(truth.robertson, [1, 0, 0], (0, 1e11))


ROBERTSON_END = 0.2083340149701255e-7, 0.8333360770334713e-13, 0.9999999791665050


def van_der_pol():
    return Problem(partial(truth.van_der_pol, mu=1000), [2, 0], (0, 2000), batched=True)


VAN_DER_POL_END = 1.706167732170469, -0.8928097010248125e-3


def oregonator():
    """The Belousov-Zhabotinskii reaction, over a little more than one cycle."""

    def rates(t, y):
        acid, bromide, cerium = y
        growth = bromide + acid * (1 - bromide - 8.375e-6 * acid)
        return np.array(
            [77.27 * growth, (cerium - (1 + acid) * bromide) / 77.27, 0.161 * (acid - cerium)]
        )

    return Problem(rates, [1, 2, 3], (0, 360), batched=True)


OREGONATOR_END = 1.000814870318523, 1228.178521549917, 132.0554942846706

SPECIES = (
    "NO2 NO O3P O3 HO2 OH HCHO CO ALD MEO2 C2O3 CO2 PAN CH3O HNO3 O1D SO2 SO4 NO3 N2O5".split()
)
REACTIONS = (
    ("NO2", "NO O3P", 0.35),
    ("NO O3", "NO2", 26.6),
    ("HO2 NO", "NO2 OH", 1.23e4),
    ("HCHO", "HO2 HO2 CO", 8.6e-4),
    ("HCHO", "CO", 8.2e-4),
    ("HCHO OH", "HO2 CO", 1.5e4),
    ("ALD", "MEO2 HO2 CO", 1.3e-4),
    ("ALD OH", "C2O3", 2.4e4),
    ("C2O3 NO", "NO2 MEO2 CO2", 1.65e4),
    ("C2O3 NO2", "PAN", 9e3),
    ("PAN", "C2O3 NO2", 0.022),
    ("MEO2 NO", "CH3O NO2", 1.2e4),
    ("CH3O", "HCHO HO2", 1.88),
    ("NO2 OH", "HNO3", 1.63e4),
    ("O3P", "O3", 4.8e6),
    ("O3", "O1D", 3.5e-4),
    ("O3", "O3P", 0.0175),
    ("O1D", "OH OH", 1e8),
    ("O1D", "O3P", 4.44e11),
    ("SO2 OH", "SO4 HO2", 1240),
    ("NO3", "NO", 2.1),
    ("NO3", "NO2 O3P", 5.78),
    ("NO2 O3", "NO3", 0.0474),
    ("NO3 NO2", "N2O5", 1780),
    ("N2O5", "NO3 NO2", 3.12),
)


def pollution():
    """The chemistry of polluted air, by the law of mass action."""

    def counts(sides):
        return np.array([[side.split().count(name) for name in SPECIES] for side in sides])

    reactants, products, constants = zip(*REACTIONS, strict=True)
    consumed = counts(reactants)
    change = (counts(products) - consumed).T

    def rates(t, y):
        return change @ (constants * np.where(consumed, y, 1).prod(axis=1))

    start = {"NO": 0.2, "O3": 0.04, "HCHO": 0.1, "CO": 0.3, "ALD": 0.01, "SO2": 0.007}
    return Problem(rates, [start.get(name, 0) for name in SPECIES], (0, 60))


POLLUTION_END = (
    0.0564625548002, 0.134248413042, 4.1397343311e-09, 0.00552314020748, 2.0189772623e-07,
    1.46454186349e-07, 0.07784249119, 0.32450753534, 0.00749401338388, 1.6222931573e-08,
    1.13586383326e-08, 0.00223050597572, 0.00020871628828, 1.39692101684e-05, 0.0089648848569,
    4.35284636933e-18, 0.00689921969626, 0.000100780303737, 1.77214651397e-06, 5.68294329232e-05,
)  # fmt: skip


def ring_modulator():
    """Four diodes mix a tone with a carrier. The unknowns are 7 voltages and 8 coils' currents."""
    capacitance = [1.6e-8] * 2 + [2e-12] * 4 + [1e-8]
    inductance = [4.45] * 2 + [5e-4] * 4 + [2e-3] * 2
    leaks = [1 / 25e3] * 2 + [0] * 4 + [1 / 50]
    resistance = [0] * 2 + [17.3] * 4 + [36.3 + 50, 36.3 + 600]
    # The share of each coil's current that charges each capacitor.
    coupling = np.zeros((7, 8))
    coupling[0, [0, 2, 3, 6]] = 1, -0.5, 0.5, 1
    coupling[1, [1, 4, 5, 7]] = 1, -0.5, 0.5, 1
    coupling[2:6, 2:6] = np.diag([1, -1, 1, -1])
    linear = np.block([[-np.diag(leaks), coupling], [-coupling.T, -np.diag(resistance)]])
    diodes = np.zeros((4, 15))
    diodes[:, 2:7] = [1, 0, -1, 0, -1], [0, -1, 0, 1, -1], [0, 1, 1, 0, 1], [-1, 0, 0, -1, 1]
    storage = np.c_[capacitance + inductance]

    def rates(t, y):
        voltage = diodes @ y + diodes[:, 6:7] * 2 * np.sin(2e4 * np.pi * t)
        f = linear @ y - diodes.T @ (40.67286402e-9 * np.expm1(17.7493332 * voltage))
        f[13] += 0.5 * np.sin(2e3 * np.pi * t)
        return f / storage

    return Problem(rates, np.zeros(15), (0, 1e-3), batched=True)


RING_MODULATOR_END = (
    -0.0233905735849, -0.00736748548554, 0.258295670929, -0.406446572128, -0.403945566515,
    0.260796676542, 0.110676186127, 2.93990434244e-07, -2.84002993364e-08, 0.000726719826726,
    0.000792948719696, -0.00072552834957, -0.000794140196853, 7.08849541698e-05, 2.39005907524e-05,
)  # fmt: skip


def medical_akzo_nobel(points=200):
    """An antibody u soaks into a tissue v and binds it. The half line is mapped to (0, 1)."""
    distance = np.c_[np.arange(1, points + 1) / points - 1]
    diffusion = distance**4 / 16 * points**2
    drift = distance**3 / 16 * points

    def rates(t, y):
        u, v = y[::2], y[1::2]
        supply = np.where(t <= 5, 2.0, 0.0)
        left, right = np.vstack([supply, u[:-1]]), np.vstack([u[1:], u[-1]])
        f = np.repeat(-100 * u * v, 2, axis=0)
        f[::2] += diffusion * (left - 2 * u + right) + drift * (right - left)
        return f

    band = sparse.diags([1.0] * 5, range(-2, 3), (2 * points, 2 * points))
    return Problem(rates, np.tile([0, 1], points), (0, 20), jac_sparsity=band, batched=True)


# By the set's numbers, which start at 1: u behind the front, and then u and v within it.
MEDICAL_END = {
    1: 5.11398384092e-6, 41: 1.17244475253e-4, 79: 2.33994221705e-4, 133: 3.57683595848e-4,
    171: 3.08594983235e-4, 199: 1.17374130446e-4, 200: 6.19082273253e-6, 204: 3.48977362410e-3,
    207: 3.64333487977e-5, 208: 0.154874734841, 210: 0.402698052959, 212: 0.664974483420,
    215: 1.75350440275e-6, 216: 0.931494667696, 224: 0.998424653148,
}  # fmt: skip


def pleiades():
    """Seven stars in a plane, of masses 1 to 7, some of which pass very close."""

    def rates(t, y):
        place = y[:7] + 1j * y[7:14]
        towards = place - place[:, None]
        pull = (towards / (abs(towards) ** 3 + np.eye(7))) @ np.arange(1, 8)
        return np.concatenate([y[14:], pull.real, pull.imag])

    places = [3, 3, -1, -3, 2, -2, 2], [3, -3, 2, 0, 0, -4, 4]
    velocities = [0, 0, 0, 0, 0, 1.75, -1.5], [0, 0, 0, -1.25, 1, 0, 0]
    return Problem(rates, np.ravel([places, velocities]), (0, 3))


PLEIADES_END = (
    0.370613914397, 3.23728409206, -3.22255903242, 0.659709145578, 0.342558170716, 1.5621721014,
    -0.700309292221, -3.94343758552, -3.27138097397, 5.22508184346, -2.59061243498, 1.19821369339,
    -0.242968234494, 1.09144924043, 3.41700380631, 1.35458450163, -2.59006559781, 2.02505373471,
    -1.15581510016, -0.807298817022, 0.595239635421, -3.74124496123, 0.377345968575, 0.938685886955,
    0.36679222272, -0.347404635381, 2.34491544818, -1.94702043426,
)  # fmt: skip


def beam(segments=40):
    """A clamped elastic beam, pushed at its free end until t = pi: angles, then their rates."""
    diagonal = np.r_[1, np.full(segments - 2, 2), 3]

    def rates(t, y):
        angle, spin = y[:segments], y[segments:]
        push = 1.5 * np.sin(min(t, np.pi)) ** 2
        bending = np.diff(np.concatenate([-angle[:1], angle, angle[-1:]]), 2)
        load = segments**4 * bending + segments**2 * push * (np.cos(angle) + np.sin(angle))
        turn = np.diff(angle)
        cos, sin = np.cos(turn), np.sin(turn)

        def skew(x):
            return np.append(sin * x[1:], 0) - np.append(0, sin * x[:-1])

        # The tension keeps each segment's length.
        tension = lapack.dptsv(diagonal, -cos, skew(load) + spin**2)[2]
        neighbours = np.append(cos * load[1:], 0) + np.append(0, cos * load[:-1])
        return np.concatenate([spin, diagonal * load - neighbours + skew(tension)])

    return Problem(rates, np.zeros(2 * segments), (0, 5))


# Every fifth angle. The rates carry fast undamped vibrations, which no stiff solver follows.
BEAM_END = (
    -0.0479061685974, -0.0911913465465, -0.124452012876, -0.148359547246, -0.163935123819,
    -0.172582184746, -0.176104096023, -0.176720176108,
)  # fmt: skip


def from_catalogue(name, **details):
    """The case of a problem in `problems/` that carries its published values."""
    path = catalogue()[name]
    end = runpy.run_path(str(path))["REFERENCE"]
    return Case(partial(load_problem, name), end, f"problems/{path.name}", **details)


def in_detestset(*files):
    return "github.com/rforge/bvpsolve, pkg/deTestSet: " + ", ".join(files)


LISTED = in_detestset("R/ex_reference.R")
NAND_SOURCE = in_detestset("src/Ex_nand.f", "R/ex_nand.R")
CASES = {
    "e5": Case(e5, E5_END, LISTED, atol=1.7e-24),
    "nand": Case(nand, NAND_END, NAND_SOURCE, breakpoints=NAND_CORNERS),
    "nand-implicit": Case(nand_implicit, NAND_END, NAND_SOURCE, breakpoints=NAND_CORNERS),
    "hires": Case(partial(load_problem, "hires"), HIRES_END, LISTED, floor=1e-4),
    "robertson": Case(robertson, ROBERTSON_END, LISTED, floor=1e-10),
    "van-der-pol": Case(van_der_pol, VAN_DER_POL_END, LISTED),
    "oregonator": Case(oregonator, OREGONATOR_END, LISTED),
    "pollution": Case(pollution, POLLUTION_END, in_detestset("src/Ex_pollution.f"), floor=1e-4),
    "ring-modulator": Case(ring_modulator, RING_MODULATOR_END, in_detestset("src/Ex_ring.f")),
    "medical-akzo-nobel": Case(
        medical_akzo_nobel,
        tuple(MEDICAL_END.values()),
        "the set's medakzo.f, as in J. Ernsthausen's driver for DASSL",
        breakpoints=(5,),
        unknowns=[number - 1 for number in MEDICAL_END],
    ),
    "pleiades": Case(pleiades, PLEIADES_END, in_detestset("src/Ex_pleiades.f")),
    "beam": Case(beam, BEAM_END, in_detestset("src/Ex_beam.f"), unknowns=range(4, 40, 5)),
    "chemical-akzo-nobel": from_catalogue("akzo-nobel", floor=1e-3),
    "transistor-amplifier": from_catalogue("transistor-amplifier"),
}
