"""The commands that solve, on all ranks."""

import contextlib
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

from .._api.loader import ProblemFile
from .._api.options import FIELDS, Wish, flag, nearest
from .._api.solve import solve_with
from .._base.errors import BraidError, InputError
from .._base.text import put_line
from .._model.problem import Problem
from .._parallel.database import SOLVER_OPTION, was_read
from .._parallel.failure import together
from .._parallel.startup import petsc_words_to_options
from .parser import DEFAULTS, Parser, number, run_parser, section, whole_number
from .studies import grid, paper, scan, tolerance

_STUDIES = "paper", "tolerance", "grid", "scan"
_EXIT = {"converged": 0, "failed": 1, "not_converged": 3}
# PETSc looks at these only as it ends.
_READ_LATE = "options_", "log_", "memory_view", "malloc_", "citations", "objects_dump", "prefix_"


def main(words: list[str], petsc_words: list[str], refusal: InputError | None) -> int:
    """Read the rest of the command line, which any rank may find fault with, and obey it."""
    world = MPI.COMM_WORLD
    with together(world):
        if refusal is not None:
            raise refusal
        try:
            with (
                contextlib.redirect_stdout(io.StringIO())
                if world.rank
                else contextlib.nullcontext()
            ):
                study, problem, options, settings = _read(words, petsc_words)
        except SystemExit as request:  # --help
            if request.code:
                raise BraidError(f"the problem's file exits with {request.code!r}") from None
            return 0
    if study == "paper":
        return paper.study(settings["out"], settings["quick"])
    if study == "scan":
        status = scan.study(settings["plan"], DEFAULTS | options, settings["out"])
        _warn_of_unused(petsc_words, world)
        return status
    assert problem is not None
    if study == "tolerance":
        return tolerance.study(problem, options, settings["tols"], settings["out"])
    if study == "grid":
        return grid.study(problem, DEFAULTS | options, settings["finer"], settings["out"])
    try:
        stats = solve_with(problem, None, None, None, DEFAULTS | options, Wish(states=False)).stats
    except BraidError as error:
        if error.solution is None:
            raise
        stats = error.solution.stats
    _warn_of_unused(petsc_words, world)
    if world.rank == 0:
        put_line(summary(stats), sys.stdout)
    if stats["status"] != "converged":
        if world.rank == 0:
            put_line(f"braidpde: {stats['message']}", sys.stderr)
        world.Barrier()
    return _EXIT[stats["status"]]


def _read(
    words: list[str], petsc_words: list[str]
) -> tuple[str | None, Problem | None, dict[str, Any], dict[str, Any]]:
    """Return the kind of study if any, the problem, the solver's options and the rest."""
    study = None
    if words[:1] == ["study"]:
        study = "".join(words[1:2])
        words = words[2:]
        if study in ("-h", "--help"):
            run_parser(None).read([study])
        if study not in _STUDIES:
            hint = nearest(study, _STUDIES) or ": choose paper, tolerance, grid or scan"
            raise InputError(f"there is no study {study!r}{hint}")
    if study == "paper":
        parser = Parser(prog="braidpde study paper", description=paper.__doc__)
        parser.add_argument("--out", required=True, metavar="DIR", help="where the results go")
        parser.add_argument("--quick", action="store_true", help="leave out the tight tolerances")
        return study, None, {}, parser.read(words)
    if not words or words[0].startswith("-"):
        if {"-h", "--help"} & set(words):
            run_parser(None).read(["--help"])
        raise InputError("name the problem first, as in `braidpde heat --p 2`: see --help")
    file = ProblemFile(words[0])
    for word in petsc_words:
        if word.startswith("-") and (name := word[1:].replace("-", "_")) in file.parameters:
            raise InputError(f"{word} has one dash, as PETSc's options do: write {flag(name)}")
    parser = run_parser(file)
    if study == "tolerance":
        group = parser.add_argument_group("study tolerance", tolerance.__doc__)
        group.add_argument("--tols", required=True, nargs="+", type=number, metavar="TOL")
    elif study == "grid":
        group = parser.add_argument_group("study grid", grid.__doc__)
        text = "how often the problem's spacing is halved (default: 1)"
        group.add_argument("--finer", type=whole_number, default=1, metavar="N", help=text)
    elif study == "scan":
        group = parser.add_argument_group("study scan", scan.__doc__)
        text = "an argument of the problem's file, or a parameter, and its values; may be repeated"
        group.add_argument(
            "--vary",
            required=True,
            action="append",
            nargs="+",
            metavar=("NAME", "VALUE"),
            help=text,
        )
    if study:
        group.add_argument("--out", required=True, metavar="DIR")
    values = parser.read(words[1:])
    parameters = section(values, "problem")
    for name in parameters.keys() & FIELDS.keys() if MPI.COMM_WORLD.rank == 0 else ():
        text = f"{flag(name)} goes to {file.name}; the solver's is {flag(f'solver_{name}')}"
        warnings.warn(text, stacklevel=1)
    if study == "scan":
        options = section(values, "solver")
        values["plan"] = scan.plan_of(
            file, parameters, values["vary"], options.get("parameters", {})
        )
        return study, None, options, values
    return study, file.build(parameters), section(values, "solver"), values


def _warn_of_unused(petsc_words: Sequence[str], world: MPI.Comm) -> None:
    """Cover the options that are not the solvers', which `solve` leaves to its caller."""
    names = [name.lower() for name in petsc_words_to_options(petsc_words)]
    unread = {
        name
        for name in names
        if not (SOLVER_OPTION.search(name) or name.startswith(_READ_LATE) or was_read(name))
    }
    for name in sorted(set.intersection(*world.allgather(unread))):
        if world.rank == 0:
            warnings.warn(f"nothing used the PETSc option -{name}", stacklevel=1)


def _tolerance(value: Any) -> str:
    """Write a tolerance as its flag takes it."""
    if isinstance(value, dict):
        return " ".join(f"{name}={each:g}" for name, each in value.items())
    return " ".join(f"{each:g}" for each in (value if isinstance(value, list) else [value]))


def _errors(stats: dict[str, Any]) -> str:
    """Describe the estimates of the error, with a further line for each observed value."""

    def parts(sizes: dict[str, Any]) -> str:
        known = {part: sizes[f"{part}_error"] for part in ("time", "space")}
        return ", ".join(f"{v:.2g} in {part}" for part, v in known.items() if v is not None)

    if not (text := parts(stats)):
        return ""
    if stats["grids"]:
        grids = [" x ".join(map(str, shape)) for shape in stats["grids"]]
        order = "" if stats["space_order"] is None else f"order {stats['space_order']:.2f} "
        text += f" ({order}on {len(grids)} grids of {grids[0]} to {grids[-1]} points)"
    observed = [f"{name}: {parts(each)}" for name, each in (stats["observed_errors"] or {}).items()]
    return f"\n{'':10}".join([text, *observed])


def summary(stats: dict[str, Any]) -> str:
    """Return what a user wants to know of a run, in a few lines."""
    options = stats["options"]
    steps = max(stats["steps"], 1)
    ratio = stats["max_error_ratio"]
    method = f"{stats['method'] or 'own stepper'} of order {stats['order']}"
    strategy = f"{options['strategy']} strategy" if options["steps"] is None else "fixed grid"
    rtol = f", rtol {_tolerance(options['rtol'])}" if options["rtol"] else ""
    stages = f" ({stats['stage_ranks']} to a step's stages)" if stats["stage_ranks"] > 1 else ""
    estimate = (
        "no error estimate"
        if ratio is None
        else f"largest error estimate {ratio:.3g} of the tolerance"
    )
    distance = stats["verify_distance"]
    lines = {
        "solver": f"{method}, {strategy}, tol {_tolerance(options['tol'])}{rtol}",
        "sides": "; ".join(stats["boundary"]),
        "ranks": f"{stats['time_ranks']} in time{stages} x {stats['space_ranks']} in space",
        "grid": f"{stats['steps']} steps to t = {stats['t_reached']:.10g}, {estimate}",
        "cycles": f"{stats['iterations']}, with {stats['refinements']} regriddings; "
        f"{stats['sequential_fraction']:.0%} of the steps were sequential",
        "work": f"{stats['step_evaluations'] / steps:.2f} evaluations a step; "
        f"{stats['function_calls']} calls, {stats['critical_path_calls']} on the critical path",
        "periods": stats["periods"],
        "events": ", ".join(f"{count} crossing{'s' * (count != 1)}" for count in stats["events"]),
        "ended": stats["status"] == "converged"
        and stats["t_reached"] < options["t_end"]
        and stats["message"],
        "error": _errors(stats),
        "verify": distance is not None and f"{distance:.2e} from sequential stepping on this grid",
        "wrote": ", ".join(stats["files"]),
    }
    status = stats["status"].replace("_", " ")
    head = f"{stats['problem']['problem']}: {status} in {stats['solve_seconds']:.3g} s"
    return "\n".join([head, *(f"  {k:<8}{v}" for k, v in lines.items() if v), *stats["notes"]])
