"""SciPy's Radau, with the sparse analytic Jacobian."""

from time import perf_counter

from scipy.integrate import solve_ivp

from benchmarks.heat import Heat
from benchmarks.peers import Outcome

RTOL = 3e-14  # as near to a purely absolute tolerance as SciPy allows


def solve(heat: Heat, tol: float, options: str = "") -> Outcome:
    span, initial = (0, heat.t_end), heat.initial
    start = perf_counter()
    result = solve_ivp(
        heat.rhs, span, initial, "Radau", heat.times, jac=heat.jacobian, atol=tol, rtol=RTOL
    )
    seconds = perf_counter() - start
    if not result.success:
        raise RuntimeError(result.message)
    return Outcome(result.y.T, seconds)
