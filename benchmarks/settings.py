"""The jobs, and each solver's settings.

A peer's settings are the quickest found that leave its error about where fully converged stage
solves put it.
"""

from benchmarks.heat import Heat
from benchmarks.solvers import Braidpde, Peer

JOB_A, JOB_A_TOL = Heat(p=2, nx=1025), 1e-9
JOB_B = Heat(p=2, nx=1025, forcing=2, t_end=200)
JOB_2D, JOB_2D_TOL = Heat(p=2, nx=129, dim=2), 1e-5

# braidpde's one choice for job B and all its variants.
JOB_B_METHOD, JOB_B_TOL = "esdirk5", 2.5e-9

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
# BDF's predictor is good enough for one iteration.
_BDF = "-ts_type bdf -ts_bdf_order 5 -snes_type ksponly"

_TRIDIAGONAL = "-ksp_type preonly -pc_type lu -pc_factor_mat_ordering_type natural"
_MULTIGRID = (
    "-ksp_type gmres -pc_type mg -pc_mg_levels 4 -pc_mg_galerkin pmat -mg_levels_pc_type sor "
    f"-mg_levels_ksp_type richardson -mg_levels_ksp_max_it 1 {_lag('preconditioner', 10)}"
)

# In one dimension a second rank costs more in messages than it saves, so TS gets one.
TS_L2 = _ts("arkimex l2", _L2, _TRIDIAGONAL)
TS_L2_UNTUNED = _ts("arkimex l2, untuned", "-ts_type arkimex -ts_arkimex_type l2", _TRIDIAGONAL)
TS_4 = _ts("arkimex 4", _ARK4, _lag("jacobian", 5), _TRIDIAGONAL)
TS_BDF = _ts("bdf 5", _BDF, _TRIDIAGONAL)

TS_L2_2D = _ts("arkimex l2", _L2, _MULTIGRID, "-ksp_rtol 1e-4", ranks=2)
TS_4_2D = _ts("arkimex 4", _ARK4, _MULTIGRID, "-ksp_rtol 1e-2 -snes_rtol 1e-4", ranks=2)
TS_BDF_2D = _ts("bdf 5", _BDF, _MULTIGRID, "-ksp_rtol 1e-3", ranks=2)

# CVODE's own banded difference quotients are as quick as the analytic Jacobian, and now one, now
# the other has the smaller error. Job B is held to the better of the two.
CVODE = Peer("CVODE", "cvode", "analytic", package="cvode")
CVODE_DIFFERENCES = Peer("CVODE, difference Jacobian", "cvode", package="cvode")
RADAU = Peer("SciPy Radau", "radau")
LSODA = Peer("SciPy LSODA", "lsoda")
# Three levels, coarsened by 4, with FCF relaxation and a nested first guess.
PYMGRIT = Peer("PyMGRIT sdirk2, uniform", "fixed_mgrit", "4 4", ranks=2, package="pymgrit")
