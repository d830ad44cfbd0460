"""The part of a grid where a function is positive. Arrays here cover the whole grid.

A field with a flux on the wall balances *cut cells*. Each keeps its point, even if that lies just
outside, so the stencil is that of the box. A field with a value on the wall has only the points
inside, and *links* from them that end at the wall (Gibou, Fedkiw, Cheng and Kang 2002).
"""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, Indices, Mask
from .arrays import name_of
from .axis import Axis
from .cut_cells import Cuts, cuts_of
from .thin import thin_place

_ROUNDING = 1e-10  # of the function's change over a cell: a smaller value is 0
_NUDGE = 1e-7  # of the box, to either side of a seam
_SHORTEST_LINK = 1e-6  # of a gap. The wall is moved out to it
_BISECTIONS = 40
# A sliver takes volume from its neighbours, until it is at most this much stiffer than they are.
_STIFFEST = 2.0
_BORROWINGS = 3
_NO_PLACE = (
    "which does not tell where the wall lies between two points: return a real number that passes "
    "through 0 there, as 1 - hypot(x, y) does"
)
_LAYERS = 3  # of points outside, to which a field is continued for interpolation


class Links(NamedTuple):
    """Those along one axis from a point inside to one outside."""

    lower: tuple[Indices, ...]  # the index of the lower of their points
    rises: Mask  # whether that is the one inside
    share: Array  # of the gap, from the point inside to the wall
    place: Array  # the coordinates there


class Shape:
    """All of it is worked out on first use, and is the same on every rank."""

    def __init__(self, function: Callable[..., Any], axes: Sequence[Axis]) -> None:
        self.function = function
        self.axes = axes
        self._shape = tuple(map(len, axes))
        self._rounding = 0.0

    def level(self, *x: Array) -> Array:
        """Return the function's values. Where two parts abut, their seam at 0 counts as inside."""
        values = self._given(*x)
        if not (is_zero := values == 0).any():
            return values
        places = np.array([np.broadcast_to(each, values.shape)[is_zero] for each in x])
        nudges = np.diag([_NUDGE * np.ptp(axis.ends) for axis in self.axes])[..., None]
        both = [np.minimum(self._given(*places + by), self._given(*places - by)) for by in nudges]
        values = values.copy()
        values[is_zero] = np.max(both, axis=0).clip(0)
        return values

    def _given(self, *x: Array) -> Array:
        wrapped = [
            axis.ends[0] + (each - axis.ends[0]) % np.ptp(axis.ends) if axis.periodic else each + 0
            for axis, each in zip(self.axes, x, strict=True)
        ]
        with np.errstate(all="ignore"):
            values = np.asarray(self.function(*wrapped))
        what = f"the function {name_of(self.function)} of `inside`"
        if values.dtype.kind != "f":
            raise InputError(f"{what} returns {values.dtype}, {_NO_PLACE}")
        if not np.isfinite(values).all():
            raise InputError(f"{what} is not finite all over the box: make it negative outside")
        shape = np.broadcast(*x, 0).shape
        return np.broadcast_to(np.where(abs(values) > self._rounding, values, 0.0), shape)

    @cached_property
    def inside(self) -> Mask:
        self._near  # noqa: B018 - it finds the rounding
        inside = self.level(*np.ix_(*(axis.points for axis in self.axes))) > 0
        if not inside.any():
            raise InputError(
                "`inside` is positive at no point of the grid, so the domain is empty: check its "
                "sign and the bounds, or use more points"
            )
        return inside

    def touches(self, place: Sequence[float]) -> bool:
        """Tell whether a place is inside, or on the wall."""
        return bool(self.level(*np.array(place)[:, None])[0] >= 0)

    def check(self) -> None:
        """Refuse a domain that the grid cannot hold."""
        near, _ = self._near
        place = thin_place(self.level, self.axes, self.inside, near, self._cuts)
        if place is not None:
            where = ", ".join(f"{a.name} = {x:.4g}" for a, x in zip(self.axes, place, strict=True))
            raise InputError(
                f"near {where} the domain, or a gap in it, is thinner than the grid: use more "
                "points there, or widen it"
            )

    @cached_property
    def apertures(self) -> list[Array]:
        """For each axis the open share of every face, with one more along that axis."""
        near, is_full = self._near
        found = []
        for i, axis in enumerate(self.axes):
            lower, upper = 1.0 * is_full, 1.0 * is_full
            lower[near], upper[near] = self._cuts.lower[i], self._cuts.upper[i]
            first = upper.take([-1], i) if axis.periodic else lower.take([0], i)
            found.append(np.concatenate([first, upper], i))
        return found

    @cached_property
    def off_centre(self) -> Array:
        """By axis, where the open part of the face above each point lies along each other one."""
        found = np.zeros((len(self.axes), len(self.axes), *self._shape))
        found[(..., *self._near[0])] = self._cuts.off_centre
        return found

    def openings(self, axis: int) -> tuple[Array, Array]:
        """Return the apertures between each point and those below and above it."""
        along = self.axes[axis]
        joined = self.apertures[axis] * self.along(axis, along.gaps > 0)
        return np.delete(joined, -1, axis), np.delete(joined, 0, axis)

    @cached_property
    def is_active(self) -> Mask:
        """The points of the cut cells, and those inside."""
        openings = sum(sum(self.openings(i)) for i in range(len(self.axes)))
        return self.inside | (openings > 0)

    @cached_property
    def fractions(self) -> Array:
        """The share of each cell's volume that its point stands for.

        What a sliver borrows moves by one gap, which keeps the total and the order.
        """
        near, is_full = self._near
        fractions = 1.0 * is_full
        fractions[near] = self._cuts.fraction
        whole = reduce(np.multiply.outer, [axis.volumes for axis in self.axes])
        volumes = fractions * self.is_active * whole
        faces = [
            (i, move, opening * self.along(i, weights), self.along(i, weights))
            for i in range(len(self.axes))
            for move, opening, weights in zip(
                (-1, 1), self.openings(i), self._weights(i), strict=True
            )
        ]
        pull = sum(face[2] for face in faces)
        least = whole * pull / sum(face[3] for face in faces) / _STIFFEST
        for _ in range(_BORROWINGS):
            lack = (least - volumes).clip(0)
            volumes = volumes + lack
            for i, move, own, _ in faces:
                volumes -= np.roll(lack * own / (pull + 1e-300), move, i)
        return volumes / whole

    @cached_property
    def wall(self) -> tuple[tuple[Indices, ...], Cuts]:
        """The cells that have a part of it."""
        near, _ = self._near
        has = (self._cuts.area > 0) & self.is_active[near]
        return tuple(i[has] for i in near), Cuts(*(each[..., has] for each in self._cuts))

    @cached_property
    def links(self) -> list[Links]:
        return [self._links(i) for i in range(len(self.axes))]

    def lengths(self, axis: int) -> Array:
        """Return the share of the gap above each point that its link covers, if it has one."""
        lengths = 1.0 * (self.inside & np.roll(self.inside, -1, axis))
        lengths[self.links[axis].lower] = self.links[axis].share
        return lengths * self.along(axis, self.axes[axis].gaps[1:] > 0)

    @cached_property
    def calming(self) -> Array:
        """A factor on the diffusion at a point with a short link, so that it is hardly stiffer.

        The wall all but sets the value there, so this changes that at second order.
        """
        pull, usual = np.zeros((2, *self._shape))
        for i in range(len(self.axes)):
            above = self.lengths(i)
            for lengths, weights in zip(
                (np.roll(above, 1, i), above), self._weights(i), strict=True
            ):
                usual = usual + self.along(i, weights)
                pull = pull + self.along(i, weights) / np.where(lengths > 0, lengths, 1.0)
        return self.inside * np.minimum(1.0, _STIFFEST * usual / pull)

    @cached_property
    def held_at(self) -> Array:
        """For each point outside, a place on the wall near it, whose value it holds."""
        places = np.full((len(self.axes), *self._shape), np.nan)
        places[(slice(None), *self.wall[0])] = self.wall[1].centre
        for i, links in enumerate(self.links):
            outer = [*links.lower]
            outer[i] = (outer[i] + links.rises) % self._shape[i]
            places[(slice(None), *outer)] = links.place
        is_known = ~np.isnan(places[0])
        return places[(slice(None), *nearest(is_known))] if is_known.any() else places

    @cached_property
    def nearest_inside(self) -> tuple[Indices, ...]:
        return nearest(self.inside)

    def core(self, depth: int) -> Mask:
        """Mark the points with no point outside within so many gaps."""
        from scipy import ndimage

        return ndimage.minimum_filter(self.inside, 2 * depth + 1, mode="nearest")

    def filled(self, values: Array) -> Array:
        """Give each point outside the value of the nearest one inside."""
        return values[(..., *self.nearest_inside)]

    def gathered(self, values: Array) -> Array:
        """Add the value of each point outside to the nearest one inside: `filled`, transposed."""
        sums = np.zeros_like(values)
        index: Any = ..., *self.nearest_inside
        np.add.at(sums, index, values)
        return sums

    def continued(self, values: Array) -> Array:
        """Give the points outside the values that continue those inside."""
        columns = np.where(self.inside, values, 0.0).reshape(-1, self.inside.size).T
        return (self.continuation @ columns).T.reshape(values.shape)

    @cached_property
    def continuation(self) -> Any:
        """A sparse matrix that continues a flat field smoothly from the points inside."""
        from scipy import sparse  # slow to import

        size = self.inside.size
        numbers = np.arange(size).reshape(self._shape)
        known = self.inside.copy()
        matrix = sparse.diags(1.0 * known.ravel(), format="csr")
        for formulas in [((3, -3, 1), (2, -1))] * _LAYERS:
            layer = sparse.csr_matrix((size, size))
            done = known.copy()
            for factors in formulas:  # along the axes, by the best that any direction allows
                new = self._extrapolation(numbers, known, ~done, factors)
                done |= (new.getnnz(axis=1) > 0).reshape(self._shape)
                layer += new
            matrix, known = matrix + layer @ matrix, done
        rows = np.where(known, numbers, numbers[nearest(known)]).ravel()
        return matrix[rows]

    def along(self, axis: int, line: Array) -> Array:
        """Shape values along one axis so that they broadcast over the grid."""
        return line.reshape([-1 if i == axis else 1 for i in range(len(self.axes))])

    def _extrapolation(self, numbers: Indices, known: Mask, wanted: Mask, factors: Any) -> Any:
        from scipy import sparse

        rows, columns, weights = [], [], []
        for (i, axis), sign in product(enumerate(self.axes), (-1, 1)):
            moves = sign * np.arange(1, len(factors) + 1)
            last = np.arange(len(axis)) + moves[-1]
            can = wanted & self.along(i, axis.periodic | (last == last % len(axis)))
            can = reduce(np.logical_and, (np.roll(known, -move, i) for move in moves), can)
            for move, factor in zip(moves, factors, strict=True):
                rows.append(numbers[can])
                columns.append(np.roll(numbers, -move, i)[can])
                weights.append(np.full(can.sum(), float(factor)))
        row, column, weight = map(np.concatenate, (rows, columns, weights))
        weight /= np.bincount(row, weight, numbers.size)[row]
        return sparse.csr_matrix((weight, (row, column)), (numbers.size,) * 2)

    def _weights(self, i: int) -> tuple[Array, Array]:
        """Return those of the neighbours below and above in the Laplacian of the box."""
        axis = self.axes[i]
        return axis.conductances[:-1] / axis.volumes, axis.conductances[1:] / axis.volumes

    @cached_property
    def _near(self) -> tuple[tuple[Indices, ...], Mask]:
        """The cells that the wall may cut, by their corners and middles; and the full ones."""
        lines = [
            np.append(np.column_stack([a.faces[:-1], a.points]), a.faces[-1]) for a in self.axes
        ]
        low = high = self.level(*np.ix_(*lines))
        if low.min() <= 0 < high.max() and np.isin(low, [low.min(), high.max()]).all():
            raise InputError(f"`inside` has only two values, {_NO_PLACE}")
        for i in range(len(self.axes)):
            thirds = [(slice(None),) * i + (slice(k, (k - 2) or None, 2),) for k in range(3)]
            low = reduce(np.minimum, (low[third] for third in thirds))
            high = reduce(np.maximum, (high[third] for third in thirds))
        change = high - low
        is_near = (low <= change / 2) & (high > -change / 2)
        self._rounding = _ROUNDING * np.median(change[is_near]) if is_near.any() else 0.0
        return np.nonzero(is_near), low > 0

    @cached_property
    def _cuts(self) -> Cuts:
        pairs = list(zip(self.axes, self._near[0], strict=True))
        lower, upper = (np.array([axis.faces[i + k] for axis, i in pairs]) for k in (0, 1))
        return cuts_of(self.level, lower, upper, self.axes[0].area_at)

    def _links(self, i: int) -> Links:
        axis = self.axes[i]
        differs = self.inside != np.roll(self.inside, -1, i)
        lower = np.nonzero(differs & self.along(i, axis.gaps[1:] > 0))
        rises = self.inside[lower]
        start = np.array([each.points[k] for each, k in zip(self.axes, lower, strict=True)])
        way = np.zeros_like(start)
        way[i] = axis.gaps[1:][lower[i]]
        start, way = np.where(rises, start, start + way), np.where(rises, way, -way)
        share = np.zeros(len(rises))
        for k in range(1, _BISECTIONS if len(rises) else 0):
            share += 0.5**k * (self.level(*(start + (share + 0.5**k) * way)) > 0)
        share = share.clip(_SHORTEST_LINK)
        return Links(lower, rises, share, start + share * way)


def nearest(marked: Mask) -> tuple[Indices, ...]:
    """Return for each point the index of the nearest marked one."""
    from scipy import ndimage

    return tuple(ndimage.distance_transform_edt(~marked, None, False, True))
