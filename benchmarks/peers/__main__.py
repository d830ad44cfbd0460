"""Run one peer in a process of its own, where it may have other packages and other ranks."""

import json
import sys
from importlib import import_module

import numpy as np

from benchmarks.heat import Heat

module, parameters, tol, options, output = sys.argv[1:]
peer = import_module(f"benchmarks.peers.{module}")
heat = Heat(**json.loads(parameters))
heat.rhs(0, heat.initial)  # builds the cached arrays before the clock starts
outcome = peer.solve(heat, float(tol), options)
if outcome is not None:
    np.savez(output, **outcome._asdict())
