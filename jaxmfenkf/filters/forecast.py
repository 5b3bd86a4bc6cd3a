"""The first ensembles, and the forecast that moves all of them."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.draws import random_bits, standard_normal
from jaxmfenkf.core.numerics import Ensemble, flatten, matmul, replace, safe_sqrt, scaled_anomalies
from jaxmfenkf.filters.state import FilterState, Setting
from jaxmfenkf.levels.level import Level, children, parent, reduce_increment
from jaxmfenkf.models.drivers import Drivers, member_keys

_MODEL_STREAM = 2**20  # Far from the keys that are split off for model noise.


def draw(pool: Float[Array, "count ..."], members: int, key: PRNGKeyArray) -> Ensemble:
    """Distinct states of the pool, or if it has too few, Gaussian samples with its mean and covariance."""
    if len(pool) == members:
        return pool
    if len(pool) > members:
        # Cheaper to compile than a shuffle, and the same in both precisions.
        return pool[jax.lax.top_k((random_bits(key, len(pool)) >> 9).astype(jnp.float32), members)[1]]
    return pool.mean(axis=0, keepdims=True) + _mix(scaled_anomalies(pool), members, key)


def _mix(patterns: Float[Array, "count ..."], members: int, key: PRNGKeyArray) -> Ensemble:
    weights = standard_normal(key, (members, len(patterns)), patterns.dtype)
    return matmul(weights, flatten(patterns)).reshape(members, *patterns.shape[1:])


def forecast(
    levels: Sequence[Level],
    state: FilterState,
    setting: Setting,
    duration: ArrayLike,
    key: PRNGKeyArray | None,
    inputs: Drivers,
) -> FilterState:
    """A level's control and ancillary go through the same model in one batch, so that its bias cancels.

    A control member shares its key and its noise with its partner.
    """
    models = [setting.model, *(level.model for level in levels)]

    def advance(depth: int, members: Ensemble) -> Ensemble:
        drivers = {**inputs, "time": state.time}
        if key is not None and "key" in models[depth].needs:
            streams = [(jax.random.fold_in(key, _MODEL_STREAM + d), len(x)) for d, x in enumerate(state.ensembles)]
            batch = [streams[parent(levels, depth)], streams[depth]] if depth else streams[:1]
            drivers["key"] = jnp.concatenate([member_keys(own, (size,)) for own, size in batch])
        return models[depth].drive(members, duration, drivers)

    ensembles, controls = [advance(0, state.ensemble)], []
    for depth, (control, ancillary) in enumerate(zip(state.controls, state.ancillaries, strict=True), start=1):
        moved = advance(depth, jnp.concatenate([control, ancillary]))
        controls.append(moved[: len(control)])
        ensembles.append(moved[len(control) :])

    grids = [model.grid for model in models]
    if setting.model_noise is not None and key is not None:
        ensembles = [grid.transformed(x) for grid, x in zip(grids, ensembles, strict=True)]
        controls = [grid.transformed(x) for grid, x in zip(grids[1:], controls, strict=True)]
        size = setting.model_noise * safe_sqrt(jnp.asarray(duration, state.ensemble.dtype))
        shape = setting.model.shape
        for depth, own_key in enumerate(jax.random.split(key, len(ensembles))):
            members = len(ensembles[depth])
            if size.shape[1:] == shape:
                noise = _mix(size, members, own_key)
            else:
                noise = jnp.broadcast_to(size, (1, *shape)) * standard_normal(own_key, (members, *shape), size.dtype)
            ensembles[depth] += reduce_increment(levels, depth, ensembles[depth], noise)
            for child in children(levels, depth):
                controls[child - 1] += reduce_increment(levels, child, controls[child - 1], noise)
    forecasts = Ensembles(ensembles[0], tuple(controls), tuple(ensembles[1:]))
    if setting.model_noise is not None and key is not None:
        forecasts = forecasts.on(grids, "untransformed")
    return replace(state.holding(forecasts.on(grids, "constrain")), time=state.time + duration)
