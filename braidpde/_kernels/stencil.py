"""The parts of a V-cycle on stencils of five or seven points, for two complex shifts at once.

A grid has three axes here, of which the first has one point in two dimensions. Its arrays have the
shape (..., components, `LANES`), in single precision, with a halo of one point along each true
axis. The lanes are the real and imaginary parts for one shift, and then for the other.

Points are red or black, as on a chessboard, so that each has neighbours of the other colour only.
"""

from typing import Any

import numpy as np

from .._base.types import Array
from .collocation import mixed
from .compiler import (
    BATCH,
    BATCHES,
    BATCHES_OUT,
    FLAG,
    INDICES,
    INT,
    REAL,
    SINGLE,
    VECTOR,
    Type,
    compiled,
    shared,
)
from .lanes import (
    LANES,
    address,
    in_double,
    in_single,
    joined,
    load,
    load_row,
    lower_half,
    raveled,
    scratch,
    spread,
    store,
    store_row,
    swap_pairs,
    twice_imaginary,
    twice_real,
)

START, SMOOTH, RESIDUAL = range(3)
ELSEWHERE = -1  # the direction of an entry that no such stencil has
_GRID = SINGLE[:, :, :, :, ::1]
_TABLE = INT.input(2)
_JUMP = 8.0  # between two faces. A diffusivity that rises from 0 as x^2 stays below it
_NEGLIGIBLE = 1.0  # adding it and taking it away again leaves nothing that would underflow


@shared
def _times(z: Any, w: Any, signs: Any) -> Any:
    """Multiply complex numbers."""
    return twice_real(z) * w + signs * twice_imaginary(z) * swap_pairs(w)


@shared
def _lane_masks() -> tuple[Any, Any]:
    """Return -1 in the real lanes and 1 in the others; and 1 in the real lanes and else 0."""
    pattern = scratch(np.float32(0))
    pattern[0] = pattern[2] = 1
    real = load(pattern, 0)
    return 1 - 2 * real, real


@shared
def _halo(x: Array) -> int:
    """Return that along the first axis."""
    return 1 if x.shape[0] > 1 else 0


@compiled(BATCHES, INT, BATCH, VECTOR, _GRID, allocates=False)
def enter(r: Array, member: int, apart: Array, factors: Array, b: Array) -> None:
    """Mix a member's stages `apart` into b. `factors` has one for each unknown, or one for all."""
    _, members, s = r.shape
    n0, n1, n2, m, _ = b.shape
    row, each = 0, len(factors) > 1
    for i in range(_halo(b), n0 - _halo(b)):
        for j in range(1, n1 - 1):
            line = address(b, ((i * n1 + j) * n2 + 1) * m * LANES)
            for k in range((n2 - 2) * m):
                parts = lower_half(mixed(load_row(r, (row * members + member) * s, s), apart, s))
                parts = parts * factors[np.uintp(row * each)] + _NEGLIGIBLE
                store(line, k * LANES, in_single(parts - _NEGLIGIBLE))
                row += 1


@compiled(_GRID, BATCH, INT, FLAG, BATCHES_OUT, allocates=False)
def leave(x: Array, together: Array, member: int, add: bool, out: Array) -> None:
    """Mix a solution `together` into a member's stages, or add it to them."""
    _, members, s = out.shape
    n0, n1, n2, m, _ = x.shape
    row = 0
    for i in range(_halo(x), n0 - _halo(x)):
        for j in range(1, n1 - 1):
            line = address(x, ((i * n1 + j) * n2 + 1) * m * LANES)
            for k in range((n2 - 2) * m):
                there = (row * members + member) * s
                parts = joined(in_double(load(line, k * LANES)), spread(0.0))
                stages = mixed(parts, together, LANES)
                store_row(out, there, s, stages + load_row(out, there, s) if add else stages)
                row += 1


@shared
def _sweep(
    a: Array, inverse: Array, h: Any, b: Array, x: Array, colour: int, task: int, m: int, axes: int
) -> None:
    n0, n1, n2 = x.shape[:3]
    signs = _lane_masks()[0]
    along_k, along_j, along_i = m * LANES, n2 * m * LANES, n1 * n2 * m * LANES
    weights, sums = raveled(a), scratch(np.float32(0))
    for i in range(axes - 2, n0 - axes + 2):
        for j in range(1, n1 - 1):
            line = (i * n1 + j) * n2
            for p in range(line + 1 + (i + j + 1 + colour) % 2, line + n2 - 1, 2):
                for f in range(m):
                    here, w = (p * m + f) * LANES, np.uintp((p * m + f) * 2 * axes)
                    total = load(b, here)
                    if task != START:
                        one = weights[w] * load(x, here - along_k)
                        other = weights[w + np.uintp(1)] * load(x, here + along_k)
                        one += weights[w + np.uintp(2)] * load(x, here - along_j)
                        other += weights[w + np.uintp(3)] * load(x, here + along_j)
                        if axes == 3:
                            one += weights[w + np.uintp(4)] * load(x, here - along_i)
                            other += weights[w + np.uintp(5)] * load(x, here + along_i)
                        total = h * (one + other) if task == RESIDUAL else total + h * (one + other)
                    if task == RESIDUAL:
                        store(x, here, total)
                    elif m == 1:
                        store(x, here, _times(load(inverse, here), total, signs))
                    else:
                        store(sums, f * LANES, total)
                for f in range(m if m > 1 and task != RESIDUAL else 0):
                    block = (p * m + f) * m * LANES
                    total = _times(load(inverse, block), load(sums, 0), signs)
                    for g in range(LANES, m * LANES, LANES):
                        total += _times(load(inverse, block + g), load(sums, g), signs)
                    store(x, (p * m + f) * LANES, total)


@compiled(_GRID, _GRID, REAL, _GRID, _GRID, INT, INT, allocates=False)
def sweep(a: Array, inverse: Array, h: float, b: Array, x: Array, colour: int, task: int) -> None:
    """Work on the points of one colour, for (shift - h J) x = b.

    `a` has J's entries towards the neighbours: below and above along the last axis, then along the
    one before, and so on. `inverse` has that of each point's own block.

    SMOOTH solves for these points, and START does so as if their neighbours were 0. If those have
    been solved for since, RESIDUAL replaces these points' values by their residuals.
    """
    m, axes, step = x.shape[3], 2 + _halo(x), np.float32(h)
    if m == 2:  # constants let the compiler drop the loops and the branches
        _sweep(a, inverse, step, b, x, colour, task, 2, axes)
    elif m > 2:
        _sweep(a, inverse, step, b, x, colour, task, m, axes)
    elif task == START:
        _sweep(a, inverse, step, b, x, colour, START, 1, axes)
    elif axes == 2:
        _sweep(a, inverse, step, b, x, colour, task, 1, 2)
    else:
        _sweep(a, inverse, step, b, x, colour, task, 1, 3)


@shared
def _invert(blocks: Array, shifts: Array, h: float, out: Array, m: int) -> None:
    signs, real = _lane_masks()
    shift, step, entries = in_single(load(shifts, 0)), np.float32(h), raveled(blocks)
    for p in range(len(entries) // (m * m)):
        block = address(out, p * m * m * LANES)
        for e in range(m * m):
            entry = step * entries[np.uintp(p * m * m + e)] * real
            store(block, e * LANES, shift - entry if e % (m + 1) == 0 else 0 - entry)
        for k in range(m):
            z = load(block, (k * m + k) * LANES)
            pivot = (0 - signs) * z / (z * z + swap_pairs(z * z))
            store(block, (k * m + k) * LANES, real)
            for g in range(k * m * LANES, (k + 1) * m * LANES, LANES):
                store(block, g, _times(pivot, load(block, g), signs))
            for f in range(m):
                if f != k:
                    factor = load(block, (f * m + k) * LANES)
                    store(block, (f * m + k) * LANES, 0 * real)
                    for g in range(m):
                        part = _times(factor, load(block, (k * m + g) * LANES), signs)
                        store(block, (f * m + g) * LANES, load(block, (f * m + g) * LANES) - part)


@compiled(_GRID, VECTOR, REAL, _GRID, allocates=False)
def invert_blocks(blocks: Array, shifts: Array, h: float, out: Array) -> None:
    """Invert shift - h J at each point, by elimination without pivoting."""
    if blocks.shape[3] == 1:
        _invert(blocks, shifts, h, out, 1)
    elif blocks.shape[3] == 2:
        _invert(blocks, shifts, h, out, 2)
    else:
        _invert(blocks, shifts, h, out, blocks.shape[3])


@compiled(_GRID, INT, _TABLE, SINGLE.input(3), INT.input(3), _GRID, allocates=False)
def restrict(x: Array, colour: int, centres: Array, weights: Array, boxes: Array, b: Array) -> None:
    """Average x onto a coarser grid. A `colour` that is not negative is taken to be all of x.

    By axis and coarse point, `centres` has the fine one there, and `weights` are on that and its
    two neighbours. Each component is written only in its box: a start and a stop for each axis.
    """
    _, n1, n2, m, _ = x.shape
    step = m * LANES
    for f in range(m):
        first, last = boxes[f, 2]
        for big_i in range(boxes[f, 0, 0], boxes[f, 0, 1]):
            for big_j in range(boxes[f, 1, 0], boxes[f, 1, 1]):
                target = address(b, ((big_i * b.shape[1] + big_j) * b.shape[2] * m + f) * LANES)
                for k in range(first, last):
                    store(target, k * step, spread(np.float32(0)))
                for near in range(9):
                    share = weights[0, big_i, near // 3] * weights[1, big_j, near % 3]
                    i, j = centres[0, big_i] + near // 3 - 1, centres[1, big_j] + near % 3 - 1
                    line = address(x, ((i * n1 + j) * n2 * m + f) * LANES)
                    for k in range(np.uintp(first), np.uintp(last if share else first)):
                        centre, total = centres[2, k], load(target, k * step)
                        is_coloured = (i + j + centre + colour) & 1 == 0
                        if colour < 0 or is_coloured:
                            total += share * weights[2, k, 1] * load(line, centre * step)
                        if colour < 0 or not is_coloured:
                            sides = weights[2, k, 0] * load(line, (centre - 1) * step)
                            total += share * (
                                sides + weights[2, k, 2] * load(line, (centre + 1) * step)
                            )
                        store(target, k * step, total)


@compiled(_GRID, _TABLE, SINGLE.input(2), INT, _GRID)
def interpolate(coarse: Array, lefts: Array, shares: Array, colour: int, x: Array) -> None:
    """Add a coarser grid's values to the points of one colour.

    By axis and fine point, `lefts` has the coarse point at or before it, and `shares` the weight of
    the next one.
    """
    n0, n1, n2, m, _ = x.shape
    step, length = m * LANES, coarse.shape[2] * m * LANES
    blend, one = np.empty(length, np.float32), np.float32(1)
    for i in range(_halo(x), n0 - _halo(x)):
        for j in range(1, n1 - 1):
            blend[:] = 0
            for near in range(4):
                share = shares[0, i] if near // 2 else one - shares[0, i]
                share *= shares[1, j] if near % 2 else one - shares[1, j]
                row = (lefts[0, i] + near // 2) * coarse.shape[1] + lefts[1, j] + near % 2
                source = address(coarse, row * length)
                for k in range(length if share else 0):
                    blend[k] += share * source[k]
            line = address(x, (i * n1 + j) * n2 * step)
            for k in range(np.uintp(1 + (i + j + 1 + colour) % 2), np.uintp(n2 - 1), np.uintp(2)):
                here, left = np.intp(k) * step, lefts[2, k] * step
                for f in range(0, step, LANES):
                    below, above = load(blend, left + f), load(blend, left + step + f)
                    store(
                        line,
                        here + f,
                        load(line, here + f) + below + shares[2, k] * (above - below),
                    )


@compiled(INDICES, INDICES, _TABLE, INT, INT)
def directions_of(starts: Array, columns: Array, neighbours: Array, first: int, m: int) -> Array:
    """Return each entry's place in a row of `a`, or after those its column in the point's block."""
    count = neighbours.shape[1]
    directions = np.full(len(columns), ELSEWHERE, np.int8)
    for p in range(len(neighbours)):
        for f in range(m):
            for e in range(starts[p * m + f], starts[p * m + f + 1]):
                if 0 <= columns[e] - (first + p) * m < m:
                    directions[e] = count + columns[e] - (first + p) * m
                for k in range(count):
                    if neighbours[p, k] * m + f == columns[e]:
                        directions[e] = k
    return directions


@compiled(INDICES, Type("int8").input(1), VECTOR, VECTOR, _GRID, _GRID, _GRID, allocates=False)
def read_stencil(
    starts: Array, directions: Array, entries: Array, factors: Array, a: Array, blocks: Array,
    reactions: Array,
) -> bool:  # fmt: skip
    """Fill a stencil from a matrix with factors on its rows, and tell if it had no other entry.

    `reactions` are the blocks with the entries towards the neighbours added to their diagonals.
    """
    n0, n1, n2, m, count = a.shape
    towards, own, sums = raveled(a), raveled(blocks), raveled(reactions)
    row, fits, each = 0, True, len(factors) > 1
    for i in range(_halo(a), n0 - _halo(a)):
        for j in range(1, n1 - 1):
            for p in range((i * n1 + j) * n2 + 1, (i * n1 + j + 1) * n2 - 1):
                for f in range(m):
                    q, total, factor = p * m + f, 0.0, factors[row * each]
                    for e in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
                        k, value = directions[e], factor * entries[e]
                        if k == ELSEWHERE:
                            fits &= value == 0
                        elif k < count:
                            towards[np.uintp(q * count + k)] = value
                        else:
                            place = np.uintp(q * m + k - count)
                            own[place] = sums[place] = value
                        total += value if k < count or k == count + f else 0.0
                    sums[np.uintp(q * m + f)] = total
                    row += 1
    return fits


@compiled(_GRID, BATCHES, _GRID, _GRID)
def to_coefficients(a: Array, geometry: Array, diffusivities: Array, slopes: Array) -> float:
    """Write the entries along each axis as G (k +- s d), with k and s in the lane of that axis.

    By axis and point, `geometry` has 1 / G for the Laplacian's entries below and above, or 0 at a
    wall, and then the distances d. The slope s holds a drift, or the change of k.

    Returns the largest entry at a face that conducts far better than the next one along its axis.
    """
    n0, n1, n2, m, count = a.shape
    worst = 0.0
    for i in range(_halo(a), n0 - _halo(a)):
        for j in range(1, n1 - 1):
            for axis in range(count // 2):
                for k in range(1, n2 - 1):
                    index = k if axis == 0 else j if axis == 1 else i
                    low, high = geometry[2 - axis, index, 0], geometry[2 - axis, index, 1]
                    below, above = geometry[2 - axis, index, 2], geometry[2 - axis, index, 3]
                    di, dj, dk = int(axis == 2), int(axis == 1), int(axis == 0)
                    for f in range(m):
                        down, up = a[i, j, k, f, 2 * axis], a[i, j, k, f, 2 * axis + 1]
                        left = down * low if low else up * high
                        right = up * high if high else left
                        slope = (right - left) / (below + above)
                        diffusivities[i, j, k, f, axis] = left + slope * below
                        slopes[i, j, k, f, axis] = slope
                        # Beside a wall, the entries from a held point are no measure.
                        beside = geometry[2 - axis, index - 1, 0] * geometry[2 - axis, index + 1, 1]
                        if beside and (down or up):
                            one = max(abs(down), abs(a[i - di, j - dj, k - dk, f, 2 * axis + 1]))
                            other = max(abs(up), abs(a[i + di, j + dj, k + dk, f, 2 * axis]))
                            if max(one, other) > _JUMP * min(one, other):
                                worst = max(worst, one, other)
    return worst


@compiled(_GRID, _GRID, BATCHES, _GRID, _GRID)
def to_stencil(
    diffusivities: Array, slopes: Array, geometry: Array, a: Array, blocks: Array
) -> None:
    """Undo `to_coefficients`, and turn `blocks` from reactions into what they are.

    Where a drift would make an entry negative, diffusion is added, as an upwind scheme does.
    """
    n0, n1, n2, m, count = a.shape
    for i in range(_halo(a), n0 - _halo(a)):
        for j in range(1, n1 - 1):
            for k in range(1, n2 - 1):
                for axis in range(count // 2):
                    index = k if axis == 0 else j if axis == 1 else i
                    low, high = geometry[2 - axis, index, 0], geometry[2 - axis, index, 1]
                    below, above = geometry[2 - axis, index, 2], geometry[2 - axis, index, 3]
                    for f in range(m):
                        slope = slopes[i, j, k, f, axis]
                        mean = max(diffusivities[i, j, k, f, axis], slope * below, -slope * above)
                        down = (mean - slope * below) / low if low else 0.0
                        up = (mean + slope * above) / high if high else 0.0
                        a[i, j, k, f, 2 * axis], a[i, j, k, f, 2 * axis + 1] = down, up
                        blocks[i, j, k, f, f] -= down + up
