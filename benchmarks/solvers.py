"""The contestants: how each is started, and how its answer is read."""

import json
import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from benchmarks.heat import Array, Heat
from benchmarks.paths import PEERS

Job = Heat | tuple[str, ...]  # the heat problem, or a problem file and its flags for braidpde alone


@dataclass(frozen=True)
class Braidpde:
    """braidpde, through its command line."""

    strategy: str = "nested"
    method: str = "sdirk2"
    ranks: int = 2
    space_ranks: int = 1
    installed = True

    @property
    def name(self) -> str:
        split = self.space_ranks > 1
        layout = f" ({self.ranks // self.space_ranks}x{self.space_ranks})" if split else ""
        return f"braidpde {self.strategy} {self.method}{layout}"

    def command(self, job: Job, tol: float, folder: Path) -> list[str]:
        problem = str(job).split() if isinstance(job, Heat) else job
        flags = f"--strategy {self.strategy} --method {self.method} --tol {tol:g} --quiet"
        layout = ["--space-ranks", str(self.space_ranks)]
        files = ["--json", str(folder / "run.json"), "--output", str(folder / "run.h5")]
        return [sys.executable, "-m", "braidpde", *problem, *flags.split(), *layout, *files]

    def read(self, folder: Path) -> tuple[Array, dict[str, Any]]:
        with h5py.File(folder / "run.h5", "r") as file:
            return file["u"][:], json.loads((folder / "run.json").read_text())


@dataclass(frozen=True)
class Peer:
    """Another code, through a module of `benchmarks.peers`."""

    name: str
    module: str
    options: str = ""
    ranks: int = 1
    package: str | None = None  # what run.sh installs for it

    @property
    def installed(self) -> bool:
        return self.package is None or (PEERS / f"{self.package}.installed").exists()

    def command(self, job: Job, tol: float, folder: Path) -> list[str]:
        assert isinstance(job, Heat)
        python = str(PEERS / "cvode/bin/python") if self.package == "cvode" else sys.executable
        arguments = [self.module, json.dumps(asdict(job)), str(tol), self.options]
        return [python, "-m", "benchmarks.peers", *arguments, str(folder / "run.npz")]

    def read(self, folder: Path) -> tuple[Array, dict[str, Any]]:
        with np.load(folder / "run.npz") as file:
            stats = {"solve_seconds": float(file["seconds"]), "steps": float(file["steps"])}
            return file["u"], stats


Solver = Braidpde | Peer
