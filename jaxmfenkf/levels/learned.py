"""A small network that corrects a level's forecasts."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from jaxmfenkf.core.errors import InputError, check_count, check_states
from jaxmfenkf.core.numerics import Frozen, cast, einsum, map_states, matmul, replace
from jaxmfenkf.levels.level import Level, unforced
from jaxmfenkf.models.base import Model, Wrapper


class Correction(Frozen):
    """Two layers from a forecast and its change to a correction: 3×3 convolutions on a 2-D grid, else dense.

    The last layer starts at zero, so an untrained network corrects nothing.
    """

    weights: tuple[Array, Array]
    biases: tuple[Array, Array]
    input_scale: Float[Array, "2"]
    output_scale: Scalar

    def __init__(self, shape: tuple[int, ...], key: PRNGKeyArray):
        size = int(np.prod(shape))
        hidden, output = ((8, 2 * 9), (1, 8 * 9)) if len(shape) == 2 else ((64, 2 * size), (size, 64))
        self.weights = (jax.random.normal(key, hidden) * hidden[1] ** -0.5, jnp.zeros(output))
        self.biases = (jnp.zeros(hidden[0]), jnp.zeros(output[0]))
        self.input_scale, self.output_scale = jnp.ones(2), jnp.ones(())

    def __call__(self, pair: Float[Array, "2 ..."]) -> Float[Array, "..."]:
        inputs = pair / jax.lax.stop_gradient(self.input_scale).reshape(2, *(1,) * (pair.ndim - 1))
        (first, second), (hidden_bias, output_bias) = self.weights, self.biases
        if pair.ndim == 3:
            windows = jnp.concatenate([_shifted(inputs, tap) for tap in range(9)])
            hidden = jnp.tanh(einsum("oi,iyx->oyx", first, windows) + hidden_bias[:, None, None])
            # Mixing the channels before shifting them moves an eighth of the data.
            taps = einsum("ti,iyx->tyx", second.reshape(9, -1), hidden)
            outputs = sum((_shifted(taps[tap : tap + 1], tap) for tap in range(9)), output_bias[:, None, None])
        else:
            outputs = matmul(second, jnp.tanh(matmul(first, inputs.reshape(-1)) + hidden_bias)) + output_bias
        return jax.lax.stop_gradient(self.output_scale) * outputs.reshape(pair.shape[1:])


def _shifted(channels: Float[Array, "channels y x"], tap: int) -> Float[Array, "channels y x"]:
    """Each point's neighbour number `tap` in its 3×3 window, or zero beyond the edge."""
    north, east = (offset - 1 for offset in divmod(tap, 3))
    return jax.lax.pad(channels, jnp.zeros((), channels.dtype), [(0, 0, 0), (-north, north, 0), (-east, east, 0)])


class Corrected(Wrapper):
    """`model`, plus a learned correction for each `interval` that it advances."""

    network: Correction
    interval: float = eqx.field(static=True)

    def advance(
        self, states: Float[ArrayLike, "..."], duration: ArrayLike, **drivers: ArrayLike
    ) -> Float[Array, "..."]:
        states = self._checked(states)
        forecast = self.model.drive(states, duration, drivers)
        fraction = jnp.asarray(duration / self.interval, states.dtype)
        change = (forecast - states) / jnp.where(fraction > 0, fraction, 1)
        pairs = jnp.stack([forecast, change], axis=-1 - len(self.shape))
        return forecast + fraction * map_states(cast(self.network, states.dtype), pairs, 1 + len(self.shape))


def learned_level(
    level: Level,
    model: Model,
    snapshots: Float[ArrayLike, "count ..."],
    *,
    interval: float,
    key: PRNGKeyArray,
    steps: int = 1500,
) -> Level:
    """`level`, corrected so that its forecasts over `interval` follow those of `model`, the model above it.

    A fifth of the snapshots is held out, and the network that does best on them is kept.

    Args:
        snapshots: states of that model, (count, *shape).
        key: draws the first weights.
        steps: of training.
    """
    states = np.asarray(model.grid.as_states(snapshots, "snapshots"))
    check_states("snapshots", states, model.shape)
    check_count("steps", steps, 1)
    check_count("The number of snapshots for a learned level", len(states), 10)
    parts = np.array_split(np.arange(len(states)), -(-len(states) // 20))
    starts = level.project(states)
    goals = jnp.concatenate(
        [level.project(unforced(model, states[part], interval, "A learned level")) for part in parts]
    )
    forecasts = jnp.concatenate([unforced(level.model, starts[part], interval, "A learned level") for part in parts])
    pairs, errors = jnp.stack([forecasts, forecasts - starts], axis=1), goals - forecasts
    if not jnp.isfinite(errors).all():
        raise InputError("A model blew up on some snapshots, so no correction can be learned from them.")

    first_key, batch_key = jax.random.split(key)
    scales = jnp.sqrt(jnp.mean(jnp.moveaxis(pairs, 1, 0).reshape(2, -1) ** 2, axis=1)) + 1e-20
    network = cast(Correction(level.model.shape, first_key), errors.dtype)
    network = replace(network, input_scale=scales, output_scale=errors.std() + 1e-20)
    return replace(level, model=Corrected(level.model, _train(network, pairs, errors, batch_key, steps), interval))


@eqx.filter_jit
def _train(network: Correction, pairs: Array, errors: Array, key: PRNGKeyArray, steps: int) -> Correction:
    import optax  # A second of import time that most runs can do without.

    training, rounds = 4 * len(pairs) // 5, min(steps, 30)
    optimizer = optax.adam(optax.cosine_decay_schedule(1e-2, steps))

    def loss(network: Correction, rows: Any) -> Scalar:
        misfit = jax.vmap(network)(pairs[rows]) - errors[rows]
        return jnp.mean((misfit / jax.lax.stop_gradient(network.output_scale)) ** 2)

    def descend(carry: Any, rows: Array) -> Any:
        network, memory = carry
        updates, memory = optimizer.update(jax.grad(loss)(network, rows), memory)
        return (optax.apply_updates(network, updates), memory), None

    def train_and_validate(carry: Any, batches: Array) -> Any:
        carry = jax.lax.scan(descend, carry, batches)[0]
        return carry, (carry[0], loss(carry[0], slice(training, None)))

    batches = jax.random.randint(key, (rounds, steps // rounds, 16), 0, training)
    _, (networks, losses) = jax.lax.scan(train_and_validate, (network, optimizer.init(network)), batches)
    best = jnp.nanargmin(losses)
    helps = losses[best] < loss(network, slice(training, None))
    return jax.tree.map(lambda trained, blank: jnp.where(helps, trained[best], blank), networks, network)
