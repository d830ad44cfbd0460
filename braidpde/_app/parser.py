"""The flags of a run: the solver's from the table of options, the problem's from its file."""

import argparse
import ast
import re
from collections.abc import Callable, Sequence
from inspect import Parameter
from typing import Any, NoReturn

import numpy as np

from .._api.loader import ProblemFile
from .._api.options import FIELDS, count_or_auto, flag, nearest
from .._base.errors import InputError
from .._base.text import with_e_exponent

USAGE = """
  [mpirun -n N] braidpde PROBLEM [problem flags] [solver flags] [PETSc options]
  [mpirun -n N] braidpde study paper --out DIR [--quick]
  [mpirun -n N] braidpde study tolerance PROBLEM [flags] --tols TOL [TOL ...] --out DIR
  [mpirun -n N] braidpde study grid PROBLEM [flags] [--finer N] --out DIR
  [mpirun -n N] braidpde study scan PROBLEM --vary NAME VALUE [VALUE ...] [flags] --out DIR
  braidpde plot FILE.h5 [--out PICTURE.png|MOVIE.gif] [--field NAME] [--time T] [--log-time]
  braidpde export FILE.h5 OUT.pvd|OUT.csv
  braidpde project JOURNAL... [--latency S] [--bandwidth BYTES_PER_S] [--ranks N] [--out DIR]
  braidpde list | doctor | --version"""
_ABOUT = """Integrate a PDE or a system of ODEs adaptively, in parallel in time.

PROBLEM is a name that `braidpde list` shows, or a Python file that defines problem(...).
`braidpde PROBLEM --help` adds that problem's own flags to the list below."""
_EXAMPLES = """PETSc options:
  They have one dash, and win over the defaults: -pc_type lu, -snes_view, -log_view,
  -options_file FILE. With the prefix coarse_ they reach the coarse levels only.

examples:
  mpirun -n 4 braidpde heat --p 2 --tol 1e-9 --output heat.h5 --plot heat.png
  mpirun -n 8 braidpde heat --dim 2 --nx 129 --space-ranks 2
  braidpde van-der-pol --mu 1000 --t-end 3000 --method radau --rtol 1e-6
  mpirun -n 4 braidpde my_model.py --checkpoint run.h5 --verify

exit status: 0 converged; 1 failed; 2 bad input; 3 stopped before convergence"""
DEFAULTS: dict[str, Any] = {
    "space_ranks": "auto",
    "quiet": False,
}  # where the command line differs from `solve`
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class Parser(argparse.ArgumentParser):
    """Refuses in one line, and takes -1e-3 for a number."""

    def __init__(self, **settings: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **settings)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf|nan)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        raise InputError(message.removeprefix("argument "))

    def read(self, words: Sequence[str]) -> dict[str, Any]:
        values, rest = self.parse_known_args(words)
        if rest:
            word = rest[0].partition("=")[0]
            hint = nearest(word, self._option_string_actions) or ": see --help"
            self.error(f"{'unknown flag' if word[:1] == '-' else 'unexpected word'} {word!r}{hint}")
        return vars(values)


class _ByField(argparse.Action):
    """Reads one number, a number for each field, or NAME=NUMBER for each."""

    def __call__(self, parser: Any, namespace: Any, words: Any, spelling: Any = None) -> None:
        names, signs, numbers = zip(*(word.rpartition("=") for word in words), strict=True)
        try:
            values = [number(word) for word in numbers]
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentError(self, str(error)) from None
        if not any(signs):
            setattr(namespace, self.dest, values if len(values) > 1 else values[0])
        elif all(signs) and len(set(names)) == len(names):
            setattr(namespace, self.dest, dict(zip(names, values, strict=True)))
        else:
            raise argparse.ArgumentError(self, "name each field once, as NAME=NUMBER, or name none")


class _Values(argparse.Action):
    """Reads NAME=NUMBER, or NAME=NUMBER,NUMBER,... for an array."""

    def __call__(self, parser: Any, namespace: Any, words: Any, spelling: Any = None) -> None:
        values = dict(getattr(namespace, self.dest, {}))
        for word in words:
            name, sign, text = word.partition("=")
            if not sign or name in values:
                raise argparse.ArgumentError(self, "name each parameter once, as NAME=NUMBER")
            try:
                numbers = [number(each) for each in text.split(",")]
            except argparse.ArgumentTypeError as error:
                raise argparse.ArgumentError(self, str(error)) from None
            values[name] = numbers if len(numbers) > 1 else numbers[0]
        setattr(namespace, self.dest, values)


def run_parser(file: ProblemFile | None) -> Parser:
    """Return the parser of a run. Its results are named `problem.NAME` and `solver.NAME`."""
    parser = Parser(
        prog="braidpde", usage=USAGE, description=_ABOUT, epilog=_EXAMPLES,
        argument_default=argparse.SUPPRESS,
    )  # fmt: skip
    parameters = file.parameters if file else {}
    if file:
        title = f"problem {file.name}".replace("%", "%%")
        # argparse formats a description only if it has this in it.
        group = parser.add_argument_group(title, file.help.replace("%(prog)", "% (prog)"))
        for parameter in parameters.values():
            _add_parameter(group, parameter)
    groups: dict[str, Any] = {}
    for name, option in FIELDS.items():
        title, kind, (value, text) = (option.metadata[key] for key in ("group", "kind", "help"))
        group = groups[title] = groups.get(title) or parser.add_argument_group(title)
        # A problem's parameter wins a clash, so that no new solver flag can break a user's file.
        spelling = flag(f"solver_{name}" if name in parameters else name)
        if kind.type is bool:
            group.add_argument(spelling, dest=f"solver.{name}", action="store_true", help=text)
            continue
        if (default := DEFAULTS.get(name, option.default)) not in (None, (), np.inf):
            text += f" (default: {default})"
        if kind.by_field or kind.type is dict:
            group.add_argument(
                spelling, dest=f"solver.{name}", action=_ByField if kind.by_field else _Values,
                help=text,
                nargs="+", metavar=value,
            )  # fmt: skip
            continue
        group.add_argument(
            spelling, dest=f"solver.{name}", type=_READERS[kind.type], help=text,
            nargs="+" if kind.many else None, metavar=value or "|".join(kind.choices),
        )  # fmt: skip
    return parser


def section(values: dict[str, Any], name: str) -> dict[str, Any]:
    """Return the `problem` or `solver` part of a parser's results."""
    return {key.partition(".")[2]: v for key, v in values.items() if key.startswith(f"{name}.")}


def number(word: str) -> float:
    try:
        return float(with_e_exponent(word))
    except ValueError:
        cure = ": write a decimal point, and spaces between numbers" if "," in word else ""
        raise argparse.ArgumentTypeError(f"{word!r} is not a number{cure}") from None


def whole_number(word: str) -> int:
    if re.fullmatch(r"[-+]?\d+", word):
        return int(word)
    if not number(word).is_integer():
        raise argparse.ArgumentTypeError(f"{word!r} is not a whole number")
    return int(number(word))


def _finite_number(word: str) -> float:
    if not np.isfinite(value := number(word)):
        raise argparse.ArgumentTypeError(f"{word!r} is not a finite number")
    return value


def _truth(word: str) -> bool:
    if word.lower() not in _TRUTH:
        raise argparse.ArgumentTypeError(f"{word!r} is neither true nor false")
    return _TRUTH[word.lower()]


def _literal(word: str) -> Any:
    """Read a value whose type the problem's file does not tell."""
    try:
        value = ast.literal_eval(with_e_exponent(word))
    except (ValueError, SyntaxError):
        return word
    return value if isinstance(value, int | float) else word


def _int_if_whole(word: str) -> float:
    value = _finite_number(word)
    return int(value) if value.is_integer() else value


def _whole_number_or_auto(word: str) -> int | str:
    try:
        return word if word == "auto" else whole_number(word)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"{word!r} is neither auto nor a whole number") from None


_READERS: dict[Any, Callable[[str], Any]] = {
    float: number,
    int: whole_number,
    count_or_auto: _whole_number_or_auto,
    str: str,
}


def read_value(word: str, parameter: Parameter | None) -> Any:
    """Read one value of a problem's argument as its flag would, or else of a posed parameter.

    The entries of a list have commas between them.
    """
    reader, many = (_finite_number, "," in word) if parameter is None else _reader_of(parameter)
    try:
        return [*map(reader, word.split(","))] if many else reader(word)
    except argparse.ArgumentTypeError as error:
        raise InputError(f"{error}") from None


def _reader_of(parameter: Parameter) -> tuple[Callable[[str], Any], bool]:
    """Return what reads an entry, and whether there may be many."""
    default = parameter.default
    note = parameter.annotation
    hints = re.findall(r"\w+", note.__name__ if type(note) is type else f"{note}".lower())
    listed = isinstance(default, tuple | list | np.ndarray)
    many = listed or bool({"tuple", "list", "sequence"} & set(hints))
    sample = next(iter(default), None) if listed else default
    by_name: dict[str, Callable[[str], Any]]
    by_name = {"float": _finite_number, "int": whole_number, "bool": _truth, "str": str}
    # Without an annotation, the default 2 may well stand for 2.0.
    reader = _int_if_whole if type(sample) is int else by_name.get(type(sample).__name__, _literal)
    return next((by_name[kind] for kind in by_name if kind in hints), reader), many


def _add_parameter(group: Any, parameter: Parameter) -> None:
    name, default = parameter.name, parameter.default
    listed = isinstance(default, tuple | list | np.ndarray)
    reader, many = _reader_of(parameter)
    spellings = dict.fromkeys([flag(name), f"--{name}"] if name != "help" else ["--problem-help"])
    settings: dict[str, Any] = {"dest": f"problem.{name}", "type": reader, "metavar": name.upper()}
    if many:
        settings["nargs"] = "+"
    elif reader is _truth:
        settings |= {"nargs": "?", "const": True, "metavar": "true|false"}
        negation = flag(f"no_{name}")
        group.add_argument(negation, dest=settings["dest"], action="store_false")
    shown = " ".join(map(str, default)) if listed else default
    text = "required" if default is Parameter.empty else f"default: {shown}".replace("%", "%%")
    group.add_argument(*spellings, help=text, **settings)
