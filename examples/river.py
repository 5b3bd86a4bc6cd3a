"""A tracer carried down a 50 km river, for river.toml. Time is in hours."""

import jax.numpy as jnp
import numpy as np

import jaxmfenkf as mf

GRID = mf.Grid(51, names=["km"])


def transport(concentration, speed, decay):
    upstream = jnp.concatenate([concentration[:1], concentration[:-1]])
    return speed * (upstream - concentration) - decay * (concentration - 2)


def make_problem():
    model = mf.models.ODE(
        transport, GRID, integrator=mf.integrators.RK4(step=0.5), parameters={"speed": 1.5, "decay": 0.02}
    )
    km = GRID.coordinates()["km"]
    bumps = np.exp(-((km - np.arange(0, 55, 5)[:, None]) ** 2) / 50)
    initial = 3 + np.random.default_rng(0).normal(size=(100, len(bumps))) @ bumps
    return mf.Problem(model, interval=1.0, initial=initial, model_noise=0.1 * bumps)
