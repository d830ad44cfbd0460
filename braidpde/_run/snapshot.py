"""All that a restart needs, as plain data. Files read and write it, and know no strategy."""

from typing import NamedTuple

from .._base.types import Array, Indices, Sizes, States, Times
from .._methods.known import Known
from .gauge import Hold
from .ledger import Ledger
from .scan import Crossing


class Swept(NamedTuple):
    """This rank's part of a fine sweep that has gone up to `steps` steps into every interval."""

    steps: int
    reached: States
    errors: Sizes
    known: Known


class Iterate(NamedTuple):
    """The unsettled work of a window. Its intervals are shared out evenly among the time ranks."""

    t: Times
    c: Indices
    u: States  # at the ends of this rank's intervals
    progress: int  # the strategy's place in the window
    swept: Swept | None = None  # from this iterate
    guide: Times | None = None  # the grid of the guide, in a guided window
    stiff: bool = False  # whether that guide is implicit


class Samples(NamedTuple):
    """What the equations give along the past of a run. Only the first time rank has the values."""

    t: Times
    h: Times  # the length of a step from there
    u: States
    values: dict[str, States]  # by the names of `samples.measure`
    events: Array  # a row of the event functions' values for each state


class Snapshot(NamedTuple):
    """This rank's part of a run."""

    grid: Times
    front: Array
    ending: str | None
    method: str | None  # that is running, which `auto` has chosen
    ledger: Ledger
    output: list[Known]
    knots: list[float]
    crossings: list[Crossing]
    iterate: Iterate | None
    # Values at times of their own, and those of the front, by which their observers are known:
    observed: tuple[Known, Array] | None = None
    holds: dict[int, Hold] | None = None  # that the last reset has left
