"""The jobs, and each solver's settings.

A peer's settings are the quickest found that leave its error about where fully converged stage
solves put it.
"""

from benchmarks.heat import Heat
from benchmarks.solvers import Braidpde, Peer

JOB_A, JOB_A_TOL = Heat(p=2, nx=1025), 1e-9
JOB_B = Heat(p=2, nx=1025, forcing=2, t_end=200)

# braidpde's one choice for job B and all its variants.
JOB_B_METHOD, JOB_B_TOL = "auto", 1e-8

SEQUENTIAL = Braidpde("sequential", ranks=1)


def _lag(what: str, solves: int) -> str:
    return f"-snes_lag_{what} {solves} -snes_lag_{what}_persists"


def _ts(name: str, *options: str, ranks: int = 1) -> Peer:
    return Peer(f"PETSc TS {name}", "petsc_ts", " ".join(options), ranks)


# Second-order steps are so short that one Newton iteration a stage and one Jacobian a step do.
# A longer lag keeps a stale shift, which ruins the error estimate and multiplies the steps.
_L2 = f"-ts_type arkimex -ts_arkimex_type l2 -snes_type ksponly {_lag('jacobian', 2)}"
# Fourth-order stages must be iterated: one iteration makes the error hundreds of times larger.
_ARK4 = "-ts_type arkimex -ts_arkimex_type 4 -snes_linesearch_type basic"

_TRIDIAGONAL = "-ksp_type preonly -pc_type lu -pc_factor_mat_ordering_type natural"

# In one dimension a second rank costs more in messages than it saves, so TS gets one.
TS_L2 = _ts("arkimex l2", _L2, _TRIDIAGONAL)
TS_L2_UNTUNED = _ts("arkimex l2, untuned", "-ts_type arkimex -ts_arkimex_type l2", _TRIDIAGONAL)
TS_4 = _ts("arkimex 4", _ARK4, _lag("jacobian", 5), _TRIDIAGONAL)

# CVODE's own banded difference quotients are as quick as the analytic Jacobian, and now one, now
# the other has the smaller error. Job B is held to the better of the two.
CVODE = Peer("CVODE", "cvode", "analytic", package="cvode")
CVODE_DIFFERENCES = Peer("CVODE, difference Jacobian", "cvode", package="cvode")
