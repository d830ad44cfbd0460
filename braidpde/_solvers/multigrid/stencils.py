"""A V-cycle on stencils, in single precision, for the complex shifts of Radau's stages.

With the rows divided by a diagonal M, the system for the eigenvalue d of A is

    (1 / d - h J) x = b / d.

Only its diagonal is complex, and 1 / d has a positive real part, so a cycle is at least as good as
on Poisson's equation. The smoother is red-black Gauss-Seidel, with the fields of a point together.

The coarse operators need no call of the user's function. J is read as diffusion, drift and
reaction. Those coefficients are averaged onto the coarser grid, and discretised again there.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..._base.types import Array
from ..._kernels import stencil
from ..._kernels.collocation import padded
from ..._kernels.lanes import LANES
from ..._kernels.stencil import RESIDUAL, SMOOTH, START
from ..._model.conditions import Dirichlet
from ..._systems.border import inverses
from ..._systems.system import Linearisation
from ..shifted import Context, Coupling
from .boxes import Box, boxes_of
from .walls import Walls

_SWEEPS_AFTER = 2  # the second takes a tenth of an iteration, and saves more iterations than that
_DOMINANT = 2.0  # h |J_ii| on a level, up to which the smoother solves as well as a cycle would
_WEAK_JUMP = 4.0  # h times an entry beside a jump, up to which the smoother copes with it alone
# h times a negative entry, as central differences of a drift have: where the smoother begins to
# diverge, and where the steps that it bears would be too many.
_DRIFTS = 1.2, 25.0
_MOST_COMPONENTS = 8  # beyond it, the blocks take more memory than all else
# Single precision reaches from 1e-38 to 1e38. Residuals are in units of the least tolerance, and
# can be a thousand million times the largest, times the stiffness.
_STIFFEST = 1e12  # h |J_ii|
_WIDEST_TOLERANCES = 1e12


class _Operator(NamedTuple):
    """J on one level, as `stencil.sweep` takes it, in units of its largest entry on the finest."""

    neighbours: Array
    blocks: Array
    stiffness: float  # a bound on what a row takes from its neighbours


class _Member(NamedTuple):
    """One Jacobian on all levels."""

    unit: float
    factors: Array  # on its rows, for the right-hand sides
    operators: list[_Operator]
    jump: float  # as `stencil.to_coefficients` gives it
    drift: float  # the size of the most negative entry towards a neighbour


class StencilSolver:
    """Has `setup` and `solve` as a `ShiftedSolver` does, but may find a matrix unfit."""

    def __init__(self, context: Context, coupling: Coupling, tolerance: float) -> None:
        self._system = system = context.system
        mesh, pattern = system.mesh, system.pattern
        self._components = m = len(system.initial) // mesh.count
        self._boxes, self._transfers = boxes_of(mesh, m // mesh.grid.fields)
        self._vectors = [(box.zeros(m), box.zeros(m)) for box in self._boxes]  # b and x
        self._directions = stencil.directions_of(
            pattern.starts, pattern.columns, mesh.nearest(), mesh.first, m
        )
        self._moves: Array | float = 1.0
        if mesh.cut is not None:  # a link to its wall then counts as a reaction
            moves = np.ones((len(system.initial), 1))
            moves[system.held] = mesh.cut.inside.repeat(m)[system.held, None]  # but for the sides
            self._moves = system.ghosts.gather(moves)[:, 0]
        self._walls = None
        if any(isinstance(sides[0][0], Dirichlet) for sides in mesh.grid._walls.values()):
            self._walls = Walls(mesh, m // mesh.grid.fields, self._boxes, self._transfers)
        self._pairs = _in_pairs(coupling, tolerance)
        self._found: Linearisation | None = None
        self._members: list[_Member] = []
        self._inverses: dict[tuple[int, int, int], Array] = {}  # by member, pair and level

    @classmethod
    def if_possible(cls, context: Context, coupling: Coupling) -> "StencilSolver | None":
        system = context.system
        too_many = (system.groups or 1) > _MOST_COMPONENTS
        if system.algebraic or system.dimension == 1 or coupling.stages == 1 or too_many:
            return None
        least, most = context.discretisation.norm.extremes(system.initial)
        return cls(context, coupling, least) if most < _WIDEST_TOLERANCES * least else None

    def setup(self, found: Linearisation, h: Array) -> bool:
        """Tell whether stencils can stand for the matrices."""
        if found is not self._found:
            self._members.clear()
            for b in range(max(each.shape[1] for each in found[:2] if each is not None)):
                if (member := self._read(found.of(b))) is None:
                    return False
                self._members.append(member)
            self._found = found
        self._plans = []  # for each member: its Jacobian, its step in that's units, and the depth
        for b, step in enumerate(h.tolist()):
            member = self._members[min(b, len(self._members) - 1)]
            step *= member.unit
            if step * member.jump > _WEAK_JUMP or step > _STIFFEST:
                return False
            stiff = [step * operator.stiffness > _DOMINANT for operator in member.operators]
            depth = [*stiff, False].index(False)
            self._plans.append((member, step, depth))
            for k, (shifts, _, _) in enumerate(self._pairs):
                self._invert(member, step, depth, shifts, (b, k))
        return True

    @property
    def suits_shorter_steps(self) -> bool:
        return _DRIFTS[0] < max(step * member.drift for member, step, _ in self._plans) < _DRIFTS[1]

    def solve(self, b: Array, out: Array) -> None:
        rhs, x = self._vectors[0]
        for i, (member, step, depth) in enumerate(self._plans):
            for k, (_, apart, together) in enumerate(self._pairs):
                stencil.enter(b, i, apart, member.factors, rhs)
                self._cycle(member, step, depth, (i, k), 0)
                stencil.leave(x, together, i, k > 0, out)

    def _cycle(
        self, member: _Member, h: float, depth: int, key: tuple[int, int], level: int
    ) -> None:
        """Go down to the level `depth`, which is only smoothed, or to the last, which is solved."""
        box, (b, x), inverse = (
            self._boxes[level],
            self._vectors[level],
            self._inverses[(*key, level)],
        )
        if level == len(self._boxes) - 1 < depth:
            values = b[box.inside].astype(float).view(complex)
            solved = np.einsum("sij,js->is", inverse, values.reshape(-1, 2), order="C")
            x[box.inside] = solved.reshape(values.shape).view(float)
            return
        matrix = member.operators[level].neighbours, inverse, h, b, x
        red, black = box.red, 1 - box.red
        if box.has_seam:
            x[...] = 0.0
        stencil.sweep(*matrix, red, START)
        box.fill(x)
        stencil.sweep(*matrix, black, SMOOTH)
        if level < depth:
            transfer, (coarse_b, coarse_x) = self._transfers[level], self._vectors[level + 1]
            if box.has_seam:
                transfer.restrict(_residual_at_a_seam(box, *matrix), coarse_b)
            else:  # black has no residual, and the next sweep needs no red values
                box.fill(x)
                stencil.sweep(*matrix, red, RESIDUAL)
                transfer.restrict(x, coarse_b, red)
            self._cycle(member, h, depth, key, level + 1)
            self._boxes[level + 1].fill(coarse_x)
            for colour in (red, black) if box.has_seam else (black,):
                transfer.interpolate(coarse_x, colour, x)
        for colour in (red, black) * _SWEEPS_AFTER:
            box.fill(x)
            stencil.sweep(*matrix, colour, SMOOTH)

    def _invert(
        self, member: _Member, h: float, depth: int, shifts: Array, key: tuple[int, int]
    ) -> None:
        m = self._components
        for level, operator in enumerate(member.operators[: depth + 1]):
            if level == len(self._boxes) - 1 < depth:
                whole = _dense(operator, self._boxes[level])
                shifted = shifts.view(complex)[:, None, None] * np.eye(len(whole)) - h * whole
                self._inverses[(*key, level)] = inverses(shifted)
                continue
            if getattr(self._inverses.get((*key, level)), "dtype", None) != np.float32:
                self._inverses[(*key, level)] = self._boxes[level].zeros(m, m * LANES)
            stencil.invert_blocks(operator.blocks, shifts, h, self._inverses[(*key, level)])

    def _read(self, found: Linearisation) -> _Member | None:
        system, box, m = self._system, self._boxes[0], self._components
        comm, pattern = system.comm, system.pattern
        entries = found.jacobian[:, 0] * self._moves
        factors = np.ones(1) if found.mass is None else 1 / found.mass[pattern.diagonal, 0]
        largest = max(entries.max(initial=0.0), -entries.min(initial=0.0)) * abs(factors).max()
        unit = comm.allreduce(largest, MPI.MAX) or 1.0
        neighbours, blocks = box.zeros(m, 2 * len(box.lines)), box.zeros(m, m)
        reactions = box.zeros(m, m)
        arrays = neighbours, blocks, reactions
        fits = stencil.read_stencil(
            pattern.starts, self._directions, entries, factors / unit, *arrays
        )
        if system.anywhere(not (fits and unit < np.inf and self._boxes[-1].is_whole)):
            return None
        coefficients = [box.zeros(m), box.zeros(m)]
        jump = stencil.to_coefficients(neighbours, box.geometry, *coefficients)
        for first in range(0, m, LANES):  # the reactions are averaged in lanes too
            coefficients.append(box.zeros(m))
            coefficients[-1][..., : m - first] = reactions[..., first : first + LANES]
        operators = [self._operator(neighbours, blocks)]
        for level, box in enumerate(self._boxes[1:]):
            walls = self._walls
            average = partial(walls.average, level) if walls else self._transfers[level].restrict
            finer, coefficients = coefficients, [box.zeros(m) for _ in coefficients]
            for fine, coarse in zip(finer, coefficients, strict=True):
                average(fine, coarse)
            blocks = np.concatenate(coefficients[2:], axis=-1)[..., :m].copy()
            neighbours = box.zeros(m, 2 * len(box.lines))
            stencil.to_stencil(*coefficients[:2], box.geometry, neighbours, blocks)
            if walls:
                walls.put_in(level + 1, neighbours, blocks)
            operators.append(self._operator(neighbours, blocks))
        jump *= system.mesh.cut is None  # a wall is no jump that a correction would have to cross
        worst = np.array([jump, -operators[0].neighbours.min()], float)
        comm.Allreduce(MPI.IN_PLACE, worst, MPI.MAX)
        return _Member(unit, factors, operators, *worst)

    def _operator(self, neighbours: Array, blocks: Array) -> _Operator:
        stiffness = float(neighbours.max()) * neighbours.shape[-1]
        return _Operator(neighbours, blocks, self._system.comm.allreduce(stiffness, MPI.MAX))


def _residual_at_a_seam(box: Box, a: Array, inverse: Array, h: float, b: Array, x: Array) -> Array:
    """Return what the first sweeps leave, in which a point has taken its own colour to be 0."""
    reds, blacks = x.copy(), x * box.is_black
    for colour, values in (box.red, reds), (1 - box.red, blacks):
        box.fill(values)
        stencil.sweep(a, inverse, h, b, values, colour, RESIDUAL)
    return np.where(box.is_black, blacks, reds)


def _in_pairs(coupling: Coupling, tolerance: float) -> list[tuple[Array, Array, Array]]:
    """Return 1 / d for two eigenvalues at a time, with the padded changes of basis for them."""
    values, apart, together = coupling.exact
    apart = (apart.view(complex) / (values * tolerance)).view(float)
    pairs = []
    for k in range(0, len(values), 2):
        lanes = slice(2 * k, 2 * k + LANES)
        shifts = np.resize(1 / values[k : k + 2], 2).view(float)
        pairs.append((shifts, padded(apart[:, lanes]), padded(tolerance * together[lanes])))
    return pairs


def _dense(operator: _Operator, box: Box) -> Array:
    """Return J on a whole grid."""
    neighbours, blocks = operator.neighbours[box.inside], operator.blocks[box.inside]
    numbers = np.arange(blocks[..., 0].size).reshape(blocks.shape[:-1])
    matrix = np.zeros((numbers.size, numbers.size))
    matrix[numbers[..., None], numbers[..., None, :]] = blocks
    for k in range(neighbours.shape[-1]):  # an entry across a wall is zero
        matrix[numbers, np.roll(numbers, 1 - 2 * (k % 2), -2 - k // 2)] += neighbours[..., k]
    return matrix
