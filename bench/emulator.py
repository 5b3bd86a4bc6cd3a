"""One full run and an emulator, against the pilot that it learned from: python bench/emulator.py [MODEL ...]

The emulator is trained, and all settings were chosen, on one truth. Both filters are scored on three others.
"""

import logging
import sys

import jax
import numpy as np
from outside import PROBLEMS
from planning import SEEDS, score

import jaxmfenkf as mf

# The pilot's radius, inflation and hybrid share; and the anchored filter's radius and inflation.
SETTINGS = {
    "Kuramoto-Sivashinsky": ((8.0, 1.05, 0.002), (16.0, 1.04)),
    "Kolmogorov flow, Re 40": ((5.0, 1.2, 0.005), (8.0, 1.04)),
    "two layers": ((1.5, 1.08, 0.02), (3.0, 1.04)),
    "double gyre": ((15.0, 1.05, 0.003), (30.0, 1.04)),
}
HYBRID = {"double gyre": 0.003}


def scores(name):
    (radius, inflation, hybrid), (wider, less) = SETTINGS[name]
    pilot = mf.EnKF(members=4, update="deterministic", localization=radius, inflation=inflation, hybrid=hybrid)
    try:
        level = mf.emulator_level(pilot, PROBLEMS[name](0)[0], jax.random.key(1), progress=False)
    except mf.InputError as refusal:
        print(name, "is refused:", refusal, flush=True)
        return
    anchored = mf.AnchoredEnKF(members=1, levels=[level], localization=wider, inflation=less, hybrid=HYBRID.get(name))
    ours, pilots = (np.mean([score(name, filter, seed) for seed in SEEDS]) for filter in (anchored, pilot))
    print(f"| {name} | {ours:.3g} | {pilots:.3g} | {ours / pilots:.2f} |", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name in sys.argv[1:] or SETTINGS:
        scores(name)
