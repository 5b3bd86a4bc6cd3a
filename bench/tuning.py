"""Does tuning pay? python bench/tuning.py

Both inflations are tuned from 1.02 on the shipped truth, and scored on three others beside the paper's 1.1.
"""

import jax
import numpy as np

import jaxmfenkf as mf


def inflated(filter, factor):
    return filter.replace(inflation=factor, levels=[filter.levels[0].replace(inflation=factor)])


def rmse(filter, problem):
    return np.mean([mf.assimilate(filter, problem, jax.random.key(seed), keep=()).rmse for seed in (1, 2, 3)])


paper, shipped = mf.build()
tuning = mf.tune(inflated(paper, 1.02), shipped, jax.random.key(0))
print(tuning, tuning.candidates, sep="\n", flush=True)
for seed in (1, 2, 3):
    problem = mf.presets.double_gyre(seed=seed)
    print(f"truth {seed}: tuned {rmse(tuning.filter, problem):.3f}, the paper's {rmse(paper, problem):.3f}", flush=True)
