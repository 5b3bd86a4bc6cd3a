"""A small outside program: a linear wave on 8 points. `plan.json` beside its folder says how it misbehaves."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import netCDF4
import numpy as np


def advance(height, hours):
    waves = np.arange(len(height) // 2 + 1)
    return np.fft.irfft(np.fft.rfft(height) * np.exp(-hours * waves * (2j * np.pi / 12.42 + 1e-3)), len(height))


def write(path, hours, heights):
    with netCDF4.Dataset(path, "w") as file:
        for name, values in {"time": hours, "x": np.arange(len(heights[0])) * 8 / len(heights[0])}.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
        file["time"].units = "hours since 2024-03-01"
        file.createVariable("h", "f8", ("time", "x"))[:] = heights


if __name__ == "__main__":
    home, member, cycle, hours = Path(sys.argv[1]), sys.argv[2], sys.argv[3], float(sys.argv[4]) / 3600
    plan = json.loads((home / "plan.json").read_text()) if (home / "plan.json").exists() else {}
    fault = plan.get(f"{member} {cycle}", plan.get(f"* {cycle}"))
    if fault == "once":
        fault = None if (home / "tried").exists() else "exit"
        (home / "tried").touch()
    if fault == "hang":
        child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(100)"], start_new_session=True)
        (home / "pids").write_text(f"{os.getpid()} {child.pid}")
        time.sleep(100)
    if fault in ("exit", "nothing"):
        sys.exit("the solver gave up" if fault == "exit" else 0)
    with netCDF4.Dataset("restart.nc") as file:
        height, now = file["h"][0].data, float(file["time"][0])
    if os.path.exists("increment.nc"):
        with netCDF4.Dataset("increment.nc") as file:
            height = height + file["h"][0].data
    steps = hours * np.arange(1, plan.get("records", 1) + 1) / plan.get("records", 1) * (fault != "stale")
    heights = np.array([advance(height, step) for step in steps])
    heights[:, 0] = np.nan if fault == "nan" else heights[:, 0]
    write(plan.get("forecast", "restart.nc"), now + steps, heights)
    Path("own.csv").write_text(f"value\n{heights[-1, 1]:.17g}\n{heights[-1, -3]:.17g}\n")
    with (home / "finished").open("a") as log:
        log.write(f"{member} {cycle}\n")
