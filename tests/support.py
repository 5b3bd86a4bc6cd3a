"""Small problems, and independent NumPy references, that several test files use."""

import contextlib
import json
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxmfenkf as mf
from jaxmfenkf.models import StepModel

ROOT = Path(__file__).parent.parent
KEY = jax.random.key(0)
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


def sets(*overrides):
    return [word for override in overrides for word in ("--set", override)]


LORENZ = sets("problem.model=lorenz96", "filter.kind=enkf", "filter.members=24")


def approx(expected, **tolerances):
    return pytest.approx(float(expected), **tolerances)


def apply_matrix(state, duration, matrix):
    return jnp.matmul(matrix, state, precision="highest")


def linear_model(matrix, grid=None):
    return StepModel(apply_matrix, grid or len(matrix), parameters={"matrix": matrix})


def subspace_level(size, rank, members, seed=0, inflation=1.0, dynamics=None):
    """A level on a random subspace, with an oblique projection. Also its Φ and Φ*."""
    rng = np.random.default_rng(seed)
    lift = rng.normal(size=(size, rank))
    weighted = lift * rng.uniform(0.5, 2, (size, 1))
    project = np.linalg.solve(weighted.T @ lift, weighted.T)
    matrix = np.eye(rank) if dynamics is None else project @ dynamics @ lift
    level = mf.Level(linear_model(matrix), project=project, lift=lift.T, members=members, inflation=inflation)
    return level, lift, project


def covariance(a, b=None):
    a, b = np.asarray(a), np.asarray(a if b is None else b)
    return (a - a.mean(0)).T @ (b - b.mean(0)) / (len(a) - 1)


def kalman(mean, cov, matrix, operator, noise, values, model_noise=0):
    """The exact filter's forecasts and analyses, as lists of (mean, covariance)."""
    forecasts, analyses = [], []
    for value in values:
        mean, cov = matrix @ mean, matrix @ cov @ matrix.T + model_noise
        forecasts.append((mean, cov))
        gain = cov @ operator.T @ np.linalg.inv(operator @ cov @ operator.T + noise)
        mean, cov = mean + gain @ (value - operator @ mean), cov - gain @ operator @ cov
        analyses.append((mean, cov))
    return forecasts, analyses


def reference_field(nx=63, ny=127):
    x, y = np.arange(1, nx + 1)[None] / (nx + 1), 2 * np.arange(1, ny + 1)[:, None] / (ny + 1)

    def wave(k, m):
        return np.sin(k * np.pi * x) * np.sin(m * np.pi * y)

    return 3 * wave(1, 1) + wave(2, 1.5) + 0.5 * wave(5, 2)


def summary(outcome, status=0):
    assert outcome.exit_code == status, outcome.stderr
    return json.loads(outcome.stdout)


@contextlib.contextmanager
def compilations():
    """Collects the name of each function that is lowered for compilation."""
    names, listening = [], [True]

    def listen(event, duration, fun_name="", **_):
        if listening and event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    listening.clear()


def unchanged(state, duration):
    return state


def still(grid):
    return StepModel(unchanged, grid)


def globe(members=1, lon=None, lat=(-60.0, -30, -5, 20, 55), land=True, seed=0):
    """Random temperatures with depth and sea levels, round the Earth, with land near 200° E."""
    lon, rng = np.arange(0, 360, 30.0) if lon is None else lon, np.random.default_rng(seed)
    dims, shape = ("member", "depth", "lat", "lon"), (members, 3, len(lat), len(lon))
    states = xr.Dataset(
        {"temp": (dims, rng.normal(size=shape), {"units": "K"}), "ssh": (dims, rng.normal(size=shape), {"units": "m"})},
        {"lon": lon, "lat": list(lat), "depth": ("depth", [0.0, 50, 200], {"units": "m"})},
    )
    states["ssh"] = states["ssh"].isel(depth=0, drop=True)
    return states.where((abs(states["lon"] - 200) > 25) | (states["lat"] < -10)) if land else states


def white(members, size):
    """An ensemble whose mean is exactly 0 and whose covariance is exactly I."""
    draws = np.random.default_rng(5).normal(size=(members, size))
    return np.linalg.qr(draws - draws.mean(axis=0))[0] * (members - 1) ** 0.5
