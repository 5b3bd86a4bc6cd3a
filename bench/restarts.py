"""`analyse` and `cycle` beside NEDAS (Nansen Center), on the job in pond/. Both get one core and a warm cache."""

import importlib.util
import os
import shutil
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import tomli_w
import xarray as xr
from pond.model import advance
from scipy.ndimage import gaussian_filter
from timing import cores, row

JOB = Path(__file__).parent / "pond"
SIDE, MEMBERS, DAYS, COUNT = 128, 20, 5, 1500
# NEDAS weighs an observation by the square of its taper.
SQUARED = """import jaxmfenkf.stages as stages
class Squared(stages.GaspariCohn):
    def of_squared(self, *arguments): return super().of_squared(*arguments) ** 2
taper = Squared()
"""


def prepare(folder):
    """Returns the truth of each day."""
    shutil.copytree(JOB, folder, dirs_exist_ok=True)
    rng, axes = np.random.default_rng(0), {"y": np.arange(SIDE, dtype=float), "x": np.arange(SIDE, dtype=float)}
    fields = gaussian_filter(rng.normal(size=(1 + MEMBERS, SIDE, SIDE)), (0, 4, 4), mode="wrap")
    truth, *members = fields / fields.std()
    for name in ("day0", "day1", "run"):
        (folder / name).mkdir()
    for number, member in enumerate(members, start=1):
        for day, tracer in enumerate([member, advance(member)]):
            xr.Dataset({"tracer": (("y", "x"), tracer)}, axes).to_netcdf(folder / f"day{day}/{number:03}.nc")
    shutil.copy(JOB / "model.py", folder / "run")
    truths, tables = [], []
    for day in range(2, 2 + DAYS):
        truths.append(truth := advance(truth))
        y, x = rng.integers(1, SIDE - 1, (2, COUNT))
        values = truth[y, x] + 0.5 * rng.normal(size=COUNT)
        tables.append(pd.DataFrame({"time": f"2024-01-0{day}", "x": x, "y": y, "value": values}))
    pd.concat(tables).to_csv(folder / "gauges.csv", index=False)
    settings = tomllib.loads((JOB / "ours.toml").read_text())
    settings["state"] = {"ensemble": "day1/*.nc", "time": "2024-01-02"}
    (folder / "analyse.toml").write_text(tomli_w.dumps({x: settings[x] for x in ("state", "observations", "filter")}))
    once = (JOB / "nedas.yml").read_text().replace("01-07", "01-03") + "run_forecast: false\n"
    (folder / "once.yml").write_text(once)
    (folder / "squared.py").write_text(SQUARED)
    return truths


def run(folder, *words):
    """Seconds, and the peak of the memory of all its processes, with shared pages counted once."""
    shutil.rmtree(folder / "work", ignore_errors=True)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command, began, peak = ["taskset", "-c", str(cores()[0]), sys.executable, *words], time.perf_counter(), 0
    with (folder / "log").open("w") as log:
        process = psutil.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log, start_new_session=True)
        while process.poll() is None:
            try:
                peak = max(peak, sum(x.memory_full_info().pss for x in [process, *process.children(recursive=True)]))
            except psutil.Error:
                continue
            time.sleep(0.1)
    assert process.returncode == 0, (folder / "log").read_text()[-3000:]
    return time.perf_counter() - began, peak / 1e9


def members_in(folder, pattern):
    return np.stack([xr.load_dataset(path)["tracer"].values for path in sorted(folder.glob(pattern))])


def lines_of(*names):
    lines = [line.strip() for name in names for line in (JOB / name).read_text().splitlines()]
    return sum(bool(line) and not line.startswith('"""') for line in lines)


def measure():
    if not all(map(importlib.util.find_spec, ("NEDAS", "numba"))):
        return print("  NEDAS or numba is not installed, so it is left out", file=sys.stderr)
    ours, theirs = ["-m", "jaxmfenkf"], ["nedas_job.py", "-c", "nedas.yml"]
    jobs = {
        "analyse": (0, [*ours, "analyse", "analyse.toml", "--out", "work"], [*theirs[:-1], "once.yml"]),
        "cycle": (DAYS - 1, [*ours, "cycle", "ours.toml", "--out", "work"], theirs),
    }
    with tempfile.TemporaryDirectory() as name:
        truths, analysed = prepare(folder := Path(name)), {}
        for job, (day, *commands) in jobs.items():
            patterns, found = ["work/**/0??.nc", f"work/cycle/2024010{day + 2}0000/pond/010{day + 2}-*.nc"], []
            for words, pattern in zip(commands, patterns, strict=True):
                if job == "analyse" or words[0] == "-m":
                    run(folder, *words)
                seconds, gigabytes = run(folder, *words)
                analysed[job] = members_in(folder, pattern.replace("**", "members") if job == "cycle" else pattern)
                error = np.sqrt(np.mean((analysed[job].mean(axis=0) - truths[day]) ** 2))
                found.append((seconds, f"{seconds:.0f} s, {gigabytes:.2f} GB and an RMSE of {error:.3f}"))
            yield row(
                f"NEDAS's time over `{job}`'s",
                found[1][0] / found[0][0],
                detail=f"{found[1][1]}, against {found[0][1]}",
            )
        run(folder, *jobs["analyse"][1], "--set", "filter.taper=squared.py:taper")
        gap = np.abs(members_in(folder, "work/**/0??.nc") - analysed["analyse"]).max()
    yield row("Largest difference from NEDAS's analysed members, with its weights", float(gap), "")
    lines = lines_of("nedas_job.py", "nedas.yml"), lines_of("ours.toml")
    yield row(
        "Lines that a user of NEDAS writes, over ours", lines[0] / lines[1], detail="{} against {}".format(*lines)
    )
