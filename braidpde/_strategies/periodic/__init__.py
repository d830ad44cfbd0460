"""Find the state u that one period returns to: the root of r(u) = u(T) - u.

    with PeriodMap(tools, record, tightened) as periods:
        found = periods.led_by(lambda: search(tools, periods, context))

`period` integrates a period by the usual strategies, on all ranks. All else runs on the first space
group alone. `search` moves an `iterate` by `newton`, and along the `transient` where that fails.
The model of r's derivative is in `secants`. It starts from the `averaged` equations, and `probes`
measures the true one where it matters. `invariants` finds what the equations conserve, from
`samples` of them and likely `weights`. `forcing` finds the pulses that no period may miss. The
decisions are in `periodic.py` and `landmarks.py` of `_policy`, and the messages in `verdicts`.
"""

from .period import PeriodMap, with_first_sides
from .search import search

__all__ = ["PeriodMap", "search", "with_first_sides"]
