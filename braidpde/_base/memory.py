"""How much memory there is, so that what cannot fit is refused before it is allocated."""

import contextlib
import os
import resource
from collections.abc import Sized
from pathlib import Path
from typing import Any

from .errors import InputError

SURELY_FITS = 1e8  # bytes: less than the libraries take, so not worth a look at the node
BYTES_A_TIME = 120  # every rank holds each listed time in several arrays and lists
_FEW_TIMES = 1000  # if so many states do not fit, their size is the cause


def require_memory(need: float, what: str, cure: str, sharers: int = 1) -> None:
    """Refuse `what` if it needs more bytes than each of so many ranks on this node can have."""
    if need < SURELY_FITS:
        return
    have = _node_memory() / sharers
    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        have = min(have, limit)
    if need > have:
        raise InputError(
            f"{what} needs about {need / 1e9:.3g} GB of memory a rank, and has {have / 1e9:.3g} "
            f"GB: {cure}"
        )


def require_memory_for_times(times: Any, name: str, bytes_a_state: float = 0.0) -> None:
    """Refuse too long a list of times, which may be a `range` that has cost nothing so far."""
    if isinstance(times, range):  # whose `len` may overflow
        count = max((times.stop - times.start) / times.step, 0)
    else:
        count = (
            len(times) if isinstance(times, Sized) and getattr(times, "shape", None) != () else 0
        )
    if count > _FEW_TIMES:
        need = count * (BYTES_A_TIME + bytes_a_state)
        require_memory(need, f"{name} has {count:.3g} times, which", "give fewer")


def _node_memory() -> float:
    """Return the node's memory, or its control group's limit, as SLURM and containers set."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            for group in (Path(name), *Path(name).parents):
                with contextlib.suppress(OSError, ValueError):
                    limits.append(
                        int(Path(f"/sys/fs/cgroup/{controllers}{group}", file).read_text())
                    )
    return min(limits)
