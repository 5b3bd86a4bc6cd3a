"""A small network that corrects a level's forecasts."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree, Scalar

from jaxmfenkf.core.errors import InputError, check_count, check_states
from jaxmfenkf.core.numerics import Frozen, cast, einsum, map_states, matmul, replace
from jaxmfenkf.levels.level import Level, unforced
from jaxmfenkf.models.base import Model, Wrapper

_TAPS = 9
_CHANNELS = 8
_WIDTH = 64
_FORECASTS_AT_ONCE = 20
_BATCH = 16
# How often the network is tried on the snapshots that are held out.
_VALIDATIONS = 30


class Correction(Frozen):
    """Two layers from a forecast and its change to a correction: 3×3 convolutions on a 2-D grid, else dense.

    The last layer starts at zero, so an untrained network corrects nothing.
    """

    weights: tuple[Array, Array]
    biases: tuple[Array, Array]
    input_scale: Float[Array, "2"]
    output_scale: Scalar

    def __init__(self, shape: tuple[int, ...], key: PRNGKeyArray):
        if len(shape) == 2:
            hidden_shape = (_CHANNELS, 2 * _TAPS)
            output_shape = (1, _CHANNELS * _TAPS)
        else:
            hidden_shape = (_WIDTH, 2 * math.prod(shape))
            output_shape = (math.prod(shape), _WIDTH)
        self.weights = (jax.random.normal(key, hidden_shape) * hidden_shape[1] ** -0.5, jnp.zeros(output_shape))
        self.biases = (jnp.zeros(hidden_shape[0]), jnp.zeros(output_shape[0]))
        self.input_scale = jnp.ones(2)
        self.output_scale = jnp.ones(())

    def __call__(self, pair: Float[Array, "2 ..."]) -> Float[Array, "..."]:
        inputs = pair / jax.lax.stop_gradient(self.input_scale).reshape(2, *(1,) * (pair.ndim - 1))
        outputs = self._convolved(inputs) if pair.ndim == 3 else self._dense(inputs)
        return jax.lax.stop_gradient(self.output_scale) * outputs.reshape(pair.shape[1:])

    def _dense(self, inputs: Float[Array, "2 ..."]) -> Float[Array, " state"]:
        hidden = jnp.tanh(matmul(self.weights[0], inputs.reshape(-1)) + self.biases[0])
        return matmul(self.weights[1], hidden) + self.biases[1]

    def _convolved(self, inputs: Float[Array, "2 y x"]) -> Float[Array, "1 y x"]:
        windows = jnp.concatenate([_shifted(inputs, tap) for tap in range(_TAPS)])
        hidden = jnp.tanh(einsum("oi,iyx->oyx", self.weights[0], windows) + self.biases[0][:, None, None])
        # Mixing the channels before shifting them moves an eighth of the data.
        taps = einsum("ti,iyx->tyx", self.weights[1].reshape(_TAPS, -1), hidden)
        return sum((_shifted(taps[tap : tap + 1], tap) for tap in range(_TAPS)), self.biases[1][:, None, None])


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
    """A level with a small network that corrects its forecasts.

    A fifth of the snapshots is held out, and the network that does best on them is kept.

    Args:
        level: the one to correct.
        model: the one above it, whose forecasts it is to follow.
        snapshots: (count, *shape), states of that model.
        interval: the length of the forecasts, usually the time between observations.
        key: draws the first weights.
        steps: of training.
    """
    states = np.asarray(model.grid.as_states(snapshots, "snapshots"))
    check_states("snapshots", states, model.shape)
    check_count("steps", steps, 1)
    check_count("The number of snapshots for a learned level", len(states), 10)

    def forecasts_by(own_model: Model, starts: Float[Array | np.ndarray, "count ..."]) -> list[Array]:
        parts = np.array_split(np.arange(len(starts)), math.ceil(len(starts) / _FORECASTS_AT_ONCE))
        return [unforced(own_model, starts[part], interval, "A learned level") for part in parts]

    starts = level.project(states)
    goals = jnp.concatenate([level.project(part) for part in forecasts_by(model, states)])
    forecasts = jnp.concatenate(forecasts_by(level.model, starts))
    pairs = jnp.stack([forecasts, forecasts - starts], axis=1)
    errors = goals - forecasts
    if not jnp.isfinite(errors).all():
        raise InputError("A model blew up on some snapshots, so no correction can be learned from them.")

    first_key, batch_key = jax.random.split(key)
    input_scale = jnp.sqrt(jnp.mean(jnp.moveaxis(pairs, 1, 0).reshape(2, -1) ** 2, axis=1))
    network = cast(Correction(level.model.shape, first_key), errors.dtype)
    network = replace(network, input_scale=input_scale + 1e-20, output_scale=errors.std() + 1e-20)
    network = _trained(network, pairs, errors, batch_key, steps)
    return replace(level, model=Corrected(level.model, network, interval))


class _Training(NamedTuple):
    network: Correction
    optimizer_state: PyTree


@eqx.filter_jit
def _trained(network: Correction, pairs: Array, errors: Array, key: PRNGKeyArray, steps: int) -> Correction:
    """The one that does best on the last fifth of the pairs, which may be the untrained one."""
    import optax  # A second of import time that most runs can do without.

    trained_on = 4 * len(pairs) // 5
    held_out = slice(trained_on, None)
    optimizer = optax.adam(optax.cosine_decay_schedule(1e-2, steps))

    def loss(network: Correction, rows: Array | slice) -> Scalar:
        misfit = jax.vmap(network)(pairs[rows]) - errors[rows]
        return jnp.mean((misfit / jax.lax.stop_gradient(network.output_scale)) ** 2)

    def step(training: _Training, rows: Array) -> tuple[_Training, None]:
        updates, optimizer_state = optimizer.update(jax.grad(loss)(training.network, rows), training.optimizer_state)
        return _Training(optax.apply_updates(training.network, updates), optimizer_state), None

    def train_and_validate(training: _Training, batches: Array) -> tuple[_Training, tuple[Correction, Scalar]]:
        training, _ = jax.lax.scan(step, training, batches)
        return training, (training.network, loss(training.network, held_out))

    rounds = min(steps, _VALIDATIONS)
    batches = jax.random.randint(key, (rounds, steps // rounds, _BATCH), 0, trained_on)
    first = _Training(network, optimizer.init(network))
    networks, losses = jax.lax.scan(train_and_validate, first, batches)[1]
    best = jnp.nanargmin(losses)
    helps = losses[best] < loss(network, held_out)
    return jax.tree.map(lambda trained, blank: jnp.where(helps, trained[best], blank), networks, network)
