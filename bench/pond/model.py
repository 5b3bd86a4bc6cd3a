"""The outside program: a day's drift and diffusion of the tracer in restart.nc."""

import netCDF4
import numpy as np


def advance(tracer):
    for _ in range(8):
        around = sum(np.roll(tracer, step, axis) for step in (-1, 1) for axis in (-1, -2))
        tracer = 0.5 * np.roll(tracer, 1, -1) + 0.46 * tracer + 0.01 * around
    return tracer


if __name__ == "__main__":
    with netCDF4.Dataset("restart.nc", "a") as restart:
        restart["tracer"][:] = advance(restart["tracer"][:].data)
