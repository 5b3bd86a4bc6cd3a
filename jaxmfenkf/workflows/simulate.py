"""`jaxmfenkf simulate`: a preset's truth, observations and snapshots, as files that `run` reads."""

import datetime
import platform
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxmfenkf.core.errors import check_choice, check_count
from jaxmfenkf.experiments import double_gyre
from jaxmfenkf.experiments.double_gyre import Bundle, write_bundle
from jaxmfenkf.experiments.twin import observe
from jaxmfenkf.io.files import stamp, write_csv
from jaxmfenkf.io.netcdf import write_netcdf
from jaxmfenkf.io.outputs import claim
from jaxmfenkf.models import DAY, QG
from jaxmfenkf.workflows.problems import PRESETS


def simulate(
    out: Path,
    model: str,
    seed: int,
    cycles: int,
    snapshots: int,
    snapshot_seed: int,
    refinement: int,
    bundle: bool,
    overwrite: bool,
) -> dict[str, Any]:
    check_choice("--model", model, PRESETS)
    check_count("--seed", seed, 0)
    check_count("--snapshot-seed", snapshot_seed, 0)
    for name, count in (("--cycles", cycles), ("--snapshots", snapshots), ("--refinement", refinement)):
        check_count(name, count, 1)
    names = ["truth.nc", "observations.csv", "snapshots.nc"] + ["double_gyre.nc"] * (bundle and model == "double-gyre")
    settings = {
        "model": model,
        "seed": seed,
        "cycles": cycles,
        "snapshots": snapshots,
        "snapshot-seed": snapshot_seed,
        "refinement": refinement,
    }
    with claim(out, "simulate", overwrite=overwrite, settings=settings) as outputs:
        outputs.reserve(names)
        _write(outputs.stage, names, settings, bundle)
    return {"out": str(out), "files": names}


def _write(out: Path, names: list[str], settings: dict[str, Any], bundle: bool) -> None:
    model, seed, cycles, snapshots, snapshot_seed, refinement = settings.values()
    command = "jaxmfenkf simulate " + " ".join(f"--{name} {value}" for name, value in settings.items())
    attributes = stamp("simulation", settings) | {
        "history": f"{datetime.date.today()}: {command}{' --bundle' * bundle}",
        "source": f"JAX {jax.__version__}, float32, {jax.default_backend()} ({platform.machine()})",
    }

    observations: Any
    if model == "double-gyre":
        dynamics: Any = QG()
        truth = double_gyre.simulate_truth(seed, cycles, refinement, progress=True)
        states, interval, name = (double_gyre.simulate_snapshots(snapshots, snapshot_seed, progress=True), DAY, "psi")
        observations = observe(dynamics, truth, seed=seed, indices=double_gyre.observed_indices(dynamics.grid.size))
        if bundle:
            write_bundle(out / names[-1], Bundle(truth, states, observations.values), attributes)
    else:
        problem: Any = PRESETS[model](cycles=cycles, spinup=0, seed=seed, precision="float32")
        dynamics, truth = problem.model, problem.truth
        states, interval = problem.snapshots[:snapshots], problem.interval
        observations, name = problem.observations, "state"

    grid = dynamics.grid
    timed = grid.coordinates() | {"time": interval * np.arange(len(truth))}
    write_netcdf(out / names[0], xr.Dataset({name: (("time", *grid.names), truth)}, timed, attributes))
    write_netcdf(
        out / names[2], xr.Dataset({name: (("snapshot", *grid.names), states)}, grid.coordinates(), attributes)
    )
    indices = np.arange(grid.size) if observations.indices is None else observations.indices
    table = {
        "cycle": np.repeat(np.arange(1, cycles + 1), observations.count),
        "index": np.broadcast_to(indices, observations.values.shape).ravel(),
        "value": observations.values.ravel(),
        "error": float(observations.error),
    }
    write_csv(out / names[1], pd.DataFrame(table), attributes)
