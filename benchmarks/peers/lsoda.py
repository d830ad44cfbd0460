"""SciPy's LSODA, with the banded analytic Jacobian, for one dimension."""

from time import perf_counter

from scipy.integrate import odeint

from benchmarks.heat import Heat
from benchmarks.peers import Outcome


def solve(heat: Heat, tol: float, options: str = "") -> Outcome:
    start = perf_counter()
    # Unlike solve_ivp, odeint does not return to Python after every step.
    u, info = odeint(
        heat.rhs,
        heat.initial,
        heat.times,
        Dfun=heat.bands,
        ml=1,
        mu=1,
        atol=tol,
        rtol=0,
        mxstep=10**8,
        tfirst=True,
        full_output=True,
    )
    seconds = perf_counter() - start
    if "successful" not in info["message"]:
        raise RuntimeError(info["message"])
    return Outcome(u, seconds, info["nst"][-1])
