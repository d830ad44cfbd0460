"""One axis of a grid: its points, and the cells around them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.memory import require_memory
from .._base.types import Array
from .interpolation import by_index, places

# The area of the surface at the radius 1, by the power with which it grows.
_UNIT_AREA = 1.0, 2 * np.pi, 4 * np.pi
_ARRAYS = 12  # of an axis's length that every rank holds: those below, and the operators' weights
_SMOOTH = 6  # points of the polynomials that follow a stretching
_TRIED = 4  # parts of each gap, in which those are checked
_MOST_BEND = 0.4  # by which they may change a gap, as they do where the next is 2.5 times as wide


@dataclass(frozen=True, eq=False)
class Axis:
    """Points x[i], each in a cell that reaches halfway to its neighbours.

    A point on the boundary has half a cell. Balancing the fluxes through the faces of these cells
    makes the operators conservative.
    """

    name: str
    count: int
    given: Array | None  # the points, unless they are spread evenly between the ends
    ends: tuple[float, float]  # a periodic axis has no point at its upper end
    periodic: bool
    power: int  # areas grow as x to this power: 0 on a line, 1 in a cylinder, 2 in a sphere
    step: float | None  # the distance between the points, if they are equally spaced

    def __len__(self) -> int:
        return self.count

    @cached_property
    def points(self) -> Array:
        """Made on first use, so that a job that is too large can be refused before."""
        if self.given is not None:
            return self.given
        what = f"the axis {self.name} has {self.count:.3g} points, which"
        require_memory(8.0 * _ARRAYS * self.count, what, "use fewer")
        return np.linspace(*self.ends, self.count, endpoint=not self.periodic)

    def resampled(self, count: int) -> "Axis":
        """Return one with so many points, which are equally spaced in the index of these."""
        gaps = count - (not self.periodic)
        if self.step is not None:
            return replace(self, count=count, given=None, step=(self.ends[1] - self.ends[0]) / gaps)
        return replace(self, count=count, given=self._mapped(count, self._mapping_width))

    def _mapped(self, count: int, width: int) -> Array:
        """Interpolate the points in their index, without the part that rises with each period."""
        rise = (self.ends[1] - self.ends[0]) / len(self) * self.periodic
        wiggle = self.points - rise * np.arange(len(self))
        weights = by_index(count, len(self), self.periodic, width)
        return weights(wiggle) + rise * places(count, len(self), self.periodic)

    @cached_property
    def _mapping_width(self) -> int:
        """A smooth stretching is followed smoothly, which would overshoot at a break."""
        count = _TRIED * (len(self) - (not self.periodic)) + (not self.periodic)
        smooth, straight = (np.diff(self._mapped(count, width)) for width in (_SMOOTH, 2))
        return _SMOOTH if np.abs(smooth / straight - 1).max() < _MOST_BEND else 2

    @property
    def has_centre(self) -> bool:
        """Whether the lower end is r = 0, which is no boundary."""
        return self.power > 0 and self.ends[0] == 0

    @cached_property
    def gaps(self) -> Array:
        """The n + 1 distances across the faces. A wall has none, which counts as zero."""
        n = len(self)
        inner = np.diff(self.points) if self.step is None else np.full(n - 1, self.step)
        around = self.step or self.ends[1] - self.points[-1] + self.points[0] - self.ends[0]
        return np.concatenate([[around * self.periodic], inner, [around * self.periodic]])

    @cached_property
    def faces(self) -> Array:
        """The n + 1 bounds of the cells."""
        return np.append(self.points - self.gaps[:-1] / 2, self.points[-1] + self.gaps[-1] / 2)

    @cached_property
    def areas(self) -> Array:
        return self.area_at(self.faces)

    def area_at(self, x: Array) -> Array:
        return _UNIT_AREA[self.power] * x**self.power

    @cached_property
    def conductances(self) -> Array:
        """The area of each face over the distance across it. A wall has none."""
        return np.divide(self.areas, self.gaps, out=np.zeros(len(self) + 1), where=self.gaps > 0)

    @cached_property
    def volumes(self) -> Array:
        widths = (self.gaps[:-1] + self.gaps[1:]) / 2
        a = self.faces[:-1]
        b = self.faces[1:]
        if not self.power:
            return widths
        # Differences of powers would lose digits in a thin shell.
        mean_area = (a + b) / 2 if self.power == 1 else (a * a + a * b + b * b) / 3
        return _UNIT_AREA[self.power] * mean_area * widths
