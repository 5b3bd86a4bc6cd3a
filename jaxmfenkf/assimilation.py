"""The loop over cycles."""

from collections.abc import Callable, Collection, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxmfenkf import diagnostics
from jaxmfenkf.analysis.network import Network
from jaxmfenkf.analysis.report import StepInfo
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.errors import InputError, check_choice, check_count, is_traced
from jaxmfenkf.core.numerics import cast, flatten, replace, safe_sqrt
from jaxmfenkf.filters.base import Filter
from jaxmfenkf.filters.cycle import analyse, network_of
from jaxmfenkf.filters.forecast import forecast
from jaxmfenkf.filters.options import simplified
from jaxmfenkf.filters.state import FilterState, Setting
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.problem import Problem
from jaxmfenkf.results import History, Result

KEEPABLE = ("mean", "uncertainty", "ensembles", "ranks")
DEFAULT_HORIZON = 25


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
    """Run `filter` over the problem's observations, as one `lax.scan` that `jit`, `vmap` and `grad` go through.

    Args:
        key: draws the first ensembles and all later noise.
        keep: what to store for every cycle besides the scores: "mean", "uncertainty", "ensembles", "ranks".
        horizon: derivatives forget the state after every this many cycles, because the exact derivative of a
            long chaotic run explodes. None gives that exact derivative. Values are not affected.
        state: continue from this state. With the same key, the result is that of an unbroken run.
        cycles: how many to run; by default all that remain.
    """
    if horizon is not None:
        check_count("horizon", horizon, 1)
    cycles = _check(filter, problem, keep, state, cycles)
    return _scan(simplified(filter), problem, key, state, cycles, frozenset(keep), horizon)


def assimilate_in_chunks(
    filter: Filter,
    problem: Problem,
    key: PRNGKeyArray,
    *,
    chunk: int = 25,
    keep: Collection[str] = ("mean", "uncertainty"),
    state: FilterState | None = None,
) -> Iterator[Result]:
    """`assimilate`, handed over `chunk` cycles at a time from one compilation. It stops after a divergence."""
    check_count("chunk", chunk, 1)
    remaining = _check(filter, problem, keep, state, None)
    run_chunk = _chunk_runner(filter, problem, chunk, keep)
    state = start(filter, problem, key) if state is None else replace(state, setting=None)
    while remaining > 0:
        result = run_chunk(key, state)
        state = result.state
        yield replace(jax.tree.map(lambda x, n=remaining: x[:n], replace(result, state=None)), state=state)
        remaining = remaining - chunk if np.all(result.history.finite) else 0


def compile_chunk(filter: Filter, problem: Problem, *, chunk: int, keep: Collection[str]) -> None:
    """Compile `assimilate_in_chunks` ahead of time, by running a chunk that lies past the last cycle."""
    key = jax.random.key(0)
    state = replace(start(filter, problem, key), cycle=np.array(problem.cycles, np.int32))
    _chunk_runner(filter, problem, chunk, keep)(key, state)


def _chunk_runner(
    filter: Filter, problem: Problem, chunk: int, keep: Collection[str]
) -> Callable[[PRNGKeyArray, FilterState], Result]:
    filter, problem = on_device(cast((simplified(filter), problem), problem.precision))
    # A climatology is too costly to work out again in every chunk.
    network = _fixed_network(filter, problem) if filter.needs_climate else None

    def run_chunk(key: PRNGKeyArray, state: FilterState) -> Result:
        # As host arrays, first and later states look alike to the compiler whichever devices made them.
        arguments = (filter, problem, key, jax.device_get(state), chunk, frozenset(keep), None)
        return jax.device_get(_scan(*arguments, may_overrun=True, network=network))

    return run_chunk


@compiled
def _fixed_network(filter: Filter, problem: Problem) -> Network | None:
    observations: Any = problem.observations
    if not observations.fixed_network:
        return None
    return network_of(filter, Setting.of(problem, filter.needs_climate), observations.record(1))


def on_device(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, tree)


def start(filter: Filter, problem: Problem, key: PRNGKeyArray) -> FilterState:
    """The state at cycle 0 of the run with `key`."""
    return replace(filter.init(problem, jax.random.fold_in(key, 0)), setting=None)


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
    filter.check(problem)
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
    state: FilterState | None,
    length: int,
    keep: frozenset[str],
    horizon: int | None,
    may_overrun: bool = False,
    network: Network | None = None,
) -> Result:
    filter, problem = cast((filter, problem), problem.precision)
    state = start(filter, problem, key) if state is None else state
    setting: Any = Setting.of(problem, filter.needs_climate)
    observations: Any = problem.observations
    network = network or _fixed_network(filter, problem)

    # Reverse mode stores the state before each analysis and recomputes the rest. Integrators do likewise.
    @jax.checkpoint
    def correct(state: FilterState, cycle: Array, key: PRNGKeyArray) -> tuple[FilterState, Result]:
        observation = observations.record(cycle)
        state, info = analyse(
            filter, state, setting.model, observation, network or network_of(filter, setting, observation), key
        )
        return state, Result(
            mean=info.mean if "mean" in keep else None,
            uncertainty=safe_sqrt(info.variance) if "uncertainty" in keep else None,
            ensembles=state.ensemble if "ensembles" in keep else None,
            lagged=info.smoothed if "mean" in keep and filter.lag else None,
            history=_score(problem, state, info, observation, cycle, "ranks" in keep),
            state=None,  # type: ignore[arg-type]
            spinup=problem.spinup,
            lag=filter.lag,
        )

    def advance(state: FilterState, inputs: Any) -> tuple[FilterState, Result]:
        cycle, (forecast_key, analysis_key) = inputs
        if horizon is not None:
            cut = (cycle - 1) % horizon == 0
            state = jax.tree.map(lambda x: jnp.where(cut, lax.stop_gradient(x), x), state)
        duration = observations.record(cycle).duration
        state = forecast(
            filter.hierarchy, state, setting, setting.interval if duration is None else duration, forecast_key
        )
        return correct(state, cycle, analysis_key)

    def advance_or_idle(state: FilterState, inputs: Any) -> tuple[FilterState, Result]:
        blank = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), jax.eval_shape(cycle_once, state, inputs)[1])
        return lax.cond(inputs[0] <= problem.cycles, cycle_once, lambda state, _: (state, blank), state, inputs)

    cycle_once = jax.jit(advance)  # Traced once for the shapes and the branch.
    cycles = state.cycle + 1 + jnp.arange(length, dtype=jnp.int32)
    keys = jax.vmap(lambda cycle: tuple(jax.random.split(jax.random.fold_in(key, cycle))))(cycles)
    body = advance_or_idle if may_overrun else advance
    state, result = lax.scan(body, replace(state, setting=None), (cycles, keys))
    return replace(result, state=state)


def _score(
    problem: Problem, state: FilterState, info: StepInfo, observation: Observation, cycle: Array, ranked: bool
) -> History:
    grid, lag = problem.model.grid, len(state.lagged_means)

    def error(estimate: Array, frame: Array) -> Array | None:
        if problem.truth is None:
            return None
        return diagnostics.rmse(estimate.reshape(-1)[: grid.field_size], problem.truth[frame].reshape(-1))

    crps, ranks = None, None
    if ranked and problem.truth is not None:
        truth = jnp.pad(problem.truth[cycle].reshape(-1), (0, grid.size - grid.field_size)).reshape(1, *grid.shape)
        exact, present = observation.predict(truth, grid)[0], ~jnp.isnan(observation.values)
        ranks = tuple(diagnostics.rank_histogram(ensemble, exact, present) for ensemble in info.predicted)
        scores = jnp.where(present, diagnostics.crps(info.predicted[0], exact), 0)
        crps = scores.sum() / jnp.maximum(present.sum(), 1).astype(scores.dtype)

    spread = safe_sqrt(info.variance.reshape(-1)[: grid.field_size].mean())
    return History(
        cycle=cycle,
        finite=jnp.isfinite(spread + info.mean.sum()),
        error=error(info.mean, cycle),
        forecast_error=error(info.forecast_mean, cycle),
        smoothed_error=error(info.smoothed, jnp.maximum(cycle - lag, 0)) if lag else None,
        spread=spread,
        principal_spread=diagnostics.spread(flatten(state.ensemble)[:, : grid.field_size]),
        misfit=info.misfit,
        expected_misfit=info.expected_misfit,
        log_likelihood=info.log_likelihood,
        used=info.used,
        missing=info.missing,
        rejected=info.rejected,
        inflation=info.inflation,
        failed_member=info.failed_member,
        crps=crps,
        ranks=ranks,
    )
