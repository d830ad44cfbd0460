"""The machine and the software that the figures belong to."""

import os
import platform
from datetime import date
from importlib import metadata
from pathlib import Path

from benchmarks.paths import PEERS
from benchmarks.report import Table

PACKAGES = ("braidpde", "petsc4py", "mpi4py", "numpy", "scipy", "numba")


def describe() -> Table:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    facts = {
        "date": date.today().isoformat(),
        "processor": _processor(),
        "logical cores": str(os.cpu_count()),
        "memory": f"{memory / 2**30:.0f} GiB",
        "load before the run": f"{os.getloadavg()[0]:.2f}",
        "system": platform.platform(),
        "python": platform.python_version(),
        **{name: _version(name) for name in PACKAGES},
        "scikit-sundae": _version("scikit-sundae", *PEERS.glob("cvode/lib/*/site-packages")),
    }
    rows = [{"item": item, "value": value} for item, value in facts.items()]
    return Table("hardware", "Every rank has one BLAS thread.", rows)


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


def _version(name: str, *folders: Path) -> str:
    where = {"path": [str(folder) for folder in folders]} if folders else {}
    return next((found.version for found in metadata.distributions(name=name, **where)), "-")
