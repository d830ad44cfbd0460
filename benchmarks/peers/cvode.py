"""SUNDIALS' CVODE (BDF) through scikit-sundae, for one dimension."""

from time import perf_counter

from sksundae.cvode import CVODE

from benchmarks.heat import Array, Heat
from benchmarks.peers import Outcome


def solve(heat: Heat, tol: float, options: str) -> Outcome:
    """Solve with the banded solver. With `options` "analytic", give it the Jacobian too."""

    def rhs(t: float, u: Array, f: Array) -> None:
        f[:] = heat.rhs(t, u)

    def jacobian(t: float, u: Array, f: Array, matrix: Array) -> None:
        upper, main, lower = heat.bands(t, u)
        entries, stride = matrix.reshape(-1), heat.nx + 1
        entries[1::stride], entries[::stride] = upper[1:], main
        entries[heat.nx :: stride] = lower[:-1]

    start = perf_counter()
    result = CVODE(
        rhs,
        jacfn=jacobian if options == "analytic" else None,
        linsolver="band",
        lband=1,
        uband=1,
        atol=tol,
        rtol=0,
        max_num_steps=10**8,
    ).solve(heat.times, heat.initial)
    seconds = perf_counter() - start
    if not result.success:
        raise RuntimeError(result.message)
    return Outcome(result.y, seconds)
