"""Solve some members of one problem on one rank: the quick way, or else each by itself."""

import contextlib
import time
import traceback
import warnings
from collections.abc import Generator, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from ..._base.errors import InputError
from ..._model.equations import GridEquations
from ..._model.problem import Problem
from ..._run.files.results import Observed, Outcome
from ..._run.files.rows import Rows
from ..._run.progress import Progress
from ..._systems.block import Block
from ..._systems.ensemble import Values
from ..._trace.path import is_the_users
from .. import summary
from ..job import run_job
from ..options import Options, Wish
from .quick import Quick, laid_out, may_be_quick
from .request import Request

_FEWEST = 3  # members, which pay for a lay-out that they share
_PILOT = 0.618  # its place in the list: the ends and the middle often have special values, as 0


class Solver:
    """The first member is a *pilot*. Its own solve shows what the others are likely to cost."""

    def __init__(self, request: Request, problem: Problem, progress: Progress) -> None:
        self._request = request
        self._problem = problem
        self._options = request.options_for(problem)
        self._progress = progress
        self.warnings: list[Warning] = []

    def outcomes(self, members: Mapping[int, Values]) -> Generator[tuple[int, Outcome], None, None]:
        """Yield every member once, in any order."""
        left = dict(members)
        request = self._request
        while len(left) > _FEWEST and may_be_quick(self._problem, self._options, request):
            pilot = [*left][int(_PILOT * len(left))]
            values = left.pop(pilot)
            yield pilot, (outcome := self._alone(values))
            if outcome.stats["status"] == "converged":
                problem = self._problem._with_parameters(values)
                quick = Quick(problem, self._options, outcome.stats, self._progress)
                with contextlib.closing(quick.outcomes(dict(left))) as found:
                    for member, outcome in found:
                        del left[member]
                        yield member, outcome
                break
        for member, values in left.items():
            yield member, self._alone(values)

    def _alone(self, values: Values) -> Outcome:
        request, begun = self._request, time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:  # so that the user sees each once
            warnings.simplefilter("always")
            try:
                outcome = run_job(
                    self._problem, MPI.COMM_SELF, request.petsc_options, None,
                    request.keywords | {"parameters": values}, Wish(), self._progress,
                )  # fmt: skip
            except Exception as error:
                if isinstance(error, InputError) and self._is_refused_alike(error):
                    raise
                outcome = no_outcome(self._problem, self._options, values, "failed", _cause(error))
                outcome.stats["solve_seconds"] = time.perf_counter() - begun
        self.warnings += [each.message for each in caught if isinstance(each.message, Warning)]
        return outcome

    def _is_refused_alike(self, error: InputError) -> bool:
        """Tell whether the problem is at fault as it was posed, and not a member's values."""
        try:
            with laid_out(self._problem, self._options, self._request.petsc_options):
                return False
        except Exception as own:
            return f"{own}" == f"{error}"


def no_outcome(
    problem: Problem, options: Options, values: Values, status: str, message: str
) -> Outcome:
    """Return that of a member with no output times at all."""
    equations = problem._equations
    shape: tuple[int, ...] = (int(problem._unknowns),)
    if isinstance(equations, GridEquations):
        shape = (*[equations.grid.fields] * (equations.grid.fields > 1), *equations.grid.shape)
    rows = Rows(0, Block(shape, ()).whole, [])
    with problem._parameters.at(values):
        stats = summary.of_no_solve(problem, options, status, message)
        parameters: dict[str, Any] = problem._parameters.values
    nothing = np.zeros(0)
    names = [*getattr(equations, "observers", ())]
    observed = Observed(nothing, dict.fromkeys(names, nothing)) if names else None
    grid = np.array(problem.t_span[:1])
    return Outcome(nothing, rows, grid, stats, None, None, None, observed, parameters=parameters)


def _cause(error: Exception) -> str:
    """Stand in for a traceback, with its innermost line that is the user's."""
    if isinstance(error, InputError):
        return f"{error}"
    places = [
        f" at line {line} of {frame.f_code.co_filename}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if is_the_users(frame)
    ]
    return f"{type(error).__name__}{''.join(places[-1:])}: {error}"
