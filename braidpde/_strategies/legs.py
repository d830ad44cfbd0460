"""The fine sweep, which is most of a window's work, in legs with a checkpoint between them."""

import numpy as np

from .._base.types import Array
from .run import Iterate, Run, Swept

_MOST_LEGS = 32
_SHORTEST_LEG = 16  # steps, as each leg starts without factors or a good predictor


def sweep_in_legs(run: Run, iterate: Iterate, starts: Array) -> Swept:
    """Sweep from the `starts` of an iterate, or finish the sweep that it has begun."""
    level, swept = iterate.level, iterate.swept
    length = int(np.diff(level.c).max())
    leg = length if run.save is None else max(_SHORTEST_LEG, -(-length // _MOST_LEGS))
    while swept is None or swept.steps < length:
        done, u = (0, starts) if swept is None else (swept.steps, swept.reached)
        (reached, errors, _), known = run.sweep(level, u, range(done, done + leg))
        if swept is not None:  # a step that a leg leaves out has an infinite estimate
            errors, known = np.minimum(swept.errors, errors), swept.known.merged(known)
        swept = Swept(done + leg, reached, errors, known)
        run.offer(iterate._replace(swept=swept))
    return swept
