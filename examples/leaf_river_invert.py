"""Hymod's five parameters fitted to four years of the Leaf River's measured discharge, and scored on the other six."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmfenkf as mf

RIVER = runpy.run_path(str(Path(__file__).with_name("leaf_river.py")))
WARM_UP, FITTED = 65, RIVER["CHOOSING"]


def discharge_of(parameters, rain, evaporation):
    def day(state, weather):
        state = RIVER["hymod"](
            state, 1, key=jax.random.key(0), rain=weather[0], evaporation=weather[1], doubt=0.0, **parameters
        )
        return state, state["flow"]

    return jax.lax.scan(day, dict.fromkeys(RIVER["STORES"], jnp.zeros(())), jnp.stack([rain, evaporation], axis=1))[1]


def main():
    discharge, evaporation, rain = RIVER["load"]()
    generator = np.random.default_rng(0)
    prior = {name: generator.uniform(*bounds, 200) for name, bounds in RIVER["BOUNDS"].items()}
    found = mf.invert(
        lambda parameters: discharge_of(parameters, rain[:FITTED], evaporation[:FITTED])[WARM_UP:],
        prior,
        discharge[WARM_UP:FITTED],
        jax.random.key(0),
        error=1.0,  # mm a day, about the model's own misfit
        rounds=8,
        bounds=RIVER["BOUNDS"],
        transforms=dict.fromkeys(prior, "logit"),
    )
    scores, unseen = {}, discharge[FITTED:]
    for name, parameters in {"prior": jax.tree.map(np.mean, prior), "fitted": found.mean}.items():
        misfit = np.mean((discharge_of(parameters, rain, evaporation)[FITTED:] - unseen) ** 2)
        scores[name] = float(misfit**0.5) / RIVER["TO_MM_A_DAY"]
        print(f"{name}: {scores[name]:.1f} m³/s, Nash-Sutcliffe efficiency {1 - misfit / unseen.var():.2f}")
    print({name: round(float(x), 3) for name, x in found.mean.items()})
    return scores


if __name__ == "__main__":
    main()
