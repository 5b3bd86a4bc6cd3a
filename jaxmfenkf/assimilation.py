"""The loop over cycles."""

from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxmfenkf.analysis.observing import Columns, ObservingSystem, for_fixed_network
from jaxmfenkf.analysis.report import StepInfo
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.draws import fold_in
from jaxmfenkf.core.errors import InputError, check_choice, check_count, is_traced
from jaxmfenkf.core.loops import scan_packed
from jaxmfenkf.core.numerics import cast, on_device, replace, safe_sqrt
from jaxmfenkf.filters.base import Filter, places_of, survey_of
from jaxmfenkf.filters.checks import warn_of_stuck_parameters
from jaxmfenkf.filters.preparation import prepared
from jaxmfenkf.filters.state import FilterState, Setting
from jaxmfenkf.models.sharded import by_members, by_variables, stays_divided
from jaxmfenkf.observations.records import Observations
from jaxmfenkf.problem import Problem
from jaxmfenkf.results import Result
from jaxmfenkf.scoring import score, usual_precision, warn_of_trouble

T = TypeVar("T")

KEEPABLE = ("mean", "uncertainty", "ensembles", "ranks", "observations")
DEFAULT_HORIZON = 25
_LARGEST_PACKED_STATE = 1000

# A cycle's number, the time at its start, and its key.
Turn = tuple[Array, Array, PRNGKeyArray]


def assimilate(
    filter: Filter,
    problem: Problem,
    key: PRNGKeyArray,
    *,
    keep: Collection[str] = ("mean", "uncertainty"),
    horizon: int | None = DEFAULT_HORIZON,
    state: FilterState | None = None,
    cycles: int | None = None,
) -> Result:
    """Run `filter` over the observations, as one `lax.scan` of its `step`. `jit`, `vmap` and `grad` go through.

    Args:
        key: draws the first ensembles and all later noise.
        keep: what to store for every cycle besides the scores: "mean", "uncertainty", "ensembles", "ranks",
            and "observations" for each value's forecast, spread, analysis and status.
        horizon: derivatives forget the state after every this many cycles, because the exact derivative of a
            long chaotic run explodes. None gives that exact derivative. Values are not affected.
        state: continue from this state. With the same key, the result is that of an unbroken run.
        cycles: how many to run; by default all that remain.

    Example:
        >>> result = assimilate(EnKF(members=30), presets.lorenz96(), jax.random.key(0))  # doctest: +SKIP
        >>> result.mean.shape  # doctest: +SKIP
        (350, 40)
    """
    if horizon is not None:
        check_count("horizon", horizon, 1)
    cycles = _check(filter, problem, keep, state, cycles)
    state = start(filter, problem, key) if state is None else replace(state, setting=None)
    filter = prepared(filter, problem.model, problem.observations)
    result = _scan(filter, problem, key, state, cycles, frozenset(keep), horizon)
    if not is_traced(result):
        warn_of_trouble(jax.device_get(result.history))
        warn_of_stuck_parameters(result.state, problem.model)
    return result


def assimilate_in_chunks(
    filter: Filter,
    problem: Problem,
    key: PRNGKeyArray,
    *,
    chunk: int = 25,
    keep: Collection[str] = ("mean", "uncertainty"),
    state: FilterState | None = None,
) -> Iterator[Result]:
    """`assimilate`, handed over `chunk` cycles at a time from one compilation. It stops after a divergence.

    Args:
        filter, problem, key, keep, state: as for `assimilate`.
    """
    check_count("chunk", chunk, 1)
    remaining = _check(filter, problem, keep, state, None)
    state = start(filter, problem, key) if state is None else replace(state, setting=None)
    run_chunk = _chunk_runner(filter, problem, chunk, keep)
    histories = []
    while remaining > 0:
        result = run_chunk(key, state)
        state = result.state
        result = replace(jax.tree.map(lambda x, n=remaining: x[:n], replace(result, state=None)), state=state)
        histories.append(result.history._replace(ranks=None))
        remaining = remaining - chunk if np.all(result.history.finite) else 0
        if remaining <= 0:
            warn_of_trouble(jax.tree.map(lambda *pieces: np.concatenate(pieces), *histories))
            warn_of_stuck_parameters(state, problem.model)
        yield result


def compile_chunk(filter: Filter, problem: Problem, *, chunk: int, keep: Collection[str]) -> None:
    """Compile `assimilate_in_chunks` ahead of time, by running a chunk that lies past the last cycle."""
    key = jax.random.key(0)
    state = replace(start(filter, problem, key), cycle=np.array(problem.cycles, np.int32))
    _chunk_runner(filter, problem, chunk, keep)(key, state)


def _chunk_runner(
    filter: Filter, problem: Problem, chunk: int, keep: Collection[str]
) -> Callable[[PRNGKeyArray, FilterState], Result]:
    filter, problem = cast((prepared(filter, problem.model, problem.observations), problem), problem.precision)
    if not stays_divided(problem.model):
        filter, problem = on_device((filter, problem))
    # A climatology is too costly to work out again in every chunk.
    surveyed = _fixed_survey(filter, problem) if filter.needs_climate else None

    def run_chunk(key: PRNGKeyArray, state: FilterState) -> Result:
        # As host arrays, first and later states look alike to the compiler whichever devices made them.
        arguments = (filter, problem, key, jax.device_get(state), chunk, frozenset(keep), None)
        return jax.device_get(_scan(*arguments, may_overrun=True, surveyed=surveyed))

    return run_chunk


@compiled
def _fixed_survey(filter: Filter, problem: Problem) -> tuple[ObservingSystem, Columns] | None:
    observations = problem.observations
    if observations is None or not observations.fixed_network:
        return None
    setting = Setting.of(_with_pools_divided(problem), filter.needs_climate)
    observing, columns = survey_of(filter, setting, observations.record(1))
    if stays_divided(problem.model):  # No device is to hold an array over the whole state.
        return observing, columns
    return observing, for_fixed_network(columns, observing, problem.model, observations.present.any(axis=0))


def _with_pools_divided(problem: Problem) -> Problem:
    initial = None if problem.initial is None else by_members(problem.model, problem.initial)
    snapshots = None if problem.snapshots is None else by_variables(problem.model, problem.snapshots)
    return replace(problem, initial=initial, snapshots=snapshots)


def start(filter: Filter, problem: Problem, key: PRNGKeyArray) -> FilterState:
    """The state at cycle 0 of the run with `key`."""
    return replace(filter.init(replace(problem, truth=None), fold_in(key, 0)), setting=None)


def _check(
    filter: Filter, problem: Problem, keep: Collection[str], state: FilterState | None, cycles: int | None
) -> int:
    if not isinstance(filter, Filter) or not isinstance(problem, Problem):
        raise InputError("The first two arguments must be a filter and a Problem, in that order.")
    if problem.observations is None:
        raise InputError("The problem has no observations. Add them, or step through it with filter.step.")
    for name in [keep] if isinstance(keep, str) else keep:
        check_choice("keep", name, KEEPABLE)
    if isinstance(keep, str):
        raise InputError(f"keep must be a list, such as [{keep!r}].")
    if state is not None:
        filter.check(problem)
        filter.check_state(state, problem)
    if state is not None and is_traced(state.cycle):
        if cycles is None:
            raise InputError("To continue from a traced state, say how many `cycles` to run.")
        return cycles
    remaining = problem.cycles - (0 if state is None else int(state.cycle))
    if not 1 <= (remaining if cycles is None else cycles) <= remaining:
        raise InputError(f"{max(remaining, 0)} of the problem's {problem.cycles} cycles remain to be run.")
    return remaining if cycles is None else cycles


@compiled
def _scan(
    filter: Filter,
    problem: Problem,
    key: PRNGKeyArray,
    state: FilterState,
    length: int,
    keep: frozenset[str],
    horizon: int | None,
    may_overrun: bool = False,
    surveyed: tuple[ObservingSystem, Columns] | None = None,
) -> Result:
    filter, problem, state = cast((filter, problem, state), problem.precision)
    problem = _with_pools_divided(problem)
    observations: Observations = problem.observations  # type: ignore[assignment]
    setting = Setting.of(problem, filter.needs_climate)
    if observations.fixed_network:
        places = places_of(filter, observations.record(1))
        setting = replace(setting, surveyed=surveyed or _fixed_survey(filter, problem), surveyed_for=places)
    precision = lax.stop_gradient(usual_precision(problem))

    @jax.checkpoint
    def kept(state: FilterState, info: StepInfo, cycle: Array) -> Result:
        observation = observations.record(cycle)
        return Result(
            mean=info.mean if "mean" in keep else None,
            uncertainty=safe_sqrt(info.variance) if "uncertainty" in keep else None,
            ensembles=state.ensemble if "ensembles" in keep else None,
            lagged=info.smoothed if "mean" in keep and filter.lag else None,
            history=score(problem, state.ensemble, info, observation, cycle, filter.lag, "ranks" in keep, precision),
            observations=info.feedback if "observations" in keep else None,
            state=None,  # type: ignore[arg-type]
            spinup=problem.spinup,
            lag=filter.lag,
        )

    def advance(state: FilterState, turn: Turn) -> tuple[FilterState, Result]:
        cycle, time, key = turn
        if horizon is not None:
            cut = (cycle > 1) & ((cycle - 1) % horizon == 0)
            state = jax.tree.map(lambda x: jnp.where(cut, lax.stop_gradient(x), x), state)
        state, info = filter.step(replace(state, time=time, setting=setting), observations.record(cycle), key)
        state = replace(state, setting=None, cycle=cycle)
        return state, kept(state, info, cycle)

    def advance_or_idle(state: FilterState, turn: Turn) -> tuple[FilterState, Result]:
        blank = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), jax.eval_shape(cycle_once, state, turn)[1])
        return lax.cond(turn[0] <= problem.cycles, cycle_once, lambda state, _: (state, blank), state, turn)

    cycle_once = jax.jit(advance)  # Traced once for the shapes and the branch.
    cycles = state.cycle + 1 + jnp.arange(length, dtype=jnp.int32)
    keys = fold_in(key, cycles)
    # From the table, since a running sum would drift.
    if observations.durations is None:
        times = (cycles - 1).astype(problem.precision) * (problem.interval or 0.0)
    else:
        times = jnp.pad(jnp.cumsum(observations.durations), (1, 0))[cycles - 1]
    body = advance_or_idle if may_overrun else advance
    # Reverse mode goes back through all scores that are packed together, which costs a CPU more than packing saves.
    scan: Any = (
        lax.scan if jax.default_backend() == "cpu" and problem.model.grid.size > _LARGEST_PACKED_STATE else scan_packed
    )
    state, result = scan(body, replace(state, setting=None), (cycles, times, keys))
    return replace(result, state=state)
