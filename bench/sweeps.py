"""A Lorenz-96 sweep against the same runs one by one, and its memory at two sizes."""

import time

import jax
import numpy as np
from timing import in_new_process, peak_gigabytes, row, seconds

import jaxmfenkf as mf
from jaxmfenkf.assimilation import on_device

PROBLEM = {"model": "lorenz96", "cycles": 350}


def inflations(runs):
    return np.linspace(1.02, 1.2, runs // 10).tolist()


def swept(runs):
    began = time.perf_counter()
    config = {"problem": PROBLEM, "filter": {"kind": "enkf", "members": 20}, "run": {"seeds": list(range(10))}}
    mf.sweep(config | {"sweep": {"filter.inflation": inflations(runs)}}, progress=False)
    return time.perf_counter() - began, peak_gigabytes()


def one_by_one(runs):
    began = time.perf_counter()
    problem = on_device(mf.presets.lorenz96())
    score = jax.jit(lambda filter, problem, key: mf.assimilate(filter, problem, key, keep=()).rmse)
    for inflation in inflations(runs):
        for seed in range(10):
            seconds(lambda: score(mf.EnKF(members=20, inflation=inflation), problem, jax.random.key(seed)))  # noqa: B023
    return time.perf_counter() - began


def measure():
    (_, small), (together, large) = (in_new_process("sweeps", f"swept({runs})") for runs in (100, 1000))
    alone = in_new_process("sweeps", "one_by_one(1000)", one_core=True)
    detail = f"{together:.0f} s against {alone:.0f} s, compilation included"
    yield row(
        "A 1,000-run sweep against the runs one by one on one core", alone / together, at_least=1.7, detail=detail
    )
    detail = f"{large:.2f} GB against {small:.2f} GB"
    yield row("Peak memory of 1,000 runs over that of 100", large / small, at_most=1.3, detail=detail)
