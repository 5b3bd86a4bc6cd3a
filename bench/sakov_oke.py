"""Sakov and Oke's QG experiment: python bench/sakov_oke.py [times]

The score is DAPPER's: the time mean of each cycle's RMSE, with the walls counted as exact.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from timing import side_by_side

import jaxmfenkf as mf
from jaxmfenkf.experiments.planning.pilot import measure_costs

anchored, problem = mf.build(Path(__file__).parent.parent / "examples/sakov_oke.toml")
letkf = mf.EnKF(
    members=25,
    update="transform",
    inflation=1.04,
    inflate="analysis",
    localization=10.0,
    taper="gaspari-cohn",
    patch=2,
    neighbours=80,
)


def run(filter, problem, cycles=None):
    return mf.assimilate(filter, problem, jax.random.key(0), keep=(), cycles=cycles)


if sys.argv[1:] == ["times"]:
    filters = {
        "anchored": anchored,
        "LETKF": letkf,
        "EnKF of 8": mf.EnKF(members=8, update="deterministic", localization=7.0),
    }
    print(side_by_side({name: lambda x=x: run(x, problem, 10).history.spread for name, x in filters.items()}, 3))
    cost = float(np.ravel(measure_costs(problem, anchored.levels))[0])
    print(f"The forecasts cost {1 + cost * (1 + anchored.levels[0].members):.1f} full members.")
else:
    for name, filter in {"anchored": anchored, "LETKF": letkf}.items():
        for seed in (1, 2, 3):
            print(name, seed, f"{run(filter, mf.presets.sakov_oke(seed=seed)).mean_rmse * 127 / 129:.3f}", flush=True)
