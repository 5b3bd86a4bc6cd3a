"""Short forecasts that show what each level costs, how well it follows the full model, and how long a step can be."""

import math
import time
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.numerics import Ensemble, anomalies, cast, flatten, on_device
from jaxmfenkf.filters.forecast import is_stable
from jaxmfenkf.levels.augmented import augmented_levels
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.positions import is_coarser_grid
from jaxmfenkf.models.base import Model, stepped
from jaxmfenkf.models.drivers import Drivers, member_keys
from jaxmfenkf.models.external import external_models
from jaxmfenkf.problem import Problem

MEMBERS = 8
_CHEAP_MEMBERS = 24
_ROUNDS = 3
_LEAST_SECONDS = 0.02
# A longer step is taken only if the next of these is sound too, since analyses roughen the states.
_STEP_FACTORS = (1.34, 1.6, 2.0, 2.7, 4.0, 8.0)
# It may change a forecast by this share of the ensemble's spread.
_LARGEST_CHANGE = 0.1
_STEADY_CYCLES = 4
_MARGIN = 1.3
_TYPICAL_STATES = 32
# These stay within the margin of the steps. One is taken if it leaves at most this share of the level's squared error.
_PACES = (1.05, 1.1, 1.15, 1.2, 1.25)
_WORTH_A_PACE = 0.9


@compiled
def _forecast(repeats: Array, model: Model, states: Ensemble, duration: Array, drivers: Drivers) -> Ensemble:
    drivers = {**drivers, "key": member_keys(jax.random.key(0), (len(states),))}

    def once(_: Array, last: Ensemble) -> Ensemble:
        # Each repeat seems to need the last, or the compiler would make only one.
        return model.drive(jnp.where(last > jnp.inf, last, states), duration, drivers)

    return jax.lax.fori_loop(0, repeats, once, states)


def _forecast_of(
    problem: Problem, model: Model, states: ArrayLike, cycle: int = 0, repeats: int = 1, intervals: float = 1
) -> Ensemble:
    """Over so many usual `intervals`, with the inputs of `cycle`."""
    times = np.r_[0, problem.times]
    cycle = min(cycle, problem.cycles - 1)
    drivers = {"time": np.asarray(times[cycle]), **{name: rows[cycle] for name, rows in problem.inputs.items()}}
    spans = np.diff(times)
    duration = np.asarray(intervals * np.median(spans[spans > 0]))
    arguments: tuple = on_device(cast((model, jnp.asarray(states), duration, drivers), problem.precision))
    return jax.block_until_ready(_forecast(jnp.asarray(repeats, jnp.int32), *arguments))


def _fitted(level: Level, problem: Problem) -> Level:
    """As the filter runs it."""
    level = level.replace(model=stepped(level.model, level.step_factor), step_factor=None)
    return cast(augmented_levels([level], problem.model)[0], problem.precision)


def _pace_of(level: Level | None) -> float:
    return 1 if level is None or level.pace is None else float(level.pace)


def member_seconds(problem: Problem, level: Level | None = None) -> float:
    """The time of one member's forecast, on the full model or on a level, in a batch of usual size."""
    level = level and _fitted(level, problem)
    model = problem.model if level is None else level.model
    is_outside = bool(external_models(model))
    count = MEMBERS if level is None or is_outside else _CHEAP_MEMBERS
    states = np.asarray(problem.pool)[np.arange(count) % len(problem.pool)]
    if level is not None:
        states = np.asarray(level.project(states))

    def seconds(repeats: int) -> float:
        began = time.perf_counter()
        _forecast_of(problem, model, states, repeats=repeats, intervals=_pace_of(level))
        return time.perf_counter() - began

    seconds(0)  # Compiles it.
    best = seconds(1)
    if not is_outside:
        for _ in range(_ROUNDS):
            repeats = math.ceil(_LEAST_SECONDS / best)
            best = min(best, seconds(repeats) / repeats)
    return best / count


def measure_costs(problem: Problem, levels: Sequence[Level], full_seconds: float | None = None) -> list[float]:
    """The time of one member's forecast on each level, over the full model's."""
    if not levels:
        return []
    full_seconds = full_seconds or member_seconds(problem)
    return [float(f"{member_seconds(problem, level) / full_seconds:.2g}") for level in levels]


def longest_steps(problem: Problem, level: Level | None, ensemble: Ensemble, cycle: int) -> float | None:
    """The `step_factor` that the full model or a level bears, from an analysis `ensemble`. None if it bears none."""
    model = problem.model
    typical = problem.pool[:: math.ceil(len(problem.pool) / _TYPICAL_STATES)]
    if level is not None:
        level = _fitted(level, problem)
        model = level.model
        ensemble = level.project(ensemble)
        typical = level.project(typical)
    if model.with_longer_steps(2) is None:
        return None
    expected = _forecast_of(problem, model, ensemble, cycle)
    allowed = _LARGEST_CHANGE * jnp.linalg.norm(anomalies(expected))

    borne = None
    last = expected
    for previous, factor in zip((None, *_STEP_FACTORS), _STEP_FACTORS, strict=False):
        longer = stepped(model, factor)
        states = _forecast_of(problem, longer, ensemble, cycle)
        is_close = jnp.linalg.norm(states - expected) <= allowed
        if np.array_equal(states, expected):  # It has as many steps as before.
            continue
        # With as many steps as the previous factor gave, only a longer forecast can show that one's margin.
        if np.array_equal(states, last) and not _bears_a_longer_interval(problem, longer, typical, cycle):
            break
        last = states
        for _ in range(_STEADY_CYCLES):
            states = _forecast_of(problem, longer, states, cycle)
        if not (is_close and jnp.isfinite(states).all()):
            break
        borne = previous
    return borne


def _bears_a_longer_interval(problem: Problem, model: Model, start: Ensemble, cycle: int) -> bool:
    end = start
    for _ in range(_STEADY_CYCLES):
        end = _forecast_of(problem, model, end, cycle, intervals=_MARGIN)
    return bool(is_stable(start, end))


def shorter_steps(factor: float) -> float | None:
    """The next `step_factor` down, or None for the model's own steps."""
    return max((own for own in _STEP_FACTORS if own < factor), default=None)


def best_pace(problem: Problem, level: Level, ensemble: Ensemble, cycle: int) -> float | None:
    """At which a grid level's anomalies end nearest to the full model's, one cycle after an analysis `ensemble`."""
    if not is_coarser_grid(level, problem.model.grid.own):
        return None
    level = _fitted(level, problem)
    wanted = level.project(_forecast_of(problem, problem.model, ensemble, cycle))

    def error(pace: float) -> float:
        ends = _forecast_of(problem, level.model, level.project(ensemble), cycle, intervals=pace)
        return max(1 - correlation_of(flatten(wanted), flatten(ends)), 0)

    errors = {pace: error(pace) for pace in _PACES}
    best = min(_PACES, key=errors.__getitem__)
    return best if errors[best] < _WORTH_A_PACE * error(1) else None


def measure_correlations(problem: Problem, levels: Sequence[Level], ensemble: Ensemble, cycle: int) -> list[float]:
    """Of the anomalies one cycle after an analysis `ensemble`, with each variable counting alike."""
    if not levels:
        return []
    full = flatten(_forecast_of(problem, problem.model, ensemble, cycle))
    correlations = []
    for level in levels:
        level = _fitted(level, problem)
        cheap = _forecast_of(problem, level.model, level.project(ensemble), cycle, intervals=_pace_of(level))
        correlations.append(correlation_of(full, flatten(level.lift(cheap))))
    return correlations


@np.errstate(all="ignore")
def correlation_of(full: Float[ArrayLike, "members state"], cheap: Float[ArrayLike, "members state"]) -> float:
    both = np.stack([np.asarray(full, float), np.asarray(cheap, float)])
    both -= both.mean(axis=1, keepdims=True)
    sizes = np.sqrt(np.mean(both**2, axis=(0, 1)))
    a, b = both[..., sizes > 0] / sizes[sizes > 0]
    return float(np.nan_to_num(np.sum(a * b) / np.sqrt(np.sum(a**2) * np.sum(b**2))))
