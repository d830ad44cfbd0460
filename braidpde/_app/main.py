"""The command line: choose the command, and turn its outcome into an exit status."""

import contextlib
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from .._api.loader import ProblemFile, catalogue
from .._base.errors import BraidError, InputError, is_echo
from .._base.text import put_line
from .._base.version import __version__
from .._parallel import signals
from .._parallel.startup import launched_as, start
from .._run.files import hdf
from .._run.files.atomic import check_writable
from .._run.files.export import export
from .._run.files.picture import View, draw_run
from .._run.files.results import Results, results_in
from . import doctor, project
from .parser import Parser, number, run_parser
from .petsc_args import all_petsc_words, split_arguments

_PACKAGE = str(Path(__file__).parents[1])


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if arguments is None:
        # This is the whole program, and a scheduler's warning must not kill it while it prints its
        # summary or exits. A solve with a checkpoint listens for the signal meanwhile.
        signals.ignore(signals.WARNING)
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    warnings.formatwarning = lambda text, *_, **__: f"braidpde: warning: {text}\n"  # type: ignore
    try:
        return _dispatch(arguments)
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        return _report(error)
    finally:
        # The first rank to exit with an error makes the launcher kill the others.
        with contextlib.suppress(OSError):
            sys.stdout.flush()


def _dispatch(arguments: list[str]) -> int:
    command, rest = (arguments[0], arguments[1:]) if arguments else ("", [])
    texts = {"list": _list, "--version": _version} | dict.fromkeys(["-h", "--help", "help"], _help)
    # Each task of a launcher does these by itself, as each may have been given another file.
    tasks = {"plot": _plot, "export": _export, "project": project.main}
    if command == "doctor":
        return doctor.main(rest)
    if command in tasks:
        return tasks[command](rest)
    if command in texts:
        return texts[command](rest) if launched_as()[0] == 0 else 0
    try:
        ours, theirs = split_arguments(arguments)
        theirs = all_petsc_words(theirs)
        refusal = None
    except InputError as error:
        ours = []
        theirs = []
        refusal = error
    start(theirs)
    from . import run  # only now, as importing PETSc starts it

    return run.main(ours, theirs, refusal)


def _report(error: Exception) -> int:
    if is_echo(error):
        pass  # another rank reports it
    elif isinstance(error, InputError | BraidError):
        put_line(f"braidpde: error: {' '.join(str(error).split())}", sys.stderr)
    else:
        _print_traceback(error)
    if "mpi4py.MPI" in sys.modules and sys.modules["mpi4py.MPI"].COMM_WORLD.size > 1:
        sys.modules["mpi4py.MPI"].COMM_WORLD.Barrier()  # so that the message is out first
    return 2 if isinstance(error, InputError) else 1


def _print_traceback(error: Exception) -> None:
    """Start at the user's own code, if the error passed through any."""
    trace = error.__traceback__
    while trace is not None and _is_ours(trace.tb_frame.f_code.co_filename):
        trace = trace.tb_next
    traceback.print_exception(type(error), error, trace or error.__traceback__)
    sys.stderr.flush()


def _is_ours(path: str) -> bool:
    return path.startswith((_PACKAGE + os.sep, contextlib.__file__)) or not path.endswith(".py")


def _help(arguments: list[str]) -> int:
    run_parser(None).print_help()
    return 0


def _version(arguments: list[str]) -> int:
    print(f"braidpde {__version__}")
    return 0


def _list(arguments: list[str]) -> int:
    Parser(prog="braidpde list", description="Show the catalogue of problems.").read(arguments)
    for name in catalogue():
        print(f"{name:<24}{ProblemFile(name).help.splitlines()[0]}")
    folder = next(iter(catalogue().values())).parent
    print(f"\n`braidpde NAME --help` shows a problem's flags. The files to copy are in {folder}")
    return 0


def _plot(arguments: list[str]) -> int:
    parser = Parser(prog="braidpde plot", description="Draw a file that --output wrote.")
    parser.add_argument("file", metavar="FILE.h5")
    parser.add_argument(
        "--out", metavar="PICTURE.png|MOVIE.gif", help="default: beside the results"
    )
    parser.add_argument("--field", metavar="NAME", help="draw this field alone")
    parser.add_argument(
        "--time", type=number, metavar="T", help="draw the output time nearest to T"
    )
    parser.add_argument("--log-time", action="store_true", help="spread time logarithmically")
    values = parser.read(arguments)
    view = View(values["field"], values["time"], values["log_time"])
    target = values["out"] or f"{os.path.splitext(values['file'])[0]}.png"
    return _convert(values["file"], target, lambda results: draw_run(results, target, view))


def _export(arguments: list[str]) -> int:
    description = "Turn a file that --output wrote into a time series for ParaView, or a table."
    parser = Parser(prog="braidpde export", description=description)
    parser.add_argument("file", metavar="FILE.h5")
    parser.add_argument("out", metavar="OUT.pvd|OUT.csv")
    values = parser.read(arguments)
    return _convert(values["file"], values["out"], lambda results: export(results, values["out"]))


def _convert(source: str, target: str, write: Callable[[Results], list[str] | None]) -> int:
    with hdf.reading(source, "results") as file:
        check_writable(target, "the file")
        if os.path.realpath(target) == os.path.realpath(source):
            raise InputError(f"{target} is the results file itself: name another")
        results = results_in(file)
        try:
            written = write(results) or [target]
        except OSError as error:
            raise BraidError(f"cannot write {target} ({error.strerror or error})") from None
    if results.stats["status"] != "converged":
        warnings.warn(
            f"the run of {source} did not converge: {results.stats['message']}", stacklevel=1
        )
    print(f"Wrote {' and '.join(written)}")
    return 0
