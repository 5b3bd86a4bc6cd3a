"""Fitting an emulator to the starts and ends of an ensemble's forecasts."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Scalar

from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import anomalies, cast, replace
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.emulator.canvas import Canvas
from jaxmfenkf.levels.emulator.model import Emulator
from jaxmfenkf.levels.emulator.network import Network
from jaxmfenkf.levels.level import Level

if TYPE_CHECKING:
    import optax

# A larger ensemble visits directions that the pilot never took. With this much noise on the inputs, beside their
# spread, the network learns to damp those.
_NOISE = 0.2
_RATE = 1e-2
_MOST_MEMBERS = 4
_SPARE = 48
_CHUNK = 50
# A sound ensemble's spread is at most this many times the pilot's largest from then on.
_WIDEST = 2.5


class Examples(NamedTuple):
    """An ensemble's forecasts, with one entry for each cycle."""

    starts: Float[Array | np.ndarray, "cycles members ..."]
    ends: Float[Array | np.ndarray, "cycles members ..."]
    durations: Float[Array | np.ndarray, " cycles"]
    times: Float[Array | np.ndarray, " cycles"]
    inputs: Mapping[str, Float[Array | np.ndarray, "cycles ..."]]

    def of_cycles(self, cycles: slice | Array) -> "Examples":
        return jax.tree.map(lambda rows: rows[cycles], self)


def untrained(grid: Geometry, examples: Examples, base: Level | None, key: PRNGKeyArray) -> Emulator:
    canvas = Canvas.of(grid)
    cycles, members = examples.ends.shape[:2]
    ends = np.asarray(grid.transformed(jnp.asarray(examples.ends)), float).reshape(cycles, members, -1)
    centre = np.zeros(grid.size)
    scale = np.ones(grid.size)
    for channel in np.asarray(canvas.sources):
        variables = np.unique(channel[channel >= 0])
        if len(variables):
            centre[variables] = ends[..., variables].mean()
            scale[variables] = ends[..., variables].std() or 1

    deviations = (ends - ends.mean(axis=1, keepdims=True)) * np.sqrt(members / (members - 1))
    spreads = np.sqrt(np.mean((deviations / scale) ** 2, axis=(1, 2)))
    if not spreads.all():
        raise InputError("The pilot's members are all alike, so there are no anomalies to learn from.")
    settled = deviations[cycles // 3 :, 0]
    largest_from_then_on = np.maximum.accumulate(spreads[::-1])[::-1]

    scenery = jnp.concatenate([1 - canvas.wet, canvas.painted((ends.mean(axis=(0, 1)) - centre) / scale)])
    context = len(scenery) + sum(len(canvas.channels_of(name, rows[0])) for name, rows in examples.inputs.items())
    input_scales = [[np.mean(rows), np.std(rows) or 1] for rows in examples.inputs.values()]
    emulator = Emulator(
        grid=grid,
        canvas=canvas,
        network=Network.of(len(canvas.sources), context, canvas.sources.shape[1:], key),
        centre=jnp.asarray(centre),
        scale=jnp.asarray(scale),
        scenery=scenery,
        inputs=tuple(examples.inputs),
        input_scales=jnp.array(input_scales, float).reshape(-1, 2),
        base=base,
        spare=jnp.asarray(settled[:: math.ceil(len(settled) / _SPARE)]),
        widest=jnp.asarray(_WIDEST * largest_from_then_on[: cycles // 2]),
        interval=float(np.median(examples.durations)),
    )
    return cast(emulator, examples.ends.dtype)


@compiled
def standardized(emulator: Emulator, examples: Examples) -> Examples:
    """With the first guesses in place of the starts."""

    def of_one_cycle(example: Examples) -> Examples:
        keys = jax.random.split(jax.random.key(0), len(example.starts))
        drivers = {**example.inputs, "time": example.times, "key": keys}
        guesses = emulator.first_guess(jnp.asarray(example.starts), example.durations, drivers)
        ends = jnp.asarray(example.ends)
        return example._replace(starts=emulator.standardized(guesses), ends=emulator.standardized(ends))

    return jax.lax.map(of_one_cycle, examples)


def _loss(network: Network, emulator: Emulator, example: Examples, key: PRNGKeyArray) -> Scalar:
    """Of one cycle: the error of the anomalies over their spread, plus that of the states over their size."""
    member_key, noise_key = jax.random.split(key)
    starts = jnp.asarray(example.starts)
    ends = jnp.asarray(example.ends)
    if len(starts) > _MOST_MEMBERS:
        chosen = jax.random.permutation(member_key, len(starts))[:_MOST_MEMBERS]
        starts = starts[chosen]
        ends = ends[chosen]
    spread = jnp.sqrt(jnp.mean(anomalies(starts) ** 2))
    noise = _NOISE * spread * jax.random.normal(noise_key, starts.shape, starts.dtype)
    errors = replace(emulator, network=network).emulate(starts + noise, example.durations, example.inputs) - ends
    return jnp.mean(anomalies(errors) ** 2) / jnp.mean(anomalies(ends) ** 2) + jnp.mean(errors**2)


def _optimizer(steps: int) -> "optax.GradientTransformation":
    import optax  # A second of import time that most runs can do without.

    schedule = optax.warmup_cosine_decay_schedule(0, _RATE, steps // 20 + 1, steps + 2)
    return optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.99))


@compiled
def _descend(
    emulator: Emulator, optimizer_state: PyTree, examples: Examples, keys: PRNGKeyArray, steps: int
) -> tuple[Network, PyTree]:
    """One step for each of the `keys`, of `steps` in all."""

    def step(carried: tuple[Network, PyTree], key: PRNGKeyArray) -> tuple[tuple[Network, PyTree], None]:
        network, optimizer_state = carried
        cycle = jax.random.randint(jax.random.fold_in(key, 0), (), 0, len(examples.starts))
        slope = jax.grad(_loss)(network, emulator, examples.of_cycles(cycle), jax.random.fold_in(key, 1))
        change, optimizer_state = _optimizer(steps).update(slope, optimizer_state)
        network = jax.tree.map(lambda weights, own: weights + own.astype(weights.dtype), network, change)
        return (network, optimizer_state), None

    return jax.lax.scan(step, (emulator.network, optimizer_state), keys)[0]


def trained(
    emulator: Emulator, examples: Examples, key: PRNGKeyArray, steps: int, progress: Callable[[int], object]
) -> Emulator:
    """`examples` are `standardized`. `progress` gets the number of steps since its last call."""
    optimizer_state = _optimizer(steps).init(emulator.network)
    chunk = min(steps, _CHUNK)
    for keys in jax.random.split(key, (math.ceil(steps / chunk), chunk)):
        network, optimizer_state = jax.block_until_ready(_descend(emulator, optimizer_state, examples, keys, steps))
        emulator = replace(emulator, network=network)
        progress(chunk)
    return emulator


@compiled
def correlations(emulator: Emulator, examples: Examples) -> Float[Array, "2"]:
    """With the true anomalies: of the emulated ones, and of the first guess's. `examples` are `standardized`."""

    def of_one_cycle(example: Examples) -> Float[Array, "2"]:
        guesses = jnp.asarray(example.starts)
        true = anomalies(jnp.asarray(example.ends))

        def correlation(members: Array) -> Scalar:
            own = anomalies(members)
            return jnp.sum(own * true) * jax.lax.rsqrt(jnp.sum(own**2) * jnp.sum(true**2))

        emulated = emulator.emulate(guesses, example.durations, example.inputs)
        return jnp.stack([correlation(emulated), correlation(guesses)])

    return jax.lax.map(of_one_cycle, examples).mean(axis=0)
