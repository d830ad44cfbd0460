"""Errors, against a tight solution on the same spatial grid."""

import sys
from hashlib import sha256

import numpy as np

from benchmarks.heat import Array, Heat
from benchmarks.paths import HERE, RESULTS
from benchmarks.peers import lsoda, radau


def distance(u: Array, v: Array) -> float:
    """The largest RMS distance over the output times."""
    difference = u.reshape(len(u), -1) - v.reshape(len(v), -1)
    return float(np.sqrt(np.mean(difference**2, axis=1)).max())


def reference(heat: Heat) -> Array:
    """The solution at the output times, computed once and kept."""
    # With the equation's source in the key, an edit to it cannot leave a stale reference.
    key = sha256(repr(heat).encode() + (HERE / "heat.py").read_bytes()).hexdigest()[:16]
    path = RESULTS / "references" / f"{key}.npy"
    if not path.exists():
        print(f"  computing the reference for {heat}", file=sys.stderr)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial.npy")
        np.save(partial, _solve_tightly(heat))
        partial.replace(path)
    return np.load(path)


def _solve_tightly(heat: Heat) -> Array:
    if heat.dim > 1:  # factorisations are expensive here, and the errors to measure are above 1e-6
        return radau.solve(heat, 1e-8).u
    if heat.forcing:  # several times quicker than Radau here, and within 1e-11 of it on job B
        return lsoda.solve(heat, 1e-13).u
    return radau.solve(heat, 1e-12).u
