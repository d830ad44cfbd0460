"""Run a command under a time limit, and note the peak memory of its largest process.

This is a small process of its own because a child's peak starts from its parent's size.
Usage: python -m benchmarks.supervise SECONDS MEGABYTES_FILE COMMAND...
"""

import resource
import subprocess
import sys
from pathlib import Path

TIMED_OUT = 124


def supervise(seconds: float, megabytes_file: Path, command: list[str]) -> int:
    with subprocess.Popen(command) as process:
        try:
            process.wait(seconds)
        except subprocess.TimeoutExpired:
            process.terminate()  # not kill: the launcher must live to end its ranks
            return TIMED_OUT
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit
    megabytes_file.write_text(str(peak / 1e6))
    return process.returncode


if __name__ == "__main__":
    sys.exit(supervise(float(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:]))
