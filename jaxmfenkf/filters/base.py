"""The interface that all filters share."""

import dataclasses
import functools
import operator
from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree, Scalar

from jaxmfenkf.analysis.observing_system import Precomputed, precompute
from jaxmfenkf.analysis.report import StepInfo
from jaxmfenkf.analysis.unresolved import draws_of, unresolved_pattern
from jaxmfenkf.analysis.update import with_controls
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.draws import fold_in, split
from jaxmfenkf.core.errors import InputError, check_range, is_traced
from jaxmfenkf.core.loops import branch
from jaxmfenkf.core.numerics import Ensemble, State, as_leaf, cast, replace
from jaxmfenkf.filters import analysis, forecast
from jaxmfenkf.filters.checks import check_fit, check_state
from jaxmfenkf.filters.fallback import with_failed_emulators_replaced
from jaxmfenkf.filters.health import warn_of_fallbacks, warn_of_idle_values
from jaxmfenkf.filters.options import Options
from jaxmfenkf.filters.specialization import specialized
from jaxmfenkf.filters.state import FilterState, Setting
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.hierarchy import move
from jaxmfenkf.models.drivers import Drivers
from jaxmfenkf.models.sharded import Sharded, by_members, stays_divided
from jaxmfenkf.observations.locating import locate
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.problem import Problem

# In these, the radius grows from `first_localization`.
RAMP_CYCLES = 20


class Moments(NamedTuple):
    """A filter's estimate, and the variance of its error at each variable."""

    mean: State
    variance: State


class Filter(Options):
    """The methods of every filter. A subclass may override any; `assimilate` runs `init`, and then scans `step`."""

    def replace(self, **changes: object) -> Self:
        """A checked copy.

        Args:
            **changes: other values of the filter's arguments.
        """
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def init(self, problem: Problem, key: PRNGKeyArray) -> FilterState:
        """The first state.

        Args:
            problem: each ensemble is its own random draw from its initial states.
            key: for those draws.
        """
        self.check(problem)
        model = problem.model
        sharded = model if stays_divided(model) else None
        return self.attach(_first_state(specialized(self, model), model.grid, problem.pool, key, sharded), problem)

    def attach(self, state: FilterState, problem: Problem) -> FilterState:
        """Make a stored state ready for further steps.

        Args:
            state: such as `result.state`.
            problem: gives the model and its inputs.
        """
        self.check_state(state, problem)
        setting = setting_of(specialized(self, problem.model), problem)
        return replace(state, setting=cast(setting, state.ensemble.dtype))

    def forecast(
        self,
        state: FilterState,
        duration: ArrayLike | None = None,
        key: PRNGKeyArray | None = None,
        *,
        inputs: Mapping[str, ArrayLike] | None = None,
    ) -> FilterState:
        """Advance every ensemble. Forecasts that follow each other take the problem's inputs of successive cycles.

        Args:
            state: from `init`, `analyse` or an earlier forecast.
            duration: by default the problem's interval.
            key: only model noise, and a model that names one, need it.
            inputs: by name, this forecast's own. Each has the shape of one row of the problem's.
        """
        setting = state.attached
        if key is None and setting.model_noise is not None:
            raise InputError("This problem has model noise, so a forecast needs a `key`.")
        if duration is None and setting.interval is None:
            raise InputError("Give a `duration`: the problem has no interval.")
        check_range("duration", duration, 0, closed=True)
        given = {name: as_leaf(value, name) for name, value in (inputs or {}).items()}
        for name, rows in setting.inputs.items():
            if name not in given and not is_traced(row := state.input_row) and row >= len(rows):
                raise InputError(
                    f"inputs[{name!r}] ends at cycle {len(rows)}. Pass later ones as forecast(inputs=...)."
                )
        lean = replace(state, setting=replace(setting, precomputed=None, precomputed_for=None))
        advanced = _forecast(specialized(self, setting.model), lean, as_leaf(duration), key, given)
        return replace(advanced, setting=setting)

    def analyse(self, state: FilterState, observation: Observation, key: PRNGKeyArray) -> tuple[FilterState, StepInfo]:
        """Correct the state with one record.

        Args:
            state: the forecast for the record's time.
            observation: such as `problem.observations.record(cycle)`.
            key: for perturbed observations, and any other random numbers.
        """
        setting = state.attached
        grid = setting.model.grid
        if not isinstance(observation, Observation):
            raise InputError("analyse takes one Observation. From Observations, pick one with record(cycle).")
        if not _is_same(dependencies_of(self, observation), setting.precomputed_for):
            setting = replace(setting, precomputed=None)
            observation = locate(observation, grid)
        filter = specialized(self, setting.model, observation)
        check_state(filter, state, grid)

        lean = replace(state, setting=replace(setting, precomputed_for=None))
        analysed, info = analyse_located(filter, lean, observation, key)
        if not is_traced(info):
            warn_of_idle_values(*jax.device_get((info.used, info.undefined, info.blind)))
            warn_of_fallbacks(info.fell_back)
        return replace(analysed, setting=state.setting), info

    def step(self, state: FilterState, observation: Observation, key: PRNGKeyArray) -> tuple[FilterState, StepInfo]:
        """One cycle: a forecast, and then an analysis.

        Args:
            state: the last analysis.
            observation: its `duration` is the forecast's, and by default the problem's interval.
            key: for both.
        """
        forecast_key, analysis_key = split(key)
        advanced, observation = self.forecast_for(state, observation, forecast_key)
        if self.rerun_share is not None:
            advanced = replace(advanced, start=forecast.cycle_start(state, observation.duration))
        return self.analyse(advanced, observation, analysis_key)

    def forecast_for(
        self, state: FilterState, observation: Observation, key: PRNGKeyArray
    ) -> tuple[FilterState, Observation]:
        """The forecast to the time of `observation`, and that record with what was predicted of it on the way."""
        if isinstance(observation, Observation) and observation.age is not None and state.attached.slots > 1:
            filter = specialized(self, state.attached.model)
            return forecast.through_slots(self.forecast, filter, state, observation, key)
        return self.forecast(state, observation.duration, key), observation

    def moments(self, state: FilterState) -> Moments:
        """The estimate, `mean`, and the `variance` of its error. Each has the shape of a state.

        Args:
            state: a forecast or an analysis.
        """
        setting = state.attached
        grid = setting.model.grid
        filter = cast(specialized(self, setting.model), state.ensemble.dtype)
        ensembles = state.all.transformed(filter.grids(grid))
        variate = filter.variate.about(ensembles, grid).weighted_for(ensembles)
        centre = variate.state_mean(ensembles)
        variance = analysis.reported_variance(filter, variate, ensembles, grid, state)
        if setting.unresolved is not None and state.unresolved_factor is not None:
            variance += setting.unresolved.state_variance(centre, grid, state.unresolved_factor)
        return Moments(analysis.model_mean(grid, centre, ensembles.principal), variance)

    def total_ensemble(self, state: FilterState) -> Ensemble:
        """Samples of the total variate, (samples, *shape), centred on the estimate.

        With levels, the principal ensemble only bounds the uncertainty. These have the covariance that the analysis
        uses. There are `members` of them, or for an anchored filter as many as its level has. An EnOI has one for each
        snapshot, and for any other filter without levels they are the ensemble itself.

        Args:
            state: a forecast or an analysis.
        """
        setting = state.setting
        filter = self if setting is None else specialized(self, setting.model)
        filter = cast(filter, state.ensemble.dtype)
        ensembles = state.all
        variate = filter.variate
        if setting is not None:
            ensembles = ensembles.transformed(filter.grids(setting.model.grid))
            variate = variate.about(ensembles, setting.model.grid)

        variate = variate.weighted_for(ensembles)
        count = filter.sample_count
        samples = variate.state_mean(ensembles)[None] + variate.sample_anomalies(variate.lift(ensembles), count)
        if setting is None:
            return samples
        if setting.unresolved is not None and state.unresolved_factor is not None:
            samples += draws_of(setting.unresolved.samples, state.unresolved_factor, count)
        grid = setting.model.grid
        return grid.constrain(grid.untransformed(samples))

    def check(self, problem: Problem) -> None:
        """Raise InputError if this filter cannot run on `problem`. Nothing is compiled."""
        check_fit(specialized(self, problem.model), problem)

    def check_state(self, state: FilterState, problem: Problem) -> None:
        """Raise InputError if `state` is not one of this filter on this problem."""
        check_state(specialized(self, problem.model), state, problem.model.grid)

    def _analysed(
        self,
        state: FilterState,
        setting: Setting,
        observation: Observation,
        precomputed: Precomputed,
        key: PRNGKeyArray,
    ) -> tuple[FilterState, StepInfo]:
        """The compiled part of `analyse`."""
        return analysis.analyse(self, state, setting, observation, precomputed, key)


def setting_of(filter: Options, problem: Problem) -> Setting:
    """For a filter that is `specialized` to the problem's model."""
    unresolved = None
    if filter.counts_unresolved:
        states = problem.pool if problem.snapshots is None else problem.snapshots
        unresolved = unresolved_pattern(filter.hierarchy, problem.model.grid, states)
    return Setting(
        model=problem.model,
        model_noise=problem.model_noise,
        snapshots=problem.snapshots if filter.needs_climate else None,
        inputs=problem.inputs,
        durations=None if problem.observations is None else problem.observations.durations,
        interval=problem.interval,
        slots=problem.slots,
        unresolved=unresolved,
    )


@compiled
def _first_state(
    filter: Filter, grid: Geometry, pool: Float[Array, "count ..."], key: PRNGKeyArray, sharded: Sharded | None
) -> FilterState:
    dtype = pool.dtype
    filter = cast(filter, dtype)
    levels = filter.hierarchy
    grids = filter.grids(grid)
    pool = grid.transformed(by_members(sharded, pool))

    independent = []
    for depth, members in enumerate(filter.sizes):
        drawn = forecast.draw(pool, members, fold_in(key, depth))
        independent.append(grids[depth].bound(move(levels, drawn, 0, depth)))
    ensembles = with_controls(levels, independent, filter.centres_on_total).untransformed(grids)

    log_inflation = jnp.zeros(grid.shape if filter.adaptive == "local" else ())
    rows = sum(filter.variate.block_sizes(ensembles))
    return replace(
        FilterState.of(ensembles, log_inflation, calibration=jnp.zeros(2)),
        ensemble=by_members(sharded, ensembles.principal),
        lagged_means=jnp.zeros((filter.lag, grid.size), dtype),
        lagged_rows=jnp.zeros((filter.lag, rows, grid.size), dtype),
        unresolved_factor=jnp.ones((), dtype) if filter.counts_unresolved else None,
    )


@compiled
def _forecast(
    filter: Filter, state: FilterState, duration: Scalar | None, key: PRNGKeyArray | None, inputs: Drivers
) -> FilterState:
    filter, duration, inputs = cast((filter, duration, inputs), state.ensemble.dtype)
    setting = state.attached
    length = (setting.interval or 0.0) if duration is None else duration
    return forecast.forecast(filter, replace(state, setting=None), setting, length, key, inputs)


@compiled
def analyse_located(
    filter: Filter, state: FilterState, observation: Observation, key: PRNGKeyArray
) -> tuple[FilterState, StepInfo]:
    filter, observation = cast((filter, observation), state.ensemble.dtype)
    setting = state.attached
    state = replace(state, setting=None)
    state, fell_back = with_failed_emulators_replaced(filter, state, setting.model.grid, observation, key)

    def analysis_with(precomputed: Precomputed) -> tuple[FilterState, StepInfo]:
        # Reverse mode stores the state before each analysis and recomputes the rest. Integrators do likewise.
        @jax.checkpoint
        def analyse(state: FilterState, key: PRNGKeyArray) -> tuple[FilterState, StepInfo]:
            return filter._analysed(state, setting, observation, precomputed, key)

        return analyse(state, key)

    def with_a_new_taper() -> tuple[FilterState, StepInfo]:
        ramped_filter, ramped_observation = _ramped(filter, observation, state.cycle)
        return analysis_with(precomputed_for(ramped_filter, setting, ramped_observation))

    if setting.precomputed is None:
        analysed, info = with_a_new_taper()
    elif filter.first_localization is None:
        analysed, info = analysis_with(setting.precomputed)
    else:
        as_usual = functools.partial(analysis_with, setting.precomputed)
        analysed, info = branch(_is_ramping(filter, observation, state.cycle), with_a_new_taper, as_usual)
    return analysed, info._replace(fell_back=fell_back)


def _is_ramping(filter: Filter, observation: Observation, cycle: Int[Array, ""]) -> Bool[Array, ""]:
    assert filter.first_localization is not None
    is_shorter = jnp.array(False)
    for radius in (filter.localization, observation.radius):
        if radius is not None:
            is_shorter |= jnp.any(radius > filter.first_localization)
    return is_shorter & (cycle < RAMP_CYCLES)


def _ramped(filter: Filter, observation: Observation, cycle: Int[Array, ""]) -> tuple[Filter, Observation]:
    """With the radii that they have after so many analyses. Each grows by the same factor in every cycle."""
    first = filter.first_localization
    if first is None:
        return filter, observation
    still_ahead = jnp.maximum(RAMP_CYCLES - cycle, 0).astype(first.dtype) / RAMP_CYCLES

    def shortened(radius: Array) -> Array:
        is_longer = jnp.isfinite(radius) & (radius > first)
        return radius * (first / jnp.where(is_longer, radius, first)) ** still_ahead

    if filter.localization is not None:
        filter = replace(filter, localization=shortened(filter.localization))
    if observation.radius is not None:
        observation = replace(observation, radius=shortened(observation.radius))
    return filter, observation


def precomputed_for(filter: Filter, setting: Setting, observation: Observation) -> Precomputed:
    grid = setting.model.grid
    localization = filter.localization_for(grid, observation)
    return precompute(observation, grid, filter.hierarchy, localization, setting.snapshots, filter.updated_level)


def dependencies_of(filter: Filter, observation: Observation) -> PyTree:
    """All that `precomputed_for` depends on: the filter, and the record without what changes from cycle to cycle."""
    changing = ("values", "error", "covariance", "given_status", "duration", "external", "age")
    return filter, replace(observation, **dict.fromkeys(changing))


def _is_same(tree: PyTree, other: PyTree) -> bool:
    """By identity, which is all that can be asked of traced arrays."""
    if other is None or jax.tree.structure(tree) != jax.tree.structure(other):  # type: ignore[operator]
        return False
    return all(map(operator.is_, jax.tree.leaves(tree), jax.tree.leaves(other)))
