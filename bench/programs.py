"""What `jaxmfenkf cycle` adds to the time of the programs that it runs."""

import os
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


def run(members, cycles, seconds, megabytes=0):
    """The seconds of the whole command and of all but its first cycle, and the programs' own time in each cycle."""
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(0)
        (folder / "run").mkdir()
        (folder / "run/model.py").write_text(PROGRAM)
        with (folder / "run/forcing.bin").open("wb") as forcing:
            for _ in range(megabytes):
                forcing.write(rng.bytes(10**6))
        os.sync()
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
        launched = time.perf_counter()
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
        ended = time.perf_counter()
        own = xr.load_dataset(folder / "out/summary.nc")["program_seconds"].values.ravel() / WORKERS
        return ended - launched, ended - began, own


def drivers_seconds(members, cycles):
    whole, _, own = run(members, cycles, 0.1)
    return whole - own.sum()


def measure():
    whole, later, own = run(8, 10, 2, megabytes=1000)
    yield row(
        "`cycle` over its programs' own time: a 1 GB input, 8 members of 2 s, 2 workers",
        later / own[1:].sum(),
        at_most=1.1,
        detail=f"{later:.0f} s against {own[1:].sum():.0f} in cycles 2 to 10; "
        f"{whole / own.sum():.2f}× with the start-up and the one copy",
    )
    usual = drivers_seconds(8, 5)
    for name, size in {"members": (80, 5), "cycles": (8, 50)}.items():
        larger = drivers_seconds(*size)
        yield row(
            f"The driver's own time at ten times the {name}",
            larger / usual,
            at_most=12,
            detail=f"{larger:.0f} s against {usual:.0f}, pictures included",
        )
