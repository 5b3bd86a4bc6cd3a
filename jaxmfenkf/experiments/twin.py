"""Twin experiments: a known truth from the model, and noisy observations of it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.errors import check_count, check_states
from jaxmfenkf.core.numerics import as_leaf
from jaxmfenkf.models.base import Model
from jaxmfenkf.observations.records import Observation, Observations


def trajectory(
    model: Model, start: Float[ArrayLike, "..."], interval: float, cycles: int
) -> Float[np.ndarray, "frames ..."]:
    """`start`, and its state after each of `cycles` intervals."""
    check_count("cycles", cycles, 1)
    first = jnp.asarray(as_leaf(start))
    return np.concatenate([np.asarray(first)[None], np.asarray(_trajectory(model, first, float(interval), cycles))])


@compiled
def _trajectory(model: Model, start: Array, interval: float, cycles: int) -> Array:
    return lax.scan(lambda state, _: (model.advance(state, interval),) * 2, start, length=cycles)[1]


def observe(model: Model, truth: Float[ArrayLike, "frames ..."], *, seed: int = 0, **network: Any) -> Observations:
    """Noisy observations of every frame of `truth` but the first.

    `network` is any of `indices`, `points`, `operator`, `transform`, `error` and `covariance`, as for one
    `Observation`. A longer truth with the same seed extends the same observations.
    """
    frames = np.asarray(truth)[1:]
    check_states("truth", frames, model.shape)
    if network.get("operator") is not None:
        count = len(network["operator"](jnp.asarray(frames[0])))
    else:
        places = [network[name] for name in ("indices", "points") if network.get(name) is not None]
        count = len(places[0]) if places else model.grid.field_size
    record: Any = Observation(np.zeros(count), **network)
    record.check_against(model.grid)
    on_host = record.points is None and record.linear
    exact = np.asarray(record.predict(frames if on_host else jax.device_put(frames), model.grid), float)
    noise = np.random.default_rng([seed, 1]).normal(size=exact.shape)
    noise = noise * record.error if record.covariance is None else noise @ np.linalg.cholesky(record.covariance).T
    return Observations(exact + noise, **network)
