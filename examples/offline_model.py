"""A stand-in for a model that only reads and writes restart files: a tracer carried round a circle of latitude.

python offline_model.py start              writes members/, coarse/, gauges.csv and the run folder run/
python offline_model.py step FILE...       advances each file by a day, in place
"""

import shutil
import sys
from pathlib import Path

import netCDF4
import numpy as np

LATITUDES = [-2.0, 0.0, 2.0]


def advance(tracer):
    """A day's drift of 10° to the east, and a little mixing."""
    waves = np.arange(tracer.shape[-1] // 2 + 1)
    return np.fft.irfft(np.fft.rfft(tracer) * np.exp(-1j * np.radians(10) * waves - 1e-3 * waves**2))


def draw(rng, points):
    angles = np.outer(np.arange(1, 4), np.arange(points) * 2 * np.pi / points)
    return 10 + np.tile(rng.normal(size=6) @ np.vstack([np.sin(angles), np.cos(angles)]), (3, 1))


def write(path, tracer):
    path.parent.mkdir(exist_ok=True)
    with netCDF4.Dataset(path, "w") as file:
        axes = {"time": [0.0], "lat": LATITUDES, "lon": np.linspace(0, 360, tracer.shape[1], endpoint=False)}
        for name, values in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
        file["time"].units = "days since 2024-01-01"
        file.createVariable("tracer", "f8", tuple(axes))[0] = tracer


def start(rng):
    write(Path("run/restart.nc"), np.zeros((3, 24)))  # Its grid is the coarse level's.
    shutil.copyfile(__file__, "run/offline_model.py")
    for number in range(4):
        write(Path(f"members/{number}.nc"), tracer := draw(rng, 48))
        write(Path(f"coarse/twin_{number}.nc"), tracer[:, ::2])
    for number in range(12):
        write(Path(f"coarse/free_{number}.nc"), draw(rng, 24))
    truth, lines = draw(rng, 48), ["date,lon,lat,tracer"]
    for day in np.datetime64("2024-01-01") + np.arange(1, 21):
        truth = advance(truth)
        lines += [f"{day},{7.5 * i},0,{truth[1, i] + 0.2 * rng.normal():.3f}" for i in range(1, 48, 7)]
    Path("gauges.csv").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    if sys.argv[1] == "start":
        start(np.random.default_rng(0))
    for name in sys.argv[2:]:
        with netCDF4.Dataset(name, "r+") as restart:
            restart["tracer"][0] = advance(restart["tracer"][0].data)
            restart["time"][0] += 1
