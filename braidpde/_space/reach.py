"""Which points the operators of a mesh have read so far."""

from dataclasses import dataclass, field

from .differences import Ends


@dataclass
class Reach:
    offsets: set[tuple[int, int]] = field(default_factory=set)  # each an axis and a distance
    corners: set[tuple[int, int]] = field(default_factory=set)  # pairs of axes, read diagonally
    # The axes along which a formula at the boundary has reached further inwards instead:
    one_sided: set[int] = field(default_factory=set)

    def note(self, axis: int, offset: int, central: Ends = (True, True)) -> None:
        self.offsets.add((axis, offset))
        if not all(central):
            self.one_sided.add(axis)
