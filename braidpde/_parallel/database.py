"""PETSc's global options database, borrowed for one solve and left as it was found."""

import ctypes
import re
from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

from .._base.errors import InputError

COARSE = "coarse_"
SOLVER_OPTION = re.compile(r"(^|_)(snes|ksp|pc|mat|mg)_")
_LINEAR_OPTION = re.compile(r"(ksp|pc|mat|mg|sub|redundant|fieldsplit|telescope)_")
# With any other -snes_ option the user is tuning PETSc's own Newton method, and gets it.
_OPTIONS_OF_OUR_NEWTON = {"snes_view", "snes_monitor", "snes_converged_reason", "snes_max_it"}


class Database:
    """The options in force during a solve: the global ones, and `extra` on top."""

    def __init__(self, extra: Mapping[str, Any]) -> None:
        self._petsc = PETSc.Options()
        self._found = self._petsc.getAll()
        self._changed: set[str] = set()
        self._extra = {name.lstrip("-").lower(): value for name, value in extra.items()}
        self.given = {name.lower(): value for name, value in self._found.items()} | self._extra
        for name, value in self._extra.items():
            self._set(name, value)
        # A PETSc object has one prefix, so the coarse solvers get copies of the plain options.
        self._copied = {
            name
            for name in self.given
            if SOLVER_OPTION.search(name)
            and not name.startswith(COARSE)
            and COARSE + name not in self.given
        }
        for name in self._copied:
            self._set(COARSE + name, self.given[name])
        self._own = set(self._petsc.getAll())
        # PETSc would print this view after each of thousands of solves; `view` does it once.
        self._views = {
            prefix: self.value(prefix, "snes_view")
            for prefix in ("", COARSE)
            if self.has(prefix, "snes_view")
        }
        for prefix in self._views:
            self._delete(prefix + "snes_view")

    def has(self, prefix: str, name: str) -> bool:
        """Tell whether the user gave an option to the solvers with this prefix."""
        return name in self.given or prefix + name in self.given

    def value(self, prefix: str, name: str) -> Any:
        """Return what the user gave the solvers with this prefix, or None."""
        return self.given.get(prefix + name, self.given.get(name))

    def names(self, prefix: str) -> set[str]:
        """Return the user's options that reach the solvers with this prefix."""
        return {name.removeprefix(prefix) for name in self.given}

    def default(self, name: str, value: Any) -> None:
        """Set an option that the user has not."""
        if name not in self._own and name not in self._changed:
            self._set(name, value)

    def view(self, snes: PETSc.SNES, prefix: str) -> None:
        """Honour -snes_view, the first time for each prefix."""
        if prefix in self._views:
            self._set(prefix + "snes_view", self._views.pop(prefix))
            snes.viewFromOptions("-snes_view")
            self._delete(prefix + "snes_view")

    def hide_views(self) -> None:
        """Leave -snes_view to another rank, whose solvers are the same."""
        self._views.clear()

    def unused(self) -> set[str]:
        """Return the options meant for this solve that nothing has read on this rank."""
        return {
            name
            for name in self.given
            if (name in self._extra or SOLVER_OPTION.search(name))
            and not was_read(name)
            and not (name in self._copied and was_read(COARSE + name))
            and name.removeprefix(COARSE) != "snes_view"
        }

    def close(self) -> None:
        """Undo every change."""
        for name in self._changed:
            self._petsc.delValue(name)
            if name in self._found:
                self._petsc.setValue(name, self._found[name])

    def _set(self, name: str, value: Any) -> None:
        self._changed.add(name)
        self._petsc.setValue(name, value)

    def _delete(self, name: str) -> None:
        self._changed.add(name)
        self._petsc.delValue(name)


def tuned(database: Database, prefix: str) -> bool:
    """Tell whether the user has a say in the linear solvers with this prefix."""
    return any(map(_LINEAR_OPTION.match, database.names(prefix)))


def asks_for_snes(database: Database, prefix: str) -> bool:
    """Tell whether the user wants one of PETSc's nonlinear solvers under this prefix."""
    return any(name.startswith("snes_") for name in database.names(prefix) - _OPTIONS_OF_OUR_NEWTON)


def was_read(name: str) -> bool:
    """Tell whether PETSc has looked an option up."""
    if hasattr(PETSc.Options, "used"):
        return bool(PETSc.Options().used(name))
    used = ctypes.c_int()  # older petsc4py does not wrap this call
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)


def refused_option(error: PETSc.Error) -> InputError:
    """Cut PETSc's complaint about an option down to its cause."""
    lines = [re.sub(r"^\[\s*\d+\]", "", line).strip() for line in str(error).splitlines()]
    cause = [line for line in lines if line and " at " not in line][-1]
    return InputError(f"PETSc refuses an option: {cause}. Check the PETSc options that you gave")
