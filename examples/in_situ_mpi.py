"""Sketch a simulation as it runs: `mpiexec -n 4 python examples/in_situ_mpi.py`.

Each rank owns a band of rows of a cooling plate. No rank ever holds the whole history.
"""

import numpy as np
from mpi4py import MPI

import tensorsketch as ts

comm, side = MPI.COMM_WORLD, 96
first, last = side * comm.rank // comm.size, side * (comm.rank + 1) // comm.size
y, x = np.ogrid[first:last, :side]
field = np.exp(-((y - 40) ** 2 + (x - 30) ** 2 + (x - 30) * (y - 40)) / 200)
up, down = (comm.rank - 1) % comm.size, (comm.rank + 1) % comm.size

sketch = ts.TuckerSketch((None, side, side), rank=12, device=ts.cluster.local_device(comm))
for step in range(200):
    above = comm.sendrecv(field[-1], down, source=up)
    below = comm.sendrecv(field[0], up, source=down)
    padded = np.vstack([above, field, below])
    field = (field + padded[:-2] + padded[2:] + np.roll(field, 1, 1) + np.roll(field, -1, 1)) / 5
    sketch.add(field[None], at=(step, first, 0))

whole = ts.cluster.merge(sketch, comm)
if comm.rank == 0:
    model = whole.recover()
    ts.save("heat.npz", model)
    print(model)
