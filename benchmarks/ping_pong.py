"""Print the seconds that a message of N doubles takes between two ranks."""

import sys
from time import perf_counter

import numpy as np
from mpi4py import MPI

ROUND_TRIPS = 2000

comm = MPI.COMM_WORLD
state = np.zeros(int(sys.argv[1]))
first, second = (comm.Send, comm.Recv) if comm.rank == 0 else (comm.Recv, comm.Send)
seconds = []
for _ in range(ROUND_TRIPS):
    start = perf_counter()
    first(state, 1 - comm.rank)
    second(state, 1 - comm.rank)
    seconds.append(perf_counter() - start)
if comm.rank == 0:
    print(np.median(seconds) / 2)
