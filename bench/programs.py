"""What `jaxmfenkf cycle` adds to the time of the programs that it runs."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from timing import row

WORKERS, SIDE = 2, 64
# It keeps a core busy for its time, as a model would.
PROGRAM = (
    "import os, sys, time\nend = time.time() + float(sys.argv[1])\nwhile time.time() < end: pass\nos.utime('r.nc')"
)


def run(members, cycles, seconds):
    """From the end of the first cycle to the end of the command, and the programs' own time in that."""
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(0)
        (folder / "run").mkdir()
        (folder / "run/model.py").write_text(PROGRAM)
        axes = {"y": np.arange(SIDE), "x": np.arange(SIDE)}
        xr.Dataset({"h": (("y", "x"), np.full((SIDE, SIDE), 10.0))}, axes).to_netcdf(folder / "start.nc")
        count = 100 * cycles
        places = {axis: rng.uniform(0, SIDE - 1, count) for axis in axes}
        table = pd.DataFrame({"time": rng.integers(1, cycles + 1, count), **places, "value": rng.normal(10, 1, count)})
        table.to_csv(folder / "obs.csv", index=False)
        (folder / "c.toml").write_text(
            'state = { ensemble = "start.nc", perturb = { size = { h = 1.0 }, length = 5 } }\n'
            "model = "
            f'{{ folder = "run", command = ["{sys.executable}", "-S", "model.py", "{seconds}"], restart = "r.nc" }}\n'
            f"cycle = {{ start = 0, end = {cycles}, interval = 1 }}\n"
            'observations = [{ path = "obs.csv", error = 1.0 }]\n'
            f"filter = {{ members = {members}, localization = 8 }}\n"
        )
        words = ["cycle", "c.toml", "--out", "out", "--workers", str(WORKERS)]
        process = subprocess.Popen(
            [sys.executable, "-m", "jaxmfenkf", *words],
            cwd=folder,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        while not (folder / "out/cycles/0001").exists() and process.poll() is None:
            time.sleep(0.02)
        began = time.perf_counter()
        assert process.wait() == 0
        spent = time.perf_counter() - began
        return spent, float(xr.load_dataset(folder / "out/summary.nc")["program_seconds"][1:].sum()) / WORKERS


def share(members, cycles):
    spent, own = run(members, cycles, 0.1)
    return (spent - own) / (members * (cycles - 1))


def measure():
    spent, own = run(8, 10, 2)
    yield row(
        "`cycle` over its programs' own time: 8 members of 2 s, 2 workers",
        spent / own,
        detail=f"{spent:.0f} s against {own:.0f}",
    )
    usual = share(8, 5)
    for name, size in {"members": (80, 5), "cycles": (8, 50)}.items():
        larger = share(*size)
        yield row(
            f"The driver's time for each forecast, at ten times the {name}",
            larger / usual,
            detail=f"{1e3 * larger:.0f} ms against {1e3 * usual:.0f}, pictures included",
        )
