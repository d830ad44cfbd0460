"""The options of a solve: one table for the keywords, the flags and their help."""

import difflib
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .._methods.choice import AUTO, METHODS, RADAU, is_radau
from .._policy.accuracy import first_tolerance
from .._policy.controller import CONTROLLERS
from .._policy.grids import REFINEMENTS
from .._policy.settings import Settings

Tolerance = float | Array | dict[str, float]

_METHOD_OF_GIVEN_GRIDS = "esdirk4"
_OUTPUT_TIMES = 51
_SAME_TIME = 256  # ulps: no step fits between breakpoints that are closer
# What users of other solvers type.
_SYNONYMS = {
    "dt": "steps", "h": "steps", "nt": "steps", "step": "steps", "step_size": "steps",
    "time_step": "steps", "timestep": "steps", "atol": "tol", "t_eval": "save_at",
    "t_final": "t_end", "tmax": "t_end", "out": "output", "restart": "resume",
    "eps": "accuracy", "params": "parameters", "args": "parameters", "gradient": "adjoint",
}  # fmt: skip


@dataclass(frozen=True)
class Kind:
    """The values that an option takes. `type` is what the command line reads."""

    type: Callable[[Any], Any]
    wanted: str
    accepts: Callable[[Any], Any]
    choices: tuple[str, ...] = ()
    many: bool = False
    by_field: bool = False  # whether each field, or each unknown, may have a value of its own


class Wish(NamedTuple):
    """What the output holds. `solve` has the default."""

    times: bool = True  # those of `save_at`; if not, the start of every step
    states: bool = True  # whether the caller may read them, and not the files alone
    events: bool = True  # whether the problem's are looked for
    roughness: bool = False  # whether that of the data is measured, though no error is asked for
    finer: int | None = None  # the levels above the grid's own, for a table of errors by grid
    endings: bool = True  # whether terminal events end the run


def _number(wanted: str, test: Callable[[Any], Any], kind: type = float) -> Kind:
    family = Integral if kind is int else Real
    return Kind(kind, wanted, lambda x: isinstance(x, family) and x is not True and test(x))


def _one_of(*choices: str) -> Kind:
    wanted = f"one of {', '.join(choices)}"
    return Kind(str, wanted, lambda x: isinstance(x, str) and x in choices, choices)


def count_or_auto(value: Any) -> int | str:
    return AUTO if value == AUTO else int(value)


def _are_times(times: Any) -> bool:
    times = np.asarray(times)
    return times.ndim <= 1 and times.dtype.kind in "iuf" and bool(np.isfinite(times).all())


def _are_names(names: Any) -> bool:
    return isinstance(names, Iterable) and all(isinstance(name, str) for name in names)


_POSITIVE = _number("a positive, finite number", lambda x: 0 < x < np.inf)
_NOT_NEGATIVE = _number("a finite number, zero or above", lambda x: 0 <= x < np.inf)
_TOLERANCE = replace(_NOT_NEGATIVE, by_field=True)
_COUNT = _number("a positive whole number", lambda x: 0 < x < 2**62, int)
_COUNT_OR_AUTO = Kind(
    count_or_auto,
    "auto or a positive whole number",
    lambda x: x == AUTO if isinstance(x, str) else _COUNT.accepts(x),
)
_FACTOR = _number("a whole number, 2 or above", lambda x: 2 <= x < 2**62, int)
_SWITCH = Kind(bool, "True or False", lambda x: isinstance(x, bool | np.bool_))
_TIMES = Kind(float, "a list of finite times", _are_times, many=True)
_VALUES = Kind(dict, 'a mapping, as in {"name": value}', lambda x: isinstance(x, Mapping))
_NAMES = Kind(str, "a list of names of parameters", _are_names, many=True)
_PATH = Kind(str, "a file name", lambda x: isinstance(x, str | os.PathLike) and os.fspath(x))


def _option(group: str, kind: Kind, default: Any, name: str, text: str) -> Any:
    return field(default=default, metadata={"group": group, "kind": kind, "help": (name, text)})


# fmt: off
@dataclass
class Options:
    """What the user chose, with the defaults filled in. None leaves a choice to the solver."""

    tol: Tolerance = _option("accuracy", _TOLERANCE, 1e-7, "TOL",
        "absolute tolerance for the error estimate of a step; or one for each field, in their "
        "order or as NAME=TOL")
    rtol: Tolerance = _option("accuracy", _TOLERANCE, 0.0, "RTOL",
        "relative tolerance; or one for each field")
    norm: str = _option("accuracy", _one_of("rms", "l2", "max"), "rms", "",
        "the norm of the estimate, unless the problem names one")
    method: str = _option("accuracy", _one_of(*METHODS), AUTO, "",
        "the Runge-Kutta method, unless the problem names one; bs3, dopri5 and dop853 are "
        "explicit, and --steps and --strategy paper default to esdirk4")

    estimate_error: bool = _option("error", _SWITCH, False, "",
        "also estimate the error of the output, in time and in space, by further solves")
    accuracy: float | None = _option("error", _POSITIVE, None, "EPS",
        "choose the tolerance and the grids, so that the RMS of the total error stays under EPS")

    parameters: dict[str, Any] | None = _option("parameters", _VALUES, None, "NAME=VALUE",
        "other values for the parameters that the problem was posed with; the numbers of an array "
        "have commas between them")
    sensitivities: tuple[str, ...] = _option("parameters", _NAMES, (), "NAME",
        "also find the derivatives of the output by these parameters")
    adjoint: bool = _option("parameters", _SWITCH, False, "",
        "prepare for solution.gradient(w), which only Python can call")
    periodic: bool = _option("parameters", _SWITCH, False, "",
        "find the solution that ends as it starts: the time span is the period, and the initial "
        "value a guess")

    strategy: str = _option("time grid", _one_of("nested", "paper", "sequential"), "nested", "",
        "nested needs no tuning, paper is the published algorithm, sequential is the baseline")
    always_cycle: bool = _option("time grid", _SWITCH, False, "",
        "for nested: cycle even where the job is too short for that to pay")
    controller: str = _option("time grid", _one_of(*CONTROLLERS), "i", "",
        "the step-size controller of sequential stepping and of the presolve")
    refine: str = _option("time grid", _one_of(*REFINEMENTS), "rmod", "",
        "for paper: the refinement factor")
    c: float = _option("time grid", _number("in [0, 1)", lambda x: 0 <= x < 1), 0.4, "C",
        "for paper: what rmod subtracts before rounding up")
    initial_steps: int = _option("time grid", _COUNT, 128, "N",
        "for paper: steps of the first, uniform grid, unless the problem names them")
    steps: int | None = _option("time grid", _COUNT, None, "N",
        "a fixed uniform grid: plain MGRIT, or plain stepping with sequential")
    t_end: float = _option("time grid", _number("finite", np.isfinite), None, "T",
        "the end time, in place of the problem's")
    until_steady: bool = _option("time grid", _SWITCH, False, "",
        "stop before the end time once the solution no longer changes")
    min_step: float = _option("time grid", _NOT_NEGATIVE, 0.0, "H",
        "fail rather than take an adaptive step shorter than this")
    max_step: float = _option("time grid", _POSITIVE, np.inf, "H", "the longest fine step")
    first_step: float | None = _option("time grid", _POSITIVE, None, "H",
        "the first step that the controller tries")
    breakpoints: Array = _option("time grid", _TIMES, (), "T",
        "times that every grid contains, for jumps in the equation")
    windows: int = _option("time grid", _COUNT, 1, "W",
        "solve in W windows one after another, which bounds memory")
    step_limit: int = _option("time grid", _COUNT, 20_000_000, "N", "refuse to go past N steps")

    cycle: str = _option("cycles", _one_of("V", "W", "F"), "V", "", "the multigrid cycle")
    relax: str = _option("cycles", _one_of("F", "FCF"), "FCF", "", "the relaxation")
    weight: float = _option("cycles", _number("in (0, 2)", lambda x: 0 < x < 2), 1.0, "W",
        "the weight of C-relaxation")
    cfactor: int | None = _option("cycles", _FACTOR, None, "M", "the coarsening factor")
    levels: int | None = _option("cycles", _COUNT, None, "L", "levels, counting the finest")
    guess: str = _option("cycles", _one_of("coarse", "constant"), "coarse", "",
        "the first iterate: a coarse solution, or the initial value everywhere")
    max_iter: int | None = _option("cycles", _COUNT, None, "K", "stop after K cycles in all")
    mgrit_tol: float | None = _option("cycles", _NOT_NEGATIVE, None, "X",
        "the algebraic error at which cycles stop, in the units of --tol (default: 0.03 TOL)")
    space_coarsening: str = _option("ranks", _one_of("auto", "on", "off"), "auto", "",
        "whether coarse time levels use a coarser grid in space: auto does where the cost model "
        "expects a gain, and on wherever the problem can be posed on one")
    compile: str = _option("ranks", _one_of("auto", "on", "off"), "auto", "",
        "whether a function that can be traced runs as compiled code: off always calls the "
        "function, and on refuses one that cannot be traced")
    space_ranks: Any = _option("ranks", _COUNT_OR_AUTO, 1, "auto|S",
        "ranks in a space group; the rest go to time")
    stage_ranks: Any = _option("ranks", _COUNT_OR_AUTO, AUTO, "auto|K",
        "how many of the time ranks share the stages of a Radau step")

    save_at: Array = _option("results", _TIMES, None, "T",
        "output times (default: 51, equally spaced)")
    observe_at: Array | None = _option("results", _TIMES, None, "T",
        "times for the problem's observed values, whose states are not kept (default: the output "
        "times)")
    dense_output: bool = _option("results", _SWITCH, False, "",
        "keep enough states in every step to give the solution at any time")
    output: str | None = _option("results", _PATH, None, "FILE.h5", "write the solution")
    json: str | None = _option("results", _PATH, None, "FILE", "write the summary")
    plot: str | None = _option("results", _PATH, None, "FILE.png",
        "draw the solution, the step sizes and the residuals")
    journal: str | None = _option("results", _PATH, None, "FILE",
        "write each rank's work and messages, from which `project` plans larger runs")
    verify: bool = _option("results", _SWITCH, False, "",
        "also step sequentially on the final grid, and report the largest distance")
    quiet: bool = _option("results", _SWITCH, False, "", "show no progress")
    verbose: bool = _option("results", _SWITCH, False, "",
        "show every cycle, and where the calls on the critical path go")

    checkpoint: str | None = _option("restart", _PATH, None, "FILE",
        "save the work on a timer, and before stopping on SIGTERM, SIGINT or SIGUSR1")
    checkpoint_every: float = _option("restart", _POSITIVE, 600.0, "SECONDS", "that timer")
    resume: str | None = _option("restart", _PATH, None, "FILE",
        "go on from a checkpoint of the same problem and flags, on any ranks; if it is also the "
        "--checkpoint and does not exist yet, start from the beginning")
# fmt: on

    @property
    def leaves_cycles_open(self) -> bool:
        """Whether adaptive sequential steps would obey these options."""
        return self.steps is None and self.strategy != "paper" and not self.always_cycle

    def plain(self) -> dict[str, Any]:
        """Return the options as plain Python values. The parameters have become the problem's."""
        return {k: np.asarray(v).tolist() for k, v in vars(self).items() if k != "parameters"}

    def settings(self) -> Settings:
        """Return those that steer a strategy."""
        return Settings(**{name: getattr(self, name) for name in Settings.__annotations__})


FIELDS = {option.name: option for option in fields(Options)}
CYCLE_OPTIONS = [name for name, option in FIELDS.items() if option.metadata["group"] == "cycles"]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def nearest(word: str, candidates: Iterable[str]) -> str:
    """Return a suggestion to append to a message, or nothing."""
    meant = _SYNONYMS.get(word.lstrip("-").replace("-", "_").lower(), "")
    candidates = list(candidates)
    close = [name for name in (meant, flag(meant)) if name in candidates]
    close = close or difflib.get_close_matches(word, candidates, 1)
    return f": did you mean {close[0]}?" if close else ""


def given_options(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Check each keyword on its own. Drop those that choose nothing."""
    given: dict[str, Any] = {}
    for name, value in keywords.items():
        if name not in FIELDS:
            raise InputError(f"there is no option {name!r}{nearest(name, FIELDS)}")
        kind = FIELDS[name].metadata["kind"]
        if value is None or (value is False and kind is _SWITCH):
            continue
        if name == "max_step" and isinstance(value, float) and value == np.inf:
            continue
        if kind.by_field and (isinstance(value, Mapping | list | tuple) or np.ndim(value)):
            given[name] = _several(name, kind, value)
        elif not kind.accepts(value):
            raise InputError(f"{_both(name)} must be {kind.wanted}, not {value!r}")
        elif kind is _NAMES:
            given[name] = (value,) if isinstance(value, str) else tuple(dict.fromkeys(value))
        elif kind.many:
            given[name] = np.unique(np.array(value, float))
        else:
            given[name] = os.fspath(value) if kind is _PATH else kind.type(value)
    return given


def _several(name: str, kind: Kind, value: Any) -> Tolerance:
    """Check the numbers in a list, an array or a mapping. Whether they fit is up to the state."""
    named = isinstance(value, Mapping)
    try:
        numbers = np.array(list(value.values()) if named else value, object)
    except ValueError:  # parts of different shapes, which the check below refuses
        numbers = np.fromiter(value.values() if named else value, object)
    if (named and numbers.ndim > 1) or {list, tuple, np.ndarray} & set(map(type, numbers.flat)):
        raise InputError(
            f"{_both(name)} has an array for a field: give a number for each field, or one array "
            "of the state's shape"
        )
    for number in numbers.flat:
        if not kind.accepts(number):
            raise InputError(f"each value of {_both(name)} must be {kind.wanted}, not {number!r}")
    return {key: float(x) for key, x in value.items()} if named else numbers.astype(float)


def resolve(
    given: Mapping[str, Any], defaults: Mapping[str, Any], t_span: tuple[float, float]
) -> Options:
    """Combine checked options with a problem's defaults, refusing what makes no sense."""
    if "accuracy" in given:  # a problem's own method may be of too low an order for that
        defaults = {name: value for name, value in defaults.items() if name != "method"}
    options = Options(**(given_options(defaults) | dict(given)))
    if options.stage_ranks not in (AUTO, 1) and options.method == AUTO:
        options.method = RADAU  # the only one whose stages can be shared
    on_given_grids = options.steps is not None or options.strategy == "paper"
    if on_given_grids and options.method == AUTO and "method" not in given:
        options.method = _METHOD_OF_GIVEN_GRIDS
    if options.accuracy is not None and "tol" not in given:
        options.tol = first_tolerance(options.accuracy)
    _check_meaning(options, given)
    start = t_span[0]
    end = options.t_end = t_span[1] if options.t_end is None else options.t_end
    if end <= start:
        raise InputError(f"{_both('t_end')} must be after the start, {start:g}, not {end:g}")
    if options.save_at is None:
        options.save_at = np.unique(np.linspace(start, end, _OUTPUT_TIMES))
    options.breakpoints = np.array(options.breakpoints, float)
    for name in ("save_at", "observe_at", "breakpoints"):
        times = getattr(options, name)
        if times is not None and len(outside := times[(times < start) | (times > end)]):
            raise InputError(
                f"{_both(name)} has the time {outside[0]:g}: keep within [{start:g}, {end:g}]"
            )
    options.breakpoints = _distinct(options.breakpoints, start, end)
    if options.min_step > options.max_step:
        raise InputError(f"{_both('min_step')} exceeds {_both('max_step')}: lower it")
    steps = options.initial_steps if options.strategy == "paper" else options.steps
    if options.windows > (steps or options.step_limit):
        raise InputError(f"{_both('windows')} exceeds the number of steps: choose fewer")
    return options


def _distinct(breakpoints: Array, start: float, end: float) -> Array:
    """Drop breakpoints that differ only by round-off from the one before, or from an end."""
    if not len(breakpoints):
        return breakpoints
    least = _SAME_TIME * np.spacing(np.abs(breakpoints))
    apart = (np.diff(breakpoints, prepend=start) > least) & (end - breakpoints > least)
    return breakpoints[apart | (breakpoints == start) | (breakpoints == end)]


def _check_meaning(options: Options, given: Mapping[str, Any]) -> None:
    paper = options.strategy == "paper"
    sequential = options.strategy == "sequential"
    fixed = options.steps is not None
    strategy = f"--strategy {options.strategy}"
    meaningless = [
        (not paper, strategy, ["refine", "c", "initial_steps"]),
        (paper, strategy, ["steps", "always_cycle", "controller", "first_step"]),
        (sequential, strategy, ["always_cycle", *CYCLE_OPTIONS]),
        (fixed, "--steps", ["always_cycle", "controller", "first_step", "min_step", "max_step"]),
        (options.refine != "rmod", f"--refine {options.refine}", ["c"]),
        (options.relax == "F" and options.weight != 1, "--relax F", ["weight"]),
        (options.accuracy is not None, "--accuracy", ["steps", "journal"]),
        (options.quiet, "--quiet", ["verbose"]),
    ]
    for holds, other, names in meaningless:
        for name in names:
            if holds and name in given:
                raise InputError(f"{_both(name)} has no meaning with {other}: drop one of them")
    if not (paper or fixed) and (options.guess == "constant" or options.levels == 1):
        choice = "--levels 1" if options.levels == 1 else "--guess constant"
        raise InputError(f"{choice} needs --steps or --strategy paper: nested has its presolve")
    if options.stage_ranks not in (AUTO, 1) and not is_radau(options.method):
        raise InputError(
            f"{_both('stage_ranks')} needs a Radau method, as the stages of {options.method} "
            "depend on each other: add --method radau, or drop it"
        )
    if "checkpoint_every" in given and options.checkpoint is None:
        raise InputError(f"{_both('checkpoint_every')} needs --checkpoint FILE")
    if options.mgrit_tol == 0 and options.max_iter is None:
        raise InputError(f"{_both('mgrit_tol')} of 0 is never met: raise it, or give --max-iter")


def _both(name: str) -> str:
    """Name an option so that users of the command line and of Python both know it."""
    return f"{flag(name)} ({name})" if "_" in name else flag(name)
