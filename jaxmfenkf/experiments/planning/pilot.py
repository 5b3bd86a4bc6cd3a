"""What each level costs, and how well it follows the full model."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.numerics import Ensemble, cast, flatten
from jaxmfenkf.experiments.memory import Memory
from jaxmfenkf.experiments.planning.designs import Prices
from jaxmfenkf.levels.augmented import augmented_levels
from jaxmfenkf.levels.level import Level
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.drivers import member_keys
from jaxmfenkf.models.external import external_models
from jaxmfenkf.problem import Problem

MEMBERS = 8
_CHEAP_MEMBERS, _ROUNDS, _LEAST_SECONDS = 24, 5, 0.02
# A batch grows until it takes this many times as long as one member, or is as large as these allow.
_SATURATED, _WIDEST, _WORKING_COPIES = 4, 4096, 64


@compiled
def _forecast(repeats: Array, model: Model, states: Ensemble, duration: Array, drivers: dict[str, Array]) -> Ensemble:
    drivers = drivers | {"key": member_keys(jax.random.key(0), (len(states),))}

    def once(_: Array, last: Ensemble) -> Ensemble:
        # Each repeat seems to need the last, or the compiler would make only one.
        return model.drive(jnp.where(last > jnp.inf, last, states), duration, drivers)

    return jax.lax.fori_loop(0, repeats, once, states)


def _forecaster(problem: Problem, model: Model, states: Ensemble, cycle: int) -> Callable[..., Ensemble]:
    times = np.r_[0, problem.times]
    cycle = min(cycle, problem.cycles - 1)
    drivers = {"time": np.asarray(times[cycle]), **{name: rows[cycle] for name, rows in problem.inputs.items()}}
    spans = np.diff(times)
    arguments: Any = cast((model, states, np.asarray(np.median(spans[spans > 0])), drivers), problem.precision)
    arguments = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, np.ndarray) else x, arguments)
    return lambda repeats=1: jax.block_until_ready(_forecast(jnp.asarray(repeats, jnp.int32), *arguments))


def _fitted(level: Level, problem: Problem) -> Level:
    return cast(augmented_levels([level], problem.model)[0], problem.precision)


def measure_costs(problem: Problem, levels: Sequence[Level]) -> list[float]:
    """The time of one member's forecast on each level, over the full model's. Each goes in a batch of usual size."""
    pool, forecasters = np.asarray(problem.pool), []
    for level in [None, *(_fitted(level, problem) for level in levels)]:
        model = problem.model if level is None else level.model
        outside = bool(external_models(model))
        states = pool[np.arange(MEMBERS if level is None or outside else _CHEAP_MEMBERS) % len(pool)]
        run = _forecaster(problem, model, states if level is None else level.project(states), 0)  # type: ignore[arg-type]
        run(0 if outside else 1)
        forecasters.append((run, len(states), outside))
    best, repeats = [np.inf] * len(forecasters), [1] * len(forecasters)
    for turn in range(_ROUNDS):
        for index, (run, count, outside) in enumerate(forecasters):
            if outside and turn:
                continue
            each = _timed(run, repeats[index])
            best[index], repeats[index] = min(best[index], each / count), int(np.ceil(_LEAST_SECONDS / each))
    return [float(f"{seconds / best[0]:.2g}") for seconds in best[1:]]


def measure_prices(problem: Problem, levels: Sequence[Level], memory: Memory | None = None) -> Prices:
    """On a CPU, or outside JAX, every member takes its own time. On an accelerator, a batch must be large first."""
    memory = memory or Memory.here()
    if memory.accelerator is None or external_models((problem, levels)):
        return Prices(measure_costs(problem, levels))
    pool = np.asarray(problem.pool)
    rates = [_saturation(problem, problem.model, pool, memory.accelerator)]
    for level in (_fitted(level, problem) for level in levels):
        rates.append(_saturation(problem, level.model, np.asarray(level.project(pool[:MEMBERS])), memory.accelerator))
    each, widths = zip(*rates, strict=True)
    return Prices([float(f"{seconds / each[0]:.2g}") for seconds in each[1:]], widths)


def _saturation(problem: Problem, model: Model, states: Any, memory: int) -> tuple[float, float]:
    """The time of one member in a batch that fills the device, and how many members take no longer than one."""
    most = min(_WIDEST, memory // (_WORKING_COPIES * states[0].nbytes))
    members = 1
    alone = seconds = _seconds(_forecaster(problem, model, states[:1], 0))
    while 4 * members <= most and seconds < _SATURATED * alone:
        members *= 4
        # Copies of one state, so that the batch takes the same steps.
        seconds = _seconds(_forecaster(problem, model, states[np.zeros(members, int)], 0))
    return seconds / members, float(np.clip(alone * members / seconds, 1, members))


def _seconds(run: Callable[..., Ensemble]) -> float:
    """The least time of one forecast."""
    run(1)
    best, repeats = np.inf, 1
    for _ in range(_ROUNDS):
        each = _timed(run, repeats)
        best, repeats = min(best, each), int(np.ceil(_LEAST_SECONDS / each))
    return best


def _timed(run: Callable[..., Ensemble], repeats: int) -> float:
    began = time.perf_counter()
    run(repeats)
    return (time.perf_counter() - began) / repeats


def measure_correlations(problem: Problem, levels: Sequence[Level], ensemble: Ensemble, cycle: int) -> list[float]:
    """Of the anomalies one cycle after an analysis `ensemble`, with each variable counting alike."""

    full = flatten(_forecaster(problem, problem.model, ensemble, cycle)())
    fitted = (_fitted(level, problem) for level in levels)
    cheap = (x.lift(_forecaster(problem, x.model, x.project(ensemble), cycle)()) for x in fitted)
    return [correlation_of(full, flatten(x)) for x in cheap]


@np.errstate(all="ignore")
def correlation_of(full: Float[ArrayLike, "members state"], cheap: Float[ArrayLike, "members state"]) -> float:
    full, cheap = (np.asarray(x, float) - np.mean(np.asarray(x, float), axis=0) for x in (full, cheap))
    sizes = np.sqrt(np.mean(full**2 + cheap**2, axis=0))
    a, b = (x[:, sizes > 0] / sizes[sizes > 0] for x in (full, cheap))
    return float(np.nan_to_num(np.sum(a * b) / np.sqrt(np.sum(a**2) * np.sum(b**2))))
