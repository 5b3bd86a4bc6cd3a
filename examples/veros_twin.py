"""Spin Veros up, and make a true ocean with floats in it. Or score an analysis or a forecast against that truth.

python veros_twin.py start
python veros_twin.py score ocean/cycles/0004/analysis.nc
"""

import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import xarray as xr

DAY = 86400
START = pd.Timestamp("2024-01-01")
DAYS = range(10, 61, 10)
FLOATS = 60
UPPER_LEVELS = [-1, -3, -5]


def veros(setup, days, **settings):
    options = [word for name, value in settings.items() for word in ("-s", name, value)]
    command = ["veros", "run", f"channel/{setup}.py", "-v", "error", "-s", "runlen", str(days * DAY), *options]
    subprocess.run(command, check=True)


def temperature(path):
    """At the current time level, without the halos, as (x, y, z)."""
    with h5py.File(path) as file:
        return file["core/temp"][2:-2, 2:-2, :, file["core/tau"][()]]


def start():
    for setup in ("fine", "coarse"):
        veros(setup, 180, identifier=setup, restart_output_filename=f"channel/{setup}.h5")
    grid = xr.load_dataset("fine.snapshot.nc", decode_times=False)

    # The truth has warm and cold pools that the model does not know of.
    Path("truth").mkdir(exist_ok=True)
    shutil.copyfile("channel/fine.h5", "truth/0.h5")
    with h5py.File("truth/0.h5", "r+") as file:
        heat = file["core/temp"][...]
        x, y = np.mgrid[: heat.shape[0], : heat.shape[1]]
        pools = np.sin(2 * np.pi * x / 30)[..., None] * np.cos(y / 4)[..., None] * np.exp(grid["zt"].values / 500)
        file["core/temp"][...] = heat + 1.5 * pools[..., None] * (heat != 0)

    generator = np.random.default_rng(0)
    rows = []
    for day in DAYS:
        veros("fine", 10, restart_input_filename=f"truth/{day - 10}.h5", restart_output_filename=f"truth/{day}.h5")
        true = temperature(f"truth/{day}.h5")
        for x, y in generator.permutation(np.argwhere(true[..., -1] != 0))[:FLOATS]:
            for z in UPPER_LEVELS:
                place = [grid["xt"].item(x), grid["yt"].item(y), -grid["zt"].item(z)]
                rows.append([START + pd.Timedelta(days=day), *place, true[x, y, z] + 0.1 * generator.normal()])
    pd.DataFrame(rows, columns=["time", "lon", "lat", "depth", "value"]).to_csv("floats.csv", index=False)


def score(path):
    """The root mean square error of the surface temperature, at the file's last time."""
    estimate = xr.load_dataset(path)
    if "time" in estimate.dims:
        estimate = estimate.isel(time=-1)
        time = estimate["time"].values
    else:
        time = estimate.attrs["analysis_time"].removesuffix("Z")
    true = temperature(f"truth/{(pd.Timestamp(time) - START).days}.h5")
    return np.sqrt(np.nanmean((estimate["core_temp"].values[2:-2, 2:-2, -1] - true[..., -1]) ** 2))


if __name__ == "__main__":
    if sys.argv[1] == "start":
        start()
    else:
        print(f"The error of the surface temperature is {score(sys.argv[2]):.3f} °C.")
