"""Fitting an emulator to the starts and ends of an ensemble's forecasts."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import anomalies, cast, replace
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.emulator.canvas import Canvas
from jaxmfenkf.levels.emulator.model import Emulator
from jaxmfenkf.levels.emulator.network import Network
from jaxmfenkf.levels.level import Level

# A larger ensemble visits directions that the pilot never took. With this much noise on the inputs, beside their
# spread, the network learns to damp those.
_NOISE = 0.2
_RATE = 1e-2
_MOST_MEMBERS, _SPARE, _CHUNK = 4, 48, 50
_WIDEST = 2.5  # times the pilot's largest spread from then on


class Pairs(NamedTuple):
    """One entry for each cycle."""

    starts: Float[Any, "cycles members ..."]
    ends: Float[Any, "cycles members ..."]
    durations: Float[Any, " cycles"]
    times: Float[Any, " cycles"]
    inputs: Mapping[str, Float[Any, "cycles ..."]]


def untrained(grid: Geometry, pairs: Pairs, base: Level | None, key: PRNGKeyArray) -> Emulator:
    canvas = Canvas.of(grid)
    ends = np.asarray(grid.transformed(pairs.ends), float).reshape(*pairs.ends.shape[:2], -1)
    centre, scale = np.zeros(grid.size), np.ones(grid.size)
    for channel in np.asarray(canvas.sources):
        if len(own := np.unique(channel[channel >= 0])):
            centre[own], scale[own] = ends[..., own].mean(), ends[..., own].std() or 1
    deviations = (ends - ends.mean(axis=1, keepdims=True)) * np.sqrt(ends.shape[1] / (ends.shape[1] - 1))
    spreads = np.sqrt(np.mean((deviations / scale) ** 2, axis=(1, 2)))
    if not spreads.all():
        raise InputError("The pilot's members are all alike, so there are no anomalies to learn from.")
    late = deviations[len(ends) // 3 :, 0]
    scenery = jnp.concatenate([1 - canvas.wet, canvas.painted((ends.mean(axis=(0, 1)) - centre) / scale)])
    context = len(scenery) + sum(len(canvas.channels_of(name, x[0])) for name, x in pairs.inputs.items())
    emulator = Emulator(
        grid,
        canvas,
        Network.of(len(canvas.sources), context, canvas.sources.shape[1:], key),
        jnp.asarray(centre),
        jnp.asarray(scale),
        scenery,
        tuple(pairs.inputs),
        jnp.array([[np.mean(x), np.std(x) or 1] for x in pairs.inputs.values()], float).reshape(-1, 2),
        base,
        jnp.asarray(late[:: -(-len(late) // _SPARE)]),
        jnp.asarray(_WIDEST * np.maximum.accumulate(spreads[::-1])[::-1][: len(spreads) // 2]),
        float(np.median(pairs.durations)),
    )
    return cast(emulator, pairs.ends.dtype)


@compiled
def standardized(emulator: Emulator, pairs: Pairs) -> Pairs:
    """With the first guesses in place of the starts."""

    def one(pair: Pairs) -> Pairs:
        keys = jax.random.split(jax.random.key(0), len(pair.starts))
        guesses = emulator.first_guess(pair.starts, pair.durations, {**pair.inputs, "time": pair.times, "key": keys})
        return pair._replace(starts=emulator.standardized(guesses), ends=emulator.standardized(pair.ends))

    return jax.lax.map(one, pairs)


def _loss(network: Network, emulator: Emulator, pair: Pairs, key: PRNGKeyArray) -> Scalar:
    """The error of the anomalies over their spread, plus that of the states over their size."""
    member_key, noise_key = jax.random.split(key)
    starts, ends = pair.starts, pair.ends
    if len(starts) > _MOST_MEMBERS:
        chosen = jax.random.permutation(member_key, len(starts))[:_MOST_MEMBERS]
        starts, ends = starts[chosen], ends[chosen]
    noise = (
        _NOISE * jnp.sqrt(jnp.mean(anomalies(starts) ** 2)) * jax.random.normal(noise_key, starts.shape, starts.dtype)
    )
    errors = replace(emulator, network=network).emulate(starts + noise, pair.durations, pair.inputs) - ends
    return jnp.mean(anomalies(errors) ** 2) / jnp.mean(anomalies(ends) ** 2) + jnp.mean(errors**2)


def _optimizer(steps: int) -> Any:
    import optax  # A second of import time that most runs can do without.

    schedule = optax.warmup_cosine_decay_schedule(0, _RATE, steps // 20 + 1, steps + 2)
    return optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.99))


@compiled
def _descend(emulator: Emulator, memory: Any, pairs: Pairs, keys: PRNGKeyArray, steps: int) -> tuple[Network, Any]:
    def step(carried: tuple[Network, Any], key: PRNGKeyArray) -> tuple[Any, None]:
        network, memory = carried
        cycle = jax.random.randint(jax.random.fold_in(key, 0), (), 0, len(pairs.starts))
        slope = jax.grad(_loss)(network, emulator, jax.tree.map(lambda x: x[cycle], pairs), jax.random.fold_in(key, 1))
        change, memory = _optimizer(steps).update(slope, memory)
        return (jax.tree.map(lambda x, y: x + y.astype(x.dtype), network, change), memory), None

    return jax.lax.scan(step, (emulator.network, memory), keys)[0]


def trained(emulator: Emulator, pairs: Pairs, key: PRNGKeyArray, steps: int, tick: Callable[[int], Any]) -> Emulator:
    """`pairs` are `standardized`."""
    memory, chunk = _optimizer(steps).init(emulator.network), min(steps, _CHUNK)
    for keys in jax.random.split(key, (-(-steps // chunk), chunk)):
        network, memory = jax.block_until_ready(_descend(emulator, memory, pairs, keys, steps))
        emulator = replace(emulator, network=network)
        tick(chunk)
    return emulator


@compiled
def correlations(emulator: Emulator, pairs: Pairs) -> Float[Array, "2"]:
    """With the true anomalies: of the emulated ones, and of the first guess's. `pairs` are `standardized`."""

    def one(pair: Pairs) -> Array:
        true = anomalies(pair.ends)
        found = (anomalies(x) for x in (emulator.emulate(pair.starts, pair.durations, pair.inputs), pair.starts))
        return jnp.stack([jnp.sum(x * true) * jax.lax.rsqrt(jnp.sum(x**2) * jnp.sum(true**2)) for x in found])

    return jax.lax.map(one, pairs).mean(axis=0)
