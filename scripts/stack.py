"""Answers setup.sh's questions about the interpreter that runs this file.

check     exit 0 if petsc4py and mpi4py work together; else say why not
paths     the folders that a venv needs on its path to see this interpreter's packages
missing   pip requirements for what braidpde and its tests still lack
"""

import os
import re
import runpy
import sys
import sysconfig
from importlib import metadata, util
from pathlib import Path

HERE = Path(__file__).resolve().parent


def check() -> int:
    # Loaded by path: importing the package would need dependencies that are not there yet.
    doctor = runpy.run_path(str(HERE.parent / "braidpde" / "_app" / "doctor.py"))
    report = doctor["Report"]()
    doctor["check_libraries"](report)
    for cause, _ in report.faults:
        print(cause)
    return 1 if report.faults else 0


def paths() -> int:
    standard = Path(sysconfig.get_path("stdlib"))
    ignored = {HERE, standard, standard / "lib-dynload"}
    for entry in sys.path:
        if os.path.isdir(entry) and Path(entry) not in ignored:
            print(os.path.abspath(entry))
    return 0


def release(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)[:3]]


def is_met(requirement: str) -> bool:
    name = re.split(r"[<>=]", requirement)[0]
    least = re.search(r">=([\d.]+)", requirement)
    try:
        return release(metadata.version(name)) >= release(least[1] if least else "")
    except metadata.PackageNotFoundError:
        # Debian registers h5py under another name, and a PETSc build may not register petsc4py.
        return util.find_spec(name) is not None


def missing() -> int:
    declared = [line.split(";")[0].strip() for line in metadata.requires("braidpde") or []]
    wanted = [requirement for requirement in declared if not is_met(requirement)]
    if wanted and is_met("numpy"):
        import numpy

        # The stack was compiled for this NumPy, and does not load under the next major one.
        wanted.append("numpy=={}.{}.*".format(*release(numpy.__version__)))
    for requirement in wanted:
        print(requirement)
    return 0


if __name__ == "__main__":
    sys.exit({"check": check, "paths": paths, "missing": missing}[sys.argv[1]]())
