"""Sweeps against the same runs one by one, and their memory at two sizes."""

import time

import jax
import numpy as np
from timing import in_new_process, peak_gigabytes, row, seconds

import jaxmfenkf as mf
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.numerics import on_device

PROBLEM = {"model": "lorenz96", "cycles": 350}
GYRE = {"problem": {"cycles": 100}, "run": {"seeds": list(range(8))}}
score = compiled(lambda filter, problem, key: mf.assimilate(filter, problem, key, keep=()).rmse)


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
    for inflation in inflations(runs):
        for seed in range(10):
            seconds(lambda: score(mf.EnKF(members=20, inflation=inflation), problem, jax.random.key(seed)))  # noqa: B023
    return time.perf_counter() - began


def over_sizes(sizes):
    """With an empty cache."""
    began = time.perf_counter()
    letkf = {"kind": "enkf", "update": "transform", "localization": 4.0}
    axes = {"filter.members": sizes, "filter.inflation": [1.02, 1.05, 1.1]}
    config = {"problem": PROBLEM | {"cycles": 200}, "filter": letkf, "run": {"seeds": [0, 1]}, "sweep": axes}
    mf.sweep(config, progress=False)
    return time.perf_counter() - began


def gyre_swept():
    return float(mf.sweep(GYRE, progress=False)["seconds"].sum()) / min(jax.local_device_count(), 8)


def gyre_one_by_one():
    cell = on_device(mf.build(GYRE))
    return sum([seconds(lambda seed=seed: score(*cell, jax.random.key(seed))) for seed in (0, *range(8))][1:])


def measure():
    (few_together, small), (together, large) = (in_new_process("sweeps", f"swept({runs})") for runs in (100, 1000))
    few_alone, alone = (in_new_process("sweeps", f"one_by_one({runs})", one_core=True) for runs in (100, 1000))
    detail = f"{together:.0f} s against {alone:.0f} s, compilation included"
    yield row(
        "A sweep of 1,000 Lorenz-96 runs against them one by one on one core",
        alone / together,
        at_least=2.5,
        detail=detail,
    )
    together, alone = together - few_together, alone - few_alone
    detail = f"{together:.1f} s against {alone:.1f} s, the time of 1,000 runs less that of 100"
    yield row("The same without the fixed costs", alone / together, detail=detail)
    detail = f"{large:.2f} GB against {small:.2f} GB"
    yield row("Peak memory of 1,000 runs over that of 100", large / small, at_most=1.3, detail=detail)
    one, six = (in_new_process("sweeps", f"over_sizes({sizes})") for sizes in ([10], [5, 7, 10, 14, 20, 28]))
    detail = f"{six:.1f} s against {one:.1f} s, with an empty cache"
    yield row("A short Lorenz-96 LETKF sweep over six ensemble sizes, over one", six / one, at_most=2.2, detail=detail)
    together, alone = in_new_process("sweeps", "gyre_swept()"), in_new_process("sweeps", "gyre_one_by_one()", True)
    detail = f"{together:.1f} s against {alone:.1f} s, compilation aside"
    yield row(
        "A sweep of 8 double-gyre runs against them one by one on one core",
        alone / together,
        at_least=1.7,
        detail=detail,
    )
