"""Steppers for the members of an ensemble: for one after another, and for a batch of them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .._base.types import Array, Indices, Mask, Sizes, States, Times
from .._kernels import collocation
from .._kernels.tape import Program
from .._solvers.banded import BandedLU
from .._solvers.choose import shape_of, solver_for
from .._solvers.equations import StageEquations
from .._solvers.kinks import STIFFENING, KinkWatch, row_sums, stiffness_of
from .._solvers.pivoted import PivotedLU
from .._solvers.stages import StageSolver
from .._systems.ensemble import Ensemble
from .._systems.findings import Findings
from . import choice
from .compiled import Compiled
from .dirk import Implicit
from .explicit import Explicit
from .factory import Factory
from .protocol import Step, Stepper, Wrapper
from .radau.stepper import Radau
from .recent import Recent


def _arrays_in(parts: tuple[Any, ...]) -> Iterator[Array]:
    for part in parts:
        if isinstance(part, tuple) and not isinstance(part, Program):
            yield from _arrays_in(part)
        elif isinstance(part, np.ndarray) and part.flags.writeable and part.dtype.kind != "i":
            yield part


@dataclass(frozen=True)
class _OfMembers(Factory):
    known_digits: float = 0.0  # that the tolerance asks of the members' own initial values

    @property
    def digits(self) -> float:
        return self.known_digits


@dataclass(frozen=True)
class FactoryInTurn(_OfMembers):
    """For a traced system whose tapes, and any constant Jacobian, the members fill in their turn.

    Several such factories may share their compiled `forms`, and the first `contents` of those.
    """

    forms: dict[tuple[str, int], Compiled] = field(default_factory=dict)
    contents: list[tuple[Array, Array]] = field(default_factory=list)

    def make(self, method: str, prefix: str, forgetful: bool = False) -> Stepper:
        stepper = super().make(method, prefix, forgetful)
        if isinstance(stepper, Explicit | Radau) and stepper.has_compiled_form:
            if (key := (method, stepper.degree)) not in self.forms:
                self.forms[key] = stepper.compiled_form
                constant = self.discretisation.system.constant
                arrays = _arrays_in(stepper.compiled_form.method)
                entries = constant.jacobian if constant else None
                self.contents.extend((x, x.copy()) for x in arrays if x is not entries)
            stepper.compiled_form = self.forms[key]
        return stepper

    def forget(self) -> None:
        """Leave nothing of the last member in the compiled forms."""
        for array, first in self.contents:
            array[...] = first


@dataclass(frozen=True)
class FactoryOfBatches(_OfMembers):
    """For an `Ensemble`."""

    def serves(self, method: str) -> bool:
        """PETSc's solvers and multigrid would take members apart, and gain nothing from a batch."""
        if method in choice.EXPLICIT or method == choice.IMEX:
            return method != choice.IMEX
        solver = solver_for(shape_of(self.context("")), coupled=choice.is_radau(method))
        return solver is BandedLU or (
            solver is PivotedLU and self.discretisation.system.dimension == 1
        )

    def make(self, method: str, prefix: str, forgetful: bool = False) -> Stepper:
        stepper = super().make(method, prefix, forgetful)
        if isinstance(stepper, Radau):
            _watch_all(stepper._solvers, lambda pair: pair[0])
            return _WithPolynomials(stepper)
        if isinstance(stepper, Implicit):
            _watch_all(stepper._batches, lambda stages: stages.solver)
        return stepper


def _watch_all(solvers: Recent[Any], solver_in: Any) -> None:
    def prepare(made: Any) -> None:
        solver: StageSolver = solver_in(made)
        solver._kinks = _WatchOfAll(solver.equations, solver._kinks._stages)

    solvers.prepare = prepare


class _WatchOfAll(KinkWatch):
    """No member vouches for one with other equations. One at a kink is left to its own solve."""

    def __init__(self, equations: StageEquations, stages: int) -> None:
        super().__init__(equations, stages)
        self._findings = Findings()

    def forget(self) -> None:
        """The next step may be that of other members."""
        super().forget()
        self._findings.smooth_rows = 0.0

    def members(self, t: Times, failed: Mask | None, sizes: Sizes) -> Mask | None:
        if (kinked := super().members(t, failed, sizes)) is not None:
            assert isinstance(self._system, Ensemble)
            self._system.troubled.update(self._system.members[kinked].tolist())
            self._findings.kinks = 0
        return None

    def _vouch(self, members: Any, h: Array) -> None:
        system, found = self._system, self._found
        rows = stiffness_of(system, found)
        shown = np.where(h * rows > STIFFENING * row_sums(system, found.mass), rows, 0.0)
        self._findings.smooth_rows = np.fmax(self._findings.smooth_rows, shown)

    def _at_solution(self, t: Times, y: Array, d: Array, residual: Array) -> Mask:
        self._suspect = None
        return super()._at_solution(t, y, d, residual)


class _WithPolynomials(Wrapper):
    """Radau, with the dense output of all members at once."""

    def __init__(self, inner: Radau) -> None:
        super().__init__(inner)
        self._basis = inner.tableau.integrals

    def step(
        self, t0: Times, t1: Times, u: States, hint: Array | None = None, floor: float = 0.0
    ) -> Step:
        step = self.inner.step(t0, t1, u, hint, floor)
        if step.dense is None or step.hint is None:
            return step
        return step._replace(dense_of_all=partial(self._interpolate, t0, u, step.hint))

    def _interpolate(
        self, t0: Times, u: States, hint: Array, members: Indices, times: Times
    ) -> States:
        terms = np.ascontiguousarray(hint[:, :-1]).reshape(*u.shape, self.degree)
        weights = self._basis((times - t0[members]) / hint[members, -1])
        return collocation.interpolate_steps(np.ascontiguousarray(u), terms, members, weights)
