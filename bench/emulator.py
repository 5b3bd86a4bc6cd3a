"""One full run and an emulator, against tuned EnKFs: python bench/emulator.py [MODEL ...]

The emulator is trained, and its settings were chosen, on one truth. It is scored on another, with the three keys and
the rivals of planning.py. Each key has its own pilot and training. As the first word, `costs` only times the parts, and
`plans` scores what `plan` makes of the first key's emulator for a budget of 4.
"""

import logging
import sys
import time

import jax
import numpy as np
from outside import PROBLEMS
from planning import KEYS, effort, plain_enkf, score
from timing import side_by_side

import jaxmfenkf as mf
from jaxmfenkf.experiments.planning.pilot import measure_costs

# The pilot's radius, inflation and hybrid share; and the anchored filter's radius and inflation.
SETTINGS = {
    "Kuramoto-Sivashinsky": ((8.0, 1.05, 0.002), (16.0, 1.04)),
    "Kolmogorov flow": ((5.0, 1.2, 0.005), (8.0, 1.04)),
    "two layers": ((1.5, 1.08, 0.02), (3.0, 1.04)),
    "double gyre": ((15.0, 1.05, 0.003), (30.0, 1.04)),
}


HYBRID = {"double gyre": 0.003}


def filters(name, problem, seed):
    (radius, inflation, hybrid), (wider, less) = SETTINGS[name]
    pilot = mf.EnKF(members=4, update="deterministic", localization=radius, inflation=inflation, hybrid=hybrid)
    level = mf.emulator_level(pilot, problem, jax.random.key(seed), progress=False)
    return pilot, mf.AnchoredEnKF(
        members=1, levels=[level], localization=wider, inflation=less, hybrid=HYBRID.get(name)
    )


def scores(name):
    problem, fresh = PROBLEMS[name](0)[0], PROBLEMS[name](1)[0]
    if name == "Kuramoto-Sivashinsky":
        print(name, "tuned EnKF of 8", np.mean(plain_enkf(name, 8)["rmse"]), flush=True)
    for seed in KEYS:
        try:
            print(name, seed, f"{score(filters(name, problem, seed)[1], fresh, seed):.4f}", flush=True)
        except mf.InputError as refusal:
            print(name, seed, refusal, flush=True)


def plans(name):
    problem, fresh = PROBLEMS[name](0)[0], PROBLEMS[name](1)[0]
    try:
        start = filters(name, problem, 1)[1]
    except mf.InputError as refusal:
        print(name, refusal, flush=True)
        start = mf.EnKF(members=4)
    plan = mf.plan(start, problem, jax.random.key(0), budget=4, progress=False, **effort(problem))
    print(plan, f"{name} {np.mean([score(plan.filter, fresh, key) for key in KEYS]):.4f}", sep="\n", flush=True)


def costs(name):
    problem, began = PROBLEMS[name](0)[0], time.perf_counter()
    pilot, anchored = filters(name, problem, 1)
    making = time.perf_counter() - began

    def run(filter):
        return lambda: mf.assimilate(filter, problem, jax.random.key(0), keep=(), cycles=20).history.spread

    seconds = side_by_side({"pilot": run(pilot), "anchored": run(anchored)}, 3)
    member = float(np.ravel(measure_costs(problem, anchored.levels))[0])
    print(name, f"{making:.0f} s to make; a member costs {member:.2f}; a cycle", end=" ")
    print(f"{seconds['anchored'] / seconds['pilot']:.1f} of the pilot's", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    stages = {"costs": costs, "plans": plans}
    for name in [x for x in sys.argv[1:] if x not in stages] or SETTINGS:
        stages.get("".join(sys.argv[1:2]), scores)(name)
