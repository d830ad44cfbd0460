"""Load a problem from the catalogue or from a user's file."""

import ast
import hashlib
import inspect
import os
import sys
import types
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.text import read_text
from .._model.problem import Problem
from .options import nearest


def catalogue() -> dict[str, Path]:
    """Return the built-in problems: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "_catalogue"
    folder = folder if folder.is_dir() else package.parent / "problems"
    return {path.stem.replace("_", "-"): path for path in sorted(folder.glob("[!_]*.py"))}


class ProblemFile:
    """A Python file that defines `problem(**parameters)`."""

    def __init__(self, name: str | os.PathLike[str]) -> None:
        self.name = os.fspath(name)
        known = catalogue()
        self.path = known.get(self.name) or Path(self.name)
        if self.name not in known and not self.path.exists():
            hint = nearest(self.name, known) or ": give a Python file, or a name that `list` shows"
            raise InputError(f"there is no problem or file {self.name!r}{hint}")
        text = read_text(self.path, "the problem file")
        if "\0" in text:
            raise InputError(f"{self.name} is not a Python file: give one, or a name from `list`")
        self._tree = ast.parse(text, str(self.path))
        self._builtin = self.name in known
        module = types.ModuleType(f"braidpde_problem_{self.path.stem}")
        module.__file__ = str(self.path)
        sys.modules[module.__name__] = module  # dataclasses and Numba look a module up
        if not self._builtin and str(self.path.resolve().parent) not in sys.path:
            sys.path.append(str(self.path.resolve().parent))  # for the modules beside it
        exec(compile(self._tree, str(self.path), "exec", dont_inherit=True), vars(module))
        self.function: Any = getattr(module, "problem", None)
        if not callable(self.function):
            raise InputError(
                f"{self.name} has no function `problem`: define one that returns a Problem"
            )
        self.help = inspect.getdoc(self.function) or inspect.getdoc(module) or ""
        named = inspect.signature(self.function).parameters.values()
        self._takes_any = any(p.kind is p.VAR_KEYWORD for p in named)
        self.parameters = {
            p.name: p for p in named if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        }

    def build(self, given: dict[str, Any]) -> Problem:
        for name, value in given.items():
            if name not in self.parameters and not self._takes_any:
                hint = nearest(name, self.parameters) or f": it has {', '.join(self.parameters)}"
                raise InputError(f"{self.name} has no parameter {name!r}{hint}")
            if isinstance(value, float) and np.isnan(value):
                raise InputError(f"the parameter {name} must be a number, not nan")
        values = {name: given.get(name, p.default) for name, p in self.parameters.items()} | given
        for name, value in values.items():
            if value is inspect.Parameter.empty:
                raise InputError(f"{self.name} needs a value for its parameter {name}")
        try:
            problem = self.function(**given)
        except MemoryError as error:
            raise InputError(f"{self.name} ran out of memory ({error}): make it smaller") from None
        except ValueError as error:
            if isinstance(error, InputError) or not self._is_refusal(error):
                raise
            raise InputError(f"{self.name}: {error}") from None
        if not isinstance(problem, Problem):
            raise InputError(f"`problem` in {self.name} must return a Problem, not {problem!r}")
        problem._origin = {"problem": self.name if self._builtin else self.path.name}
        problem._origin |= {f"parameter {name}": value for name, value in values.items()}
        if not self._builtin:  # a release may reword its catalogue without orphaning checkpoints
            problem._origin["code"] = self._digest()
        return problem

    def _is_refusal(self, error: ValueError) -> bool:
        """Tell a `raise` in this file, which rejects a parameter, from a bug."""
        trace = error.__traceback__
        while trace is not None and trace.tb_next is not None:
            trace = trace.tb_next
        if trace is None or trace.tb_frame.f_code.co_filename != str(self.path):
            return False
        raises = (node for node in ast.walk(self._tree) if isinstance(node, ast.Raise))
        return any(node.lineno == trace.tb_lineno for node in raises)

    def _digest(self) -> str:
        """Hash the code, without its comments and layout."""
        return hashlib.sha256(ast.unparse(self._tree).encode()).hexdigest()[:16]


def load_problem(name: str | os.PathLike[str], /, **parameters: Any) -> Problem:
    """Load a problem from the catalogue, or from a file that defines ``problem(...)``.

    Parameters
    ----------
    name : str or path
        A name that ``python -m braidpde list`` shows, or the path of a Python file.
    **parameters
        Passed to the file's `problem` function.

    Returns
    -------
    Problem

    Raises
    ------
    ValueError
        For an unknown name or parameter.
    """
    return ProblemFile(name).build(parameters)
