"""The loop over cycles."""

import dataclasses
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, Scalar

from jaxmfenkf.analysis.observing_system import Precomputed, for_fixed_network
from jaxmfenkf.analysis.report import StepInfo
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.draws import fold_in
from jaxmfenkf.core.errors import InputError, check_choice, check_count, is_traced
from jaxmfenkf.core.loops import scan_packed
from jaxmfenkf.core.numerics import cast, on_device, replace, safe_sqrt
from jaxmfenkf.filters.base import Filter, dependencies_of, precomputed_for, setting_of
from jaxmfenkf.filters.health import warn_of_stuck_parameters
from jaxmfenkf.filters.specialization import specialized
from jaxmfenkf.filters.state import FilterState, Setting
from jaxmfenkf.models.sharded import by_members, by_variables, stays_divided
from jaxmfenkf.problem import Problem
from jaxmfenkf.results import Records, Result
from jaxmfenkf.scoring import Scorer, warn_of_trouble

Kept = TypeVar("Kept")

KEEPABLE = ("mean", "uncertainty", "ensembles", "ranks", "observations")
DEFAULT_HORIZON = 25
_LARGEST_PACKED_STATE = 1000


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
    """Run a filter over a problem's observations, as one `lax.scan` of its `step`. `jit`, `vmap` and `grad` go through.

    Args:
        filter: such as an `EnKF` or an `MFEnKF`.
        problem: the model, the first states and the observations.
        key: draws the first ensembles and all later noise.
        keep: what to store for every cycle besides the scores: "mean", "uncertainty", "ensembles", "ranks",
            and "observations" for each value's forecast, spread, analysis and status.
        horizon: derivatives forget the state after every this many cycles, because the exact derivative of a
            long chaotic run explodes. None gives that exact derivative. Values are not affected.
        state: continue from this state. With the same key, the result is that of an unbroken run.
        cycles: how many to run; by default all that remain.

    Example:
        >>> problem = mf.presets.lorenz96(cycles=60, spinup=20)
        >>> mf.assimilate(mf.EnKF(members=40, inflation=1.06), problem, jax.random.key(0)).mean.shape
        (60, 40)
    """
    if horizon is not None:
        check_count("horizon", horizon, 1)
    cycles = _checked_length(filter, problem, keep, state, cycles)
    state = start(filter, problem, key) if state is None else replace(state, setting=None)
    filter = specialized(filter, problem.model, problem.observations)
    result = _run(filter, problem, key, state, cycles, frozenset(keep), horizon)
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
    """`assimilate`, handed over some cycles at a time from one compilation. It stops after a divergence.

    Args:
        filter, problem, key, keep, state: as for `assimilate`.
        chunk: the cycles in each result. The last may have fewer.
    """
    check_count("chunk", chunk, 1)
    remaining = _checked_length(filter, problem, keep, state, None)
    state = start(filter, problem, key) if state is None else replace(state, setting=None)
    run_chunk = chunk_runner(filter, problem, chunk, keep)
    histories = []
    while remaining > 0:
        result = run_chunk(key, state).first(remaining)
        state = result.state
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
    chunk_runner(filter, problem, chunk, keep)(key, state)


def chunk_runner(
    filter: Filter, problem: Problem, chunk: int, keep: Collection[str]
) -> Callable[[PRNGKeyArray, FilterState], Result]:
    """The function that runs `chunk` cycles from a state."""
    filter = specialized(filter, problem.model, problem.observations)
    filter, problem = cast((filter, problem), problem.precision)
    if not stays_divided(problem.model):
        filter, problem = on_device((filter, problem))
    # A climatology is too costly to work out again in every chunk.
    precomputed = _precomputed(filter, problem) if filter.needs_climate else None

    def run_chunk(key: PRNGKeyArray, state: FilterState) -> Result:
        # As host arrays, first and later states look alike to the compiler whichever devices made them.
        state = jax.device_get(state)
        result = _run(filter, problem, key, state, chunk, frozenset(keep), None, True, precomputed)
        return jax.device_get(result)

    return run_chunk


def start(filter: Filter, problem: Problem, key: PRNGKeyArray) -> FilterState:
    """The state at cycle 0 of the run with `key`."""
    state = filter.init(replace(problem, truth=None), fold_in(key, 0))
    return replace(state, setting=None)


def check_arguments(filter: Filter, problem: Problem) -> None:
    if not isinstance(filter, Filter) or not isinstance(problem, Problem):
        raise InputError("The first two arguments must be a filter and a Problem, in that order.")
    if problem.observations is None:
        raise InputError("The problem has no observations. Add them, or step through it with filter.step.")


def _checked_length(
    filter: Filter, problem: Problem, keep: Collection[str], state: FilterState | None, cycles: int | None
) -> int:
    check_arguments(filter, problem)
    if isinstance(keep, str):
        check_choice("keep", keep, KEEPABLE)
        raise InputError(f"keep must be a list, such as [{keep!r}].")
    for name in keep:
        check_choice("keep", name, KEEPABLE)

    remaining = problem.cycles
    if state is not None:
        filter.check(problem)
        filter.check_state(state, problem)
        if is_traced(state.cycle):
            if cycles is None:
                raise InputError("To continue from a traced state, say how many `cycles` to run.")
            return cycles
        remaining -= int(state.cycle)
    if cycles is None:
        cycles = remaining
    if not 1 <= cycles <= remaining:
        raise InputError(f"{max(remaining, 0)} of the problem's {problem.cycles} cycles remain to be run.")
    return cycles


@compiled
def _run(
    filter: Filter,
    problem: Problem,
    key: PRNGKeyArray,
    state: FilterState,
    length: int,
    keep: frozenset[str],
    horizon: int | None,
    may_overrun: bool = False,
    precomputed: Precomputed | None = None,
) -> Result:
    loop = Loop.of(filter, problem, precomputed)
    lag = filter.lag
    scorer = Scorer.of(loop.problem, lag, with_ranks="ranks" in keep)

    @jax.checkpoint
    def kept(state: FilterState, info: StepInfo) -> Records:
        return Records(
            mean=info.mean if "mean" in keep else None,
            uncertainty=safe_sqrt(info.variance) if "uncertainty" in keep else None,
            ensembles=state.ensemble if "ensembles" in keep else None,
            lagged=info.smoothed if "mean" in keep and lag else None,
            history=scorer(state.ensemble, info, state.cycle),
            observations=info.feedback if "observations" in keep else None,
        )

    state, records = loop.run(state, key, length, kept, horizon, may_overrun)
    return Result(**records._asdict(), state=state, spinup=problem.spinup, lag=lag)


class _Turn(NamedTuple):
    """One cycle's number, the time at its start, and its key."""

    cycle: Int[Array, ""]
    time: Scalar
    key: PRNGKeyArray


@dataclasses.dataclass(frozen=True)
class Loop:
    """A filter on a problem, inside a compiled function, with what all of its cycles have in common."""

    filter: Filter
    problem: Problem
    setting: Setting

    @classmethod
    def of(cls, filter: Filter, problem: Problem, precomputed: Precomputed | None = None) -> "Loop":
        """`filter` is `specialized` to the problem."""
        filter, problem = cast((filter, problem), problem.precision)
        problem = _with_states_divided(problem)
        setting = setting_of(filter, problem)
        if problem.observed.fixed_network:
            setting = replace(
                setting,
                precomputed=precomputed or _precomputed(filter, problem),
                precomputed_for=dependencies_of(filter, problem.observed.record(1)),
            )
        return cls(filter, problem, setting)

    def run(
        self,
        state: FilterState,
        key: PRNGKeyArray,
        length: int,
        kept: Callable[[FilterState, StepInfo], Kept],
        horizon: int | None = None,
        may_overrun: bool = False,
    ) -> tuple[FilterState, Kept]:
        """The last state, and what `kept` makes of each cycle's.

        Args:
            may_overrun: cycles past the problem's last do nothing, so that one length serves for every chunk.
        """

        def one_cycle(state: FilterState, turn: _Turn) -> tuple[FilterState, Kept]:
            if horizon is not None:
                forgets = (turn.cycle > 1) & ((turn.cycle - 1) % horizon == 0)
                state = jax.tree.map(lambda x: jnp.where(forgets, lax.stop_gradient(x), x), state)
            state = replace(state, time=turn.time, lead=jnp.zeros_like(state.lead), setting=self.setting)
            state, info = self.filter.step(state, self.problem.observed.record(turn.cycle), turn.key)
            state = replace(state, setting=None, cycle=turn.cycle)
            return state, kept(state, info)

        def one_cycle_or_none(state: FilterState, turn: _Turn) -> tuple[FilterState, Kept]:
            traced_once = jax.jit(one_cycle)  # For its shapes and for the branch.
            _, shapes = jax.eval_shape(traced_once, state, turn)
            blank = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), shapes)
            return lax.cond(
                turn.cycle <= self.problem.cycles, traced_once, lambda state, _: (state, blank), state, turn
            )

        state = cast(replace(state, setting=None), self.problem.precision)
        cycles = state.cycle + 1 + jnp.arange(length, dtype=jnp.int32)
        turns = _Turn(cycles, self.time_after(cycles - 1), fold_in(key, cycles))
        body = one_cycle_or_none if may_overrun else one_cycle
        # Reverse mode goes back through all scores that are packed together, which costs a CPU more than packing saves.
        if jax.default_backend() == "cpu" and self.problem.model.grid.size > _LARGEST_PACKED_STATE:
            return lax.scan(body, state, turns)
        return scan_packed(body, state, turns)

    def time_after(self, cycles: Int[Array, "..."]) -> Array:
        """From the problem's table, since a running sum would drift."""
        durations = self.problem.observed.durations
        if durations is None:
            return cycles.astype(self.problem.precision) * (self.problem.interval or 0.0)
        return jnp.pad(jnp.cumsum(durations), (1, 0))[cycles]


@compiled
def _precomputed(filter: Filter, problem: Problem) -> Precomputed | None:
    observations = problem.observed
    if not observations.fixed_network:
        return None
    precomputed = precomputed_for(filter, setting_of(filter, _with_states_divided(problem)), observations.record(1))
    if stays_divided(problem.model):  # No device is to hold an array over the whole state.
        return precomputed
    return for_fixed_network(precomputed, problem.model, observations.present.any(axis=0))


def _with_states_divided(problem: Problem) -> Problem:
    """Among a sharded model's devices."""
    if problem.initial is not None:
        problem = replace(problem, initial=by_members(problem.model, problem.initial))
    if problem.snapshots is not None:
        problem = replace(problem, snapshots=by_variables(problem.model, problem.snapshots))
    return problem
