"""Two jobs of outside programs, made in the current folder. The programs need no library, so they start at once."""

import json
import sys
from pathlib import Path

import numpy as np
import xarray as xr
from support import kalman

from jaxmfenkf.io.config import load_settings
from jaxmfenkf.workflows.cycling.command import cycle
from jaxmfenkf.workflows.inverting.command import invert
from jaxmfenkf.workflows.resume import Request

FIRST = np.random.default_rng(3).normal(size=(5, 4))
SEEN = [0.4, -0.3, 0.7]

# A classic NetCDF file ends with its last variable, which here is a ring of four heights.
RING = """import os, struct, sys, time
home, member, step = sys.argv[1], sys.argv[2], int(sys.argv[3])
open(home + "/calls", "a").write(f"{member} {step}\\n")
stored = open("restart.nc", "rb").read()
h = struct.unpack(">4d", stored[-32:])
h = [0.7 * h[i] + 0.3 * h[i - 1] for i in range(4)]
%s
open("restart.nc", "wb").write(stored[:-32] + struct.pack(">4d", *h))
"""
RING_STEP = 0.7 * np.eye(4) + 0.3 * np.roll(np.eye(4), 1, axis=0)

LINE = """import os, sys, time
home, member, step, k = sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), float(sys.argv[4])
open(home + "/calls", "a").write(f"{member} {step}\\n")
rows = [("a", k), ("b", 2 * k), ("c", 3 * k)]
%s
open("out.csv", "w").write("well,value\\n" + "".join(f"{name},{value!r}\\n" for name, value in rows))
"""


def _model(*words):
    command = [sys.executable, "-S", "model.py", str(Path.cwd()), "{member}", *words]
    return f'[model]\nfolder = "run"\ncommand = {json.dumps(command)}\n'


def write_program(text, extra=""):
    Path("run").mkdir(exist_ok=True)
    Path("run/model.py").write_text(text % extra)


def write_seen(values):
    rows = [f"{step},1,{value}\n" for step, value in enumerate(values, start=1) if value is not None]
    Path("seen.csv").write_text("time,x,value\n" + "".join(rows))


def ring_job(extra="", first=FIRST):
    """For `cycle`. `extra` is a line of the program, which may change `h`."""
    write_program(RING, extra)
    Path("start").mkdir()
    for number, heights in enumerate(first):
        ring = xr.Dataset(coords={"x": np.arange(4.0)}).assign(h=("x", heights))
        ring.to_netcdf(f"start/m{number}.nc", format="NETCDF3_CLASSIC")
    write_seen(SEEN)
    Path("job.toml").write_text(
        'state = { ensemble = "start/*.nc" }\ncycle = { start = 0, end = 3, interval = 1 }\n'
        'observations = [{ path = "seen.csv", field = "h", error = 0.5 }]\n'
        + _model("{cycle}")
        + 'restart = "restart.nc"\n'
    )


def line_job(extra=""):
    """For `invert`, with k = 1.5 as the truth. `extra` may change `rows`."""
    write_program(LINE, extra)
    Path("wells.csv").write_text("well,value\na,1.5\nb,3\nc,4.5\n")
    Path("job.toml").write_text(
        "invert = { members = 8, rounds = 2, priors = { k = { mean = 1, deviation = 1 } } }\n"
        'observations = [{ path = "wells.csv", predicted = "out.csv", error = 0.1 }]\n' + _model("{round}", "{k}")
    )


def run(*overrides, out="out", **options):
    """Either job, with no pictures."""
    settings = load_settings("job.toml", overrides)
    command = invert if "invert" in settings else cycle
    return command(settings, Request(Path(out), source=Path("job.toml"), **options))


def calls():
    return Path("calls").read_text().splitlines() if Path("calls").exists() else []


def members(out="out"):
    return np.array([xr.load_dataset(path)["h"] for path in sorted(Path(out).glob("members/*.nc"))])


def assert_kalman(first=FIRST, seen=SEEN, out="out"):
    _, analyses = kalman(first.mean(axis=0), np.cov(first.T), RING_STEP, np.eye(4)[1:2], 0.25, seen)
    mean, covariance = analyses[-1]
    np.testing.assert_allclose(members(out).mean(axis=0), mean, atol=1e-9)
    np.testing.assert_allclose(np.cov(members(out).T), covariance, atol=1e-9)
