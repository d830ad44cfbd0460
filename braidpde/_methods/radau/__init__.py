"""Radau IIA: collocation methods whose stages are solved for side by side.

Arrays of stages have the shape (unknowns, members, stages). So they are a `Batch` of
members x stages columns to a system, and one matrix product mixes the stages of all members.
"""

from functools import partial

from ..._parallel.crew import Replicas
from ..._parallel.database import Database, tuned
from ..._space.norm import Norm
from ..._systems.system import System
from ..accuracy import Allowance
from ..band import Band, band_of
from .direct import WIDEST_BAND, ComplexShifts
from .iterative import RealShifts
from .stepper import Radau
from .tableau import radau_tableau

# Unknowns up to which a wide band is factored: by dimension, and on a grid, which has multigrid.
_LARGEST_FACTORED, _LARGEST_FACTORED_GRID = {1: 20_000, 2: 5_000, 3: 1_000}, 200


def factorable_band(system: System, database: Database, prefix: str) -> Band | None:
    """Return the system's band if complex shifts are the way to solve it, and else None."""
    if system.comm.size > 1 or tuned(database, prefix) or system.has_null_space:
        return None
    largest = _LARGEST_FACTORED[system.dimension]
    if system.dimension > 1:
        small = system.size <= (_LARGEST_FACTORED_GRID if system.has_grid else largest)
        return band_of(system.pattern) if small else None
    band = band_of(system.pattern)
    return band if band.reach <= WIDEST_BAND or system.size <= largest else None


def make_radau(
    stages: int,
    system: System,
    band: Band | None,
    norm: Norm,
    allowance: Allowance,
    database: Database,
    prefix: str,
    replicas: Replicas,
    forgetful: bool = False,
) -> Radau:
    """Return a stepper that factors `band`, or else iterates on real shifts."""
    tableau = radau_tableau(stages)
    if band is None:
        real = partial(RealShifts, tableau, system, database, prefix, replicas)
        return Radau(tableau, system, norm, allowance, real, forgetful)
    exact = partial(ComplexShifts, tableau, system, band)
    return Radau(tableau, system, norm, allowance, exact, forgetful)
