"""Write the files that the options ask for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.types import Array
from .._run.files.picture import draw_run
from .._run.files.results import Results, write_results, write_summary
from .._run.files.rows import Rows
from .options import Options


def store(
    options: Options, comm: Any, t: Array, u: Rows, grid: Array, stats: dict[str, Any]
) -> None:
    """Write every file that can be written. Any that cannot marks the run as failed."""

    def attempt(path: str, write: Callable[[str], None], collective: bool = False) -> None:
        cause = None
        try:
            if collective or comm.rank == 0:
                write(path)
        except OSError as error:
            cause = error.strerror or f"{error}"
        if cause := comm.bcast(cause):
            before = "" if stats["status"] == "converged" else f"{stats['message']}; "
            stats["status"] = "failed"
            stats["message"] = f"{before}cannot write {path} ({cause}); any earlier file is whole"

    if options.output is not None:
        attempt(options.output, lambda path: write_results(path, comm, t, u, grid, stats), True)
    if options.plot is not None:
        whole = np.empty(u.shape if comm.rank == 0 else 0)
        for place, chunk in u.to_first(comm):
            whole[place] = chunk
        results = Results(t, whole, grid, u.block.coordinates, stats)
        attempt(options.plot, lambda path: draw_run(results, path))
    if options.json is not None:
        attempt(options.json, lambda path: write_summary(path, stats))
