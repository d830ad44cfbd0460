"""What run_scaling.sh calls: `record` after a run, `needs-best` after a baseline, `table` last."""

import sys
from pathlib import Path

from .records import needs_best, record
from .report import table

if __name__ == "__main__":
    action, folder, *rest = sys.argv[1:]
    if action == "record":
        time, space, cores, exit_status = map(int, rest[1:5])
        sys.exit(record(Path(folder), rest[0], time, space, cores, exit_status, *rest[5:]))
    if action == "needs-best":
        sys.exit(0 if needs_best(Path(folder)) else 1)
    sys.exit(table(Path(folder)))
