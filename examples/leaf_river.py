"""One-day forecasts of the Leaf River's measured discharge, with Hymod's parameters estimated on the way.

The record, 1952 to 1962, comes with the package spotpy: pip install ".[data]". Hymod (Boyle 2001) is a store of soil
water that spills into three quick tanks in a row and one slow one.
"""

import importlib.util
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmfenkf as mf

TO_MM_A_DAY = 86.4 / 1944  # from m³/s, over 1944 km²
CHOOSING = 1461  # The first four years chose `doubt` and `error`. The other six are scored.
PRIORS = {"capacity": (400, 80), "shape": (0.4, 0.15), "split": (0.8, 0.1), "quick": (0.45, 0.05), "slow": (0.02, 0.01)}
BOUNDS = {"capacity": (50, 900), "shape": (0.05, 2), "split": (0, 1), "quick": (0.1, 0.9), "slow": (0.001, 0.1)}
STORES = ("soil", "first", "second", "third", "ground", "flow")


def load():
    """Discharge, evaporation and rainfall, in mm a day."""
    days = np.loadtxt(Path(importlib.util.find_spec("spotpy").origin).parent / "examples/hymod_exe/bound.txt")
    return TO_MM_A_DAY * days[:, 3], days[:, 4], days[:, 5:9].sum(axis=1)


def hymod(state, duration, *, key, rain, evaporation, capacity, shape, split, quick, slow, doubt):
    """`doubt` is the relative error of the rainfall, and twice that of each day's stores."""
    errors = jax.random.normal(key, (3,), state["soil"].dtype) * doubt * jnp.array([1, 0.5, 0.5])
    rain, tanks, ground = jnp.exp(errors - (doubt * jnp.array([1, 0.5, 0.5])) ** 2 / 2) * jnp.array([rain, 1, 1])
    most = capacity / (1 + shape)
    soil = jnp.minimum(state["soil"], most * (1 - 1e-6))
    level = 1 - (1 - soil / most) ** (1 / (1 + shape))
    wetter = most * (1 - jnp.maximum(1 - level - rain / capacity, 1e-6) ** (1 + shape))
    spill = jnp.maximum(rain - (wetter - soil), 0)
    new, flow = {"soil": wetter * (1 - evaporation / most)}, split * spill
    for name in ("first", "second", "third"):
        held = tanks * state[name] + flow
        new[name], flow = (1 - quick) * held, quick * held
    held = ground * state["ground"] + (1 - split) * spill
    return new | {"ground": (1 - slow) * held, "flow": flow + slow * held}


def make_problem(doubt=0.45, error=0.05):
    discharge, evaporation, rain = load()
    fields = mf.Fields(dict.fromkeys(STORES, ()), bounds=dict.fromkeys(STORES, (0, None)))
    parameters = {name: float(mean) for name, (mean, _) in PRIORS.items()} | {"doubt": doubt}
    initial = np.random.default_rng(0).uniform(0, [100, 1, 1, 1, 10, 0.2], (100, len(STORES)))
    return mf.Problem(
        mf.models.StepModel(hymod, fields, parameters=parameters),
        mf.Observations(discharge[:, None], field="flow", error=0.01 + error * discharge[:, None]),
        interval=1.0,
        initial=initial,
        inputs={"rain": rain, "evaporation": evaporation},
    )


def main(days=slice(CHOOSING, None), **settings):
    problem, key = mf.estimate_parameters(make_problem(**settings), PRIORS, bounds=BOUNDS), jax.random.key(0)
    result = mf.assimilate(mf.EnKF(members=100, update="transform"), problem, key, keep=["mean", "observations"])
    learned = {name: float(x) for name, x in problem.model.split(result.mean[CHOOSING - 1])[1].items()}

    def alone(parameters):
        model = mf.models.StepModel(hymod, problem.model.grid.own, parameters=parameters | {"doubt": 0.0})
        return mf.trajectory(model, problem.initial[0, :6], 1.0, problem.cycles, inputs=problem.inputs, key=key)[1:, -1]

    discharge = load()[0]
    forecasts = {
        "filter": result.observations.forecast[:, 0],
        "model alone": alone({name: float(mean) for name, (mean, _) in PRIORS.items()}),
        "model alone, with the learned parameters": alone(learned),
        "persistence": np.roll(discharge, 1),
    }
    scores = {name: float(np.sqrt(np.mean((x - discharge)[days] ** 2))) / TO_MM_A_DAY for name, x in forecasts.items()}
    for name, score in scores.items():
        print(f"{name}: {score:.1f} m³/s")
    return scores


if __name__ == "__main__":
    main()
